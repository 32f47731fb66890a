#!/bin/bash
# The filter among other threads: checkpoints, drains and stops under load, and a disk that stalls.
# shellcheck source=tests/qemu/lib.sh
. "$(dirname "$0")/lib.sh"

# serve_two <option>...: the disks v and w.
serve_two() {
    start_daemon --object iothread,id=io "$(qcow2_node v)" "$(filter_node v)" "$(export_of v)" \
        "$(qcow2_node w)" "$(filter_node w)" "$@"
}

# last_count <volume> <id>
last_count() {
    nbdcopy "$(checkpoint_uri s "$1" "$2")" - | od -An -tu4 -N4 | tr -d ' '
}

test_a_realms_checkpoint_covers_its_disks_at_one_moment() {
    local round first second
    new_disk v 4k
    new_disk w 4k
    serve_two "$(export_of w)"
    cbtctl move s v /vm
    cbtctl move s w /vm
    /usr/bin/python3 -m nbd -u "$(live_uri v)" -c "
import itertools
other = nbd.NBD()
other.connect_uri('$(live_uri w)')
for count in itertools.count():
    for disk in h, other:
        disk.pwrite(count.to_bytes(4, 'little') * 128, 0)
    if not count:
        open('writing', 'w').close()" &
    await test -e writing
    move_to w '"io"'
    for round in {1..20}; do
        cbtctl checkpoint s /vm "c$round"
    done
    for round in {1..20}; do
        first=$(last_count v "c$round") second=$(last_count w "c$round")
        ((first == second || first == second + 1)) || fail "c$round has the counts $first and $second"
    done
    ((first > $(last_count v c1)))
}

# Checkpoints both disks and reads them, for as long as QEMU answers.
back_up_for_ever() {
    local count=0 id
    while id=$1-$((count++)) && cbtctl checkpoint s / "$id" --transient; do
        echo "$id" >>taken
        nbdcopy "$(checkpoint_uri s v "$id")" null: &
        nbdcopy "$(checkpoint_uri s w "$id")" null: || true
        wait
        cbtctl delete s / "$id" || true
    done
}

has_taken() {
    (($(wc -l <taken) >= $1))
}

# A job writes to w, since that can go on in an iothread until QEMU stops.
keep_w_busy() {
    [[ $(qmp query-jobs | jq -c .return) == '[]' ]] || return 0
    qmp blockdev-backup '{"job-id":"j","device":"source","target":"w","sync":"full","speed":20000000,
        "x-perf":{"max-chunk":65536,"max-workers":16}}' >/dev/null
}

test_drains_and_stops_under_load_never_hang() {
    local round volume drains load backups
    new_disk v 8M
    new_disk w 8M
    head -c 8M /dev/urandom >source.img
    for round in {1..8}; do
        serve_two --blockdev driver=file,node-name=source,filename=source.img
        ((round > 1)) || cbtctl checkpoint s / first
        move_to w '"io"'
        fio --name=load --thread --ioengine=nbd --uri="$(live_uri v)" --rw=randrw --bsrange=512-32k \
            --iodepth=32 --fsync=100 --time_based --runtime=600 --randseed=$((RANDOM + 1)) \
            >load.out 2>&1 &
        load=$!
        : >taken
        back_up_for_ever "r$round" >backups.out 2>&1 &
        backups=$!
        drains=0
        until has_taken 3 && ((drains > RANDOM % 10)); do
            ! is_gone "$backups" || fail "the backups ended: $(cat backups.out)"
            keep_w_busy
            qmp blockdev-snapshot-internal-sync '{"device":"v","name":"brief"}' >/dev/null
            qmp blockdev-snapshot-delete-internal-sync '{"device":"v","name":"brief"}' >/dev/null
            move_to w null
            move_to w '"io"'
            drains=$((drains + 1))
        done
        keep_w_busy
        stop_daemon
        kill -KILL "$load" 2>/dev/null || true
        wait "$load" "$backups" 2>/dev/null || true
        same none "$(query .recovery status s)"
    done
    ! grep cbt: daemon.log | grep -v "refused a client" || fail "the filter complained"
    serve_two
    for volume in v w; do
        checkpoint_is "$volume" first "$volume-base.img"
    done
    cbtctl verify s
}

test_a_stalled_disk_stops_neither_the_event_loop_nor_another_disk() {
    local backend
    new_disk v 1M
    new_disk w 1M
    cp v-base.img old.img
    nbdkit -f -U backend.sock -P backend.pid file v-base.img &
    backend=$!
    await test -s backend.pid
    start_daemon --blockdev driver=nbd,node-name=v-disk,server.type=unix,server.path=backend.sock \
        "$(filter_node v)" "$(export_of v)" "$(qcow2_node w)" "$(filter_node w)" "$(export_of w)"
    cbtctl checkpoint s / a
    connect_to "$(live_uri v)" -f raw
    kill -STOP "$backend"
    tell 'write -P 1 0 64k'
    sleep 0.2
    qmp query-version
    timeout 60 qemu-io -f raw -c 'write 0 64k' "$(live_uri w)"
    timeout 60 cbtctl checkpoint s w b
    ! has_answered || fail "the write did not wait for its copy"

    # The stop has to drain that write, which needs the library to read a drained node.
    # shellcheck disable=SC2154 # from start_daemon
    kill "$daemon"
    sleep 0.2
    kill -CONT "$backend"
    stop_daemon
    same none "$(query .recovery status s)"
    start_daemon --blockdev driver=nbd,node-name=v-disk,server.type=unix,server.path=backend.sock \
        "$(filter_node v)"
    checkpoint_is v a old.img
}

test_a_backup_that_stalls_does_not_hold_up_a_stop() {
    new_disk v 16M
    serve v
    cbtctl checkpoint s v a
    stall_a_send first
    mkfifo reader.pipe
    nbdcopy "$(checkpoint_uri s v a)" - >reader.pipe &
    exec {reader}<reader.pipe
    head -c 1 <&"$reader" >/dev/null
    live_io v 'write 0 16M'
    stop_daemon
    same none "$(query .recovery status s)"
}

use_qemu
run_tests
