#include "cow/upkeep.h"

#include "base/error.h"
#include "cow/rewrite.h"
#include "cow/slot_map.h"

#include <stdlib.h>

#define COLLECT_COPIES 16384U
#define COLLECT_SCANS 1024U

/* Limits on the copies in memory, in segments. Writers step in at twice as many. */
#define STORE_SEGMENTS 3U
#define PATIENCE_SEGMENTS 4U

static bool spill_is_due(struct cow *cow, bool urgently)
{
    size_t capacity = segment_capacity();
    size_t slack = urgently ? 2 : 1;
    size_t limit = cow->env->resident >= slack * STORE_SEGMENTS * capacity
                       ? capacity / 100 + 1
                       : slack * (capacity - capacity / 8);
    pthread_mutex_lock(&cow->lock);
    size_t count = cow->index.count;
    pthread_mutex_unlock(&cow->lock);
    return count >= limit + (urgently ? cow->patience : 0);
}

/* A scan's findings. It takes the lock a few buckets at a time, so that writers get in between. */
struct sweep {
    struct cow *cow;
    struct array found;
    int rc;
    uint64_t folded;
    bool unfolded_garbage;
};

static bool scan(struct sweep *sweep, size_t *cursor, void (*visit)(void *, struct copy_node *))
{
    pthread_mutex_lock(&sweep->cow->lock);
    bool more = copy_index_scan(&sweep->cow->index, cursor, visit, sweep);
    pthread_mutex_unlock(&sweep->cow->lock);
    return more;
}

static void note_folded(void *user, struct copy_node *node)
{
    struct sweep *sweep = user;
    if (!sweep->rc && node->copy.sequence < sweep->folded)
        sweep->rc = pointer_append(&sweep->found, node);
}

static int spill(struct cow *cow)
{
    TRY(journal_fold(cow->env->journal));
    struct sweep sweep = {.cow = cow, .folded = journal_folded(cow->env->journal)};
    for (size_t cursor = 0; scan(&sweep, &cursor, note_folded) &&
                            sweep.found.count < SHELF_CROWD * segment_capacity();)
        continue;
    int rc = sweep.rc ? sweep.rc : rewrite_nodes(cow, &sweep.found);
    array_free(&sweep.found);
    if (!rc)
        cow->patience = 0;
    return rc;
}

/* Merging comes first, so that no load can make look-ups slow. Sets *done if there was nothing. */
static int tidy(struct cow *cow, bool urgently, bool *done)
{
    size_t crowd = shelf_find_crowd(cow->shelf);
    *done = false;
    if (crowd < shelf_count(cow->shelf))
        return rewrite_segments(cow, crowd, SHELF_CROWD);
    *done = !spill_is_due(cow, urgently);
    return *done ? 0 : spill(cow);
}

int cow_catch_up(struct cow *cow)
{
    int rc = 0;
    if (!spill_is_due(cow, true))
        return 0;
    pthread_mutex_lock(&cow->collecting);
    for (bool done = false; !rc && !done && spill_is_due(cow, true);)
        rc = tidy(cow, true, &done);
    /* A failure that passes costs no checkpoint its data. */
    if (rc && cow->patience < PATIENCE_SEGMENTS * segment_capacity()) {
        cow->patience += segment_capacity() / 2;
        rc = 0;
    }
    pthread_mutex_unlock(&cow->collecting);
    return rc;
}

static void note_garbage(void *user, struct copy_node *node)
{
    struct sweep *sweep = user;
    if (sweep->rc || cow_need(sweep->cow, &node->copy) != NEED_NONE)
        return;
    /* Its slot cannot be used again while recovery could still find it in the journal. */
    sweep->unfolded_garbage |= node->copy.sequence >= sweep->folded;
    sweep->rc = pointer_append(&sweep->found, node);
}

static int collect_in_memory(struct cow *cow)
{
    struct sweep sweep = {.cow = cow, .folded = journal_folded(cow->env->journal)};
    size_t cursor = cow->pass_cursor;
    bool unfinished = true;
    for (unsigned i = 0; unfinished && i < COLLECT_SCANS && sweep.found.count < COLLECT_COPIES; i++)
        unfinished = scan(&sweep, &cursor, note_garbage);
    int rc = sweep.rc;
    if (!rc)
        rc = sweep.unfolded_garbage ? journal_fold(cow->env->journal)
                                    : rewrite_nodes(cow, &sweep.found);
    /* On a full file system, this is what makes room for the fold at the next try. */
    for (size_t i = 0; rc && sweep.unfolded_garbage && i < sweep.found.count; i++) {
        const struct copy_node *node = pointer_at(&sweep.found, i);
        pool_blank(cow->env->pool, cow->chunk_shift, node->copy.location);
    }
    array_free(&sweep.found);
    if (rc || sweep.unfolded_garbage) /* the same buckets again */
        return rc;
    cow->pass_cursor = cursor;
    cow->pass_left_memory = !unfinished;
    return 0;
}

/*
 * When no barrier is left for any of them, the segments go without being read: so do damaged ones.
 * `before` still sees their slots after the commit.
 */
static int clear_shelf(struct cow *cow, struct txn *before)
{
    struct key segments = key_of(cow->volume, RECORD_SEGMENT);
    struct key slots = key_of(cow->volume, RECORD_SLOTS);
    struct txn txn;
    txn_begin(cow->env->meta, &txn);
    txn_delete_prefix(&txn, &segments);
    txn_delete_prefix(&txn, &slots);
    TRY(txn_finish(&txn));
    for (size_t i = 0; i < shelf_count(cow->shelf); i++)
        shelf_at(cow->shelf, i)->retired = true;
    cow_set_shelf(cow, NULL);
    uint64_t freed = slot_map_apply(before, cow->volume, cow->chunk_shift, cow->env->pool, false);
    pthread_mutex_lock(&cow->lock);
    cow->pool_bytes -= freed;
    pthread_mutex_unlock(&cow->lock);
    pool_note_collected(cow->env->pool);
    return 0;
}

