# shellcheck shell=bash
# Real block devices, file systems and disks that fail, for tests written in bash. A test calls
# need_disks first, in its own empty directory, and not in a subshell. Whatever it makes is taken
# down when it exits, after its own EXIT trap has ended the processes that use it.
# The packages are in tests/kernel/packages.

# skip <reason>: ctest's SKIP_RETURN_CODE.
skip() {
    echo "skipped: $*"
    exit 77
}

# need_disks [<program>]...
# shellcheck disable=SC2120 # the arguments are optional
need_disks() {
    local program earlier
    PATH=$PATH:/usr/sbin:/sbin
    for program in losetup "$@"; do
        command -v "$program" >/dev/null || skip "$program is not installed"
    done
    disks_home=$(mktemp -d -p "$(pwd -P)" disks.XXXXXX)
    : >"$disks_home/undo"
    eval "earlier=($(trap -p EXIT))"
    # shellcheck disable=SC2064 # the trap as it is now
    trap "${earlier[2]:-:}; release_disks" EXIT
    mkdir "$disks_home/probe"
    mount -t tmpfs cbt-probe "$disks_home/probe" 2>/dev/null || skip "mounting is not permitted"
    umount "$disks_home/probe"
    [[ -w /dev/loop-control ]] || skip "there are no loop devices"
}

# undo_later <command>...: the last one runs first.
undo_later() {
    echo "${*@Q}" >>"$disks_home/undo"
}

release_disks() {
    local line pid
    for pid in "$disks_home"/*.server; do
        [[ ! -s $pid ]] || kill -CONT "$(<"$pid")" 2>/dev/null || true
    done
    while read -r line; do
        eval "$line" </dev/null 2>/dev/null || true
    done < <(tac "$disks_home/undo")
    : >"$disks_home/undo"
}

# new_loop <file> [<losetup option>]...: sets $loop.
new_loop() {
    loop=$(losetup --find --show "${@:2}" "$1") || skip "no loop device can be attached"
    undo_later detach_loop "$loop" "$(realpath "$1")"
}

# detach_loop <device> <file>: unless someone else has been given that device since.
detach_loop() {
    local backing
    backing=$(losetup --noheadings --output BACK-FILE "$1")
    [[ ${backing% (deleted)} != "$(realpath -m "$2")" ]] || losetup --detach "$1"
}

# mount_at <directory> <mount argument>...
mount_at() {
    mkdir -p "$1"
    mount "${@:2}" "$1" || skip "cannot mount ${*:2}"
    undo_later unmount "$(realpath "$1")"
}

# A process that was just killed can hold a mount for a moment.
unmount() {
    local try
    for ((try = 0; try < 500; try++)); do
        grep -qF " $(realpath -ms "$1") " /proc/self/mountinfo || return 0
        umount "$1" 2>/dev/null || sleep 0.02
    done
    umount --lazy "$1"
}

# format_at <directory> <ext4|xfs|...> <device> [<mkfs option>]...: XFS needs 300 MiB.
format_at() {
    command -v "mkfs.$2" >/dev/null || skip "mkfs.$2 is not installed"
    "mkfs.$2" -q "${@:4}" "$3" >/dev/null
    mount_at "$1" -t "$2" "$3"
}

# new_file_system <directory> <type> <size> [<mkfs option>]...: on $loop, over DIRECTORY.disk.
new_file_system() {
    truncate -s "$3" "$1.disk"
    new_loop "$1.disk"
    format_at "$1" "$2" "$loop" "${@:4}"
}

# remount <directory>: afterwards nothing is cached, and a file system that was shut down works.
remount() {
    local device
    device=$(findmnt --noheadings --output SOURCE --mountpoint "$1")
    unmount "$1"
    blockdev --flushbufs "$device"
    mount "$device" "$1"
}

# shut_down <directory>: a power cut for one ext4 or XFS, which must have been mounted here.
shut_down() {
    local directory
    directory=$(realpath "$1")
    if ! grep -qxF "'unmount' ${directory@Q}" "$disks_home/undo" || ! mountpoint -q "$directory"; then
        echo "$1 is not a mount of this test" >&2
        return 1
    fi
    xfs_io -x -c shutdown "$directory"
}

disks_await() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.01
    done
}

# new_failing_disk <name> <size>: sets $loop. Its true contents are in NAME.disk.
new_failing_disk() {
    local at=$disks_home/$1
    command -v nbdkit nbdfuse >/dev/null || skip "nbdkit or nbdfuse is not installed"
    [[ -w /dev/fuse ]] || skip "there is no FUSE"
    truncate -s "$2" "$1.disk"
    mkdir "$at"
    # Neither is a job of this shell: they must outlive whatever uses the disk.
    (nbdkit -f -U "$at.sock" -P "$at.server" --filter=error file "$1.disk" error=EIO \
        error-pwrite-rate=1 error-pwrite-file="$at.writes" error-zero-rate=1 \
        error-zero-file="$at.writes" error-pread-rate=1 error-pread-file="$at.reads" \
        >"$at.out" 2>&1 &)
    disks_await test -s "$at.server"
    undo_later kill -KILL "$(<"$at.server")"
    (nbdfuse -P "$at.fuse" "$at/disk" --unix "$at.sock" >>"$at.out" 2>&1 &)
    disks_await test -s "$at.fuse"
    undo_later unmount "$at"
    new_loop "$at/disk" --direct-io=on
}

# These take a failing disk's name. Requests that have stalled meet the faults of when it resumes.
fail_writes() { touch "$disks_home/$1.writes"; }
fail_reads() { touch "$disks_home/$1.reads"; }
mend_disk() { rm -f "$disks_home/$1".{writes,reads}; }
stall_disk() { kill -STOP "$(<"$disks_home/$1.server")"; }
resume_disk() { kill -CONT "$(<"$disks_home/$1.server")"; }

# has_writes_in_flight <device>
has_writes_in_flight() {
    local writes
    read -r _ writes <"/sys/class/block/${1##*/}/inflight"
    ((writes > 0))
}
