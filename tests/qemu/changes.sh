#!/bin/bash
# What changes a disk below the filter, or behind its back, is refused or noticed.
# shellcheck source=tests/qemu/lib.sh
. "$(dirname "$0")/lib.sh"

test_no_other_writer_gets_at_the_disk() {
    new_disk v 1M
    start_daemon "$(qcow2_node v)" "$(filter_node v)"
    refuses 'write' block-export-add '{"type":"nbd","id":"x","node-name":"v-disk","writable":true}'
    refuses 'write' block-export-add '{"type":"nbd","id":"x","node-name":"v-file","writable":true}'
    exits 1 lock qemu-io -f qcow2 -c 'write 0 4k' v.qcow2
    exits 1 lock qemu-io -f raw -c 'write 0 4k' v-base.img
    qmp block-export-add '{"type":"nbd","id":"x","node-name":"v-disk"}'
}

test_jobs_and_graph_changes_are_refused_until_the_filter_goes() {
    local node overlay='"driver":"qcow2","backing":null,"file":{"driver":"file","filename":"new.qcow2"}'
    new_disk v 1M
    qemu-img create -q -f qcow2 new.qcow2 1M
    serve v
    cbtctl checkpoint s v a
    qmp blockdev-add "{\"node-name\":\"new\",$overlay}"
    for node in v v-disk; do
        refuses cbt blockdev-snapshot "{\"node\":\"$node\",\"overlay\":\"new\"}"
        refuses 'cbt|root' blockdev-mirror \
            "{\"job-id\":\"j\",\"device\":\"$node\",\"target\":\"new\",\"sync\":\"full\"}"
        refuses 'cbt|root' block-commit "{\"job-id\":\"j\",\"device\":\"$node\"}"
        refuses cbt block-stream "{\"job-id\":\"j\",\"device\":\"$node\"}"
    done
    refuses cbt blockdev-backup '{"job-id":"j","device":"new","target":"v-disk","sync":"full"}'
    refuses frozen blockdev-reopen '{"options":[{"driver":"qcow2","node-name":"v-disk",
        "discard":"unmap","file":"v-file","backing":null}]}'
    refuses 'reopen' blockdev-reopen '{"options":[{"driver":"cbt","node-name":"v","file":"new",
        "discard":"unmap","store":"s","volume":"v"}]}'
    qmp blockdev-snapshot-internal-sync '{"device":"v","name":"kept"}'
    live_io v 'write 4k 4k'
    same 4096+4096 "$(changes s v --from a)"
    checkpoint_is v a v-base.img

    qmp block-export-del '{"id":"v"}'
    await qmp blockdev-del '{"node-name":"v"}'
    qmp blockdev-snapshot '{"node":"v-disk","overlay":"new"}'
    refuses 'changed|modified' blockdev-add \
        '{"driver":"cbt","node-name":"v","file":"new","store":"s","volume":"v"}'
}

test_a_write_that_is_still_in_qcow2s_cache_is_noticed() {
    new_disk v 1M
    qemu-io -f qcow2 -c 'write 0 1M' v.qcow2
    start_daemon "$(qcow2_node v)" "$(filter_node v)"
    qmp blockdev-del '{"node-name":"v"}'
    qmp block-export-add '{"type":"nbd","id":"x","node-name":"v-disk","writable":true}'
    connect_to "$(live_uri v-disk)" -f raw -t writeback
    ask 'write -z 0 64k'
    qmp block-export-del '{"id":"x","mode":"hard"}'
    await has_no_exports
    refuses modified blockdev-add \
        '{"driver":"cbt","node-name":"v","file":"v-disk","store":"s","volume":"v"}'
}

