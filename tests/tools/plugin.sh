#!/bin/bash
# The plugin: its exports, and what must not disturb a guest.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

test_exports_have_the_promised_abilities() {
    local abilities='.exports[0] | [.is_read_only, .can_multi_conn, .can_flush, .can_fua, .can_trim, .can_zero]'
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a
    cbtctl checkpoint s v n --type no-data
    same '[false,true,true,true,true,true]' "$(nbdinfo --json "$(uri v)" | jq -c "$abilities")"
    same '[true,true,false,false,false,false]' "$(nbdinfo --json "$(uri v@a)" | jq -c "$abilities")"
    same '["v","v@a"]' "$(nbdinfo --list --json "$(uri '')" | jq -c '[.exports[]."export-name"]')"
    nbdkit --dump-plugin "$plugin" >dump
    grep -qx thread_model=parallel dump
    equal '' s-v.img
    exits 1 '' nbdinfo --size "$(uri %E2%80%AE)"
    grep -qF '\xe2\x80\xae' s.log
    for name in w v@ v@b v@n v@n..a v@b..a v@a@x v@a...n v@..@rw v%00; do
        exits 1 '' nbdinfo --size "$(uri "$name")"
    done
}

test_writes_zeros_and_trims_match_a_plain_file() {
    local commands=('write -P 1 1000 3000' 'write -f -P 2 64k 64k' 'write -z 70000 10000'
        'write -z -u 256k 128k' 'write -P 3 1048000 1088' flush)
    new_volume s v 1049088
    cp s-v.img before.img
    cp s-v.img model.img
    start_server s
    cbtctl checkpoint s v a
    io v "${commands[@]}"
    run_io model.img "${commands[@]}"
    equal v model.img
    io v 'discard 512k 64k'
    equal v@a before.img
    same '0+4096 65536+65536 262144+131072 524288+65536 1044480+4608' "$(changes s v --from a)"
}

test_extents_show_allocation_and_a_diff_shows_changes() {
    new_store s
    truncate -s 1M v.img
    cbtctl add s v v.img
    start_server s
    io v 'write 0 128k'
    cbtctl checkpoint s v a
    io v 'discard 64k 64k' 'write 512k 64k'
    cbtctl checkpoint s v b
    same '0+65536:0 65536+458752:3 524288+65536:0 589824+458752:3' "$(map_of v)"
    [[ $(map_of v@a) == 0+131072:0\ 131072+*:3* ]]
    local diff='0+65536:1 65536+65536:2 131072+393216:1 524288+65536:0 589824+458752:1'
    same "$diff" "$(map_of v@a..b)"
    same "$diff" "$(map_of v@a..)"
    equal v@a..b v.img
    cbtctl drop-data s v b
    same "${diff/:2/:0}" "$(map_of v@a..b)"
    exits 1 'Input/output error' io v@a..b 'read 0 4k'
}

test_a_diff_searches_each_allocated_range_once() {
    local i commands=()
    new_store s
    truncate -s 2M v.img
    cbtctl add s v v.img
    nbdkit -v --exit-with-parent -U s.sock -P s.pid "$plugin" s 2>debug &
    await test -s s.pid
    io v 'write 0 1M'
    cbtctl checkpoint s v a --type no-data
    for ((i = 0; i < 2048; i += 32)); do
        commands+=("$( ((i < 1024)) && echo write || echo discard) ${i}k 4k")
    done
    io v "${commands[@]}"
    cbtctl checkpoint s v b
    qemu-img map -f raw --output=json "$(uri v@a..b)" >extents
    same 32 "$(jq '[.[] | select(.zero and .start >= 1048576 and .length == 4096)] | length' extents)"
    same 32 "$(jq '[.[] | select(.zero)] | length' extents)"
    same 2 "$(grep -c 'searching for data' debug)"
    same "$(map_of v@a..b)" "$(map_of v@a..)"
    same 6 "$(grep -c 'searching for data' debug)"
    # What can be written must be searched again at each request.
    qemu-img map -f raw --output=json "$(uri v@a..b@rw)" | cmp - extents
    (($(grep -c 'searching for data' debug) >= 6 + 64))
}

