#!/bin/bash
# Streams, holds and replication through cbtctl.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

# empty_volume <store> <volume> <size>
empty_volume() {
    [[ -d $1 ]] || new_store "$1"
    truncate -s "$3" "$1-$2.img"
    cbtctl add "$1" "$2" "$1-$2.img" --empty
}

# replica_image <store> <volume>
replica_image() {
    query ".volumes[] | select(.name == \"$2\") | .image" list "$1"
}

test_full_and_incremental_streams_make_an_equal_disk() {
    local format
    new_volume s v 4M
    start_server s
    cbtctl checkpoint s v a
    io v 'write 4k 64k' 'discard 1M 1M'
    cbtctl resize s v 5M
    cbtctl checkpoint s v b
    for format in cbt rbd; do
        empty_volume t "$format" 4M
        cbtctl send s v --to a --format "$format" | cbtctl receive t "$format"
        equal v@a "t-$format.img"
        cbtctl send s v --from a --to b --format "$format" >increment
        (($(stat -c %s increment) < 70000))
        cbtctl receive t "$format" <increment
        cmp s-v.img "t-$format.img"
        same 'a b' "$(ids t "$format")"
    done
    same 'rbd diff v1' "$(head -n 1 increment)"
    same 65536 "$(query .data_bytes send s v --from a --to b --estimate)"
    (($(cbtctl send s v --from a --to b --compress | wc -c) < 5000))
}

test_send_can_be_piped_into_receive_on_the_same_idle_store() {
    new_volume s v 4M
    empty_volume s w 4M
    cbtctl checkpoint s v a
    cbtctl send s v --to a | cbtctl receive s w
    cmp s-v.img s-w.img
}

test_a_cut_stream_resumes_from_its_token() {
    new_volume s v 32M
    empty_volume t v 32M
    cbtctl checkpoint s v a
    cbtctl send s v --to a >stream
    start_server t
    exits 1 'needs no --resume' cbtctl token t v
    exits 1 'cbtctl send --resume' cbtctl receive t v < <(head -c 28M stream)
    exits 1 '' nbdinfo --size "$(uri v t)"
    cbtctl send s v --to a --resume "$(cbtctl token t v)" >rest
    (($(stat -c %s rest) < 21 << 20))
    cbtctl receive t v --hold tape <rest
    equal v s-v.img t
    same tape "$(query '.holds[0].name' holds t v)"
}

test_a_damaged_stream_is_refused_and_can_be_abandoned() {
    new_volume s v 4M
    empty_volume t v 4M
    start_server s
    cbtctl checkpoint s v a
    cbtctl send s v --to a | cbtctl receive t v
    io v 'write 0 4M'
    cbtctl checkpoint s v b
    cbtctl send s v --from a --to b >stream
    flip_byte stream 3500000
    exits 1 . cbtctl receive t v <stream
    cbtctl abandon t v
    equal v@a t-v.img
    exits 1 . cbtctl receive t v <s-v.img
    same ok "$(query '.volumes[0].state' status t)"
}

test_a_written_receiver_needs_force() {
    new_volume s v 1M
    empty_volume t v 1M
    cbtctl checkpoint s v a
    cbtctl checkpoint s v b
    cbtctl send s v --to a | cbtctl receive t v
    cbtctl send s v --from a --to b >stream
    start_server t
    run_io "$(uri v t)" 'write 0 4k'
    exits 1 '--force' cbtctl receive t v <stream
    cbtctl receive t v --force <stream
    equal v s-v.img t
}

test_a_wrecked_source_is_restored_from_its_replica() {
    local id
    new_volume s v 4M
    new_store t
    cp s-v.img good.img
    id=$(query '.steps[0].id' replicate s v --job j --into t)
    start_server s
    io v 'write -P 66 1M 1M'
    cbtctl send t v --to "$id" >stream
    exits 1 '--force' cbtctl receive s v <stream
    cbtctl receive s v --force <stream
    equal v good.img
    exits 0 'had checkpoint' cbtctl receive s v <stream
    io v 'write 0 4k'
    same 4096 "$(query '.steps[-1].data_bytes' replicate s v --job j --into t --verify)"
}

