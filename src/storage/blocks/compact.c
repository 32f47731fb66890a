#include "storage/blocks/compact.h"

#include "storage/blocks/reclaim.h"
#include "storage/blocks/zeros.h"

/* A round frees the dead slots that pinned some zeros, and the next one those zeros. */
#define ZERO_ROUNDS 2

struct compaction {
    struct blocks *blocks;
    uint64_t end;
    uint64_t total; /* for progress */
    cbt_progress_fn progress;
    void *user;
    struct saved_error damage;
};

/* A damaged segment stays where it is, and does not keep the others. */
static int carry_on(struct compaction *compaction, int code)
{
    if (code != CBT_E_CORRUPT)
        return code;
    error_note(&compaction->damage, code);
    return 0;
}

static int reclaim_one(struct compaction *compaction, enum pick pick, uint64_t *next)
{
    TRY(blocks_search(compaction->blocks, pick, next, compaction->end));
    if (*next >= compaction->end)
        return 0;
    return carry_on(compaction, blocks_reclaim(compaction->blocks, (*next)++, NULL));
}

static int reclaim_all(struct compaction *compaction, enum pick pick)
{
    struct blocks *blocks = compaction->blocks;
    uint64_t end = compaction->end;
    for (uint64_t next = 0; next < end;) {
        TRY(progress_report(compaction->progress, compaction->user,
                            next + (pick == PICK_DEAD ? 0 : end), compaction->total));
        pthread_mutex_lock(&blocks->reclaim_lock);
        int rc = reclaim_one(compaction, pick, &next);
        pthread_mutex_unlock(&blocks->reclaim_lock);
        TRY(rc);
    }
    return blocks_commit(blocks);
}

static int doom_if_unknown(struct blocks *blocks, uint64_t segment)
{
    struct occupancy occupancy;
    TRY(occupancy_next(blocks->index, segment, &occupancy));
    if (occupancy.segment == segment)
        return 0;
    return array_append(&blocks->doomed, sizeof segment, &segment);
}

/* A crash between a commit and its deletions leaves segments that the index has forgotten. */
static int doom_strays(struct blocks *blocks, uint64_t end)
{
    struct array segments = {0};
    int rc = objects_list_numbers(blocks->objects, blocks->layout.prefix, &segments);
    const uint64_t *ids = segments.items;
    for (size_t i = 0; !rc && i < segments.count && ids[i] < end; i++) {
        rc = blocks_lock(blocks);
        if (!rc)
            rc = blocks_unlock(blocks, doom_if_unknown(blocks, ids[i]));
    }
    free(segments.items);
    return rc;
}

int blocks_sweep_strays(struct blocks *blocks)
{
    if (!blocks->strays)
        return 0;
    TRY(doom_strays(blocks, spool_end(blocks->spool).segment));
    TRY(blocks_lock(blocks));
    bool doomed = blocks->doomed.count;
    blocks_unlock(blocks, 0);
    if (doomed)
        TRY(blocks_commit(blocks));
    TRY(blocks->objects->ops->settle(blocks->objects));
    blocks->strays = false;
    return 0;
}

struct zero_search {
    struct compaction *compaction;
    struct zero_pins pins;
    uint64_t spent; /* in the segment being weighed */
};

static int count_spent(void *user, const struct item *item)
{
    struct zero_search *search = user;
    struct blocks *blocks = search->compaction->blocks;
    bool spent;
    TRY(blocks_lock(blocks));
    TRY(blocks_unlock(blocks, zero_is_spent(blocks, item, &search->pins.blocks, &spent)));
    search->spent += spent;
    return 0;
}

static int note_pin(void *user, const struct item *item)
{
    struct zero_search *search = user;
    struct blocks *blocks = search->compaction->blocks;
    TRY(blocks_lock(blocks));
    return blocks_unlock(blocks, zeros_note_pin(blocks, item, &search->pins.blocks));
}

static int scan_table(struct zero_search *search, uint64_t segment, spool_item_fn visit)
{
    return spool_scan(search->compaction->blocks->spool, (struct position){segment, 0},
                      (struct position){segment + 1, 0}, SCAN_LENIENT, visit, search);
}

static int check_cancelled(const struct compaction *compaction)
{
    return progress_report(compaction->progress, compaction->user, compaction->total,
                           compaction->total);
}

/* Whether it is worth rewriting once its spent zeros count as dead. */
static int weigh(struct zero_search *search, struct occupancy segment, bool *picked)
{
    const struct blocks *blocks = search->compaction->blocks;
    search->spent = 0;
    if (segment.stored_bytes < blocks->layout.object_size / 2)
        TRY(scan_table(search, segment.segment, count_spent));
    segment.live_bytes -= MIN(segment.live_bytes, search->spent * SLOT_SIZE);
    *picked = search->spent && segment_is_picked(blocks, &segment, PICK_ALL_WASTE);
    return 0;
}

