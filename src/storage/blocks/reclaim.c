#include "storage/blocks/reclaim.h"

#include "storage/blocks/apply.h"

#define SEARCH_STEP 1024
#define MOVE_BYTES (1U << 20)

enum pick {
    PICK_DEAD,      /* nothing to move, so this works on a full disk too */
    PICK_HALF,      /* for writes, which should copy no more than they free */
    PICK_QUARTER,   /* for background work */
    PICK_ALL_WASTE, /* all but the last few percent, and what is suspect */
};

struct evacuation {
    struct blocks *blocks;
    struct item items[SPOOL_BATCH];
    size_t count;
    size_t bytes;
    uint8_t *buffer; /* MOVE_BYTES, and room for one more block */
};

static bool is_picked(const struct blocks *blocks, const struct occupancy *segment, enum pick pick)
{
    uint64_t payloads = segment->stored_bytes - segment_table_size(blocks->layout.object_size);
    uint64_t live = segment->live_bytes;
    if (pick == PICK_DEAD)
        return !live;
    return live * 2 < segment->stored_bytes || (pick == PICK_QUARTER && live * 4 < payloads * 3) ||
           (pick == PICK_ALL_WASTE && (live * 100 < payloads * 98 || segment->suspect));
}

static int mark_suspect(struct blocks *blocks, const struct spool_read *reads, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct occupancy occupancy;
        TRY(occupancy_next(blocks->index, reads[i].segment, &occupancy));
        if (occupancy.segment != reads[i].segment || occupancy.suspect)
            continue;
        occupancy.suspect = true;
        TRY(occupancy_put(blocks->index, &occupancy));
    }
    return 0;
}

/* A false alarm only costs a rewrite of the segment. */
int blocks_suspect(struct blocks *blocks, const struct spool_read *reads, size_t count, int code)
{
    struct saved_error cause = {0};
    if (blocks->reader || (code != CBT_E_CORRUPT && code != CBT_E_IO))
        return code;
    error_note(&cause, code);
    if (!blocks_lock(blocks))
        blocks_unlock_changed(blocks, mark_suspect(blocks, reads, count));
    return error_restore(&cause);
}

static int search_step(struct blocks *blocks, enum pick pick, uint64_t *next, uint64_t end,
                       bool *found)
{
    for (unsigned i = 0; i < SEARCH_STEP && *next < end; i++) {
        struct occupancy occupancy;
        TRY(occupancy_next(blocks->index, *next, &occupancy));
        *next = occupancy.segment ? occupancy.segment : end;
        *found = *next < end && is_picked(blocks, &occupancy, pick);
        if (*found)
            break;
        ++*next;
    }
    return 0;
}

/* Moves *next to the first segment worth reclaiming, or to `end` or beyond. */
static int search(struct blocks *blocks, enum pick pick, uint64_t *next, uint64_t end)
{
    for (bool found = false; !found && *next < end;) {
        TRY(blocks_lock(blocks));
        TRY(blocks_unlock(blocks, search_step(blocks, pick, next, end, &found)));
    }
    return 0;
}

/* Turns an item into what must be appended to keep its live parts, and forgets dead content. */
static int keep_live_parts(struct blocks *blocks, struct item *item, bool *live)
{
    struct version version = {0};
    struct content content = {0};
    struct entry entry;
    TRY(entry_decode(&entry, item));
    if (entry_is_version(&entry))
        TRY(version_find(blocks->index, entry.volume, entry.block, entry.commit_id, &version));
    bool version_live = version.segment == item->at.segment && version.entry.kind == entry.kind &&
                        version.entry.commit_id == entry.commit_id &&
                        memcmp(version.entry.check, entry.check, HASH_SIZE) == 0 &&
                        (entry.kind != ENTRY_PLAIN || version.offset == item->offset);
    if (entry.kind != ENTRY_PLAIN && item->length)
        TRY(content_get(blocks->index, entry.check, &content));
    bool content_here = content.segment == item->at.segment && content.offset == item->offset;
    if (content_here && !content.references)
        TRY(content_delete(blocks->index, entry.check));
    bool content_live = content_here && content.references;
    *live = version_live || content_live;
    if (entry.kind != ENTRY_PLAIN && !content_live)
        item->length = 0;
    entry.moved = version_live;
    if (!version_live)
        entry.kind = ENTRY_CONTENT;
    entry_encode(&entry, item);
    return 0;
}

