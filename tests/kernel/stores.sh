#!/bin/bash
# Stores on real file systems that fill up, fail, or are shared between hosts.
# shellcheck source=tests/kernel/lib.sh
. "$(dirname "$0")/lib.sh"

fill_up() {
    local size
    for size in 1M 4k 1k; do
        dd if=/dev/zero of="m/filler-$size" bs="$size" conv=fsync status=none 2>/dev/null || true
    done
}
export -f fill_up

# a_full_store_can_make_room <how the run ends>: with 16 MiB in the pool of m/s.
a_full_store_can_make_room() {
    random_file img 32M
    cp img original
    "$1" m/s 'open img' 'create a' 'write 1 16777216 0' 'sh fill_up'
    fill_up
    same $'pool 16777216 no-space\nexact 0+16777216' "$(host m/s 'open img' status 'diff a' 'save a a')"
    cmp a original
    same 'pool 0' "$(host m/s 'open img' 'drop a' 'create b' 'write 2 4096 0' 'drop b' status verify)"
    (($(df -k --output=avail m | tail -n 1) > 8192)) || fail "the pool's space did not come back"
}

test_a_killed_store_on_a_full_ext4_can_make_room() {
    need_disks
    new_file_system m ext4 64M -m 0
    a_full_store_can_make_room killed_host
}

test_a_closed_store_on_a_full_xfs_can_make_room() {
    need_disks
    new_file_system m xfs 300M
    fallocate -l 150M m/most
    a_full_store_can_make_room host
}

test_a_killed_store_on_a_full_tmpfs_can_make_room() {
    need_disks
    mount_at m -t tmpfs -o size=32M none
    a_full_store_can_make_room killed_host
}

test_new_checkpoints_cannot_use_up_the_last_room() {
    local steps=() i padding
    need_disks
    mount_at m -t tmpfs -o size=8M none
    random_file img 1M
    host m/s 'open img' 'create a' 'write 1 1048576 0'
    fill_up
    printf -v padding %0200d 0
    for ((i = 0; i < 3000; i++)); do
        steps+=("create $i-$padding no-data")
    done
    exits 1 'CBT_E_NO_SPACE.*is full' host m/s 'open img' "${steps[@]}"
    host m/s 'open img' 'drop a'
}

# As a copy of a store is, or one that release 1.0 left.
test_a_store_with_no_reserve_says_that_there_is_no_space() {
    need_disks
    mount_at m -t tmpfs -o size=8M none
    random_file img 1M
    killed_host s 'open img' 'create a' 'write 1 1048576 0'
    cp -a s m/s
    fill_up
    exits 1 'CBT_E_NO_SPACE.*is full' host m/s 'open img'
    rm m/filler-1M
    host m/s 'open img' verify
}

# Like two hosts' NFS mounts: locks on files reach the server, and those on directories do not.
two_hosts() {
    local name
    need_disks bindfs
    [[ -w /dev/fuse ]] || skip "there is no FUSE"
    mkdir server
    for name in here there; do
        mkdir "$name"
        bindfs --multithreaded --enable-lock-forwarding server "$name" || skip "bindfs cannot mount"
        undo_later unmount "$PWD/$name"
    done
    random_file img 1M
}

test_a_second_host_is_refused() {
    two_hosts
    host here/s 'open img' 'create a' 'write 1 4096 0' \
        "try sh '$host_program' there/s status 2>refusal" 'write 1 4096 8192'
    grep -q 'CBT_E_BUSY.*another host' refusal || fail "the second host was not refused"
    await host there/s
    same 'exact 0+4096 8192+4096' "$(host there/s 'open img' 'diff a' verify)"
}

# Its only locks are that of the directory, and LMDB's.
test_an_owner_of_release_1_0_is_respected() {
    two_hosts
    command -v mdb_load >/dev/null || skip "mdb_load is not installed"
    host here/s
    exits 1 CBT_E_BUSY flock here/s "$host_program" here/s
    exits 1 '' host here/s 'sh flock --nonblock here/s true'
    mkfifo input
    exec {input}<>input
    mdb_load -T -n server/s/meta.mdb <input &
    await grep -q ":$(stat -c %i server/s/meta.mdb-lock) 0 0" /proc/locks
    exits 1 'CBT_E_BUSY.*another host' timeout 60 "$host_program" there/s
    exec {input}>&-
}

