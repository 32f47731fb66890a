#!/bin/bash
# Block devices that change, and file systems that fill up, as cbtctl and the plugin show them.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/kernel/disks.sh
. "$sources/tests/kernel/disks.sh"

# new_disk <name>: random bytes on $loop.
new_disk() {
    head -c 8M /dev/urandom >"$1.disk"
    new_loop "$1.disk"
}

test_another_disk_under_the_old_name_is_refused_with_ways_on_that_work() {
    local first
    need_disks blockdev
    new_disk one
    first=$loop
    ln -s "$first" link
    new_store s
    cbtctl add s v link
    cbtctl checkpoint s v a --type no-data
    new_disk two
    cp two.disk before
    ln -sfn "$loop" link
    start_server s
    exits 1 '' io v 'write 0 4k'
    cmp two.disk before
    exits 1 "volume 'v'.*another disk.*'cbtctl relocate'.*'cbtctl trust'.*'cbtctl reset'" \
        cbtctl checkpoint s v b
    cbtctl relocate s v "$first"
    equal v one.disk
    same '' "$(changes s v --from a)"
    exits 1 'another disk.*--reset' cbtctl relocate s v link
    cbtctl relocate s v link --reset
    equal v two.disk
    same 0+8388608 "$(changes s v --from a)"
}

test_a_block_device_that_grew_is_resized_and_one_that_shrank_is_named() {
    need_disks blockdev
    new_disk one
    new_store s
    cbtctl add s v "$loop"
    cbtctl checkpoint s v a
    truncate -s 12M one.disk
    losetup --set-capacity "$loop"
    exits 1 "from 8388608 to 12582912 bytes.*'cbtctl resize'" cbtctl checkpoint s v b
    exits 1 '' cbtctl resize s v 16M
    cbtctl resize s v 12M
    same 8388608+4194304 "$(changes s v --from a)"
    truncate -s 4M one.disk
    losetup --set-capacity "$loop"
    exits 1 'from 12582912 to 4194304 bytes' cbtctl resize s v 4M
}

test_a_store_on_a_full_file_system_opens_says_so_and_frees_its_pool() {
    need_disks mkfs.ext4
    new_file_system m ext4 64M -m 0
    new_store m/s
    head -c 16M /dev/urandom >m/v.img
    truncate -s 128M m/v.img
    cbtctl add m/s v m/v.img
    start_server m/s s
    cbtctl checkpoint m/s v a
    io v 'write 0 16M' flush
    cbtctl release-data m/s v a 16M 112M
    exits 1 'No space' io v 'write 16M 30M' 'write 46M 30M' flush
    kill_now "$server"
    start_server m/s s
    cbtctl status m/s --json >report
    same 16777216 "$(jq .pool_used_bytes report)"
    jq -r '.problems[].message' report | grep -q "no space.*'cbtctl drop-data'"
    stop_server
    cbtctl drop-data m/s v a
    same '[0,[]]' "$(query '[.pool_used_bytes, .problems]' status m/s)"
    start_server m/s s
    io v 'write 100M 1M' flush
}

run_tests