static int drop_dead_items(struct evacuation *evacuation)
{
    size_t kept = 0;
    for (size_t i = 0; i < evacuation->count; i++) {
        bool live;
        TRY(keep_live_parts(evacuation->blocks, &evacuation->items[i], &live));
        if (live)
            evacuation->items[kept++] = evacuation->items[i];
    }
    evacuation->count = kept;
    return 0;
}

static int load_payloads(struct evacuation *evacuation)
{
    struct spool_read reads[SPOOL_BATCH];
    uint8_t *next = evacuation->buffer;
    size_t count = 0;
    for (struct item *item = evacuation->items; item < evacuation->items + evacuation->count;
         item++) {
        item->payload = next;
        if (item->length)
            reads[count++] =
                (struct spool_read){item->at.segment, item->offset, item->length, next};
        next += item->length;
    }
    int rc = spool_read(evacuation->blocks->spool, reads, count);
    /* Recovery would take a damaged copy for damage to the spool's tail. */
    for (size_t i = 0; !rc && i < evacuation->count; i++)
        if (!entry_item_is_intact(&evacuation->items[i]))
            rc = fail(CBT_E_CORRUPT, "a block in segment %" PRIx64 " of '%s' is damaged",
                      evacuation->items[i].at.segment, evacuation->blocks->layout.prefix);
    return blocks_suspect(evacuation->blocks, reads, count, rc);
}

/* Writes go on while the payloads are read, so what is live is settled again afterwards. */
static int move_items(struct evacuation *evacuation)
{
    struct blocks *blocks = evacuation->blocks;
    TRY(blocks_commit_if_due(blocks));
    TRY(blocks_lock(blocks));
    TRY(blocks_unlock_changed(blocks, drop_dead_items(evacuation)));
    TRY(load_payloads(evacuation));
    TRY(blocks_lock(blocks));
    int rc = drop_dead_items(evacuation);
    if (rc)
        return blocks_unlock_changed(blocks, rc);
    rc = blocks_append(blocks, evacuation->items, evacuation->count, NULL);
    evacuation->count = evacuation->bytes = 0;
    return blocks_unlock(blocks, rc);
}

static int gather(void *user, const struct item *item)
{
    struct evacuation *evacuation = user;
    if (item->length > BLOCK_SIZE_MAX)
        return 0;
    evacuation->items[evacuation->count++] = *item;
    evacuation->bytes += item->length;
    bool full = evacuation->count == SPOOL_BATCH || evacuation->bytes >= MOVE_BYTES;
    return full ? move_items(evacuation) : 0;
}

static int doom(struct blocks *blocks, uint64_t segment, uint64_t reverts)
{
    struct occupancy occupancy;
    /*
     * A revert has brought back versions that had been dropped, so the segment needs another turn.
     */
    if (blocks->reverts != reverts)
        return 0;
    TRY(occupancy_next(blocks->index, segment, &occupancy));
    if (occupancy.live_bytes)
        return fail(CBT_E_CORRUPT, "segment %" PRIx64 " of '%s' is damaged or lost", segment,
                    blocks->layout.prefix);
    TRY(array_append(&blocks->doomed, sizeof segment, &segment));
    blocks->summary.stored_bytes -= occupancy.stored_bytes;
    int rc = occupancy_delete(blocks->index, segment);
    blocks->stale = rc != 0;
    return rc;
}

