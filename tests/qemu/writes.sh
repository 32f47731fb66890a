#!/bin/bash
# Every kind of write is tracked and preserved, above every kind of node.
# shellcheck source=tests/qemu/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/kernel/disks.sh
. "$sources/tests/kernel/disks.sh"

is_stopped() {
    ! is_gone "$1" || fail "the client ended: $(cat client.out)"
    grep -q '^State:.T' "/proc/$1/status"
}

# send_random_requests <size> <iothread, in JSON>: the client pauses before them and after.
send_random_requests() {
    local count length offset verb client place pause commands=()
    local verbs=('aio_write -P 7' 'aio_write -f' 'aio_write -z' 'aio_write -z -u' write discard)
    pause="sigraise $(kill -l STOP)"
    for ((count = 0; count < 150; count++)); do
        verb=${verbs[RANDOM % ${#verbs[@]}]}
        length=$((1 + RANDOM * 8 % (RANDOM % 8 ? 9000 : 200000)))
        offset=$(((RANDOM * 32768 + RANDOM) % ($1 - length - 4096)))
        # A block device refuses to discard part of a sector.
        [[ $verb != discard || -z ${loop-} ]] || offset=$((offset & ~4095)) length=$(((length | 4095) + 1))
        commands+=(-c "$verb -q $offset $length")
    done
    qemu-io -f raw -d unmap -t writeback -c "$pause" "${commands[@]}" -c aio_flush -c "$pause" \
        "$(live_uri v)" >client.out 2>&1 &
    client=$!
    for place in "$2" null; do
        await is_stopped "$client"
        move_to v "$place"
        kill -CONT "$client"
    done
    await is_gone "$client"
    same '' "$(cat client.out)"
}

# tracks_as_qemu_does <size> <iothread, in JSON> <option for the node v-disk>...
tracks_as_qemu_does() {
    local round
    start_daemon --object iothread,id=io "${@:3}" "$(filter_node v)" "$(export_of v)"
    cbtctl checkpoint s v c0
    back_up s v c0
    for round in 1 2; do
        nbdcopy "$(live_uri v)" before.img
        qmp block-dirty-bitmap-add "{\"node\":\"v\",\"name\":\"b$round\",\"granularity\":4096}"
        send_random_requests "$1" "$2"
        qmp block-dirty-bitmap-disable "{\"node\":\"v\",\"name\":\"b$round\"}"
        qmp block-export-add "{\"type\":\"nbd\",\"id\":\"b$round\",\"name\":\"b$round\",
            \"node-name\":\"v\",\"bitmaps\":[\"b$round\"]}"
        cbtctl checkpoint s v "c$round"
        dirty_extents "$(live_uri "b$round")" "b$round" >theirs
        dirty_extents "$(checkpoint_uri s v "c$round")" "c$((round - 1))" >ours
        (($(wc -l <theirs) > 50))
        diff theirs ours
        checkpoint_is v "c$((round - 1))" before.img
        back_up s v "c$round" "c$((round - 1))"
        backup_is "c$round" "$(live_uri v)"
    done
    stop_daemon
    same none "$(query .recovery status s)"
}

test_extents_equal_qemus_on_qcow2_with_a_backing_chain() {
    new_disk middle 16M
    run_io middle-base.img 'write -z 1M 3M'
    qemu-img create -q -f qcow2 -b middle.qcow2 -F qcow2 v.qcow2 20M
    tracks_as_qemu_does $((20 << 20)) null "$(qcow2_node v)"
}

test_extents_equal_qemus_on_a_raw_file_in_an_iothread() {
    new_disk v 16M
    tracks_as_qemu_does $((16 << 20)) '"io"' \
        --blockdev driver=raw,node-name=v-disk,discard=unmap,file.driver=file,file.filename=v-base.img
    # Only a raw image can be used while QEMU is stopped, and QEMU then takes it back.
    cbtctl rollback s v c1
    backup_is c1 v-base.img
    start_daemon --blockdev driver=file,node-name=v-disk,filename=v-base.img "$(filter_node v)"
}

test_extents_equal_qemus_on_a_block_device_with_native_io() {
    need_disks
    new_disk v 16M
    new_loop v-base.img --sector-size 4096
    tracks_as_qemu_does $((16 << 20)) null --blockdev \
        "driver=host_device,node-name=v-disk,filename=$loop,discard=unmap,cache.direct=on,aio=native"
}

test_holes_stay_holes() {
    new_store s
    qemu-img create -q -f qcow2 v.qcow2 1T
    serve v
    live_io v 'write 5G 64k' 'write -z 7G 1M'
    cbtctl checkpoint s v a
    same "$((5 << 30)) 65536" \
        "$(nbdinfo --map "$(checkpoint_uri s v a)" | awk '$4 == "data" && $1 < 6 * 2^30 {print $1, $2}')"
}

has_no_jobs() {
    [[ $(qmp query-jobs | jq -c .return) == '[]' ]]
}

# copies_in <more arguments of the job> <option for the node v-disk>
copies_in() {
    head -c 4M /dev/urandom >source.img
    start_daemon "$2" "$(filter_node v)" --blockdev driver=file,node-name=source,filename=source.img
    cbtctl checkpoint s v a
    qmp blockdev-backup "{\"job-id\":\"j\",\"device\":\"source\",\"target\":\"v\",\"sync\":\"full\",$1}"
    await has_no_jobs
    cbtctl checkpoint s v b
    same 0+4194304 "$(changes s v --from a --to b)"
    checkpoint_is v b source.img
    checkpoint_is v a old.img
}

test_an_offloaded_copy_is_tracked() {
    new_disk v 4M
    cp v-base.img old.img
    copies_in '"x-perf":{"use-copy-range":true}' \
        --blockdev=driver=file,node-name=v-disk,filename=v-base.img
}

test_compressed_writes_are_tracked() {
    new_disk v 4M
    cp v-base.img old.img
    copies_in '"compress":true' "$(qcow2_node v)"
}

test_a_resize_is_tracked_and_only_qemu_makes_one() {
    new_disk v 4M
    start_daemon "$(qcow2_node v)" "$(filter_node v)"
    cbtctl checkpoint s v a
    back_up s v a
    qmp block_resize '{"node-name":"v","size":1048576}'
    qmp block_resize '{"node-name":"v","size":6291456}'
    refuses 'multiple of 512' block_resize '{"node-name":"v","size":7000001}'
    refuses 'in use' block_resize '{"node-name":"v-disk","size":8388608}'
    refuses 'past the limit' block_resize '{"node-name":"v","size":9000000000000000512}'
    exits 1 . cbtctl resize s v 8M
    exits 1 . cbtctl rollback s v a
    qmp block-export-add '{"type":"nbd","id":"v","node-name":"v","writable":true}'
    live_io v 'read -P 0 1M 5M' 'write 5M 4k'
    checkpoint_is v a v-base.img
    cbtctl checkpoint s v b
    same 1048576+5242880 "$(changes s v --from a --to b)"
    back_up s v b a
    backup_is b "$(live_uri v)"
    stop_daemon
    serve v
}

# serve_with_fault <event> <kind of request> [<errno>]: which fails once.
serve_with_fault() {
    start_daemon --blockdev "driver=raw,node-name=v-disk,file.driver=blkdebug,file.image.driver=file,\
file.image.filename=v-base.img,file.inject-error.0.event=$1,file.inject-error.0.iotype=$2,\
file.inject-error.0.errno=${3:-5},file.inject-error.0.once=on" "$(filter_node v)" "$(export_of v)"
}

test_after_a_failed_flush_no_checkpoint_is_taken_until_a_restart() {
    new_disk v 1M
    serve_with_fault write_aio flush
    cbtctl checkpoint s v a
    exits 1 'Input/output' live_io v 'write -f 64k 4k'
    live_io v 'read 0 4k' flush
    exits 1 'restart QEMU' cbtctl checkpoint s v b
    stop_daemon
    serve_with_fault write_aio flush 28
    cbtctl checkpoint s v b
    same 65536+4096 "$(changes s v --from a --to b)"

    # A lack of space passes.
    connect_to "$(live_uri v)" -f raw -t writeback
    ask 'write 4k 4k'
    exits 1 'No space' cbtctl checkpoint s v c
    cbtctl checkpoint s v c
    same 4096+4096 "$(changes s v --from b --to c)"
}

test_a_checkpoint_flushes_the_disk_after_its_writer_has_gone() {
    new_disk v 1M
    serve_with_fault write_aio flush
    connect_to "$(live_uri v)" -f raw -t writeback
    ask 'write 4k 4k'
    qmp block-export-del '{"id":"v","mode":"hard"}'
    await has_no_exports
    exits 1 'Input/output' cbtctl checkpoint s v a
}

test_a_block_device_is_resized_to_its_real_size_alone() {
    need_disks
    new_disk v 1M
    new_loop v-base.img
    start_daemon --blockdev "driver=host_device,node-name=v-disk,filename=$loop" "$(filter_node v)"
    cbtctl checkpoint s v a
    truncate -s 3M v-base.img
    losetup --set-capacity "$loop"
    refuses . block_resize '{"node-name":"v","size":2097152}'
    qmp block_resize '{"node-name":"v","size":3145728}'
    same 1048576+2097152 "$(changes s v --from a)"
}

test_old_data_that_cannot_be_read_costs_the_checkpoint_and_not_the_write() {
    new_disk v 1M
    serve_with_fault read_aio read
    cbtctl checkpoint s v a
    live_io v 'write -P 1 4k 4k' 'read -P 1 4k 4k'
    same false "$(query '.checkpoints[0].has_data' list s v)"
    await grep -q "cbt: .*'a'" daemon.log
}

test_bad_options_are_named() {
    new_disk v 1M
    new_disk w 1M
    does_not_start 'power of two' serve v block-size=3000
    does_not_start 'at most 64M' serve v chunk-size=4G
    does_not_start 'on-change' serve v on-change=ignore
    does_not_start 'No such file' start_daemon "$(qcow2_node v)" \
        --blockdev driver=cbt,node-name=v,file=v-disk,store=no/such,volume=v
    serve v block-size=64k
    qmp blockdev-add '{"driver":"qcow2","node-name":"w","file":{"driver":"file","filename":"w.qcow2"}}'
    refuses 'another node' blockdev-add \
        '{"driver":"cbt","node-name":"x","file":"w","store":"./s/","volume":"v"}'
    cbtctl checkpoint s v a
    live_io v 'write 1 1'
    same 0+65536 "$(changes s v --from a)"
}

use_qemu
run_tests