test_all_of_the_input_is_read() {
    new_volume s v 1M
    new_volume s other 1M
    empty_volume t v 1M
    start_server s
    cbtctl checkpoint s v a
    io v 'write 0 4k'
    cbtctl checkpoint s v b
    cbtctl checkpoint s other x
    cbtctl send s v --to a | dd bs=10K conv=sync iflag=fullblock status=none >padded
    cbtctl send s v --from a --to b | cat padded - >both
    same '[2,"b"]' "$(query '[.streams, .id]' receive t v <both)"
    cmp s-v.img t-v.img
    cbtctl send s other --to x | cat both - >three
    exits 1 "'b' was received, but not" cbtctl receive t v --force <three
    cmp s-v.img t-v.img
    echo junk and more junk >>both
    exits 1 'not a disk stream' cbtctl receive t v <both

    empty_volume t moved 1M
    cbtctl export s v >chain
    exits 1 'more input follows' cbtctl import t moved < <(cat chain chain)
}

test_holds_protect_and_bookmarks_outlive() {
    local guid other=11111111-1111-4111-8111-111111111111
    new_volume s v 1M
    cbtctl checkpoint s v a
    guid=$(query '.checkpoints[0].guid' list s v)
    cbtctl hold s v a tape --data --guid "$guid"
    exits 1 tape cbtctl delete s v a
    exits 1 'cbtctl release' cbtctl drop-data s v a
    cbtctl bookmark s v a mark
    cbtctl release s v a tape
    exits 1 . cbtctl delete s v a --guid "$other"
    cbtctl delete s v a --guid "$guid"
    same "mark bookmark $guid" "$(query '.checkpoints[] | "\(.id) \(.type) \(.guid)"' list s v)"
    cbtctl mark s v 0 1
    same 0+4096 "$(changes s v --from mark)"
}

test_replicate_sends_changes_and_prunes() {
    local round
    new_volume s v 4M
    new_store t
    exits 1 'cbtctl init' cbtctl replicate s v --job j --into nowhere
    exits 1 'being replicated' cbtctl replicate s v --job j --into s
    holds_that '.steps[0] | .full and .full_reason != null' replicate s v --job j --into t --keep 2
    start_server s
    for round in 1 2 3; do
        ((round != 2)) || start_server t
        io v "write -P $round ${round}M 8k"
        same '[false,8192]' \
            "$(query '.steps[-1] | [.full, .data_bytes]' replicate s v --job j --into t --keep 2)"
        cmp s-v.img "$(replica_image t v)"
    done
    same 2 "$(query '.checkpoints | length' list t v)"
    same '[]' "$(query .pins status s)$(query '.holds[]' holds s v)"
    cbtctl forget-job t v --job j
    same '[]' "$(query .holds holds t v)"
}

test_via_runs_as_the_caller_and_a_broken_run_converges() {
    new_volume s v 24M
    new_store t
    start_server s
    mkdir sub
    cd sub
    export FROM_THE_CALLER=../t
    exits 1 . cbtctl replicate ../s v --job j --via 'exit 3'
    exits 1 . cbtctl replicate ../s v --job j --via 'echo Welcome to the backup host; cat >/dev/null'
    exits 1 'silent for 1 sec' cbtctl replicate ../s v --job j --via 'cat 3>&1 >/dev/null' --timeout 1
    exits 1 'cbtctl add' cbtctl replicate ../s v --job j --via 'cbtctl serve ../t --existing'
    exits 1 'again' cbtctl replicate ../s v --job j \
        --via 'dd bs=64K count=20M iflag=count_bytes status=none | cbtctl serve ../t'
    # shellcheck disable=SC2016 # it is for the command's own shell
    holds_that '.steps[0].resumed_at > 0' replicate ../s v --job j --via 'cbtctl serve "$FROM_THE_CALLER"'
    cd ..
    cmp s-v.img "$(replica_image t v)"
    same '[]' "$(query .holds holds s v)"
}

