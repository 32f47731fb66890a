#!/bin/bash
# cbtctl: its arguments, reports and refusals.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

test_wrong_usage_gives_2_before_any_store_is_opened() {
    exits 2 Usage cbtctl
    exits 2 "unknown command 'frob'" cbtctl frob s
    exits 2 'STORE is missing' cbtctl list
    exits 2 'ID is missing' cbtctl checkpoint s v
    exits 2 'one argument too many' cbtctl checkpoint s v a b
    exits 2 "unknown option '--frob'" cbtctl list s --frob
    exits 2 'takes normal.no-data.light' cbtctl checkpoint s v a --type heavy
    exits 2 'needs ID' cbtctl changed s v --from
    exits 2 'given twice' cbtctl changed s v --to a --to b
    exits 2 'power of two' cbtctl add s v i --block-size 3K
    exits 2 'give an IMAGE' cbtctl add s v
    exits 2 'starts with ./' cbtctl move s v tenant
    exits 2 'either --into or --via' cbtctl replicate s v --job j
    exits 2 'at least 1' cbtctl replicate s v --job j --into t --keep 0
    exits 2 'with its zone' cbtctl restore s v --time 2026-01-31T10:00:00
    exits 2 'with its zone' cbtctl restore s v --time 2026-02-30T10:00:00Z
    exits 1 'cbtctl init' cbtctl list s
    [[ ! -e s ]]
}

