#!/bin/bash
# STORE/nbd with real clients, and beside qemu-nbd.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/../tools/lib.sh"

bitmap=qemu:dirty-bitmap

# at <export>: its URI on the agent's socket.
at() {
    echo "nbd+unix:///$1?socket=s/nbd"
}

# The distribution's modules are not on another Python's path.
backup_tool() {
    /usr/bin/python3 -B "$sources/tests/nbd/backup_tools.py" "$1" s/nbd "${@:2}"
}

# random_changes <size>: sets $commands for qemu-io. QEMU ignores a discard of part of a cluster.
random_changes() {
    local i offset length
    commands=()
    for i in {1..40}; do
        length=$((1 + RANDOM % (1 << (4 + RANDOM % 12)) * (1 + RANDOM % 8)))
        offset=$(((RANDOM << 15 | RANDOM) % ($1 - length)))
        case $((i % 8)) in
        0) commands+=("discard $((offset >> 16 << 16)) 64k") ;;
        1) commands+=("write -z -u $offset $length") ;;
        *) commands+=("write -P $((1 + RANDOM % 255)) $offset $length") ;;
        esac
    done
}

# qemu_img_map <socket> <export> <bitmap>: the dirty ranges, which this hack shows as not data.
qemu_img_map() {
    qemu-img map --output=json --image-opts \
        "driver=nbd,server.type=unix,server.path=$1,export=$2,x-dirty-bitmap=$bitmap:$3" |
        jq -c '[.[] | select(.data | not) | [.start, .length]]'
}

test_the_extents_are_those_of_qemu_nbd() {
    local grain id peer size=$((32 << 20))
    for grain in 512 4096 65536; do
        rm -rf s
        new_volume s v "$size" --block-size "$grain"
        qemu-img convert -f raw -O qcow2 s-v.img peer.qcow2
        start_server s
        for id in a b c; do
            cbtctl checkpoint s v "$id"
            qemu-img bitmap --add -g "$grain" peer.qcow2 "$id"
            random_changes "$size"
            io v "${commands[@]}"
            qemu-io -f qcow2 -d unmap "${commands[@]/#/-c}" peer.qcow2 >/dev/null
        done
        cbtctl checkpoint s v now
        io v 'write 0 8M'
        qemu-nbd -r -t -f qcow2 -B a -B b -B c -k "$PWD/peer.sock" --pid-file peer.pid peer.qcow2 &
        peer=$!
        await test -s peer.pid
        for id in a b c; do
            nbdinfo --map="$bitmap:$id" 'nbd+unix:///?socket=peer.sock' >theirs
            (($(grep -c dirty theirs) > 20))
            nbdinfo --map="$bitmap:$id" "$(at v@now)" | cmp - theirs
            nbdinfo --map="$bitmap:$id" "$(at "v@$id..now")" | cmp - theirs
            same "$(qemu_img_map peer.sock '' "$id")" "$(qemu_img_map s/nbd v@now "$id")"
        done
        qemu-img compare -q -f raw -F raw "$(at v@now)" 'nbd+unix:///?socket=peer.sock'
        kill "$peer"
        wait "$peer"
        rm -f peer.pid
        stop_server
    done
}

test_virtnbdbackup_restores_a_chain_under_load_and_across_a_kill() {
    local old='' new copied
    new_store s
    truncate -s 48M v.img
    cbtctl add s v v.img --empty
    start_server s
    io v 'write 1M 3M'
    : >restored.img
    for new in mon tue wed thu; do
        cbtctl checkpoint s v "$new"
        cbtctl publish s vda "v@$old..$new" ${old:+--bitmap backup-vda}
        if [[ $new == wed ]]; then
            kill_now "$server"
            start_server s
        fi
        start_load v --size=40M --rate_iops=100
        await has_changed v "$new"
        copied=$(backup_tool virtnbdbackup vda "${old:+backup-vda}" restored.img)
        stop_load
        same "$(query .bytes changed s v ${old:+--from "$old"} --to "$new" --summary)" "$copied"
        equal "v@$new" restored.img
        [[ -z $old ]] || cbtctl delete s v "$old"
        [[ $new != tue ]] || cbtctl resize s v 50M
        old=$new
    done
}

