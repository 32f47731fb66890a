#!/bin/bash
# Backups with qemu-img and nbdcopy: under load, across a kill, and beside QEMU's own tracking.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

test_fio_reads_back_what_it_wrote_while_checkpoints_come_and_go() {
    local round=0
    new_volume s v 16M
    start_server s
    fio --name=verify --thread --ioengine=nbd --uri="$(uri v)" --rw=randwrite --bsrange=512-16k \
        --iodepth=16 --numjobs=2 --size=8M --offset_increment=8M --loops=3 --verify=crc32c \
        --verify_fatal=1 --randseed="$seed" >fio.log 2>&1 &
    local writer=$!
    until is_gone "$writer"; do
        cbtctl checkpoint s v "c$((++round))"
        cbtctl delete s v "c$((round - 2))"
    done
    wait "$writer"
    ((round > 1))
    cbtctl verify s
}

test_a_backup_under_load_equals_the_disk_at_its_checkpoint() {
    new_volume s v 32M
    cp s-v.img expected.img
    start_server s
    cbtctl checkpoint s v a
    start_load v
    await has_changed v a
    nbdcopy --connections=4 --threads=4 "$(uri v@a)" copy.img
    backup v a
    cmp copy.img expected.img
    backup_is a expected.img
    exits 1 '' cmp -s s-v.img expected.img
}

test_a_chain_of_incrementals_under_load_equals_its_checkpoints() {
    local round
    new_volume s v 32M
    start_server s
    cbtctl checkpoint s v c0
    backup v c0
    start_load v
    for round in 1 2 3 4; do
        await has_changed v "c$((round - 1))"
        ((round != 3)) || cbtctl resize s v 40M
        cbtctl checkpoint s v "c$round"
        backup v "c$round" "c$((round - 1))"
        backup_is "c$round" "$(uri "v@c$round")"
        cbtctl drop-data s v "c$round"
        cbtctl delete s v "c$((round - 1))"
    done
    stop_load
    io v 'discard 1M 3M' 'write -z 5000000 70000' 'write -P 7 39M 4k'
    cbtctl checkpoint s v c5
    backup v c5 c4
    backup_is c5 s-v.img
}

test_qemu_img_reads_only_the_changes() {
    new_volume s v 16M
    nbdkit --exit-with-parent -U s.sock -P s.pid --filter=log "$plugin" s logfile=requests &
    await test -s s.pid
    cbtctl checkpoint s v a
    backup v a
    io v 'write 1M 64k' 'write 2M 4k' 'discard 8M 8M'
    cbtctl checkpoint s v b
    local before total=0 count
    before=$(wc -l <requests)
    backup v b a
    for count in $(tail -n "+$((before + 1))" requests | sed -n 's/.* Read .* count=\(0x[0-9a-f]*\).*/\1/p'); do
        total=$((total + count))
    done
    same $((68 * 1024)) "$total"
    backup_is b s-v.img
}

test_after_a_kill_the_next_incremental_is_small_and_right() {
    local round
    new_volume s v 32M
    start_server s
    cbtctl checkpoint s v c0
    cp s-v.img c0.img
    backup v c0
    for round in 1 2 3; do
        start_load v --offset=$((round * 4))M --size=1M
        await has_changed v "c$((round - 1))"
        sleep "0.0$((RANDOM % 10))"
        kill_now "$server"
        start_server s
        stop_load
        same exact "$(query .recovery status s)"
        cbtctl checkpoint s v "c$round"
        holds_that '.exact and .bytes > 0 and .bytes <= 1048576' \
            changed s v --from "c$((round - 1))" --to "c$round" --summary
        backup v "c$round" "c$((round - 1))"
        backup_is "c$round" s-v.img
    done
    equal v@c0 c0.img
}

# random_commands <count>: qemu-io commands within 64 MiB.
random_commands() {
    local i offset length
    commands=()
    for ((i = 0; i < $1; i++)); do
        offset=$(((RANDOM * 32768 + RANDOM) % (63 << 20)))
        length=$((RANDOM % 8 ? RANDOM % 9000 + 1 : RANDOM * 8 + 1))
        case $((RANDOM % 8)) in
        0) commands+=("write -z $offset $length") ;;
        1) commands+=("discard $((offset / 4096 * 4096)) $(((length / 4096 + 1) * 4096))") ;;
        *) commands+=("write -P $((i % 256)) $offset $length") ;;
        esac
    done
}

# start_qemu <granularity>: serves q.img as "v" on q.sock, with the dirty bitmap "b".
start_qemu() {
    rm -f q.img q.sock qmp
    truncate -s 64M q.img
    mkfifo qmp
    qemu-storage-daemon --blockdev driver=file,node-name=v,filename=q.img,discard=unmap \
        --nbd-server addr.type=unix,addr.path=q.sock --chardev stdio,id=qmp --monitor chardev=qmp \
        <qmp >qmp.log &
    qemu=$!
    exec {qmp}>qmp
    cat >&"$qmp" <<END
{"execute": "qmp_capabilities"}
{"execute": "block-dirty-bitmap-add", "arguments": {"node": "v", "name": "b", "granularity": $1}}
{"execute": "block-export-add", "id": "last", "arguments":
 {"type": "nbd", "id": "v", "node-name": "v", "writable": true, "bitmaps": ["b"]}}
END
    await grep -qs '"last"' qmp.log
}

test_changed_extents_equal_those_of_a_qemu_dirty_bitmap() {
    local block expected
    new_store s
    start_server s
    for block in 4096 65536; do
        truncate -s 64M "v$block.img"
        cbtctl add s "v$block" "v$block.img" --block-size "$block"
        cbtctl checkpoint s "v$block" a --type no-data
        start_qemu "$block"
        random_commands 300
        io "v$block" "${commands[@]}"
        run_io "$(uri v q)" "${commands[@]}"
        expected=$(nbdinfo --map=qemu:dirty-bitmap:b --json "$(uri v q)" |
            jq -r '[.[] | select(.type == 1) | "\(.offset)+\(.length)"] | join(" ")')
        (($(wc -w <<<"$expected") > 100))
        same "$expected" "$(changes s "v$block" --from a)"
        kill_now "$qemu"
        rm qmp.log
    done
}

run_tests
