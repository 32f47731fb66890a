#!/bin/bash
# Runs the shell blocks of docs/walkthrough.md in order, as one session.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

# The page assumes an installed plugin.
nbdkit() {
    local arguments=("${@/#cbt/$plugin}")
    command nbdkit --exit-with-parent "${arguments[@]}" &
    await test -s vm.pid
}

test_the_walk_through_works_as_written() {
    awk '/^```/ {inside = $0 == "```sh"; next} inside' "$sources/docs/walkthrough.md" >page.sh
    (($(grep -c cbtctl page.sh) > 10))
    # shellcheck disable=SC1091 # made above
    . ./page.sh
    wait
    backup_is backups/wed vda.img
    backup_is backups/tue mirror.img
    e2fsck -fn restored.img
    debugfs -R "dump data data" restored.img
    cmp data files/data
    cmp replicas.cbt/images/* vda.img
    # The server has stopped, so this night fails, and must leave the chain as it is.
    exits 1 '' sh nightly thu
    same wed "$(cat backups/latest)"
    same 'mon.qcow2 tue.qcow2 wed.qcow2' "$(cd backups && echo *.qcow2)"
    (($(stat -c %s backups/wed.qcow2) < $(stat -c %s backups/mon.qcow2) / 4))
}

run_tests
