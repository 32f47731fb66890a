#include "gc/commit_ids.h"

#include "base/error.h"

#define BATCH 1024
#define LIMIT_MAX (UINT64_MAX / 2)

void commit_ids_format(struct txn *txn, uint64_t first)
{
    struct key key = key_of(STORE_OWNER, RECORD_COMMIT_LIMIT);
    txn_put_u64(txn, &key, first);
}

void commit_ids_open(struct commit_ids *ids, struct txn *txn)
{
    struct key key = key_of(STORE_OWNER, RECORD_COMMIT_LIMIT);
    uint64_t first = txn_get_u64(txn, &key, "commit id");
    if (txn_ok(txn) && (!first || first > LIMIT_MAX))
        txn_check(txn, fail(CBT_E_CORRUPT, "the metadata has no valid commit id"));
    atomic_init(&ids->current, first);
    ids->limit = first + BATCH;
    commit_ids_format(txn, ids->limit);
}

int commit_ids_reserve(struct commit_ids *ids, struct meta *meta, uint32_t cuts)
{
    if (commit_ids_current(ids) + cuts < ids->limit)
        return 0;
    struct txn txn;
    txn_begin(meta, &txn);
    commit_ids_format(&txn, ids->limit + BATCH);
    TRY(txn_finish(&txn));
    ids->limit += BATCH;
    return 0;
}

uint64_t commit_ids_current(struct commit_ids *ids)
{
    return atomic_load(&ids->current);
}

uint64_t commit_ids_cut(struct commit_ids *ids)
{
    return atomic_fetch_add(&ids->current, 1);
}
