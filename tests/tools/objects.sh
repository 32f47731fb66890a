# shellcheck shell=bash
# Tests of object volumes that hold for either object store. The script that sources this sets
# `keep_in` (options of add), `look_in` (of browse and fetch) and `template_in`.
declare keep_in look_in template_in server

# object_volume <volume> <kind> <option>...: of 4 MiB, in the store "s".
object_volume() {
    [[ -d s ]] || new_store s
    cbtctl add s "$1" --size 4M --storage "$2" "${keep_in[@]}" "${@:3}"
}

# fill <export> <file>: with 4 MiB of random bytes, which it leaves in the file.
fill() {
    head -c 4M /dev/urandom >"$2"
    nbdcopy --flush "$2" "$(uri "$1")"
}

test_object_volumes_are_served_and_survive_a_kill() {
    local kind commands=('write -P 1 1000 3000' 'write -z 1M 100k' flush)
    for kind in dedup plain; do
        object_volume "$kind" "$kind"
        start_server s
        same 0+4194304:3 "$(map_of "$kind")"
        fill "$kind" old.img
        cbtctl checkpoint s "$kind" "$kind-a"
        backup "$kind" "$kind-a"
        cp old.img new.img
        io "$kind" "${commands[@]}"
        run_io new.img "${commands[@]}"
        kill_now "$server"
        start_server s
        equal "$kind" new.img
        equal "$kind@$kind-a" old.img
        cbtctl checkpoint s "$kind" "$kind-b"
        backup "$kind" "$kind-b" "$kind-a"
        backup_is "$kind-b" new.img
        same 0 "$(query .pool_used_bytes pool s)"
        stop_server
    done
}

test_equal_volumes_share_space_and_gc_gives_it_back() {
    local volume
    head -c 4M /dev/urandom >data.img
    new_store s
    start_server s
    for volume in a b c; do
        object_volume "$volume" dedup
        nbdcopy --flush data.img "$(uri "$volume")"
    done
    holds_that '.object_bytes | . >= 4194304 and . < 4194304 * 1.2' gc s
    exits 1 'deletes its contents' cbtctl remove s a
    cbtctl remove s a --force
    cbtctl gc s
    equal b data.img
    stop_server
    cbtctl remove s b --force
    cbtctl remove s c --force
    holds_that '.object_bytes < 4194304 * 0.05' gc s
}

test_a_checkpoint_is_found_and_opened_without_its_store() {
    local guid
    object_volume gold plain
    start_server s
    fill gold gold.img
    cbtctl checkpoint s gold v1
    io gold 'write 0 1M'
    guid=$(query '.checkpoints[0].guid' list s gold)
    same gold@v1 "$(query ".checkpoints[] | select(.guid == \"$guid\") | .name" browse "${look_in[@]}")"
    cbtctl fetch gold@v1 fetched.img "${look_in[@]}" --guid "$guid"
    cmp fetched.img gold.img
    exits 1 exists cbtctl fetch gold@v1 fetched.img "${look_in[@]}" --guid "$guid"
    exits 1 . cbtctl fetch gold@v2 never.img "${look_in[@]}"
    [[ ! -e never.img ]]

    new_store t
    cbtctl add t clone --storage dedup --template gold@v1 "${template_in[@]}" --guid "$guid"
    start_server t
    equal clone gold.img t
}

test_the_log_restores_any_write() {
    local sequence moment
    object_volume v dedup --tlog
    start_server s
    fill v old.img
    cbtctl checkpoint s v a
    io v 'write -P 1 0 64k'
    read -r sequence moment < <(query '.records[-1] | "\(.sequence) \(.time)"' log s v)
    nbdcopy "$(uri v)" middle.img
    io v 'write -P 2 32k 1M'
    cbtctl restore s v --time "$moment" --output by-time.img
    cmp by-time.img middle.img
    cbtctl restore s v --sequence "$sequence"
    equal v middle.img
    cbtctl checkpoint s v b
    cbtctl trim-log s v --to b
    exits 1 . cbtctl restore s v --sequence "$sequence" --output trimmed.img
    [[ ! -e trimmed.img ]]
}

test_zeroed_volumes_give_their_space_back() {
    local volume
    head -c 4M /dev/urandom >data.img
    new_store s
    start_server s
    for volume in a b c; do
        object_volume "$volume" dedup --storage-block-size 512
        nbdcopy --flush data.img "$(uri "$volume")"
    done
    for volume in a b c; do
        io "$volume" 'write -z 0 4M'
    done
    same 0 "$(query .object_bytes gc s)"
    (($(du -sk s/storage | cut -f 1) < 4096 / 50))
    cbtctl checkpoint s a zeroed
    cbtctl fetch a@zeroed zeroed.img "${look_in[@]}"
    cmp zeroed.img <(head -c 4M /dev/zero)
    same true "$(query .ok verify s)"
}

test_a_moment_inside_the_retention_restores_after_gc() {
    local moment
    object_volume v plain --tlog --tlog-retention 1
    cbtctl checkpoint s v a
    start_server s
    io v 'write -P 1 0 64k'
    nbdcopy "$(uri v)" then.img
    sleep 1.1
    moment=$(date -u +%FT%T.%NZ)
    io v 'write -P 2 0 4k'
    cbtctl gc s
    cbtctl restore s v --time "$moment" --output restored.img
    cmp restored.img then.img
    cbtctl checkpoint s v b
    sleep 1.1
    cbtctl gc s
    same '[]' "$(query .records log s v)"
}
