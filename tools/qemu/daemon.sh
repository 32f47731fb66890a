# shellcheck shell=bash
# Driving the qemu-storage-daemon that is first in PATH, in the current directory. Source it.

# start_with_monitor <program> <option>...: sets $daemon. It fails, silently, if that ends at once.
start_with_monitor() {
    rm -f qmp.in qmp.out
    mkfifo qmp.in qmp.out
    "$@" <qmp.in >qmp.out 2>>daemon.log &
    daemon=$!
    exec {to_monitor}>qmp.in {from_monitor}<qmp.out
    if read -r -t 120 -u "$from_monitor" _; then
        qmp qmp_capabilities >/dev/null
    else
        stop_daemon KILL || true
        return 1
    fi
}

# start_daemon <option>...: its NBD server is on nbd.sock.
start_daemon() {
    rm -f nbd.sock
    # The monitor comes last, so that it greets only once the rest has opened.
    start_with_monitor qemu-storage-daemon --nbd-server addr.type=unix,addr.path=nbd.sock "$@" \
        --chardev stdio,id=qmp --monitor chardev=qmp
}

# stop_daemon [<signal>]: gives its exit status.
stop_daemon() {
    local status=0 pid=$daemon
    daemon=
    # The shell would announce a job that a signal has ended.
    {
        kill -"${1:-TERM}" "$pid" || true
        timeout 120 cat <&"$from_monitor" >/dev/null || { echo "QEMU does not stop" && kill -KILL "$pid"; }
        wait "$pid" || status=$?
    } 2>/dev/null
    exec {to_monitor}>&- {from_monitor}<&-
    return "$status"
}

# qmp <command> [<arguments in JSON>]: prints the answer, or the error on standard error.
qmp() {
    local line
    printf '{"execute":"%s","arguments":%s}\n' "$1" "${2:-"{}"}" >&"$to_monitor"
    while read -r -t 120 -u "$from_monitor" line; do
        case $line in
        '{"return"'*) echo "$line" && return ;;
        '{"error"'*) echo "$line" >&2 && return 1 ;;
        esac
    done
    echo "QEMU does not answer $1" >&2
    return 1
}

# export_of <node> [<more options>]: the option that serves it, as live_uri <node>.
export_of() {
    echo "--export=type=nbd,id=$1,node-name=$1,writable=on${2:+,$2}"
}

live_uri() {
    echo "nbd+unix:///$1?socket=nbd.sock"
}

# checkpoint_uri <store> <volume> <id>
checkpoint_uri() {
    echo "nbd+unix:///$2@$3?socket=$1/nbd"
}

# dirty_extents <URI> <bitmap>: lines of offset and length.
dirty_extents() {
    nbdinfo --map="qemu:dirty-bitmap:$2" "$1" | awk '$4 == "dirty" {print $1, $2}'
}

# back_up <store> <volume> <id> [<previous id>]: into ID.qcow2, as docs/qemu.md does it.
back_up() {
    local uri
    uri=$(checkpoint_uri "$@")
    if (($# == 3)); then
        qemu-img convert -f raw -O qcow2 "$uri" "$3.qcow2"
        return
    fi
    qemu-img create -q -f qcow2 -o cluster_size=4k -b "$uri" -F raw "$3.qcow2"
    dirty_extents "$uri" "$4" |
        awk '{for (at = 0; at < $2; at += 2^24) printf "read -q %.0f %.0f\n", $1 + at, $2 - at < 2^24 ? $2 - at : 2^24}' |
        qemu-io -C -f qcow2 -t writeback "$3.qcow2" >/dev/null
    qemu-img rebase -u -b "$4.qcow2" -F qcow2 "$3.qcow2"
}
