# shellcheck shell=bash
# What the tests with real tools share. A script defines test_* functions and ends with run_tests.
# Its arguments are the build folder and, if not all, the tests to run. Each test runs in an empty
# directory, where the store is "s" and its server listens on "s.sock".
set -euo pipefail

build=$(realpath "${1:?usage: $0 BUILD_FOLDER [TEST]...}")
chosen=("${@:2}")
# shellcheck disable=SC2034 # for the scripts that source this one
sources=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
tools=$build/tools
[[ -d $tools ]] || tools=$build/examples # a build of release 1.0
plugin=$tools/nbdkit/nbdkit-cbt-plugin.so
PATH=$tools/cbtctl:$PATH:/usr/sbin:/sbin
seed=${CBT_TEST_SEED:-1}
export LC_ALL=C

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# same <expected> <actual>
same() {
    [[ $1 == "$2" ]] || fail "line ${BASH_LINENO[0]}: expected '$1', got '$2'"
}

# exits <status> <pattern> <command>...: the pattern must be in its standard error, left in "err".
exits() {
    local status=0
    "${@:3}" >out 2>err || status=$?
    [[ $status == "$1" ]] || fail "line ${BASH_LINENO[0]}: status $status from ${*:3}: $(cat err)"
    [[ -z $2 ]] || grep -qE -- "$2" err || fail "'$2' is not in the error of ${*:3}: $(cat err)"
}

# await <command>...: until it succeeds.
await() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || fail "timed out waiting for: $*"
        sleep 0.01
    done
}

is_gone() {
    [[ ! -e /proc/$1 ]] || grep -qs '^State:.Z' "/proc/$1/status"
}

# query <jq filter> <cbtctl argument>...
query() {
    cbtctl "${@:2}" --json | jq -rc "$1"
}

# holds_that <jq condition> <cbtctl argument>...
holds_that() {
    [[ $(query "$@") == true ]]
}

# changes <cbtctl changed argument>...: as "offset+length ...".
changes() {
    query '[.extents[] | "\(.offset)+\(.length)"] | join(" ")' changed "$@"
}

# ids <store> <volume or realm>
ids() {
    query '[.checkpoints[].id] | join(" ")' list "$@"
}

# Live maps go in the test's directory, so a killed server leaves nothing behind.
new_store() {
    cbtctl init "$1" --runtime-dir .
}

# new_volume <store> <volume> <size> [<option>...]: on random bytes, in STORE-VOLUME.img.
new_volume() {
    [[ -d $1 ]] || new_store "$1"
    head -c "$3" /dev/urandom >"$1-$2.img"
    cbtctl add "$1" "$2" "$1-$2.img" "${@:4}"
}

# start_server <store> [<name>]: sets $server. The name, by default the store's, is for uri().
start_server() {
    local store=$1 name=${2:-$1}
    rm -f "$name.sock" "$name.pid"
    nbdkit --exit-with-parent -U "$name.sock" -P "$name.pid" "$plugin" store="$store" 2>>"$name.log" &
    server=$!
    await has_started "$name"
    # The pid is written before the store is open, and a client is answered after.
    timeout 120 nbdinfo --size "$(uri '' "$name")" >/dev/null 2>&1 || true
}

has_started() {
    ! is_gone "$server" || fail "the server ended: $(cat "$1.log")"
    [[ -s $1.pid ]]
}

stop_server() {
    kill "$server"
    wait "$server" || fail "the server ended with status $?"
}

# kill_now <pid>
kill_now() {
    kill -KILL "$1"
    wait "$1" 2>/dev/null || true
}

# uri <export> [<server>]
uri() {
    echo "nbd+unix:///${1//%/%25}?socket=${2:-s}.sock"
}

# run_io <target> <qemu-io command>...
run_io() {
    local command arguments=(-f raw -d unmap)
    [[ $* == *' write'* || $* == *' discard'* ]] || arguments+=(-r)
    for command in "${@:2}"; do
        arguments+=(-c "$command")
    done
    qemu-io "${arguments[@]}" "$1" >io.out 2>&1 && return
    cat io.out >&2
    return 1
}

# io <export> <qemu-io command>...
io() {
    run_io "$(uri "$1")" "${@:2}"
}

# equal <export> <file> [<server>]
equal() {
    nbdcopy "$(uri "$1" "${3:-s}")" - | cmp - "$2"
}

# Prints "offset+length:type" for each extent of an export. Types: 0 data, 1 hole, 2 zero, 3 both.
map_of() {
    nbdinfo --map --json "$(uri "$1")" | jq -r '[.[] | "\(.offset)+\(.length):\(.type)"] | join(" ")'
}

# connect <export> [<qemu-io option>]: a client that stays, for ask() until disconnect().
connect() {
    connect_to "$(uri "$1")" -f raw "${@:2}"
}

# connect_to <target> <qemu-io option>...
connect_to() {
    rm -f client.in
    mkfifo client.in
    : >client.out
    qemu-io "${@:2}" "$1" <client.in >client.out 2>&1 &
    client=$!
    exec {to_client}>client.in
    prompts=1
    await has_answered
}

has_answered() {
    (($({ grep -o 'qemu-io>' client.out || true; } | wc -l) >= prompts))
}

