# shellcheck shell=bash
# What the tests of the QEMU filter share, on top of tests/tools/lib.sh. The store is "s".
# shellcheck source=tests/tools/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../tools/lib.sh"
# shellcheck source=tools/qemu/daemon.sh
. "$sources/tools/qemu/daemon.sh"

# use_qemu [--system]
# shellcheck disable=SC2120 # most callers give no argument
use_qemu() {
    local programs
    programs=$("$sources/tools/qemu/build" "$@")
    PATH=$programs:$PATH
}

# new_disk <volume> <size>: VOLUME.qcow2, over random bytes in VOLUME-base.img.
new_disk() {
    [[ -d s ]] || new_store s
    head -c "$2" /dev/urandom >"$1-base.img"
    qemu-img create -q -f qcow2 -b "$1-base.img" -F raw "$1.qcow2"
}

# qcow2_node <volume>: the option for the node VOLUME-disk.
qcow2_node() {
    echo "--blockdev=driver=qcow2,node-name=$1-disk,discard=unmap,file.driver=file,file.node-name=$1-file,file.filename=$1.qcow2"
}

# filter_node <volume> [<more options>]: above that, and named as the volume.
filter_node() {
    echo "--blockdev=driver=cbt,node-name=$1,file=$1-disk,store=s,volume=$1,discard=unmap${2:+,$2}"
}

# serve <volume> [<options of the filter>]
serve() {
    start_daemon "$(qcow2_node "$1")" "$(filter_node "$@")" "$(export_of "$1")"
}

# live_io <node> <qemu-io command>...
live_io() {
    run_io "$(live_uri "$1")" "${@:2}"
}

# move_to <node> <iothread, in JSON>. Debian's QEMU aborts, with any driver, when an NBD client
# leaves a node that is in an iothread: move it back first.
move_to() {
    qmp x-blockdev-set-iothread "{\"node-name\":\"$1\",\"iothread\":$2,\"force\":true}" >/dev/null
}

# checkpoint_is <volume> <id> <raw file>
checkpoint_is() {
    nbdcopy "$(checkpoint_uri s "$1" "$2")" - | cmp - "$3"
}

has_no_exports() {
    [[ $(qmp query-block-exports | jq -c .return) == '[]' ]]
}

# refuses <pattern> <QMP command> <arguments>
refuses() {
    exits 1 "$1" qmp "${@:2}"
}

# does_not_start <pattern> <command that starts the daemon>...
does_not_start() {
    : >daemon.log
    ! "${@:2}" || fail "line ${BASH_LINENO[0]}: QEMU started"
    grep -qE -- "$1" daemon.log || fail "'$1' is not in: $(cat daemon.log)"
}
