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

run_tests
