#!/bin/bash
# 'cbtctl listen'.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

# Leaves the store idle, with checkpoints a and b that differ at 64K, and b's bytes in s-v.img.
two_checkpoints() {
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a
    io v 'write 64k 4k'
    cbtctl checkpoint s v b
    stop_server
}

# dirty <nbdinfo argument>...
dirty() {
    nbdinfo --map=qemu:dirty-bitmap:a --json "$@" | jq -c '[.[] | select(.type == 1) | [.offset, .length]]'
}

test_it_serves_an_idle_store_until_it_is_told_to_stop() {
    two_checkpoints
    cbtctl listen s &
    server=$!
    await test -S s/nbd
    same '[[65536,4096]]' "$(dirty 'nbd+unix:///v@b?socket=s/nbd')"
    nbdcopy 'nbd+unix:///v@b?socket=s/nbd' - | cmp - s-v.img
    same true "$(query .served status s)"
    cbtctl rollback s v a
    exits 1 'has a server already: connect to s/nbd' cbtctl listen s
    stall_a_send send
    stop_server
    [[ ! -e s/nbd && ! -e s/control ]]
    same '["none",false]' "$(query '[.recovery, .served]' status s)"
}

test_it_takes_its_socket_from_socket_activation() {
    two_checkpoints
    # libnbd starts the server and stops it, but nbdinfo can then name no export.
    nbdinfo --list --json -- [ cbtctl listen s ] >exports
    jq -e '[.exports[]."export-name"] | index("v@b")' exports
    if ! command -v systemd-socket-activate >/dev/null; then
        echo '     with libnbd only: systemd is not installed' >notes
        return
    fi
    systemd-socket-activate -l "$PWD/one.sock" -l "$PWD/two.sock" "$(command -v cbtctl)" listen s &
    server=$!
    await test -S two.sock
    same '[[65536,4096]]' "$(dirty "$(uri v@b two)")"
    equal v@b s-v.img one
    stop_server
}

test_descriptors_that_are_no_listening_sockets_are_refused() {
    new_store s
    # shellcheck disable=SC2016 # for that shell
    exits 1 'descriptor 3 of LISTEN_FDS' sh -c 'LISTEN_PID=$$ LISTEN_FDS=1 exec cbtctl listen s 3</dev/null'
    exits 1 'cbtctl init' cbtctl listen nope
    # They are another process's.
    LISTEN_PID=1 LISTEN_FDS=1 cbtctl listen s &
    server=$!
    await test -S s/nbd
    cbtctl list s
    stop_server
}

run_tests