test_a_client_that_trusts_much_gets_the_disk_and_frees_the_pool() {
    local size=$((100 << 20))
    new_store s
    truncate -s "$size" v.img
    cbtctl add s v v.img
    start_server s
    io v 'write 60M 8M'
    cbtctl checkpoint s v a --type no-data
    nbdcopy "$(uri v)" restored.img
    random_changes "$size"
    io v "${commands[@]}" 'discard 61M 2M'
    cbtctl checkpoint s v b
    nbdcopy "$(uri v)" expected.img
    io v 'write -P 7 64M 2M'
    holds_that '.pool_used_bytes > 0' pool s
    cbtctl publish s '' v@a..b --trim
    backup_tool stepping '' restored.img
    cmp expected.img restored.img
    io v 'write -P 8 66M 2M'
    cbtctl gc s
    holds_that '.pool_used_bytes == 0' pool s
    exits 1 'Input/output error' nbdcopy "$(at v@b)" null:
}

test_many_reads_at_once_give_the_bytes_and_zeros_as_holes() {
    new_volume s v $(((4 << 20) + 123))
    start_server s
    io v 'write -P 0 1M 1M' 'discard 3M 512k'
    cbtctl checkpoint s v a
    cp s-v.img a.img
    start_load v
    (($(backup_tool pipelined v@a a.img "$seed") > 0))
    nbdcopy "$(at v@a)" copy.img
    stop_load
    cmp a.img copy.img
}

test_nbdinfo_lists_every_export_with_its_bitmaps() {
    new_volume s v 1M
    cbtctl add s 'd@ta' --size 1M --storage dedup
    start_server s
    cbtctl checkpoint s / a --type no-data
    io d%40ta 'write 64k 64k'
    cbtctl checkpoint s / 'b c'
    cbtctl publish s vda 'v@a..b c' --bitmap nightly
    same '["vda","qemu:dirty-bitmap:nightly"] ["d%40ta@b c","qemu:dirty-bitmap:a"] ["v@b c","qemu:dirty-bitmap:a"]' \
        "$(nbdinfo --list --json "$(at '')" | jq -c '.exports[] | [.["export-name"], .contexts[1:][]]' | paste -sd ' ')"
    same '[3,0,3]' "$(nbdinfo --map --json "$(at 'd%2540ta@b%20c')" | jq -c 'map(.type)')"
}

test_a_base_that_is_gone_is_an_error_for_every_client() {
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a
    cbtctl checkpoint s v b
    cbtctl publish s vda v@a..b --bitmap backup-vda
    cbtctl delete s v a
    : >restored.img
    exits 1 'no export named' nbdinfo --map="$bitmap:a" "$(at v@b)"
    exits 1 "no bitmap 'a'" qemu-img map --image-opts \
        "driver=nbd,server.type=unix,server.path=s/nbd,export=v@b,x-dirty-bitmap=$bitmap:a"
    exits 1 'Unable to connect' backup_tool virtnbdbackup vda backup-vda restored.img
    exits 1 'Unable to connect' backup_tool virtnbdbackup v@b backup-vda restored.img
    grep -q "refused a client.*no bitmap 'backup-vda'" s.log
    holds_that ".published[0].problem | contains(\"'a'\")" published s
}

test_names_are_checked_listed_and_removed() {
    new_volume s v 1M
    cbtctl checkpoint s v a --type no-data
    cbtctl checkpoint s v b
    exits 2 "cannot have an '@'" cbtctl publish s v@b v@b
    exits 2 'VOL@ID or' cbtctl publish s vda v
    exits 2 'needs VOL@LOW' cbtctl publish s vda v@b --bitmap x
    exits 2 'UTF-8' cbtctl publish s $'\xff' v@b
    exits 1 'no data' cbtctl publish s vda v@a
    exits 1 'newer' cbtctl publish s vda v@b..a
    exits 1 "'w'" cbtctl publish s vda w@b
    mv s-v.img away.img
    cbtctl publish s vda v@b
    cbtctl publish s vda v@a..b --trim
    same '[{"name":"vda","volume":"v","from":"a","to":"b","bitmap":"a","trim":true,"problem":null}]' \
        "$(query .published published s)"
    cbtctl unpublish s vda
    cbtctl unpublish s vda
    same '[]' "$(query .published published s)"
}

test_the_socket_is_private_and_a_client_does_not_delay_the_stop() {
    new_volume s v 1M
    cbtctl checkpoint s v a
    umask 0
    start_server s
    same 600 "$(stat -c %a s/nbd)"
    connect_to "$(at v@a)" -r -f raw
    ask 'read 0 4k'
    grep -q 'read 4096' answer
    stop_server
    [[ ! -e s/nbd ]]
    ask 'read 0 4k'
    grep -q 'read failed' answer
    disconnect
    same none "$(query .recovery status s)"
}

run_tests
