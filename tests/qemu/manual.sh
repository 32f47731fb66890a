#!/bin/bash
# Runs the shell blocks of docs/qemu.md in order, as one session.
# shellcheck source=tests/qemu/lib.sh
. "$(dirname "$0")/lib.sh"

test_the_page_works_as_written() {
    new_disk vm 8M
    ln -s vm.pid qemu.daemon
    cbtctl init vm.cbt --runtime-dir .
    awk '/^```/ {inside = $0 == "```sh"; next} inside' "$sources/docs/qemu.md" >page.sh
    (($(grep -c cbtctl page.sh) > 4))
    # shellcheck disable=SC1091 # made above
    . ./page.sh
    daemon=$(<vm.pid)
    kill "$daemon"
    await is_gone "$daemon"
    same none "$(query .recovery status vm.cbt)"
    qemu-img compare tue.qcow2 vm.qcow2
    (($(stat -c %s tue.qcow2) < $(stat -c %s mon.qcow2) / 10))
}

use_qemu
run_tests
