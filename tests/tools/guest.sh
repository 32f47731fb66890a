#!/bin/bash
# A real guest on the walk-through's drive line, or on its vhost-user bridge, outlives its server.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

# The guest prints + for each sector that it has written, and ! for each that failed.
has_written() {
    ! is_gone "$guest" || fail "the guest stopped"
    (($(tr -cd + <console | wc -c) >= $1))
}

use_the_drive_line() {
    disk=(-drive "$(documented_drive)")
}

use_the_bridge() {
    eval "$(sed -n '/^qemu-storage-daemon/,/[^\]$/p' "$sources/docs/walkthrough.md") &"
    await test -S vda.vhost
    # shellcheck disable=SC2054 # the commas are QEMU's
    disk=(-object memory-backend-memfd,id=ram,size=16M,share=on -machine memory-backend=ram
        -chardev socket,id=vda,path=vda.vhost -device vhost-user-blk-pci,chardev=vda,num-queues=1)
}

# survives <function that sets $disk>
survives() {
    local signal
    if [[ $(uname -m) != x86_64 ]]; then
        echo 'skipped: the guest needs an x86 assembler'
        exit 77
    fi
    as --32 -o boot.o "$sources/tests/tools/guest-boot.s"
    objcopy -O binary -j .text boot.o vda.img
    truncate -s 8M vda.img
    new_store s
    cbtctl add s vda vda.img
    start_server s vm
    cbtctl checkpoint s vda a
    qemu-img convert -f raw -O qcow2 "$(uri vda@a vm)" a.qcow2
    : >console
    "$1"
    qemu-system-x86_64 -accel tcg -m 16 -nodefaults -display none -no-reboot -debugcon file:console \
        "${disk[@]}" &
    guest=$!
    for signal in TERM KILL TERM; do
        await has_written $(($(wc -c <console) + 20))
        kill -s "$signal" "$server"
        await is_gone "$server"
        start_server s vm
    done
    await has_written $(($(wc -c <console) + 20))
    kill_now "$guest"
    same '' "$(tr -d + <console)"
    cbtctl checkpoint s vda b
    same true "$(query .exact changed s vda --from a --to b --summary)"
    qemu-img convert -f raw -O qcow2 -B a.qcow2 -F qcow2 "$(uri vda@a..b vm)" b.qcow2
    backup_is b vda.img
}

test_a_guest_survives_restarts_of_the_server() {
    survives use_the_drive_line
}

test_a_guest_survives_them_behind_the_vhost_user_bridge() {
    survives use_the_bridge
}

run_tests
