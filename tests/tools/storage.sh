#!/bin/bash
# Object volumes, templates and the transaction log, in a store's own files.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

keep_in=()
look_in=(--store s)
template_in=(--template-store s)
# shellcheck source=tests/tools/objects.sh
. "$(dirname "$0")/objects.sh"

test_an_image_checkpoint_serves_as_a_template() {
    new_volume s gold 4M
    cp s-gold.img expected.img
    cbtctl checkpoint s gold v1
    cbtctl add s clone --storage plain --template gold@v1
    exits 1 . cbtctl add s bad --storage plain --template nope@v1
    new_store t
    exits 1 'no .*gold|No such' cbtctl add t far --storage plain --template gold@v1 --template-store s
    same gold@v1 "$(query '.volumes[0].template' list s)"
    start_server s
    io gold 'write 0 4M'
    io clone 'write -P 1 64k 4k'
    run_io expected.img 'write -P 1 64k 4k'
    equal clone expected.img
    same 0+4194304 "$(changes s clone)"
    same 65536+4096 "$(changes s clone --no-template)"
    exits 1 'cbtctl holds' cbtctl delete s gold v1
    stop_server
    same none "$(query .recovery status s)"
    cbtctl remove s clone --force
    cbtctl delete s gold v1
}

test_an_image_can_have_a_log_and_still_move() {
    new_volume s v 1M --tlog
    cbtctl checkpoint s v a
    start_server s
    io v 'write -P 1 0 4k'
    nbdcopy "$(uri v)" first.img
    io v 'write -P 2 0 8k'
    stop_server
    mv s-v.img moved.img
    cbtctl relocate s v moved.img
    same '[[1,4096],[2,8192]]' "$(query '[.records[] | [.sequence, .length]]' log s v)"
    cbtctl restore s v --sequence 1
    cmp moved.img first.img
}

test_a_replica_can_be_deduplicated() {
    new_volume s v 4M
    new_store t
    cbtctl add t v --size 4M --storage dedup
    cbtctl replicate s v --job j --into t --verify
    start_server t
    equal v s-v.img t
}

test_objects_can_be_fetched_after_a_rebuild() {
    object_volume v dedup
    start_server s
    fill v data.img
    cbtctl checkpoint s v a
    stop_server
    : >s/meta.mdb
    cbtctl rebuild s
    cbtctl fetch v@a saved.img --store s
    cmp saved.img data.img
    object_volume v dedup
    start_server s
    same 0+4194304:3 "$(map_of v)"
    fill v again.img
    cbtctl gc s
    equal v again.img
}

# write_under <faketime's offset> <qemu-io command>: through a server whose clock is off by that.
write_under() {
    DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1 faketime -f "$1" nbdkit -U - "$plugin" store=s \
        --run "qemu-io -f raw -c '$2' nbd+unix:///v?socket=\$unixsocket"
}

test_a_clock_that_was_wrong_gives_the_right_moment_or_a_way_on() {
    object_volume v dedup --tlog
    cbtctl checkpoint s v a
    write_under +365d 'write -P 1 0 4k'
    exits 1 'clock was ahead.*by sequence' \
        cbtctl restore s v --time "$(date -u +%FT%T.%NZ)" --output doubt.img
    cbtctl restore s v --sequence 1 --output first.img
    run_io first.img 'read -P 1 0 4k'
    start_server s
    io v 'write -P 2 4k 1M'
    cbtctl restore s v --time "$(date -u +%FT%T.%NZ)" --output now.img
    equal v now.img
    cbtctl restore s v --time "$(query '.records[-1].time' log s v)" --output listed.img
    cmp listed.img now.img
    exits 1 'began after' cbtctl restore s v --time 2001-01-01T00:00:00Z --output early.img
}

test_a_restore_shows_no_later_outside_write() {
    new_volume s v 1M --tlog
    cbtctl checkpoint s v a
    write_under +0 'write -P 1 0 4k'
    run_io s-v.img 'write -P 9 64k 4k'
    cbtctl reset s v
    cbtctl checkpoint s v b
    exits 1 'no checkpoint' cbtctl restore s v --sequence 1 --output first.img
    cbtctl restore s v --sequence "$(query .last_sequence log s v)" --output now.img
    cmp now.img s-v.img
}

test_a_log_is_not_replayed_into_another_disk() {
    head -c 1M /dev/urandom | tee other.img >expected.img
    new_volume s v 1M --tlog
    start_server s
    io v 'write -P 1 0 4k' flush
    kill_now "$server"
    mv s-v.img own.img
    mv other.img s-v.img
    exits 1 'another disk' cbtctl checkpoint s v a
    cmp s-v.img expected.img
    mv own.img s-v.img
    cbtctl checkpoint s v a
    run_io s-v.img 'read -P 1 0 4k'
}

test_verify_names_what_damaged_objects_hurt_and_the_same_bytes_mend_it() {
    local objects
    object_volume v dedup
    start_server s
    fill v data.img
    cbtctl checkpoint s v a
    objects=(s/storage/objects/*.b.*)
    flip_byte "${objects[0]}" 1000000
    exits 1 . cbtctl verify s
    grep -q "volume 'v'" out
    grep -q "checkpoint 'v@a'" out
    same failing "$(query '.volumes[0].state' status s)"
    nbdcopy --flush data.img "$(uri v)"
    cbtctl verify s
    same '[]' "$(query .problems status s)"
    stop_server
    rm s/storage/objects/*.b.*
    holds_that '.volumes[0].state != "ok"' status s
    exits 1 . cbtctl verify s --json
    same false "$(jq .ok out)"
}

test_status_says_when_the_log_can_restore_nothing() {
    object_volume v dedup --tlog
    cbtctl checkpoint s v a
    write_under +0 'write -P 1 0 4k'
    same '[]' "$(query .problems status s)"
    exits 0 'can restore nothing' cbtctl trim-log s v --before "$(date -u +%FT%T.%NZ)"
    holds_that '.volumes[0].state == "ok" and (.problems[0].message | contains("take one"))' status s
    cbtctl checkpoint s v b
    same '[]' "$(query .problems status s)"
    cbtctl restore s v --sequence 1 --output now.img
}

test_a_copied_or_moved_store_uses_its_own_objects() {
    object_volume gold dedup --tlog
    start_server s
    fill gold gold.img
    cbtctl checkpoint s gold v1
    object_volume clone plain --template gold@v1
    stop_server
    cp -a s t
    find s/storage -type f -exec cksum {} + | sort >before
    start_server t
    run_io "$(uri gold t)" 'write 0 4M'
    cbtctl gc t
    stop_server
    find s/storage -type f -exec cksum {} + | sort | cmp - before
    rm -r s
    mv t u
    start_server u
    equal clone gold.img u
    cbtctl verify u
}

run_tests
