#!/bin/bash
# The example daemon, used as docs/embedding.md shows.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/../tools/lib.sh"
# shellcheck source=tests/kernel/disks.sh
. "$sources/tests/kernel/disks.sh"

start_daemon() {
    [[ -d s ]] || new_store s
    [[ -e disk.img ]] || head -c 8M /dev/urandom >disk.img
    coproc "$build/examples/daemon/daemon" s disk.img
    daemon=$COPROC_PID
    guest_writes 0 started
}

# guest_writes <offset> <text>
guest_writes() {
    local answer
    echo "$1 $2" >&"${COPROC[1]}"
    read -r answer <&"${COPROC[0]}"
    same written "$answer"
}

stop_daemon() {
    local input=${COPROC[1]}
    exec {input}>&-
    await is_gone "$daemon"
    wait "$daemon"
}

test_a_backup_by_dirty_bitmap_across_a_kill() {
    start_daemon
    cbtctl checkpoint s disk mon
    nbdcopy 'nbd+unix:///disk@mon?socket=s/nbd' backup.img
    cmp backup.img disk.img
    guest_writes 70000 hello
    kill_now "$daemon"
    same exact "$(query .recovery status s)"
    start_daemon
    cbtctl checkpoint s disk tue
    same '[[0,4096],[69632,4096]]' \
        "$(nbdinfo --map=qemu:dirty-bitmap:mon --json 'nbd+unix:///disk@tue?socket=s/nbd' |
            jq -c '[.[] | select(.type == 1) | [.offset, .length]]')"
    stop_daemon
    same '["none","daemon"]' "$(query '[.recovery, .volumes[0].registered_by]' status s)"
}

awaits_its_answer() {
    [[ $(readlink "/proc/$1"/fd/*) == *eventfd* ]] && grep -q '^State:.S' "/proc/$1/status"
}

# The handler of SIGTERM is gone once it has run, and the next sleep follows the cancellation.
has_passed_on_its_signal() {
    local caught
    caught=$(awk '/^SigCgt/ {print $2}' "/proc/$1/status")
    ((!(0x$caught & 1 << 14))) && grep -q '^State:.S' "/proc/$1/status"
}

test_a_command_that_is_cancelled_before_it_starts_does_nothing() {
    local caller
    start_daemon
    cbtctl checkpoint s disk a
    kill -STOP "$daemon"
    cbtctl delete s disk a 2>delete.err &
    caller=$!
    await awaits_its_answer "$caller"
    kill -TERM "$caller"
    await has_passed_on_its_signal "$caller"
    kill -CONT "$daemon"
    exits 1 '' wait "$caller"
    grep -q cancelled delete.err
    same '["a"]' "$(query '[.checkpoints[].id]' list s disk)"
}

test_the_documented_lines_are_the_examples() {
    awk '/^```c/ && !done {inside = 1; next} /^```/ && inside {inside = 0; done = 1} inside' \
        "$sources/docs/embedding.md" | grep . >lines
    (($(wc -l <lines) > 8))
    sed 's/^ *//' "$sources/examples/daemon/daemon.c" >example
    same '' "$(sed 's/^ *//' lines | grep -vxFf example || true)"
}

# is_stuck <pid>...: some thread of theirs is in a wait that nothing can interrupt.
is_stuck() {
    local pid
    for pid; do
        ! grep -qs '^State:.D' "/proc/$pid"/task/*/status || return 0
    done
    return 1
}

test_a_client_whose_file_system_stalls_does_not_hold_up_a_stop() {
    local sender
    need_disks fsfreeze
    new_file_system slow ext4 32M
    start_daemon
    cbtctl checkpoint s disk a
    exec {out}>slow/stream
    trap 'fsfreeze --unfreeze slow 2>/dev/null || true; end_processes; exec {out}>&-; release_disks' EXIT
    fsfreeze --freeze slow
    cbtctl send s disk --to a 1>&"$out" 2>send.err &
    sender=$!
    await is_stuck "$daemon" "$sender"
    guest_writes 0 meanwhile
    stop_daemon
    fsfreeze --unfreeze slow
    exits 1 '' wait "$sender"
    grep -q 'daemon is stopping' send.err
}

test_a_warning_that_cannot_be_logged_does_not_fail_the_command() {
    start_daemon
    cbtctl checkpoint s disk a
    exits 0 'exists already' cbtctl checkpoint s disk a
    touch log
    cbtctl checkpoint s disk a 2<log
}

test_files_are_read_and_written_as_if_by_cbtctl_itself() {
    need_disks mount
    start_daemon
    cbtctl checkpoint s disk a
    printf 'one\ntwo\n' >input
    # A command with no stream leaves the input alone, and output keeps its place in the file.
    { echo first; cbtctl holds s disk; cbtctl list s nope || true; cat; } <input >both 2>&1
    same "first|No holds.|cbtctl: the store has no volume 'nope'" "$(head -n 3 both | paste -sd '|')"
    same 'one|two' "$(tail -n 2 both | paste -sd '|')"
    cbtctl send s disk --to a >stream
    cbtctl send s disk --to a | cmp - stream
    mount_at small -t tmpfs -o size=1M cbt-small
    exits 1 'No space' sh -c 'cbtctl send s disk --to a >small/stream'
    exits 1 'No space' sh -c 'cbtctl list s >small/list'
}

run_tests