a_shutdown_gives_errors() {
    need_disks xfs_io
    new_file_system m "$1" 300M
    random_file img 1M
    exits 1 CBT_E_IO host m/s 'open img' 'create a no-data' 'write 1 4096 0' 'create b no-data' \
        'write 2 4096 0' 'sh sync -f m; shut_down m' 'try diff a b' 'try create c' 'try verify' \
        'write 3 4096 0' flush status
    same 'pool 0 metadata-failed' "$(<out)"
    remount m
    same 'exact 0+4096' "$(host m/s 'open img' 'diff a b')"
}

test_a_store_on_an_xfs_that_shut_down_gives_errors() {
    a_shutdown_gives_errors xfs
}

test_a_store_on_an_ext4_that_shut_down_gives_errors() {
    a_shutdown_gives_errors ext4
}

# store_on_a_failing_disk <command that formats "m">...
store_on_a_failing_disk() {
    need_disks
    new_failing_disk f 320M
    "$@"
    random_file img 1M
    host m/s 'open img' 'create a no-data' 'write 1 4096 0' 'create b no-data'
}

format_journalled() {
    format_at m "$1" "$loop"
}

a_dead_disk_gives_errors() {
    store_on_a_failing_disk format_journalled "$1"
    exits 1 CBT_E_IO host m/s 'open img' 'sh sync -f m; fail_writes f; fail_reads f' \
        'sh dd if=m/s/meta.mdb iflag=nocache count=0' 'try diff a b' 'try create c' \
        'try sh touch m/file; sync m/file' 'try diff a b' 'try create d' 'try verify'
    mend_disk f
    remount m
    same 'exact 0+4096' "$(host m/s 'open img' 'diff a b')"
}

test_a_store_on_a_dead_disk_gives_errors_on_ext4() {
    a_dead_disk_gives_errors ext4
}

test_a_store_on_a_dead_disk_gives_errors_on_xfs() {
    a_dead_disk_gives_errors xfs
}

test_commits_after_a_failed_one_reach_the_disk() {
    store_on_a_failing_disk format_fragile ext4
    killed_host m/s 'open img' 'write 1 4096 8192' 'sh sync -f m; fail_writes f' 'try create c' \
        'sh mend_disk f' 'try create c'
    grep -q CBT_E_IO err || fail "no commit failed"
    killed_host m/s 'open img' 'create d'
    remount m
    same 'exact 8192+4096' "$(host m/s 'open img' 'diff b d' verify)"
}

test_verify_reads_the_disk_and_not_its_cache() {
    need_disks
    new_failing_disk f 32M
    format_fragile ext4
    head -c 1M /dev/zero | tr '\0' o >img
    exits 1 'CBT_E_CORRUPT.*checksum' host m/s 'open img' 'create a' 'write 1 4096 0' verify \
        "sh printf x | dd of=f.disk bs=1 conv=notrunc seek=\$(grep -abo oooooooo f.disk | sed 's/:.*//;q')" \
        verify
}

# confined <new|inherited> <step>...: the host on a tmpfs, under the command in $confinement.
confined() {
    local mounting=:
    [[ $1 == inherited ]] || mounting='mount -t tmpfs none run'
    "${confinement[@]}" sh -c "$mounting && cd run && exec \"\$@\"" sh "$host_program" ../s \
        'open ../img' "${@:2}"
}

# The warning must be given exactly where a kill then loses the live maps.
live_maps_are_judged_rightly() {
    local confinement=("$@")
    need_disks unshare
    "$@" true || skip "$1 is not permitted"
    mount_at run -t tmpfs none
    random_file img 1M
    sleep 0.1 # so that this tmpfs is older than the container
    confined inherited status 'create a no-data' 'write 1 4096 0' crash >out || true
    same 'pool 0' "$(<out)"
    same 'exact 0+4096' "$(confined inherited 'diff a')"
    confined new status 'write 1 4096 0' crash >out || true
    same 'pool 0 no-shared-memory' "$(<out)"
    [[ $(confined new 'diff a') == inexact* ]] || fail "the live maps outlived their host"
}

test_a_private_tmpfs_is_known_to_go_with_the_host() {
    live_maps_are_judged_rightly unshare --mount
}

test_a_tmpfs_of_a_container_is_known_to_go_with_the_host() {
    live_maps_are_judged_rightly unshare --mount --pid --fork --mount-proc
}

test_a_private_tmpfs_that_a_supervisor_holds_raises_no_alarm() {
    need_disks unshare
    mkdir run
    same 'pool 0' "$(unshare --mount sh -c 'mount -t tmpfs none run && cd run && "$@"; exit' sh \
        "$host_program" ../s status)"
}

run_tests
