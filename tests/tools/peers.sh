#!/bin/bash
# Replication when the other side is dead, slow, stubborn, or not the one that was meant.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

# far_receiver <store>: a receiver that outlives its link, as one on another host does. The link is
# $silent_link: it passes 12 MiB, and then neither passes nor closes.
far_receiver() {
    mkfifo up down
    exec 8<>up 9<>down
    cbtctl serve "$1" <up >down 2>far.err &
    far=$!
    silent_link='exec 3<&0; cat down & dd bs=64K count=12M iflag=count_bytes status=none <&3 >up;
        touch silent; sleep 600'
}

# is_receiving <store>
is_receiving() {
    holds_that '.volumes[0].unfinished == "receive"' list "$1"
}

# on_a_terminal <keys> <shell command>: leaves what it showed in "screen".
on_a_terminal() {
    printf '%b' "$1" | script -qec "$2" /dev/null >screen
}

test_the_next_run_takes_over_from_a_dead_receiver() {
    local store
    new_volume s v 24M
    for store in idle served; do
        new_store "$store"
        [[ $store == idle ]] || start_server "$store"
        far_receiver "$store"
        exits 1 'silent for 2 seconds' \
            cbtctl replicate s v --job "$store" --via "$silent_link" --timeout 2
        ! is_gone "$far" || fail 'the old receiver saw its link go'
        holds_that '.steps[0].resumed_at > 0' replicate s v --job "$store" --via "cbtctl serve $store"
        await is_gone "$far"
        grep -q 'taken the volume over' far.err
        cmp s-v.img "$store"/images/*
        rm up down
    done
    equal v s-v.img served
}

test_abandon_takes_over_from_a_dead_receiver_and_another_job_does_not() {
    new_volume s v 24M
    new_store t
    far_receiver t
    cbtctl replicate s v --job j --via "$silent_link" 2>near.err &
    local sender=$!
    await test -e silent
    await is_receiving t
    await another_job_is_told_to_abandon
    ! is_gone "$far" || fail 'another job ended a receiver that may be alive'
    cbtctl abandon t v
    await is_gone "$far"
    cbtctl replicate s v --job other --into t
    cmp s-v.img t/images/*
    exits 1 'end its cbtctl' cbtctl replicate s v --job j --into t
    kill "$sender"
    wait "$sender" || true
    cbtctl replicate s v --job j --into t
}

another_job_is_told_to_abandon() {
    exits 1 'running' cbtctl replicate s v --job other --into t
    grep -q 'cbtctl abandon' err
}

test_a_receive_from_a_dead_pipe_gives_way_or_times_out() {
    new_volume s v 4M
    truncate -s 4M t.img
    new_store t
    cbtctl add t v t.img
    cbtctl checkpoint s v a
    cbtctl send s v --to a >stream
    mkfifo pipe
    exec 9<>pipe
    head -c 2M stream >pipe &
    exits 1 'silent for 0.5 seconds' cbtctl receive t v --timeout 500ms <pipe
    cbtctl abandon t v
    wait $!
    head -c 3M stream >pipe &
    local writer=$!
    cbtctl receive t v <pipe 2>first.err &
    wait "$writer"
    await is_receiving t
    await receive_the_whole
    grep -q 'taken the volume over' first.err
    cmp s-v.img t.img
}

receive_the_whole() {
    cbtctl receive t v <stream
}

test_a_command_that_lingers_is_ended_with_its_children() {
    new_volume s v 1M
    new_store t
    # shellcheck disable=SC2016 # it is for the command's own shell
    local stubborn='sh -c '\''trap "" TERM; echo $$ >child.daemon; exec sleep 600'\''; true'
    exits 0 'did not exit' cbtctl replicate s v --job j --via "cbtctl serve t; $stubborn" --timeout 3
    is_gone "$(cat child.daemon)"
    cmp s-v.img t/images/*
    exits 1 'silent' cbtctl replicate s v --job j --via "${stubborn/trap/: }" --timeout 0.5
    is_gone "$(cat child.daemon)"
    exits 0 'then failed' cbtctl replicate s v --job j --via 'cbtctl serve t; exit 3'
}

test_a_target_with_data_is_asked_about_on_a_terminal() {
    local command
    new_volume s v 1M
    cbtctl checkpoint s v a
    for command in 'cbtctl replicate s v --job j --into t' \
        "cbtctl replicate s v --job j --via 'cbtctl serve t 2>/dev/null'" \
        'cbtctl send s v --to a | cbtctl receive t v'; do
        rm -rf t
        new_volume t v 1M
        cp t-v.img own.img
        exits 1 '' on_a_terminal '\n' "$command"
        grep -q 'Overwrite it?' screen
        cmp own.img t-v.img
        same '[]' "$(query .holds holds s v)"
        on_a_terminal 'yes\n' "$command"
        cmp s-v.img t-v.img
        on_a_terminal '' "$command"
        same 0 "$(grep -c Overwrite screen)"
        [[ -n ${server:-} ]] || start_server s
    done
}

test_a_target_with_data_is_warned_about_elsewhere() {
    new_volume s v 1M
    new_volume t v 1M
    new_volume t forced 1M
    head -c 1M /dev/zero >zeros.img
    cbtctl add t zeros zeros.img
    exits 0 "warning: the receiving volume 'v' has data" cbtctl replicate s v --job j --into t
    cmp s-v.img t-v.img
    exits 0 '' cbtctl replicate s v --job j --into t
    same '' "$(cat err)"
    exits 0 '' cbtctl replicate s v --job k --into t --target zeros
    same '' "$(cat err)"
    exits 0 '' cbtctl replicate s v --job l --into t --target forced --force
    same '' "$(cat err)"
}

test_a_mistyped_name_changes_nothing_and_says_so() {
    new_volume s v 1M
    new_store t
    cbtctl replicate s v --job j --into t
    exits 1 "no volume 'w'" cbtctl verify-replica s v --into t --target w
    same v "$(query '.volumes[].name' list t)"
    exits 0 "nothing of a job 'k'" cbtctl forget-job s v --job k
    exits 0 '' cbtctl forget-job t v --job j
    same '' "$(cat err)"
    exits 0 'nothing unfinished' cbtctl abandon t v
}

run_tests
