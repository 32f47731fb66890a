#!/bin/bash
# Object volumes in Ceph RADOS, on the loopback cluster of tests/ceph.
# shellcheck source=tests/tools/lib.sh
. "$(dirname "$0")/lib.sh"

: "${CEPH_CONF:?run this through tests/run --all}" "${CBT_CEPH_POOL:?}"
keep_in=(--rados "$CBT_CEPH_POOL" --ceph-conf "$CEPH_CONF")
look_in=(--rados "$CBT_CEPH_POOL")
template_in=(--template-rados "$CBT_CEPH_POOL")
# shellcheck source=tests/tools/objects.sh
. "$(dirname "$0")/objects.sh"

test_a_missing_pool_is_named_and_adds_nothing() {
    new_store s
    exits 1 no-such-pool cbtctl add s v --size 1M --storage plain --rados no-such-pool
    same '[]' "$(query .volumes list s)"
}

# monitor <pause|resume>
monitor() {
    "$CBT_CEPH_CLUSTER" "$1" "$CBT_CEPH_DIR" mon
}

test_volumes_whose_cluster_is_silent_do_not_hold_up_the_others() {
    local name
    new_store s
    for name in a b c; do
        cbtctl add s "$name" --size 1M --storage plain "${keep_in[@]}"
    done
    cbtctl add s objects --size 1M --storage dedup
    new_volume s v 1M
    trap 'monitor resume; end_processes' EXIT
    monitor pause
    start_server s
    equal v s-v.img
    io objects 'write 0 4k'
    same '["objects","v"]' "$(nbdinfo --list --json "$(uri '')" | jq -c '[.exports[]."export-name"]')"
    cbtctl add s late --size 1M --storage dedup
    io late 'write 0 4k'
    # All of that came before the first of them timed out.
    same 0 "$(grep -c "$CBT_CEPH_POOL'" s.log)"
    monitor resume
    await io c 'write 0 4k'
    stop_server
}

test_status_waits_once_for_a_silent_cluster() {
    local name
    new_volume s v 1M
    for name in a b c; do
        cbtctl add s "$name" --size 1M --storage plain "${keep_in[@]}" --ceph-timeout 8
    done
    trap 'monitor resume; end_processes' EXIT
    monitor pause
    same '["unavailable unavailable unavailable ok",2]' "$(query '[([.volumes[].state] | join(" ")),
        ([.problems[] | select(.message | test("not tried"))] | length)]' status s)"
}

test_a_copy_of_the_store_leaves_the_pool_alone() {
    new_store s
    cbtctl add s v --size 1M --storage plain "${keep_in[@]}"
    cp -a s twin
    exits 1 'copy of.*delete it' cbtctl checkpoint twin v a
    exits 1 'copy of' cbtctl remove twin v --force
    exits 1 'copy of' cbtctl gc twin
    rm -r s
    cbtctl checkpoint twin v a
    cbtctl remove twin v --force
}

run_tests
