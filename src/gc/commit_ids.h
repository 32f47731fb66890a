/*
 * The store's commit id counter. Ids are reserved durably in batches, so that a cut needs no sync
 * and no id is used again after a crash. One thread at a time reserves, and one cuts.
 */
#ifndef CBT_GC_COMMIT_IDS_H
#define CBT_GC_COMMIT_IDS_H

#include "meta/meta.h"

#include <stdatomic.h>

struct commit_ids {
    _Atomic uint64_t current; /* above every checkpoint's */
    uint64_t limit;           /* above every id that was handed out */
};

/* For a new store. */
void commit_ids_format(struct txn *txn, uint64_t first);

/* Starts above all earlier runs, and reserves a batch in `txn`. */
void commit_ids_open(struct commit_ids *ids, struct txn *txn);

/* Makes sure that this many cuts, one more than were sure before, each have an id to move to. */
int commit_ids_reserve(struct commit_ids *ids, struct meta *meta, uint32_t cuts);

uint64_t commit_ids_current(struct commit_ids *ids);

/* Returns the checkpoint's id; later writes carry one more. */
uint64_t commit_ids_cut(struct commit_ids *ids);

#endif
