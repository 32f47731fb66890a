#!/bin/bash
# Images on real file systems and block devices: their caches, stamps and locks.
# shellcheck source=tests/kernel/lib.sh
. "$(dirname "$0")/lib.sh"

# failing_image <ext4|xfs>: m/img, half data and half hole, on the failing disk "f".
failing_image() {
    need_disks
    new_failing_disk f 320M
    format_fragile "$1"
    random_file m/img 2M
    truncate -s 4M m/img
    sync -f m
}

# Backs up, and compares with what the disk has once nothing is cached.
backup_matches_the_disk() {
    host s 'open m/img' 'create b' 'save b backup'
    remount m
    same exact "$(host s 'open m/img' 'diff b')"
    cmp backup m/img
}

kill_during_a_failing_flush() {
    failing_image "$1"
    "$host_program" s 'open m/img' 'create a no-data' 'write 7 65536 8192' 'sh stall_disk f' flush &
    disks_await has_writes_in_flight "$loop"
    fail_writes f
    kill -KILL $!
    resume_disk f
    wait $! || true
    mend_disk f
    backup_matches_the_disk
}

test_a_kill_during_a_failing_flush_leaves_no_false_bytes_on_ext4() {
    kill_during_a_failing_flush ext4
}

test_a_kill_during_a_failing_flush_leaves_no_false_bytes_on_xfs() {
    kill_during_a_failing_flush xfs
}

# lose_a_write <block>: another program's write fails, and that program is told.
lose_a_write() {
    fail_writes f
    exits 1 '' dd if=/dev/urandom of=m/img bs=4k seek="$1" count=4 conv=notrunc,fdatasync
    mend_disk f
}

test_bytes_that_another_program_lost_are_not_backed_up() {
    failing_image ext4
    lose_a_write 3
    # This neighbour keeps them cached, if they share a large folio, until it is written back.
    dd if=/dev/urandom of=m/img bs=4k seek=7 count=1 conv=notrunc status=none
    backup_matches_the_disk
}

test_a_write_over_a_lost_first_write_reaches_the_disk() {
    failing_image ext4
    lose_a_write 600
    host s 'open m/img' 'write 7 16384 2457600' flush
    backup_matches_the_disk
}

test_a_loss_that_nobody_was_told_of_fails_the_next_flush() {
    failing_image ext4
    killed_host s 'open m/img' 'write 7 65536 8192'
    fail_writes f
    dd if=m/img iflag=nocache count=0 status=none # starts the write-back, and asks for no result
    disks_await grep -q 'injecting' "$disks_home/f.out"
    mend_disk f
    exits 1 CBT_E_IO host s 'open m/img' flush
    backup_matches_the_disk
}

test_a_block_device_that_stayed_open_has_no_false_bytes() {
    need_disks
    new_failing_disk f 4M
    exec {keeper}<"$loop" # the last close would drop the cache
    fail_writes f
    exits 1 '' dd if=/dev/urandom of="$loop" bs=4k seek=3 count=4 conv=fdatasync
    mend_disk f
    host s "open $loop" 'create a' 'save a backup'
    exec {keeper}<&-
    cmp backup f.disk
}

# checkpoint_is_steady <step>...: after those, it reads the same from the cache and from the disk.
checkpoint_is_steady() {
    rm -rf s
    host s "open $loop" 'create a' 'save a before' "$@" 'create b' 'save b cached' \
        "sh blockdev --flushbufs $loop" 'save b evicted'
    cmp cached evicted
}

test_a_refused_discard_changes_no_later_read() {
    local step
    need_disks
    mount_at ram -t ramfs none
    for step in 'discard 1024 512' 'discard 1000000 512' 'discard 1048576 3584' 'zero 1024 512'; do
        random_file ram/disk 4M
        new_loop ram/disk
        checkpoint_is_steady "$step" 'discard 1024 2097664'
        detach_loop "$loop" ram/disk
    done
}

test_a_refused_discard_does_not_bring_back_older_data() {
    need_disks
    mount_at ram -t ramfs none
    head -c 4M /dev/zero | tr '\0' o >ram/disk
    new_loop ram/disk
    checkpoint_is_steady 'write 110 2097152 0' 'discard 2097152 0'
    same 0 "$(head -c 2M cached | tr -d 'n\0' | wc -c)"
}

test_a_failed_discard_changes_no_later_read() {
    need_disks
    random_file f.disk 4M
    new_failing_disk f 4M
    checkpoint_is_steady 'sh fail_writes f' 'try zero 1024 512' 'try discard 1024 8704' 'sh mend_disk f'
}

# Leaves $first and $second, two loop devices with the same bytes, and "link" to the first.
twin_disks() {
    need_disks
    random_file one 8M
    cp one two
    new_loop one && first=$loop
    new_loop two && second=$loop
    ln -s "$first" link
}

