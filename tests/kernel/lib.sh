# shellcheck shell=bash
# What the tests of the library on real disks share. host.c lists the steps of host().
# shellcheck source=tests/tools/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../tools/lib.sh"
# shellcheck source=tests/kernel/disks.sh
. "$(dirname "${BASH_SOURCE[0]}")/disks.sh"

host_program=$build/tests/kernel/kernel_host

# host <store> <step>...
host() {
    "$host_program" "$@"
}

# killed_host <store> <step>...: it is killed after the last.
killed_host() {
    exits 137 '' host "$@" kill
}

# The steps "sh ..." can use these.
export -f shut_down fail_writes fail_reads mend_disk stall_disk resume_disk
export disks_home

# random_file <path> <size>
random_file() {
    head -c "$2" /dev/urandom >"$1"
    sync "$1"
}

# format_fragile <type>: "m" on $loop. A failed write to ext4's journal would end the test early.
format_fragile() {
    if [[ $1 == ext4 ]]; then
        format_at m ext4 "$loop" -O ^has_journal -E lazy_itable_init=0
    else
        format_at m "$1" "$loop"
    fi
}
