#!/bin/bash
# Starting and stopping the server in the ordinary ways.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/kernel/disks.sh
. "$sources/tests/kernel/disks.sh"

# The store must be closed, so that what is now done to the image gets noticed.
expect_closed() {
    flip_byte s-v.img 70000
    same '["none","unavailable"]' "$(query '[.recovery, .volumes[0].state]' status s)"
    exits 1 'cbtctl reset' cbtctl changed s v --from a
    cbtctl reset s v
}

test_each_stop_signal_closes_the_store_under_connected_clients() {
    local signal name
    new_volume s v 1M
    for signal in TERM:v INT:v@a@rw HUP:v@a..; do
        name=${signal#*:}
        start_server s
        cbtctl prune-history s v
        cbtctl checkpoint s v a
        if [[ $name == *.. ]]; then
            connect "$name" -r
        else
            connect "$name"
            ask 'write 0 4k'
        fi
        kill -s "${signal%%:*}" "$server"
        ask 'read 0 4k'
        disconnect
        wait "$server"
        expect_closed
        cbtctl delete s v a
    done
}

test_a_stop_just_after_a_client_left_closes_the_store() {
    local round
    new_volume s v 1M
    cbtctl checkpoint s v a
    for round in 1 2 3 4 5; do
        start_server s
        io v "write -P $round 0 4k"
        stop_server
        expect_closed
    done
}

test_an_idle_client_does_not_hold_up_a_stop() {
    new_volume s v 1M
    start_server s
    connect v
    kill "$server"
    await is_gone "$server"
    wait "$server"
    same none "$(query .recovery status s)"
}

test_a_client_over_tcp_does_not_hold_up_a_stop() {
    local port
    new_volume s v 1M
    until [[ -s s.pid ]]; do
        port=$((20000 + SRANDOM % 10000))
        nbdkit --exit-with-parent -i 127.0.0.1 -p "$port" -P s.pid "$plugin" s 2>s.log &
        server=$!
        await has_started_or_lost_its_port
    done
    connect_to "nbd://127.0.0.1:$port/v" -f raw
    ask 'write 0 4k'
    kill "$server"
    await is_gone "$server"
    wait "$server"
    same none "$(query .recovery status s)"
}

has_started_or_lost_its_port() {
    ! is_gone "$server" || ! grep -q 'already in use' s.log || return 0
    has_started s
}

test_a_client_that_reconnects_sees_no_error_at_a_restart() {
    local signal pattern=0
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a
    connect_to "driver=nbd,server.type=unix,server.path=s.sock,export=v,reconnect-delay=600" --image-opts
    for signal in TERM KILL; do
        pattern=$((pattern + 1))
        kill -s "$signal" "$server"
        await is_gone "$server"
        tell "write -P $pattern $((pattern * 64))k 4k"
        start_server s
        await has_answered
    done
    same 2 "$(grep -c 'wrote 4096/4096' client.out)"
    same '65536+4096 131072+4096' "$(changes s v --from a)"
}

test_a_close_that_fails_is_not_exit_0() {
    need_disks nbdkit
    new_failing_disk bad 1M
    new_store s
    cbtctl add s v "$loop"
    start_server s
    head -c 64K /dev/urandom >data
    fail_writes bad
    nbdcopy data "$(uri v)"
    kill "$server"
    exits 1 '' wait "$server"
    grep -q 'flush' s.log
}

test_filters_that_mix_up_exports_are_refused() {
    local filter
    new_volume s v 1M
    for filter in cache cow cacheextents; do
        exits 1 "the $filter filter .* mix up" \
            nbdkit -U - --filter=log --filter="$filter" "$plugin" s logfile=log --run true
    done
    nbdkit -U - --filter=log "$plugin" s logfile=log --run true
    # The way on that the message offers.
    start_server s
    # shellcheck disable=SC2016 # nbdkit sets it
    nbdkit -U - --filter=cow nbd socket=s.sock export=v --run 'nbdcopy "$uri" copy.img'
    cmp copy.img s-v.img
}

test_an_image_that_stalls_does_not_hold_up_the_start() {
    need_disks nbdkit
    new_failing_disk slow 16M
    format_at far ext4 "$loop"
    new_store s
    truncate -s 1M far/a.img
    cbtctl add s a far/a.img
    new_volume s b 1M
    remount far
    stall_disk slow
    start_server s
    timeout 60 nbdcopy "$(uri b)" - | cmp - s-b.img
    resume_disk slow
    equal a far/a.img
    stop_server
}

run_tests
