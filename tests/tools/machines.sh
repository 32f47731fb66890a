#!/bin/bash
# Whole machines: realms, the pool and its areas, writable views and rollback.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

two_disks() {
    new_volume s a 1M
    new_volume s b 1M
    cbtctl move s a /t/vm
    cbtctl move s b /t/vm
}

test_a_realm_checkpoint_is_one_moment_on_every_volume() {
    two_disks
    new_volume s other 64K
    cbtctl checkpoint s /t r
    same "$(query '.checkpoints[0].commit_id' list s a)" \
        "$(query '.checkpoints[0].commit_id' list s b)"
    same '' "$(ids s other)"
    exits 1 'name its realm' cbtctl delete s a r
    exits 1 '' cbtctl remove s /t
    cbtctl drop-data s /t r
    same false "$(query '.checkpoints[0].has_data' list s b)"
    cbtctl delete s /t r
    same '' "$(ids s a)$(ids s b)$(ids s /t)"
}

test_volumes_and_realms_move_and_link() {
    local tree='[.realms[] | "\(.path)=\([.volumes[].name] | join(","))"] | join(" ")'
    two_disks
    cbtctl checkpoint s /t/vm r
    cbtctl link s b /u
    cbtctl move s /t/vm /new/home/vm
    exits 1 '' cbtctl move s nope /stray
    exits 1 '' cbtctl move s /new /new/deeper/still
    cbtctl remove s /t
    same '/= /new= /new/home= /new/home/vm=a,b /u=b' "$(query "$tree" realms s)"
    same '["/new/home/vm","/u"]' "$(query '[.volumes[1].realms[].path]' list s)"
    same r "$(ids s /new/home/vm)"
    cbtctl unlink s b /u
    same /u= "$(query "$tree" realms s /u)"
}

test_a_realm_rolls_back_with_the_volumes_that_have_left_it() {
    two_disks
    cp s-a.img a.old
    cp s-b.img b.old
    start_server s
    cbtctl checkpoint s /t r
    io a 'write 0 8k'
    io b 'write -z 64k 64k'
    cbtctl checkpoint s a later
    cbtctl move s b /elsewhere
    for name in a b; do
        connect "$name"
        exits 1 "'$name' has NBD clients" cbtctl rollback s /t r
        disconnect
    done
    stop_server
    cbtctl rollback s /t r
    cmp s-a.img a.old
    cmp s-b.img b.old
    same 0+8192 "$(changes s a --from later)"
}

test_a_served_volume_rolls_back_across_a_resize() {
    new_volume s v 1M
    cp s-v.img old.img
    start_server s
    cbtctl checkpoint s v a
    io v 'write 4k 4k'
    cbtctl resize s v 512K
    cbtctl rollback s v a
    equal v old.img
}

test_a_rollback_that_fails_leaves_the_volume_unserved_until_it_is_finished() {
    new_volume s v 4M
    cp s-v.img old.img
    start_server s
    cbtctl checkpoint s v a
    io v 'write 0 4M'
    cbtctl checkpoint s v b
    cbtctl pool s --limit 5M
    exits 1 'cbtctl status' cbtctl rollback s v a
    same unfinished "$(query '.volumes[0].state' status s)"
    exits 1 '' nbdinfo --size "$(uri v)"
    exits 1 'cbtctl accept' cbtctl checkpoint s v c
    cbtctl pool s --limit 0
    cbtctl rollback s v a
    equal v old.img
}

test_a_half_written_disk_can_be_accepted() {
    new_volume s v 4M
    start_server s
    cbtctl checkpoint s v a
    io v 'write 0 4M'
    cbtctl checkpoint s v b
    backup v b
    cbtctl pool s --limit 6M
    exits 1 . cbtctl rollback s v a
    cbtctl accept s v
    cbtctl checkpoint s v c
    backup v c b
    backup_is c s-v.img
}

test_a_full_pool_costs_the_checkpoint_and_not_the_write() {
    new_volume s v 4M
    cbtctl pool s --limit 1M --stall-timeout 5
    start_server s
    same '[1048576,5000]' "$(query '[.limit, .stall_timeout_ms]' pool s)"
    cbtctl checkpoint s v a
    io v 'write 0 900k'
    await grep -q 'the pool has .* left' s.log
    io v 'write -P 9 0 3M' 'read -P 9 0 3M'
    await grep -q "checkpoint 'a' of volume 'v' lost its data" s.log
    same 'data-lost CBT_E_NO_SPACE' "$(query '.history[-1] | "\(.action) \(.reason)"' history s v)"
    same 0+3145728 "$(changes s v --from a)"
}