static int reclaim(struct blocks *blocks, uint64_t segment)
{
    struct evacuation evacuation = {.blocks = blocks};
    struct position from = {segment, 0}, to = {segment + 1, 0};
    TRY(blocks_lock(blocks));
    uint64_t reverts = blocks->reverts;
    blocks_unlock(blocks, 0);
    evacuation.buffer = malloc(MOVE_BYTES + BLOCK_SIZE_MAX);
    if (!evacuation.buffer)
        return fail_memory();
    int rc = spool_scan(blocks->spool, from, to, SCAN_LENIENT, gather, &evacuation);
    if (!rc)
        rc = move_items(&evacuation);
    free(evacuation.buffer);
    TRY(rc);
    TRY(blocks_lock(blocks));
    return blocks_unlock(blocks, doom(blocks, segment, reverts));
}

static int reclaim_next(struct blocks *blocks, enum pick pick, bool *worked)
{
    uint64_t head = spool_end(blocks->spool).segment;
    uint64_t next = blocks->reclaim_cursor, end = head;
    TRY(search(blocks, pick, &next, end));
    if (next >= end) {
        next = 0;
        end = blocks->reclaim_cursor;
        TRY(search(blocks, pick, &next, end));
    }
    *worked = next < end;
    if (!*worked)
        return 0;
    blocks->reclaim_cursor = next + 1;
    return reclaim(blocks, next);
}

int blocks_tidy(struct blocks *blocks, bool writing, bool *worked)
{
    *worked = false;
    TRY(blocks_lock(blocks));
    /* The head cannot be reclaimed, and fresh segments are often about to die altogether. */
    uint64_t slack = blocks->layout.object_size * (writing ? UINT64_C(8) : 1);
    uint64_t dead = blocks->summary.stored_bytes - blocks->summary.live_bytes;
    bool due = dead > blocks->summary.stored_bytes / (writing ? 2 : 8) + slack;
    blocks_unlock(blocks, 0);
    if (!due)
        return 0;
    /* Writers wait too, or they could make garbage faster than one thread clears it. */
    pthread_mutex_lock(&blocks->reclaim_lock);
    int rc = reclaim_next(blocks, writing ? PICK_HALF : PICK_QUARTER, worked);
    pthread_mutex_unlock(&blocks->reclaim_lock);
    return rc;
}

struct compaction {
    struct blocks *blocks;
    uint64_t end;
    cbt_progress_fn progress;
    void *user;
    struct saved_error damage;
};

static int reclaim_one(struct compaction *compaction, enum pick pick, uint64_t *next)
{
    TRY(search(compaction->blocks, pick, next, compaction->end));
    int rc = *next < compaction->end ? reclaim(compaction->blocks, (*next)++) : 0;
    /* A damaged segment stays where it is, and does not keep the others. */
    if (rc != CBT_E_CORRUPT)
        return rc;
    error_note(&compaction->damage, rc);
    return 0;
}

static int reclaim_all(struct compaction *compaction, enum pick pick)
{
    struct blocks *blocks = compaction->blocks;
    uint64_t end = compaction->end;
    for (uint64_t next = 0; next < end;) {
        TRY(progress_report(compaction->progress, compaction->user,
                            next + (pick == PICK_DEAD ? 0 : end), 2 * end));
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

int blocks_compact(struct blocks *blocks, cbt_progress_fn progress, void *user,
                   cbt_storage_usage *usage)
{
    struct compaction compaction = {.blocks = blocks, .progress = progress, .user = user};
    TRY(blocks_lock(blocks));
    spool_seal(blocks->spool);
    compaction.end = spool_end(blocks->spool).segment;
    blocks_unlock(blocks, 0);
    TRY(doom_strays(blocks, compaction.end));
    TRY(reclaim_all(&compaction, PICK_DEAD));
    TRY(reclaim_all(&compaction, PICK_ALL_WASTE));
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