test_jobs_run_at_once_but_each_only_once() {
    new_volume s v 1M
    new_store t
    new_store u
    mkfifo gate
    cbtctl replicate s v --job slow \
        --via '{ dd bs=1 count=1 status=none; touch begun; cat gate; cat; } | cbtctl serve t' &
    local slow=$!
    await test -e begun
    exits 1 'running already' cbtctl replicate s v --job slow --into t
    cbtctl replicate s v --job quick --into u --compress
    : >gate
    wait "$slow"
    cmp s-v.img "$(replica_image t v)"
    cmp s-v.img "$(replica_image u v)"
}

test_a_realm_is_replicated_at_one_moment() {
    new_volume s a 1M
    new_volume s b 2M
    cbtctl move s a /vm
    cbtctl move s b /vm
    new_store t
    start_server s
    cbtctl replicate s /vm --job j --into t
    io b 'write 0 4k'
    same '[["a",0],["b",4096]]' \
        "$(query '[.steps[] | [.volume, .data_bytes]]' replicate s /vm --job j --into t --keep 1)"
    cmp s-a.img "$(replica_image t a)"
    cmp s-b.img "$(replica_image t b)"
    same "$(ids t a)" "$(ids t b)"
}

test_a_rotten_replica_is_found_and_repaired() {
    new_volume s v 4M
    empty_volume t copy 4M
    cbtctl replicate s v --job j --into t --target copy --verify
    cbtctl verify-replica s v --into t --target copy
    flip_byte t-copy.img 1100000
    cbtctl trust t copy
    exits 1 '--repair' cbtctl verify-replica s v --into t --target copy --json
    same '[{"offset":1048576,"length":65536}]' "$(jq -c .ranges out)"
    cbtctl verify-replica s v --into t --target copy --repair
    cmp s-v.img t-copy.img
}

test_replication_goes_on_after_either_store_is_rebuilt() {
    local image
    new_volume s v 1M
    new_store t
    cbtctl replicate s v --job j --into t
    cbtctl rebuild s --force
    flip_byte s-v.img 5
    cbtctl add s v s-v.img
    exits 1 '--force' cbtctl replicate s v --job j --into t
    cbtctl replicate s v --job j --into t --force
    image=$(replica_image t v)
    cmp s-v.img "$image"
    cbtctl rebuild t --force
    flip_byte "$image" 9
    cbtctl add t v "$image"
    holds_that '.steps[-1].full' replicate s v --job j --into t
    cmp s-v.img "$image"
}

# on_the_wire <store> <cbtctl argument>...: prints the bytes that went both ways.
on_the_wire() {
    cbtctl "${@:2}" --via "tee up | cbtctl serve $1 | tee down" >/dev/null
    cat up down | wc -c
}

test_after_a_reset_only_what_differs_is_sent() {
    local i
    new_volume s v 128M
    new_store t
    cbtctl replicate s v --job j --into t
    for i in {0..15}; do
        flip_byte s-v.img $((i << 23 | RANDOM))
    done
    cbtctl reset s v
    (($(on_the_wire t replicate s v --job j) < 1 << 20))
    cmp s-v.img "$(replica_image t v)"
}

test_replicas_move_and_are_copied_with_their_store() {
    new_volume s v 1M
    cp s-v.img first.img
    new_store t
    cbtctl replicate s v --job j --into t
    cp -a t copy
    mv t moved
    start_server s
    io v 'write 0 4k'
    cbtctl replicate s v --job j --into copy
    cmp copy/images/* s-v.img
    cmp moved/images/* first.img
    same ok "$(query '.volumes[0].state' status moved)"
}

test_a_moved_disk_carries_on_its_chain() {
    new_volume s v 4M
    start_server s
    cbtctl checkpoint s v a
    backup v a
    io v 'write 1M 4k'
    stop_server
    cbtctl export s v >chain
    cp s-v.img moved.img
    rm -r s
    new_store s
    cbtctl add s v moved.img
    cbtctl import s v <chain
    start_server s
    io v 'write 2M 4k'
    cbtctl checkpoint s v b
    same '1048576+4096 2097152+4096' "$(changes s v --from a --to b)"
    backup v b a
    backup_is b moved.img
}

run_tests
