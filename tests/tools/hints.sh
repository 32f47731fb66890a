#!/bin/bash
# Each way on that a message offers is followed, and success that did nothing says so.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

test_hints_about_stores_and_names() {
    exits 1 "'cbtctl init' makes" cbtctl list s
    new_volume s v 64K
    exits 1 "'cbtctl list STORE' shows" cbtctl checkpoint s w a
    cbtctl checkpoint s "$(query '.volumes[0].name' list s)" a
    exits 1 "'cbtctl list STORE VOL' shows" cbtctl drop-data s v b
    cbtctl drop-data s v "$(ids s v)"
    exits 1 'take a new checkpoint' cbtctl rollback s v a
    same drop-data "$(query '.history[-1].action' history s v)"
    cbtctl checkpoint s v b
    cbtctl rollback s v b
    exits 2 'put -- before' cbtctl checkpoint s v -c
    cbtctl checkpoint s v -- -c
}

test_hints_about_images() {
    new_volume s v 64K
    mv s-v.img moved.img
    exits 1 "already.*'cbtctl relocate'" cbtctl add s v moved.img
    cbtctl relocate s v moved.img
    exits 1 "forget it first with 'cbtctl remove'" cbtctl add s w moved.img
    cbtctl remove s v
    exits 1 'leave out --empty' cbtctl add s w moved.img --empty
    cbtctl add s w moved.img
    qemu-img create -q -f qcow2 a.qcow2 1M
    exits 1 'qemu-img convert -O raw' cbtctl add s x a.qcow2
    qemu-img convert -O raw a.qcow2 a.img
    cbtctl add s x a.img
}

test_an_image_that_was_converted_is_not_taken_for_raw() {
    new_volume s v 1M
    qemu-img convert -O qcow2 s-v.img v.qcow2
    exits 1 '--trust' cbtctl relocate s v v.qcow2
    exits 1 'qcow2 file' cbtctl relocate s v v.qcow2 --trust
    exits 1 'qcow2 file' cbtctl relocate s v v.qcow2 --reset
    cp v.qcow2 s-v.img
    exits 1 'qcow2 file' cbtctl trust s v
    exits 1 'qcow2 file.*--raw' cbtctl reset s v
    cbtctl reset s v --raw
}

test_a_resized_image_is_named_with_its_hints() {
    new_volume s v 64K
    cbtctl checkpoint s v a
    truncate -s 128K s-v.img
    exits 1 "resized.*'cbtctl trust'" cbtctl resize s v 128K
    cbtctl trust s v
    same 65536+65536 "$(changes s v --from a)"
}

test_hints_about_holds_and_realms() {
    new_volume s v 64K
    cbtctl move s v /vm
    cbtctl checkpoint s /vm a
    cbtctl hold s v a tape
    exits 1 'name its realm' cbtctl delete s v a
    exits 1 "'cbtctl release' ends one" cbtctl delete s "$(query '.realms[1].path' realms s)" a
    exits 1 'pass --force' cbtctl remove s v
    exits 1 "'cbtctl release' ends one" cbtctl remove s v --force
    cbtctl release s v a "$(query '.holds[0].name' holds s v)"
    cbtctl delete s /vm a
    exits 1 prune-history cbtctl checkpoint s /vm a
    cbtctl prune-history s v
    cbtctl checkpoint s /vm a
    exits 1 "realm '/vm' has no checkpoint 'b'" cbtctl rollback s /vm b
    cbtctl remove s v --force
}

test_hints_about_areas() {
    local range
    new_volume s v 1M
    head -c 4M /dev/urandom >area
    exits 1 'pass --force' cbtctl add-area s spare area --offset 1M --length 2M
    cbtctl add-area s spare area --offset 1M --length 2M --force
    exits 1 "first use 'cbtctl remove-area'" cbtctl add-area s spare area
    exits 1 "free it with 'cbtctl remove-area'" cbtctl add s w area
    cbtctl pool s --limit 1
    cbtctl checkpoint s v a
    cp s-v.img before.img
    start_server s
    io v 'write 0 64k'
    stop_server
    mv area moved
    exits 1 "area 'spare'" cbtctl verify s
    [[ $(<out) != *sound* ]]
    read -ra range < <(grep -oE -- '--offset [0-9]+ --length [0-9]+' err)
    cbtctl add-area s spare moved "${range[@]}"
    cbtctl verify s
    exits 1 'drop the data' cbtctl remove-area s spare
    cbtctl drop-data s v "$(query '.pins[0].checkpoint' status s)"
    cbtctl remove-area s spare
    cbtctl add s w moved
}

test_hints_about_clients() {
    new_volume s v 64K
    start_server s
    cbtctl checkpoint s v a
    connect v
    exits 1 'stop them first' cbtctl rollback s v a
    disconnect
    cbtctl rollback s v a
}

test_hints_about_files_that_others_use() {
    new_store s
    truncate -s 1M v.img
    qemu-nbd -f raw -k "$PWD/q.sock" --fork --pid-file q.daemon v.img
    exits 1 'in use by another program.*stop that' cbtctl add s v v.img
    kill "$(cat q.daemon)"
    await is_gone "$(cat q.daemon)"
    rm q.daemon
    cbtctl add s v v.img
    start_server s
    exits 1 'stop the other server' nbdkit -U - "$plugin" s --run true
    exits 1 'stop its server first' cbtctl rebuild s
    stop_server
    nbdkit -U - "$plugin" s --run true
}

test_the_hint_about_low_space() {
    new_volume s v 1M
    cbtctl pool s --limit 1M
    start_server s
    cbtctl checkpoint s v a
    io v 'write 0 896k'
    await grep -q "make room with 'cbtctl drop-data' or 'cbtctl add-area'" s.log
    truncate -s 4M area
    cbtctl add-area s spare area
    cbtctl checkpoint s v b
    io v 'write 0 1M'
    same '["whole","whole"]' "$(query '[.checkpoints[].data]' list s v)"
}

test_a_checkpoint_that_is_not_of_this_moment_says_so() {
    new_volume s v 64K
    exits 0 '' cbtctl checkpoint s / a
    same '' "$(cat err)"
    exits 0 'exists already, and stays the earlier moment' cbtctl checkpoint s / a
    cbtctl checkpoint s v b
    cbtctl drop-data s v b
    exits 0 'without its data' cbtctl checkpoint s v b
    exits 0 'no server is running' cbtctl checkpoint s v c --type light
}

test_a_mistyped_removal_is_pointed_out_on_a_terminal_alone() {
    local command
    new_volume s v 64K
    cbtctl checkpoint s v a
    for command in 'delete s v b' 'delete s / b' 'release s v a b' 'drop-view s v b' 'remove s b' \
        'remove-area s b' 'trust s v' 'accept s v'; do
        script -qec "cbtctl $command" /dev/null >screen
        grep -q "nothing to do.*'[bv]'" screen || fail "$command said: $(cat screen)"
        exits 0 '' sh -c "cbtctl $command"
        same '' "$(cat err)"
    done
}

test_options_of_add_that_would_do_nothing_are_pointed_out() {
    new_store s
    exits 0 'nothing is kept in Ceph' cbtctl add s v --size 1M --storage plain --ceph-conf ceph.conf
    exits 2 'cannot be empty' cbtctl add s w --storage plain --template v@a --template-rados ''
}

run_tests