test_names_with_separators_can_be_spelled() {
    new_store s
    head -c 64K /dev/urandom >v.img
    cp v.img before.img
    cbtctl add s me@home v.img
    start_server s
    cbtctl checkpoint s me@home a..b
    io me%40home 'write 4k 4k'
    cbtctl checkpoint s me@home $'.5%\xff@v1.2'
    same 'me%40home@a%2E%2Eb me%40home@%2E5%25%FF%40v1.2' \
        "$(query '[.checkpoints[].export] | join(" ")' list s me@home)"
    equal me%40home@a%2E%2Eb before.img
    same '0+4096:1 4096+4096:0 8192+57344:1' "$(map_of me%40home@a%2E%2Eb..%2E5%25%FF%40v1.2)"
}

test_light_checkpoints_give_diffs_of_the_live_disk() {
    new_volume s v 64K
    start_server s
    cbtctl checkpoint s v a --type light
    io v 'write 4k 4k'
    cbtctl checkpoint s v b --type light
    io v 'write 32k 4k'
    same '0+4096:1 4096+4096:0 8192+57344:1' "$(map_of v@a..b)"
    equal v@b s-v.img
}

test_a_reader_of_a_deleted_checkpoint_gets_right_data_or_an_error() {
    new_volume s v 1M
    start_server s
    io v 'write -P 1 0 1M'
    cbtctl checkpoint s v a
    connect v@a -r
    io v 'write -P 2 0 512k'
    ask 'read -P 1 0 1M'
    grep -q 'read 1048576/1048576' answer
    cbtctl delete s v a
    cbtctl prune-history s v
    io v 'write -P 3 0 1M'
    cbtctl checkpoint s v a
    ask 'read -P 1 0 1M'
    same 0 "$(grep -c 'verification failed' answer)"
    grep -qE 'read failed|read 1048576/1048576' answer
}

test_a_diff_fails_once_its_bookmark_has_moved() {
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a
    cbtctl bookmark s v a last
    io v 'write 0 4k'
    cbtctl checkpoint s v b
    connect v@last..b -r
    cbtctl bookmark s v b last --move
    ask map
    grep -q 'Input/output error' answer
}

test_it_runs_as_a_daemon_and_reports_errors_before_it_forks() {
    exits 1 'store=DIRECTORY is needed' nbdkit -U s.sock "$plugin"
    exits 1 'cbtctl init' nbdkit -U s.sock "$plugin" store=s
    new_volume s v 1M
    nbdkit -U s.sock -P s.daemon "$plugin" s
    cbtctl checkpoint s v a
    io v 'write 0 4k'
    same 0+4096 "$(changes s v --from a)"
    await test -s s.daemon
    kill "$(cat s.daemon)"
    await is_gone "$(cat s.daemon)"
    rm s.daemon
    [[ ! -e s/control ]]
    same none "$(query .recovery status s)"
}

test_a_server_that_waits_for_the_store_can_be_stopped() {
    new_volume s v 8M
    cbtctl checkpoint s v a
    # Writing its pid holds nbdkit up between the trial opening and the real one.
    mkfifo s.pid
    nbdkit --exit-with-parent -U s.sock -P s.pid "$plugin" s 2>s.log &
    server=$!
    await test -S s.sock
    stall_a_send send
    cat s.pid
    kill "$server"
    await is_gone "$server"
    grep -q 'stopped while waiting' s.log
}

test_root_works_on_a_store_as_its_owner() {
    if ((EUID)); then
        echo '     skipped: it needs root' >notes
        return
    fi
    new_volume s v 1M
    cbtctl checkpoint s v a
    chmod 711 ..
    chown -hR 65534:65534 .
    nbdkit -f -u 65534 -g 65534 -U s.sock -P s.pid "$plugin" s &
    server=$!
    await has_started s
    io v 'write 0 4k'
    kill_now "$server"
    start_server s
    same '["exact",true]' "$(query '[.recovery, .volumes[0].exact]' status s)"
    kill_now "$server"
    same '["exact",true]' "$(query '[.recovery, .volumes[0].exact]' status s)"
    cbtctl add s objects --size 1M --storage dedup
    cbtctl rebuild s --force
    same '' "$(find s ! -uid 65534)"
}