# tell <qemu-io command>: has_answered says when it is done.
tell() {
    echo "$1" >&"$to_client"
    prompts=$((prompts + 1))
}

# ask <qemu-io command>: leaves the answer in "answer".
ask() {
    local before
    before=$(wc -c <client.out)
    tell "$1"
    await has_answered
    tail -c "+$((before + 1))" client.out >answer
}

disconnect() {
    echo quit >&"$to_client"
    exec {to_client}>&-
    wait "$client" || true
}

# start_load <export> <fio option>...: random writes until stop_load.
start_load() {
    fio --name=load --thread --ioengine=nbd --uri="$(uri "$1")" --rw=randwrite --bsrange=512-32k \
        --iodepth=8 --refill_buffers --norandommap --randseed=$((RANDOM + 1)) --time_based \
        --runtime=600 --rate_iops=2000 "${@:2}" >load.out 2>&1 &
    load=$!
}

# fio may be waiting on a server that is gone, so it is not asked nicely.
stop_load() {
    kill_now "$load" 2>/dev/null || true
    await holds_that '[.volumes[].clients] | add == 0' status s
}

# has_changed <volume> <checkpoint>
has_changed() {
    holds_that '.bytes > 0' changed s "$1" --from "$2" --summary
}

# backup <volume> <id> [<previous id>]: into ID.qcow2.
backup() {
    if (($# == 2)); then
        qemu-img convert -f raw -O qcow2 "$(uri "$1@$2")" "$2.qcow2"
    else
        qemu-img convert -f raw -O qcow2 -B "$3.qcow2" -F qcow2 "$(uri "$1@$3..$2")" "$2.qcow2"
    fi
}

# backup_is <id> <raw file or URI>
backup_is() {
    local disk=$2
    if [[ -f $disk ]]; then
        cp "$disk" unlocked.img # QEMU will not open an image that is being served
        disk=unlocked.img
    fi
    qemu-img compare -q -f qcow2 -F raw "$1.qcow2" "$disk" || fail "the backup $1 differs from $2"
}

# stall_a_send <name>: leaves $sender blocked on the pipe $stalled, which we do not read.
stall_a_send() {
    local name=$1
    rm -f "$name.pipe"
    mkfifo "$name.pipe"
    cbtctl send s v --to a >"$name.pipe" 2>"$name.err" &
    # shellcheck disable=SC2034 # for the scripts that source this one
    sender=$!
    exec {stalled}<"$name.pipe"
    head -c 1 <&"$stalled" >/dev/null
}

# The walk-through's -drive, which reaches the volume vda through vm.sock.
documented_drive() {
    sed -n 's/^ *-drive \(.*\)/\1/p' "$sources/docs/walkthrough.md" | grep -m 1 .
}

# flip_byte <file> <offset>
flip_byte() {
    local byte
    byte=$(od -An -tu1 -j "$2" -N1 "$1")
    printf '%b' "\\x$(printf %02x $((byte ^ 0xff)))" |
        dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# Ends this test's own processes: its jobs, and daemons that left a *.daemon file.
end_processes() {
    local pid
    for pid in $(jobs -p) $(cat ./*.daemon 2>/dev/null); do
        kill -KILL "$pid" 2>/dev/null || true
    done
    wait 2>/dev/null
}

run_one() {
    set -eE
    cd "$2"
    RANDOM=$seed
    trap end_processes EXIT
    trap 'echo "FAILED: status $? at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
    "$1"
}

# Containers often have a /dev/shm that is too small.
scratch_parent() {
    local free
    free=$(df -k --output=avail /dev/shm 2>/dev/null | tail -n 1) || free=0
    if [[ -w /dev/shm ]] && ((free > 1000000)); then
        echo /dev/shm
    else
        echo "${TMPDIR:-/tmp}"
    fi
}

run_tests() {
    local name status start passed=0 failed=0 skipped=0
    ((${#chosen[@]})) || mapfile -t chosen < <(compgen -A function test_)
    scratch=$(mktemp -d -p "$(scratch_parent)" cbt-tools.XXXXXX)
    trap 'rm -rf "$scratch"' EXIT
    set +e
    for name in "${chosen[@]}"; do
        mkdir "$scratch/t"
        start=${EPOCHREALTIME/./}
        (run_one "$name" "$scratch/t") </dev/null >"$scratch/log" 2>&1
        status=$?
        if ((status == 77)); then
            echo "skip $name: $(sed -n 's/^skipped: //p' "$scratch/log")"
            skipped=$((skipped + 1))
        elif ((status)); then
            cat "$scratch/log"
            tail -n 10 "$scratch"/t/*.log 2>/dev/null
            echo "FAIL $name; replay: CBT_TEST_SEED=$seed $0 $build $name"
            failed=$((failed + 1))
        else
            echo "ok   $name ($(((${EPOCHREALTIME/./} - start) / 1000)) ms)"
            cat "$scratch/t/notes" 2>/dev/null
            passed=$((passed + 1))
        fi
        rm -rf "$scratch/t"
    done
    echo "$passed passed, $failed failed, $skipped skipped"
    ((passed || failed || !skipped)) || exit 77
    ((passed && !failed))
}