test_two_disks_can_share_a_backing_node_and_leave_in_any_order() {
    local volume nodes=()
    new_disk v 1M
    qemu-img create -q -f qcow2 -b v-base.img -F raw w.qcow2
    for volume in v w; do
        nodes+=("$(qcow2_node "$volume"),backing=base" "$(filter_node "$volume")")
    done
    start_daemon --blockdev driver=raw,node-name=base,read-only=on,file.driver=file,file.filename=v-base.img \
        "${nodes[@]}"
    cbtctl checkpoint s / a
    qmp blockdev-del '{"node-name":"v"}'
    checkpoint_is w a v-base.img
    qmp blockdev-add '{"driver":"cbt","node-name":"v","file":"v-disk","store":"s","volume":"v"}'
    checkpoint_is v a v-base.img
    stop_daemon
}

test_a_change_while_qemu_is_stopped_is_noticed() {
    local change round=0 changes=("qemu-io -f qcow2 -c 'write 0 4k' v.qcow2"
        'qemu-img snapshot -a old v.qcow2' 'qemu-img resize -q v.qcow2 2M'
        "qemu-io -f raw -c 'write 64k 4k' v-base.img" 'qemu-img commit -q v.qcow2')
    new_disk v 1M
    qemu-img snapshot -c old v.qcow2
    serve v
    cbtctl checkpoint s v c0
    back_up s v c0
    for change in "${changes[@]}"; do
        stop_daemon
        eval "$change"
        does_not_start 'on-change=trust.*on-change=reset' serve v
        serve v on-change=reset
        cbtctl checkpoint s v "c$((++round))"
        same false "$(query .exact changed s v --from "c$((round - 1))" --to "c$round" --summary)"
        back_up s v "c$round" "c$((round - 1))"
        backup_is "c$round" "$(live_uri v)"
    done
    stop_daemon
    serve v on-change=reset
    same '' "$(changes s v --from "c$round")"
}

test_a_changed_backing_file_is_noticed_after_a_kill_too() {
    new_disk v 1M
    serve v
    cbtctl checkpoint s v a
    stop_daemon KILL || true
    touch v-base.img
    does_not_start 'backing files have changed' serve v
    serve v on-change=trust
    checkpoint_is v a v-base.img
    stop_daemon
    serve v
}

test_a_start_that_fails_is_no_kill() {
    new_disk v 1M
    serve v
    stop_daemon
    does_not_start nonsense start_daemon "$(qcow2_node v)" "$(filter_node v)" --blockdev driver=nonsense
    qemu-io -f qcow2 -c 'write 0 4k' v.qcow2
    does_not_start modified serve v
}

test_what_qcow2_writes_as_it_closes_is_no_change() {
    new_store s
    qemu-img create -q -f qcow2 -o lazy_refcounts=on v.qcow2 1M
    serve v
    cbtctl checkpoint s v a
    live_io v 'write 0 4k'
    stop_daemon
    serve v
    same 0+4096 "$(changes s v --from a)"
}

test_a_persistent_bitmap_is_named_as_the_cause_of_a_change() {
    new_disk v 1M
    qemu-img bitmap --add v.qcow2 old
    serve v
    stop_daemon
    does_not_start 'persistent bitmap' serve v
    qemu-img bitmap --remove v.qcow2 old
    serve v on-change=trust
    stop_daemon
    serve v
}

test_with_qemu_stopped_nothing_takes_the_qcow2_file_for_raw() {
    new_disk v 1M
    serve v
    cbtctl checkpoint s v a
    live_io v 'write 0 4k'
    cbtctl checkpoint s v b
    stop_daemon
    cp v.qcow2 before.qcow2
    same 0+4096 "$(changes s v --from a --to b)"
    exits 1 QEMU cbtctl checkpoint s v c
    exits 1 QEMU cbtctl rollback s v a
    exits 1 QEMU cbtctl send s v --to a
    exits 1 . cbtctl relocate s v v.qcow2 --trust
    exits 1 . cbtctl relocate s v v.qcow2 --reset
    start_server s
    exits 1 . nbdinfo --size "$(uri v)"
    stop_server
    cbtctl delete s v a
    cmp v.qcow2 before.qcow2
    serve v
    nbdcopy "$(live_uri v)" now.img
    checkpoint_is v b now.img
}

use_qemu
run_tests