test_another_disk_under_the_old_name_is_refused() {
    twin_disks
    host s 'open link' 'create a no-data'
    ln -sfn "$second" link
    exits 1 "CBT_E_STAMP: volume 'v': .*another disk.*TRUST_DISK.*RESET" host s 'open link'
    exits 1 'another disk' host s 'open two'
    same exact "$(host s 'open link trust' 'diff a')"
    exits 1 'another disk' host s "open $first"
    same 'inexact 0+8388608' "$(host s "open $first reset" 'diff a')"
}

test_another_disk_is_refused_after_a_kill() {
    twin_disks
    killed_host s 'open link' 'create a no-data' 'write 1 4096 0'
    exits 1 'another disk' host s "open $second"
    same 'exact 0+4096' "$(host s 'open link' 'diff a')"
}

test_another_file_is_refused_after_a_kill_and_a_copy_is_not() {
    random_file two 1M
    [[ $(stat -f -c %T .) =~ ^(tmpfs|ext2/ext3|xfs|btrfs)$ && $(stat -c %W two) != 0 ]] ||
        skip "files have no lasting identity here"
    random_file one 1M
    killed_host s 'open one' 'create a no-data' 'write 1 4096 0'
    exits 1 'another disk' host s 'open two'
    mv one moved
    killed_host s 'open moved'
    cp moved copy
    same 'exact 0+4096' "$(host s 'open copy' 'diff a')"
}

test_the_same_disk_under_a_new_name_is_accepted() {
    twin_disks
    host s 'open link' 'create a no-data' 'write 1 4096 0'
    mv one renamed
    undo_later detach_loop "$first" "$PWD/renamed"
    new_loop renamed
    same 'exact 0+4096' "$(host s "open $loop direct" 'diff a')"
}

test_another_part_of_the_same_disk_is_refused() {
    need_disks
    truncate -s 8M disk
    new_loop disk --sizelimit 4M
    host s "open $loop"
    new_loop disk --offset 4M
    exits 1 'another disk' host s "open $loop"
}

test_another_partition_is_refused() {
    need_disks addpart
    truncate -s 12M disk
    new_loop disk --partscan
    { addpart "$loop" 1 2048 8192 && addpart "$loop" 2 10240 8192 && [[ -b ${loop}p2 ]]; } ||
        skip "partitions get no device files here"
    killed_host s "open ${loop}p1"
    exits 1 'another disk' host s "open ${loop}p2"
    host s "open ${loop}p1"
}

test_a_block_device_that_was_mounted_meanwhile_is_noticed() {
    need_disks
    new_file_system m ext4 16M
    unmount m
    host s "open $loop" 'create a no-data'
    mount_at m "$loop"
    touch m/file
    unmount m
    exits 1 'CBT_E_STAMP.*modified' host s "open $loop"
}

test_a_block_device_that_grew_can_be_resized() {
    twin_disks
    host s 'open link' 'create a'
    truncate -s 12M one two
    losetup --set-capacity "$first"
    losetup --set-capacity "$second"
    exits 1 'from 8388608 to 12582912 bytes.*CBT_VOLUME_GROWN' host s 'open link'
    exits 1 'another disk.*12582912.*8388608' host s "open $second grown"
    same 'exact 8388608+4194304' "$(host s 'open link grown' 'resize 12582912' 'diff a' 'save a a')"
    cmp a <(head -c 8M one)
    truncate -s 4M one
    losetup --set-capacity "$first"
    exits 1 'from 12582912 to 4194304 bytes' host s 'open link grown'
}

test_a_file_that_grew_may_also_have_been_written() {
    random_file img 1M
    host s 'open img'
    truncate -s 2M img
    exits 1 'from 1048576 to 2097152 bytes' host s 'open img grown'
}

test_an_outside_write_is_noticed_where_times_are_whole_seconds() {
    local round
    need_disks
    new_file_system m ext4 16M -I 128
    random_file m/img 1M
    for round in 1 2; do
        host s 'open m/img trust' "write $round 4096 0"
        printf x | dd of=m/img conv=notrunc status=none
        exits 1 'CBT_E_STAMP.*modified' host s 'open m/img'
    done
}

# start_qemu <qemu-nbd option>...
start_qemu() {
    rm -f qemu.pid
    qemu-nbd -f raw -t -k "$PWD/qemu.sock" --pid-file qemu.pid "$@" img &
    await test -s qemu.pid
}

test_a_reader_is_refused_while_qemu_writes() {
    random_file img 1M
    start_qemu
    exits 1 CBT_E_BUSY host s 'hold img read-only'
    exits 1 CBT_E_BUSY host s 'hold img'
}

test_readers_share_an_image_and_keep_writers_out() {
    random_file img 1M
    host s 'hold img read-only' "sh '$host_program' t 'hold img read-only'" \
        'sh qemu-io -f raw -r -c "read 0 512" img'
    exits 1 'Failed to get "write" lock' host s 'hold img read-only' 'sh qemu-io -f raw -c quit img'
    exits 1 CBT_E_BUSY host s 'hold img read-only' "sh '$host_program' t 'hold img'"
    start_qemu --read-only
    host s 'hold img read-only'
    exits 1 CBT_E_BUSY host s 'hold img'
}

run_tests