static int find_candidates(struct zero_search *search, struct array *candidates)
{
    const struct compaction *compaction = search->compaction;
    for (struct occupancy segment = {0};;) {
        bool picked;
        TRY(check_cancelled(compaction));
        TRY(blocks_next_segment(compaction->blocks, &segment));
        if (!segment.segment || segment.segment >= compaction->end)
            return 0;
        TRY(weigh(search, segment, &picked));
        if (picked)
            TRY(array_append(candidates, sizeof segment.segment, &segment.segment));
    }
}

/* Of the segments after `after` and before `end`. */
static int gather_pins(struct zero_search *search, uint64_t after, uint64_t end, bool may_cancel)
{
    for (struct occupancy segment = {.segment = after};;) {
        if (may_cancel)
            TRY(check_cancelled(search->compaction));
        TRY(blocks_next_segment(search->compaction->blocks, &segment));
        if (!segment.segment || segment.segment >= end)
            return 0;
        TRY(scan_table(search, segment.segment, note_pin));
    }
}

static int find_pins(struct zero_search *search)
{
    struct blocks *blocks = search->compaction->blocks;
    uint64_t end = search->compaction->end;
    TRY(blocks_lock(blocks));
    search->pins.reverts = blocks->reverts;
    blocks_unlock(blocks, 0);
    TRY(gather_pins(search, 0, end, true));
    /* Slots that moved meanwhile are further on, and must now hold still. */
    pthread_mutex_lock(&blocks->reclaim_lock);
    int rc = gather_pins(search, end - 1, spool_end(blocks->spool).segment + 1, false);
    pthread_mutex_unlock(&blocks->reclaim_lock);
    st_sort_numbers(&search->pins.blocks);
    return rc;
}

static int reclaim_candidate(struct zero_search *search, uint64_t number, bool *worked)
{
    struct blocks *blocks = search->compaction->blocks;
    struct occupancy segment = {.segment = number - 1};
    bool picked = false;
    TRY(blocks_next_segment(blocks, &segment));
    if (segment.segment == number)
        TRY(weigh(search, segment, &picked));
    *worked |= picked;
    return picked ? carry_on(search->compaction, blocks_reclaim(blocks, number, &search->pins)) : 0;
}

static int drop_spent_zeros(struct compaction *compaction, bool *worked)
{
    struct blocks *blocks = compaction->blocks;
    struct zero_search search = {.compaction = compaction};
    struct array candidates = {0};
    *worked = false;
    int rc = find_candidates(&search, &candidates);
    if (!rc && candidates.count)
        rc = find_pins(&search);
    for (size_t i = 0; !rc && i < candidates.count; i++) {
        pthread_mutex_lock(&blocks->reclaim_lock);
        rc = reclaim_candidate(&search, ((uint64_t *)candidates.items)[i], worked);
        pthread_mutex_unlock(&blocks->reclaim_lock);
        if (!rc)
            rc = check_cancelled(compaction);
    }
    free(candidates.items);
    free(search.pins.blocks.items);
    return rc ? rc : blocks_commit(blocks);
}

int blocks_compact(struct blocks *blocks, cbt_progress_fn progress, void *user,
                   cbt_storage_usage *usage)
{
    struct compaction compaction = {.blocks = blocks, .progress = progress, .user = user};
    TRY(blocks_seal(blocks, &compaction.end));
    compaction.total = 2 * compaction.end;
    TRY(doom_strays(blocks, compaction.end));
    TRY(reclaim_all(&compaction, PICK_DEAD));
    TRY(reclaim_all(&compaction, PICK_ALL_WASTE));
    bool worked = true;
    for (unsigned round = 0; worked && round < ZERO_ROUNDS; round++) {
        TRY(blocks_seal(blocks, &compaction.end));
        TRY(drop_spent_zeros(&compaction, &worked));
    }
    TRY(blocks->objects->ops->settle(blocks->objects));
    TRY(blocks_lock(blocks));
    usage->stored_bytes += blocks->summary.stored_bytes;
    usage->live_bytes += blocks->summary.live_bytes;
    int rc = blocks_commit_locked(blocks);
    TRY(blocks_unlock_changed(blocks, rc ? rc : index_shrink(blocks->index)));
    return error_restore(&compaction.damage);
}

uint64_t blocks_stored_bytes(struct blocks *blocks)
{
    pthread_mutex_lock(&blocks->lock);
    uint64_t bytes = blocks->summary.stored_bytes;
    pthread_mutex_unlock(&blocks->lock);
    return bytes;
}
