#!/bin/bash
# 'status' never says that all is well while a volume cannot be read, written or restored.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/kernel/disks.sh
. "$sources/tests/kernel/disks.sh"

# says <state> <pattern of a problem>
says() {
    cbtctl status s v --json >report
    same "$1" "$(jq -r '.volumes[0].state' report)"
    jq -r '.problems[].message' report | grep -qE "$2" || fail "'$2' is not in $(cat report)"
}

all_is_well() {
    same '["ok",[]]' "$(query '[.volumes[0].state, .problems]' status s v)"
}

# serve_failing_disk [<add option>]...
serve_failing_disk() {
    need_disks nbdkit
    new_failing_disk bad 4M
    new_store s
    cbtctl add s v "$loop" "$@"
    start_server s
    all_is_well
}

test_an_image_that_is_renamed_replaced_or_cut_short_while_it_is_served() {
    new_volume s v 1M
    start_server s
    all_is_well
    mv s-v.img moved.img
    says failing 'no longer at.*cbtctl relocate'
    cp moved.img s-v.img
    says failing 'no longer at'
    cbtctl relocate s v moved.img
    all_is_well
    truncate -s 512K moved.img
    says failing 'cut its image'
}

test_a_disk_that_fails_reads_and_writes() {
    serve_failing_disk --direct
    fail_reads bad
    says failing 'cannot be read'
    mend_disk bad
    all_is_well
    fail_writes bad
    head -c 64K /dev/urandom >data
    exits 1 '' nbdcopy data "$(uri v)"
    says failing 'write'
}

test_an_image_that_was_deleted_can_still_be_backed_up() {
    new_volume s v 1M
    cp s-v.img before.img
    start_server s
    all_is_well
    rm s-v.img
    says failing 'back the volume up'
    cbtctl checkpoint s v a
    equal v@a before.img
}

test_a_failed_flush_shows_until_the_restart_that_it_asks_for() {
    serve_failing_disk
    fail_writes bad
    exits 1 '' io v 'write 0 4k' flush
    mend_disk bad
    says failing 'flush has failed.*restart the server'
    kill "$server"
    exits 1 '' wait "$server"
    start_server s
    all_is_well
    io v 'write 0 4k' flush
    cbtctl checkpoint s v a
}

test_a_disk_that_stalls() {
    serve_failing_disk --direct
    new_volume s w 64K
    stall_disk bad
    same 'failing ok' "$(query '[.volumes[].state] | join(" ")' status s)"
    resume_disk bad
    await holds_that '.problems == []' status s
}

test_a_sparse_image_on_a_full_file_system() {
    need_disks nbdkit
    mount_at small -t tmpfs -o size=1M cbt-small
    truncate -s 4M small/v.img
    new_store s
    cbtctl add s v small/v.img
    all_is_well
    head -c 1M /dev/zero >small/filler
    says failing 'is full'
    start_server s
    exits 1 'No space' io v 'write 0 4k'
    rm small/filler
    says failing 'last write failed'
    io v 'write 0 4k'
    all_is_well
}

test_a_frozen_volume() {
    new_volume s v 64K --frozen
    cbtctl checkpoint s v a
    says ok 'frozen.*cbtctl drop-data'
    cbtctl drop-data s v a
    all_is_well
}

test_a_checkpoint_that_lost_its_data() {
    new_volume s v 1M
    cbtctl pool s --limit 64K
    start_server s
    cbtctl checkpoint s v a
    cbtctl hold s v a tape --data
    io v 'write 0 1M'
    says ok "'a' has lost its data"
    cbtctl checkpoint s v b
    says ok "'a' has lost its data"
    cbtctl release s v a tape
    all_is_well
}

run_tests