test_every_command_has_help_and_is_in_the_manual() {
    local command commands page=$tools/cbtctl/cbtctl.1
    mapfile -t commands < <(cbtctl --help | awk '/^  [a-z]/ {print $1}')
    ((${#commands[@]} > 40))
    groff -man -ww -Tascii -P-cbou "$page" >manual 2>warnings
    groff -man -ww -z "$sources/tools/nbdkit/nbdkit-cbt-plugin.1" 2>>warnings
    same '' "$(cat warnings)"
    for command in "${commands[@]}"; do
        cbtctl "$command" --help >text
        grep -q "^Usage: cbtctl $command" text
        cbtctl help "$command" | cmp - text
        grep -qE "^ {7}$command( |$)" manual
    done
}

test_sizes_take_units_and_refuse_what_is_unclear() {
    local size
    new_volume s v 4096
    for size in 64K=65536 1GiB=1073741824 1.5m=1572864 '2 MiB=2097152' 1001=1001; do
        cbtctl resize s v "${size%=*}"
        same "${size#*=}" "$(stat -c %s s-v.img)"
    done
    for size in '' 1KB 1,5M 0x10 1e3 1.1 9999999P 18446744073709551616; do
        exits 2 "'$size'" cbtctl resize s v "$size"
    done
    same 1001 "$(stat -c %s s-v.img)"
}

test_changed_prints_the_documented_json() {
    new_volume s v 1M
    cbtctl checkpoint s v a
    cbtctl mark s v 100 5000
    same '{"block_size": 4096, "size": 1048576, "exact": true, "extents": [{"offset": 0, "length": 8192}]}' \
        "$(cbtctl changed s v --from a --json)"
    exits 1 "cbtctl list" cbtctl changed s v --from nope --json
    same '' "$(cat out)"
    exits 1 'No space' sh -c 'cbtctl changed s v --json >/dev/full'
}

# Prints each command's output and status, without what differs between any two stores.
transcript() {
    local line words
    while read -r line; do
        read -ra words <<<"$line"
        cbtctl "${words[@]}" 2>&1 || echo "status $?"
    done <<END | sed -E "s/[0-9a-f-]{36}|20[0-9-]{8}T[0-9:]{8}Z|\"commit_id\": [0-9]+//g; s|$PWD||"
add s v v.img --empty --block-size 64K
add s v v.img
checkpoint s v a
checkpoint s v a --type light
mark s v 128K 1
checkpoint s v b --type no-data
resize s v 2M
changed s v --from a
changed s v --from b --to a
map s v --from a
hold s v a keep --data
drop-data s v a
holds s v --json
bookmark s v a mark
release s v a keep
delete s v a
checkpoint s v a
move s v /x/y
checkpoint s /x r
delete s v r
realms s
list s --json
list s v
list s nope
history s v
verify s
END
}

test_an_idle_store_and_a_served_one_give_the_same_results() {
    local mode
    for mode in idle served; do
        mkdir "$mode"
        cd "$mode"
        truncate -s 1M v.img
        new_store s
        [[ $mode == idle ]] || start_server s
        transcript >../$mode.txt
        query .served status s >>../served-flags
        cd ..
    done
    diff idle.txt served.txt
    same 7 "$(grep -c '^status 1$' idle.txt)"
    same 'false true' "$(paste -sd ' ' served-flags)"
}

test_commands_on_an_idle_store_can_run_at_once() {
    local i pids=()
    new_volume s v 1M
    for i in {1..8}; do
        cbtctl checkpoint s v "c$i" &
        pids+=($!)
        cbtctl verify s &
        pids+=($!)
    done
    for i in "${pids[@]}"; do
        wait "$i"
    done
    same 8 "$(query '.checkpoints | length' list s v)"
}

test_a_command_keeps_listening_while_others_run_in_it() {
    local first second
    new_volume s v 8M
    cbtctl checkpoint s v a
    stall_a_send first
    first=$sender
    local rest=$stalled
    stall_a_send second
    second=$sender
    cat <&"$rest" >/dev/null
    timeout 10 cbtctl checkpoint s v b
    timeout 10 cbtctl checkpoint s v c
    kill -TERM "$first"
    wait "$first"
    exits 1 '' wait "$second"
    same '["none",false]' "$(query '[.recovery, .served]' status s)"
}

test_characters_that_steer_a_terminal_are_never_printed() {
    local name=$'\xc2\x9b2J\xe2\x80\xae\x7f\xc3\xa9'
    new_volume s v 64K
    cbtctl checkpoint s v "$name"
    same "$name" "$(query '.checkpoints[0].id' list s v)"
    cbtctl list s v --json >report
    grep -qF $'"\\u009B2J\\u202E\\u007F\xc3\xa9"' report
    exits 2 'x9b2J.xe2.x80.xae.x7f' cbtctl "$name"
    exits 1 'x9b2J.xe2.x80.xae.x7f' cbtctl list "$name"
}

test_names_stay_text_in_json_and_on_terminals() {
    local tricky=$'a"b\\c\n\e[31m $(x) é' binary=$'caf\xe9'
    new_volume s v 64K
    cbtctl checkpoint s v "$tricky"
    cbtctl checkpoint s v "$binary"
    cbtctl checkpoint s v -- --json
    same "$tricky" "$(query '.checkpoints[0].id' list s v)"
    same 'caf\xe9 636166e9' "$(query '.checkpoints[1] | "\(.id) \(.id_hex)"' list s v)"
    same --json "$(query '.checkpoints[2].id' list s v)"
    cbtctl list s v >table
    same 4 "$(wc -l <table)"
    grep -qF 'c\x0a\x1b[31m' table
    exits 1 'x1b' cbtctl list s "$tricky"
    exits 1 255 cbtctl checkpoint s v "$(printf '%0256d' 0)"
}

test_images_that_cannot_be_tracked_are_refused() {
    new_volume s v 1M
    qemu-img create -q -f qcow2 a.qcow2 1M
    qemu-img create -q -f vmdk a.vmdk 1M
    qemu-img create -q -f vmdk -o subformat=monolithicFlat b.vmdk 1M
    exits 1 'qcow2 file.*qemu-img convert' cbtctl add s w a.qcow2
    exits 1 'VMDK file.*qemu-img convert' cbtctl add s w a.vmdk
    exits 1 'VMDK file' cbtctl add s w b.vmdk
    exits 1 'No such file' cbtctl add s w nope.img
    exits 1 'not a regular file' cbtctl add s w .
    exits 1 "store's own" cbtctl add s w s/state
    ln s-v.img twin.img
    exits 1 "in use as the image of volume 'v'" cbtctl add s w twin.img
    cp s-v.img full.img
    exits 1 'not empty' cbtctl add s w full.img --empty
    qemu-nbd -f raw -k "$PWD/q.sock" --fork --pid-file q.daemon full.img
    exits 1 'in use by another program' cbtctl add s w full.img
    same v "$(query '[.volumes[].name] | join(" ")' list s)"
    cbtctl add s w a.qcow2 --raw
}

test_a_relative_image_works_from_elsewhere_and_can_move() {
    mkdir here there
    new_store s
    start_server s
    head -c 1M /dev/urandom >here/v.img
    (cd here && cbtctl add ../s v v.img)
    stop_server
    (cd there && cbtctl checkpoint ../s v a)
    mv here/v.img there/
    exits 1 'missing.*cbtctl relocate' cbtctl checkpoint s v b
    same a "$(ids s v)"
    cbtctl relocate s v there/v.img
    cp there/v.img copy.img
    touch -d '1 hour ago' copy.img
    exits 1 '--trust.*--reset' cbtctl relocate s v copy.img
    same "$PWD/there/v.img" "$(query '.volumes[0].image' list s)"
    cbtctl relocate s v copy.img --trust
    same '' "$(changes s v --from a)"
}

test_a_changed_stamp_needs_trust_or_reset() {
    new_volume s v 1M
    cbtctl checkpoint s v a
    touch -d '1 hour ago' s-v.img
    exits 1 'cbtctl trust.*cbtctl reset' cbtctl changed s v --from a
    cbtctl trust s v
    same '' "$(changes s v --from a)"
    flip_byte s-v.img 5000
    cbtctl reset s v
    same '[false,1048576]' "$(query '[.exact, .bytes]' changed s v --from a --summary)"
    cbtctl checkpoint s v b
    cbtctl reset s v
    same 0+1048576 "$(changes s v --from b)"
}

test_status_shows_the_next_backup_and_what_pins_space() {
    new_volume s v 1M
    same '[1048576,null]' "$(query '.volumes[0] | [.next_backup_bytes, .since]' status s)"
    start_server s
    cbtctl checkpoint s v a
    cbtctl hold s v a tape --data
    io v 'write 0 64k'
    cbtctl checkpoint s v b
    io v 'write 512k 8k'
    same '[8192,"b"]' "$(query '.volumes[0] | [.next_backup_bytes, .since]' status s)"
    same '[["a",73728,65536,"tape"],["b",8192,0,null]]' \
        "$(query '[.pins[] | [.checkpoint, .pinned_bytes, .exclusive_bytes, .holds[0].name]]' status s)"
    cbtctl status s >table
    grep -qE '^v +a +72 KiB +64 KiB +tape$' table
}

test_map_draws_where_the_disk_changed() {
    new_volume s v 16M
    cbtctl checkpoint s v a --type no-data
    cbtctl mark s v 1M 40K
    cbtctl mark s v 16380K 4K
    cbtctl map s v --from a >drawing
    grep -qE '^ +1 MiB  ##\+\.{61}$' drawing
    grep -qE '^ +15 MiB  \.{63}:$' drawing
    same '[16384,45056]' "$(query '[.cell_size, (.cells | add)]' map s v --from a)"
}

test_progress_is_drawn_on_a_terminal_alone() {
    new_volume s v 4M
    cbtctl checkpoint s v a
    script -qec 'cbtctl send s v --to a >stream' /dev/null >screen
    grep -qE 'send \[[# ]+\] +[0-9]+%' screen
    exits 0 '' cbtctl send s v --to a
    same '' "$(cat err)"
    exits 1 '' script -qec 'cbtctl send s v --to a' /dev/null
    grep -q 'not for a terminal' out
}

# gc reports progress while it holds the lock that a client of an object volume needs to connect.
test_a_stopped_terminal_does_not_stop_a_command() {
    new_store s
    cbtctl add s v --size 1M --storage dedup
    start_server s
    mkfifo keys
    script -qec 'read -r _ && cbtctl gc s >report && touch finished' /dev/null <keys >screen &
    exec {keys}>keys
    printf '\023\n' >&"$keys"
    await test -e finished
}

test_verify_survives_stores_that_would_crash_lmdb() {
    local size state page status
    new_volume s v 1M
    cbtctl checkpoint s v a
    same true "$(query .ok verify s)"
    cp -a s closed
    start_server s
    kill_now "$server"
    cp -a s killed
    size=$(stat -c %s s/meta.mdb)
    for state in closed killed; do
        rm -rf s && cp -a "$state" s
        truncate -s 8192 s/meta.mdb
        exits 1 'cbtctl rebuild' cbtctl verify s --json
        same '[false,1]' "$(jq -c '[.ok, (.problems | length)]' out)"
        # Pages that are not in use may be spoiled without harm.
        for ((page = 2; page < size / 4096 && page < 12; page++)); do
            rm -rf s && cp -a "$state" s
            head -c 4080 /dev/zero | tr '\0' '\377' |
                dd of=s/meta.mdb bs=16 seek=$((page * 256 + 1)) conv=notrunc status=none
            status=0
            cbtctl verify s || status=$?
            ((status <= 1)) || fail "status $status with page $page of a $state store spoiled"
        done
    done
}

test_rebuild_brings_a_damaged_store_back() {
    new_volume s v 1M
    cp s-v.img before.img
    cbtctl checkpoint s v a
    exits 1 'is sound' cbtctl rebuild s
    same a "$(ids s v)"
    flip_byte s/meta.mdb 9000
    exits 1 'cbtctl rebuild' cbtctl list s
    cbtctl rebuild s
    cbtctl add s v s-v.img
    same 0+1048576 "$(changes s v)"
    cmp s-v.img before.img
}

test_rebuild_takes_a_missing_or_short_file_for_damage() {
    local file
    new_volume s v 64K
    for file in state meta.mdb; do
        cp -a s missing && rm "missing/$file"
        cp -a s short && truncate -s 100 "short/$file"
        cbtctl rebuild missing
        cbtctl rebuild short
        same '[] []' "$(query .volumes list missing) $(query .volumes list short)"
        rm -r missing short
    done
}

test_rebuild_does_not_take_a_lack_of_descriptors_for_damage() {
    local limit
    new_volume s v 64K
    cbtctl checkpoint s v a
    for limit in {6..24}; do
        exits 1 '' bash -c "ulimit -n $limit && exec cbtctl rebuild s"
        cat err >>errors
    done
    grep -q 'could not be checked.*--force' errors
    same a "$(ids s v)"
}

test_a_runtime_directory_must_be_one() {
    touch file
    exits 1 'not a directory' cbtctl init s --runtime-dir file
    [[ ! -e s ]]
}

test_remove_asks_before_it_loses_checkpoints() {
    new_volume s v 64K
    cbtctl checkpoint s v a
    exits 1 '--force' cbtctl remove s v
    exits 1 '' cbtctl init s
    cbtctl remove s v --force
    cbtctl remove s v
    cbtctl add s v s-v.img
    cbtctl checkpoint s v a
    cbtctl delete s v a
    exits 1 prune-history cbtctl checkpoint s v a
    cbtctl prune-history s v
    cbtctl checkpoint s v a
}

run_tests
