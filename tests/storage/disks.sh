#!/bin/bash
# Object volumes and logs on a real disk that fails or fills up.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/../tools/lib.sh"
# shellcheck source=tests/kernel/disks.sh
. "$sources/tests/kernel/disks.sh"

# failing_ext4 <directory>: its journal is written only at a sync, so a failure spares it.
failing_ext4() {
    need_disks nbdkit nbdfuse mkfs.ext4
    new_failing_disk bad 64M
    mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$loop"
    mount_at "$1" -o commit=600 "$loop"
}

# restart_after_failure <signal>
restart_after_failure() {
    mend_disk bad
    kill "-$1" "$server"
    wait "$server" || true
    start_server s
}

# flush_fails <signal> <option of add>...
flush_fails() {
    new_store s
    failing_ext4 s/storage
    cbtctl add s v --size 4M "${@:2}"
    start_server s
    io v 'write -P 1 0 64k' flush
    connect v -t writeback
    ask 'write -P 2 1M 256k'
    fail_writes bad
    ask flush
    mend_disk bad
    disconnect
    same failing "$(query '.volumes[0].state' status s)"
    restart_after_failure "$1"
    io v 'write -P 2 1M 256k' flush
    stop_server
    remount s/storage
    start_server s
    io v 'read -P 1 0 64k' 'read -P 2 1M 256k'
    cbtctl verify s
}

test_a_dedup_block_that_is_flushed_after_a_failed_sync_is_there() {
    flush_fails TERM --storage dedup
}

test_so_is_a_logged_one_after_a_kill() {
    flush_fails KILL --storage dedup --tlog
}

test_an_index_whose_commit_failed_is_whole_after_the_next() {
    new_store s
    failing_ext4 s/storage
    cbtctl add s v --size 4M --storage dedup --storage-block-size 512
    start_server s
    io v 'write -P 1 0 4k'
    cbtctl gc s
    head -c 4M /dev/urandom >data.img
    nbdcopy --flush data.img "$(uri v)"
    sync -f s/storage
    fail_writes bad
    exits 1 index cbtctl gc s
    mend_disk bad
    cbtctl gc s
    stop_server
    remount s/storage
    start_server s
    equal v data.img
}

test_flushed_writes_outlive_a_failure_of_the_image_behind_the_log() {
    new_store s
    failing_ext4 images
    truncate -s 4M images/v.img
    cbtctl add s v images/v.img --tlog
    start_server s
    io v 'write -P 1 1M 256k' flush
    cbtctl checkpoint s v a --type no-data
    sync -f images
    fail_writes bad
    exits 1 '' io v 'write 0 4k'
    exits 1 'read failed' io v 'read -P 1 1M 256k'
    holds_that 'any(.problems[]; .message | contains("restart"))' status s
    restart_after_failure KILL
    io v 'read -P 1 1M 256k'
    stop_server
    remount images
    run_io images/v.img 'read -P 1 1M 256k'
}

test_status_shows_a_full_disk_until_a_write_succeeds() {
    need_disks
    new_store s
    mount_at s/storage -t tmpfs -o size=2M cbt-full
    cbtctl add s v --size 4M --storage plain
    start_server s
    exits 1 'No space' io v 'write 0 4M'
    holds_that 'any(.problems[]; .message | contains("No space"))' status s
    mount -o remount,size=16M s/storage
    io v 'write 0 4M'
    same '[]' "$(query .problems status s)"
}

run_tests