test_an_area_is_remembered_and_can_move() {
    new_volume s v 2M
    cp s-v.img old.img
    truncate -s 8M area.img
    cbtctl pool s --limit 1
    start_server s
    cbtctl checkpoint s v a
    exits 1 'image of volume' cbtctl add-area s spare s-v.img
    exits 1 '--force' cbtctl add-area s spare old.img
    cbtctl add-area s spare area.img --offset 1M --length 4M
    cbtctl add-area s spare area.img --offset 1M --length 4M
    exits 1 'another range' cbtctl add-area s spare area.img --offset 2M
    io v 'write 0 2M'
    stop_server
    start_server s
    equal v@a old.img
    stop_server

    mv area.img moved.img
    start_server s
    grep -q "area 'spare' is not attached" s.log
    exits 1 'Input/output error' io v@a 'read 0 4k'
    cbtctl add-area s spare moved.img --offset 1M --length 4M
    equal v@a old.img
    same "[\"ok\",2097152,\"$PWD/moved.img\"]" "$(query '.areas[0] | [.state, .used_bytes, .path]' pool s)"
    exits 1 'drop the data' cbtctl remove-area s spare
    cbtctl drop-data s v a
    cbtctl remove-area s spare
    same '[]' "$(query .areas pool s)"
}

test_the_chunk_size_is_the_unit_of_copying() {
    new_volume s v 1M --chunk-size 64K
    start_server s
    cbtctl checkpoint s v a --transient
    io v 'write 4k 4k'
    same 65536 "$(query .pool_used_bytes pool s)"
    same 4096+4096 "$(changes s v --from a)"
}

test_limited_and_released_data_is_not_copied() {
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a --type no-data
    io v 'write -P 1 0 128k'
    cbtctl checkpoint s v b
    cbtctl limit-data s v b --from a
    cbtctl release-data s v b 0 64K
    io v 'write -P 2 0 1M'
    same 65536 "$(query .pool_used_bytes pool s)"
    io v@b 'read -P 1 64k 64k'
    exits 1 'Input/output error' io v@b 'read 0 4k'
    exits 1 'Input/output error' io v@b 'read 512k 4k'
}

# Runs e2fsck on an export that nbdfuse shows as a file; fails if FUSE is not to be had.
fsck_through_fuse() {
    : >mounted
    nbdfuse -P fuse.pid mounted "$(uri "$1")" &
    local fuse=$! status=0
    await is_mounted_or_gone "$fuse"
    [[ -s fuse.pid ]] || return 1
    e2fsck -fy mounted || status=$?
    kill "$fuse"
    wait "$fuse"
    ((status <= 1)) || fail "e2fsck ended with status $status"
}

is_mounted_or_gone() {
    [[ -s fuse.pid ]] || is_gone "$1"
}

# The same without FUSE: runs it on a copy, and writes back the blocks that it changed.
fsck_through_copy() {
    local block status=0 commands=()
    echo "     no FUSE here, so e2fsck ran on a copy of the view" >notes
    nbdcopy "$(uri "$1")" before.img
    cp before.img after.img
    e2fsck -fy after.img || status=$?
    ((status <= 1))
    for block in $({ cmp -l before.img after.img || true; } | awk '{print int(($1 - 1) / 4096)}' | uniq); do
        dd if=after.img of="block$block" bs=4096 skip="$block" count=1 status=none
        commands+=("write -s block$block $((block * 4096)) 4096")
    done
    ((${#commands[@]}))
    io "$1" "${commands[@]}"
}

test_e2fsck_repairs_a_view_and_the_chain_stays_right() {
    mkdir files
    head -c 100K /dev/urandom >files/data
    mke2fs -q -t ext4 -b 4096 -d files v.img 16M
    new_store s
    cbtctl add s v v.img
    start_server s
    cbtctl checkpoint s v c0
    backup v c0

    # The guest stops with a transaction in its journal, and a wrong link count.
    local target
    cp v.img crashed.img
    target=$(debugfs -R 'bmap data 0' crashed.img)
    head -c 4096 /dev/urandom >journalled
    printf '%s\n' 'sif data links_count 5' jo "jw -b $target journalled" jc | debugfs -w -f - crashed.img
    nbdcopy crashed.img "$(uri v)"
    cbtctl checkpoint s v c1
    exits 4 '' e2fsck -fn crashed.img

    fsck_through_fuse v@c1@rw || fsck_through_copy v@c1@rw
    nbdcopy "$(uri v@c1@rw)" repaired.img
    equal v@c1 crashed.img
    equal v crashed.img
    qemu-img convert -f raw -O qcow2 -B c0.qcow2 -F qcow2 "$(uri v@c0..c1@rw)" c1.qcow2
    backup_is c1 repaired.img
    qemu-img convert -O raw c1.qcow2 restored.img
    e2fsck -fn restored.img
    debugfs -R 'dump data replayed' restored.img
    cmp -n 4096 replayed journalled

    cbtctl checkpoint s v c2
    backup v c2 c1
    backup_is c2 crashed.img
}

test_a_view_is_shared_until_it_is_dropped() {
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a
    cbtctl checkpoint s v b
    connect v@b@rw
    io v@b@rw 'write -P 5 8k 4k' 'write -z 64k 4k'
    ask 'read -P 5 8k 4k'
    same '1 0' "$(grep -c 'read 4096/4096' answer) $(grep -c failed answer || true)"
    disconnect
    same '8192+4096 65536+4096' "$(changes s v --from a --to b)"
    same '8192+4096 65536+4096' "$(changes s v --from b)"
    cbtctl drop-view s v b
    equal v@b@rw s-v.img
    io v@b@rw 'write 0 64k'
    cbtctl drop-data s v b
    await holds_that '.pool_used_bytes == 0' pool s
}

run_tests