test_background_work_frees_space() {
    new_volume s v 1M
    start_server s
    cbtctl checkpoint s v a
    io v 'write 0 1M'
    same 1048576 "$(query .pool_used_bytes pool s)"
    cbtctl drop-data s v a
    await holds_that '.pool_used_bytes == 0' pool s
}

test_the_control_socket_is_private_and_works_under_a_long_path() {
    local store
    store=$(printf '%0200d/%0200d' 1 2)
    mkdir "${store%/*}"
    new_store "$store"
    umask 0
    start_server "$store" s
    same 600 "$(stat -c %a "$store/control")"
    same true "$(query .served status "$store")"
}

test_a_stalled_or_killed_cbtctl_holds_nothing_up() {
    new_volume s v 8M
    start_server s
    cbtctl checkpoint s v a
    stall_a_send send
    io v 'write 0 8M' flush
    cbtctl checkpoint s v b
    kill_now "$sender"
    # This needs the volume to itself, so the send must have ended inside the server too.
    await cbtctl relocate s v s-v.img

    stall_a_send send
    kill -TERM "$sender"
    exits 1 '' wait "$sender"
    grep -q cancelled send.err

    stall_a_send send
    stop_server
    exits 1 '' wait "$sender"
    same none "$(query .recovery status s)"
}

test_cbtctl_says_when_the_server_dies_under_it() {
    new_volume s v 8M
    start_server s
    cbtctl checkpoint s v a
    stall_a_send send
    kill_now "$server"
    exits 1 '' wait "$sender"
    grep -q 'stopped during the command' send.err
    same exact "$(query .recovery status s)"
}

test_a_bad_volume_does_not_take_the_others_down() {
    new_volume s good 64K
    new_volume s gone 64K
    new_volume s touched 64K
    mv s-gone.img away.img
    flip_byte s-touched.img 0
    touch -d '1 hour ago' s-touched.img
    start_server s
    equal good s-good.img
    await grep -q "'gone'.*cbtctl relocate" s.log
    await grep -q "'touched'.*cbtctl reset" s.log
    exits 1 '' nbdinfo --size "$(uri gone)"
    same 'unavailable ok unavailable' "$(query '[.volumes[].state] | join(" ")' status s)"
    exits 1 'Failed to (get|lock)' qemu-io -f raw -c 'write 0 512' s-good.img
    cbtctl relocate s gone away.img
    cbtctl reset s touched
    equal gone away.img
    equal touched s-touched.img
}

test_a_frozen_volume_refuses_writes_while_a_checkpoint_has_data() {
    new_volume s v 64K --frozen
    start_server s
    cbtctl checkpoint s v a
    exits 1 'not permitted' io v 'write 0 4k'
    cbtctl drop-data s v a
    io v 'write 0 4k'
}

test_an_image_opened_with_o_direct_takes_any_alignment() {
    local commands=('write -P 1 1001 3000' 'write -z 5 7' 'write -P 2 65000 1048')
    new_store s
    # Not every tmpfs has O_DIRECT. The file is nameless at once, and lasts while we hold it.
    local image
    image=$(mktemp -p "$build")
    exec {held}<>"$image"
    rm "$image"
    ln -s "/proc/$BASHPID/fd/$held" v.img
    head -c 66048 /dev/urandom | tee model.img >v.img
    cbtctl add s v v.img --direct
    start_server s
    io v "${commands[@]}"
    run_io model.img "${commands[@]}"
    equal v model.img
}

test_a_thousand_volumes_work_within_the_usual_descriptor_limit() {
    local i
    # What this shell was given would count against the server.
    for i in "/proc/$BASHPID/fd"/*; do
        i=${i##*/}
        ((i <= 2 || i == 255)) || exec {i}>&-
    done
    ulimit -n 1024
    new_store s
    start_server s
    truncate -s 1M v{1..1000}.img
    for i in {1..1000}; do
        cbtctl add s "v$i" "v$i.img"
    done
    stop_server
    start_server s
    cbtctl checkpoint s / all
    io v1 'write 0 4k'
    io v999 'write 0 8k'
    same '[1000,12288,[]]' \
        "$(query '[(.volumes | length), ([.volumes[].next_backup_bytes] | add), .problems]' status s)"
}

run_tests
