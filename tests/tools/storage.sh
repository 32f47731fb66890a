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

run_tests
