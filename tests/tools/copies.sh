#!/bin/bash
# A store that was copied never writes to its original's files, and one that was moved still works.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

# new_machine <folder> [<add option>]...: FOLDER/s and FOLDER/v.img, whose bytes are in before.img.
new_machine() {
    mkdir -p "$1"
    head -c 1M /dev/urandom | tee before.img >"$1/v.img"
    new_store "$1/s"
    cbtctl add "$1/s" v "$1/v.img" "${@:2}"
    cbtctl checkpoint "$1/s" v a
}

# writes_to <store> <image>
writes_to() {
    start_server "$1" s
    io v "write -P $((RANDOM % 255 + 1)) 4k 4k"
    equal v "$2"
    stop_server
    same "$PWD/$2" "$(query '.volumes[0].image' list "$1")"
    same 4096+4096 "$(changes "$1" v --from a)"
}

# is_refused <store>
is_refused() {
    start_server "$1" s
    exits 1 '' io v 'write 0 4k'
    same unavailable "$(query '.volumes[0].state' status "$1")"
    stop_server
    exits 1 'copy of.*cbtctl relocate' cbtctl reset "$1" v
}

test_a_copied_folder_is_refused_until_it_is_given_its_own_image() {
    local option
    for option in --raw --tlog; do
        rm -rf vm clone
        new_machine vm "$option"
        cp -a vm clone
        is_refused clone/s
        [[ $option == --raw ]] || exits 1 'copy of' cbtctl gc clone/s
        cbtctl relocate clone/s v "$(sed -n 's/.*probably //p' err)"
        writes_to clone/s clone/v.img
        cmp vm/v.img before.img
        writes_to vm/s vm/v.img
    done
}

test_a_copy_is_refused_after_a_kill_and_after_its_original_has_moved() {
    new_machine vm
    start_server vm/s s
    kill_now "$server"
    cp -a vm clone
    cp -a vm/s twin
    is_refused twin
    mv vm/s elsewhere
    is_refused clone/s
    cmp vm/v.img before.img
}

test_a_copy_of_a_store_with_no_homes_on_record_is_refused() {
    new_machine vm
    "$build/tests/tools/forget_homes" vm/s v
    cp -a vm clone
    is_refused clone/s
    cmp vm/v.img before.img
    writes_to vm/s vm/v.img
}

test_a_link_inside_a_copied_store_is_refused() {
    new_store s
    head -c 1M /dev/urandom >v.img
    ln -s "$PWD/v.img" s/link
    cbtctl add s v s/link
    cp -a s twin
    is_refused twin
}

test_a_copy_leaves_its_originals_area_alone() {
    new_machine vm
    truncate -s 4M vm/area
    cbtctl add-area vm/s spare vm/area --offset 1M --length 2M
    cbtctl pool vm/s --limit 1
    cp -a vm clone
    exits 0 "area 'spare'.*copy of" cbtctl relocate clone/s v clone/v.img
    read -ra range < <(grep -oE -- '--offset [0-9]+ --length [0-9]+' err)
    cbtctl add-area clone/s spare clone/area "${range[@]}"
    cp vm/area area.before
    writes_to clone/s clone/v.img
    cmp vm/area area.before
    same '["ok",4096]' "$(query '.areas[0] | [.state, .used_bytes]' pool clone/s)"
}

test_a_store_that_moves_alone_keeps_its_image() {
    new_machine vm
    mkdir other
    head -c 1M /dev/urandom >other/v.img
    mv vm/s other/s
    new_store vm/s
    writes_to other/s vm/v.img
    # As to another file system.
    cp -a other/s far
    rm -r other/s
    writes_to far vm/v.img
}

test_a_folder_that_moves_takes_its_image_and_area_along() {
    new_machine vm --tlog
    truncate -s 4M vm/area
    cbtctl add-area vm/s spare vm/area
    mv vm renamed
    cp -a renamed vm
    writes_to renamed/s renamed/v.img
    cmp vm/v.img before.img
    cp -a renamed far
    rm -r renamed
    writes_to far/s far/v.img
    same "ok $PWD/far/area" "$(query '.areas[0] | "\(.state) \(.path)"' pool far/s)"
}

test_a_folder_that_is_restored_in_place_works() {
    new_machine vm
    tar --format=posix -cf vm.tar vm
    rm -r vm
    tar -xf vm.tar
    writes_to vm/s vm/v.img
}

run_tests
