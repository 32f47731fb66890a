#!/bin/bash
# Getting data back from replicas, and the drill of docs/recovery.md as it is written.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

# The page assumes an installed plugin, whose server is ready when it has forked.
nbdkit() {
    local arguments=("${@/#cbt/$plugin}")
    command nbdkit --exit-with-parent "${arguments[@]}" &
    await test -s "$4"
}

test_the_drill_works_as_written() {
    awk '/^```/ {inside = $0 == "```sh"; next} inside' "$sources/docs/recovery.md" >page.sh
    # shellcheck disable=SC1091 # made above
    . ./page.sh >transcript
    # Each run after the first: failing back twice, and going forward again.
    same '1.0 MiB' "$(awk '$1 == "vda" && $2 ~ /^failback/ {print $3, $4; exit}' transcript)"
    same 0 "$(tail -n 3 transcript | grep -c MiB)"
    run_io "$(uri vda primary)" 'read -P 1 0 16M' 'read -P 0 20M 64k' 'read -P 4 30M 1M'
    cmp vda.img standby.cbt/images/vda*
    cmp vdb.img standby.cbt/images/vdb*
    same '[[],[]]' "$(query '[.pins, .problems]' status primary.cbt)"
    run_io old.img 'read -P 1 0 16M' 'read -P 0 16M 48M'
    (($(stat -c '%b * %B' old.img) < 20 << 20))
}

test_reading_over_a_command_needs_the_operators_leave() {
    local id
    new_volume s v 2M
    new_store t
    cp s-v.img first.img
    id=$(query '.steps[0].id' replicate s v --job j --into t)
    flip_byte s-v.img 5
    cbtctl reset s v
    cbtctl replicate s v --job j --into t
    exits 1 'serve --readable' cbtctl browse --via 'cbtctl serve t'
    exits 1 'serve --readable' cbtctl fetch "v@$id" new.img --via 'cbtctl serve t'
    exits 1 'serve --readable' cbtctl restore-replica s v --via 'cbtctl serve t'
    [[ ! -e new.img ]]
    cbtctl fetch "v@$id" new.img --via 'cbtctl serve t --readable' --compress
    cmp first.img new.img
    exits 1 'exists' cbtctl fetch "v@$id" new.img --from t
    script -qec "cbtctl restore-replica s v $id --via 'cbtctl serve t --readable'" /dev/null >screen
    grep -q 'restore-replica \[' screen
    cmp first.img s-v.img
}

test_browse_and_fetch_find_replicas_beside_objects_while_they_are_in_use() {
    local id
    new_volume s v 1M
    new_store t
    id=$(query '.steps[0].id' replicate s v --job j --into t)
    same "v@$id" "$(query '.checkpoints[].name' browse --store t)"
    cbtctl add t d --size 1M --storage dedup
    cbtctl checkpoint t d a
    start_server t
    connect_to "$(uri v t)" -f raw
    ask 'write 0 4k'
    same '["dedup","replica"]' "$(query '[.checkpoints[].storage]' browse --store t)"
    cbtctl fetch "v@$id" new.img --store t
    cmp s-v.img new.img
    exits 1 "no checkpoint 'x'" cbtctl fetch v@x other.img --store t
    disconnect
}

test_a_restore_spares_strangers_and_running_guests() {
    new_volume s v 1M
    new_volume s other 1M
    new_store t
    cbtctl replicate s v --job j --into t
    exits 1 'neither blank' cbtctl restore-replica s other --replica v --from t
    exits 1 "no volume 'other'" cbtctl restore-replica s other --from t
    exits 2 'cannot be empty' cbtctl restore-replica s v '' --from t
    start_server s
    connect other
    exits 1 'NBD clients' cbtctl restore-replica s other --replica v --from t --force
    disconnect
    cbtctl restore-replica s other --replica v --from t --force
    cmp s-v.img s-other.img
}

run_tests