static int clear_shelf_if_unneeded(struct cow *cow)
{
    if (!cow->shelf || barriers_count_between(cow->barriers, 0, cow->shelf->newest_death))
        return 0;
    struct key key = segment_record_key(cow->volume, shelf_at(cow->shelf, 0));
    struct record record;
    struct txn txn;
    txn_begin_read(cow->env->meta, &txn);
    /* A volume that was just removed has no records, so only its segments know their slots. */
    if (txn_get(&txn, &key, &record))
        txn_check(&txn, clear_shelf(cow, &txn));
    return txn_end(&txn);
}

/* They take turns, so that steady changes to the barriers starve none. */
static int collect_on_shelf(struct cow *cow)
{
    for (size_t i = 0, count = shelf_count(cow->shelf); i < count; i++) {
        size_t index = cow->next_segment++ % count;
        if (rewrite_is_due(cow, shelf_at(cow->shelf, index)))
            return rewrite_segments(cow, index, 1);
    }
    cow->collected_epoch = cow->pass_epoch;
    cow->pass_epoch = 0;
    return 0;
}

static int collect(struct cow *cow)
{
    TRY(clear_shelf_if_unneeded(cow));
    if (!cow->pass_left_memory)
        TRY(collect_in_memory(cow));
    return cow->pass_left_memory ? collect_on_shelf(cow) : 0;
}

int cow_collect(struct cow *cow, bool *more)
{
    int rc = 0;
    bool tidied = true;
    pthread_mutex_lock(&cow->collecting);
    uint64_t epoch = barriers_epoch(cow->barriers);
    if (!cow->pass_epoch && epoch != cow->collected_epoch) {
        cow->pass_epoch = epoch;
        cow->pass_cursor = 0;
        cow->pass_left_memory = false;
    }
    if (cow->pass_epoch)
        rc = collect(cow);
    *more = !rc && epoch != cow->collected_epoch;
    /* What fails for lack of space must not hold up what frees some. */
    if (!rc && (rc = tidy(cow, false, &tidied)) && *more)
        rc = 0;
    *more |= !rc && !tidied;
    pthread_mutex_unlock(&cow->collecting);
    return rc;
}

struct loading {
    struct cow *cow;
    struct array segments;
};

static void load_segment(struct txn *txn, struct record *record, void *user)
{
    struct loading *job = user;
    struct cow *cow = job->cow;
    if (!txn_check(txn, array_reserve(&job->segments, sizeof(void *), 1)))
        return;
    struct segment *segment = segment_load(txn, record, &cow->env->segments, cow->chunk_shift);
    if (segment)
        pointer_append(&job->segments, segment);
}

void cow_load_shelf(struct cow *cow, struct txn *txn)
{
    struct loading job = {.cow = cow};
    struct key prefix = key_of(cow->volume, RECORD_SEGMENT);
    uint64_t bytes = 0;
    txn_scan(txn, &prefix, load_segment, &job);
    if (txn_ok(txn))
        txn_check(txn, shelf_make(NULL, &(struct array){0}, &job.segments, &cow->shelf));
    for (size_t i = 0; i < job.segments.count; i++) {
        bytes += ((struct segment *)pointer_at(&job.segments, i))->bytes;
        segment_release(pointer_at(&job.segments, i));
    }
    array_free(&job.segments);
    cow->pool_bytes = slot_map_apply(txn, cow->volume, cow->chunk_shift, cow->env->pool, true);
    if (txn_ok(txn) && bytes != cow->pool_bytes)
        txn_check(txn, fail(CBT_E_CORRUPT, "the metadata's segments and their slots disagree"));
}

static int adopt(struct cow *cow, const struct copy *copy)
{
    TRY(copy_index_prepare(&cow->index));
    if (copy_bytes(copy))
        TRY(pool_claim(cow->env->pool, cow->chunk_shift, copy->location, 1));
    struct copy_node *node = malloc(sizeof *node);
    if (!node)
        return fail_memory();
    node->copy = *copy;
    cow_insert(cow, node);
    return 0;
}

/* Loads a segment's worth from *sequence on, and clears *more after the last. */
static int load_batch(struct cow *cow, uint64_t *sequence, bool *more)
{
    size_t prefix = key_of(cow->volume, RECORD_COPY).length;
    struct txn txn;
    txn_begin_read(cow->env->meta, &txn);
    for (size_t i = 0; *more && i < segment_capacity(); i++) {
        struct key key = copy_key(cow->volume, *sequence);
        struct record record;
        struct copy copy;
        *more = txn_seek(&txn, &key, prefix, &record) && copy_from_record(&txn, &record, &copy) &&
                txn_decoded(&txn, &record,
                            copy.chunk_shift == cow->chunk_shift &&
                                copy.sequence < journal_folded(cow->env->journal),
                            "chunk") &&
                txn_check(&txn, adopt(cow, &copy));
        if (*more)
            *sequence = copy.sequence + 1;
    }
    return txn_end(&txn);
}

int cow_load_copies(struct cow *cow)
{
    uint64_t sequence = 0;
    bool spilling = true;
    for (bool more = true; more;) {
        TRY(load_batch(cow, &sequence, &more));
        /* If they cannot be spilled, they all stay in memory: the store must open. */
        spilling = spilling && !cow_catch_up(cow);
    }
    return 0;
}
