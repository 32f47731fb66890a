#include "storage/blocks/reclaim.h"

#include "storage/blocks/apply.h"
#include "storage/blocks/zeros.h"

#define SEARCH_STEP 1024
#define MOVE_BYTES (1U << 20)

struct evacuation {
    struct blocks *blocks;
    struct item items[SPOOL_BATCH];
    size_t count;
    size_t bytes;
    const struct zero_pins *pins;
    struct array zeros; /* the items of those that are spent, and stay behind */
    uint8_t *buffer;    /* MOVE_BYTES, and room for one more block */
};

bool segment_is_picked(const struct blocks *blocks, const struct occupancy *segment, enum pick pick)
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
        *found = *next < end && segment_is_picked(blocks, &occupancy, pick);
        if (*found)
            break;
        ++*next;
    }
    return 0;
}

int blocks_search(struct blocks *blocks, enum pick pick, uint64_t *next, uint64_t end)
{
    for (bool found = false; !found && *next < end;) {
        TRY(blocks_lock(blocks));
        TRY(blocks_unlock(blocks, search_step(blocks, pick, next, end, &found)));
    }
    return 0;
}

int blocks_judge_item(struct blocks *blocks, const struct item *item, struct item_use *use)
{
    const struct entry *entry = &use->entry;
    struct version version = {0};
    struct content content = {0};
    TRY(entry_decode(&use->entry, item));
    if (entry_is_version(entry))
        TRY(version_find(blocks->index, entry->volume, entry->block, entry->commit_id, &version));
    use->version = version.segment == item->at.segment && version.entry.kind == entry->kind &&
                   version.entry.commit_id == entry->commit_id &&
                   memcmp(version.entry.check, entry->check, HASH_SIZE) == 0 &&
                   (entry->kind != ENTRY_PLAIN || version.offset == item->offset);
    if (entry->kind != ENTRY_PLAIN && item->length)
        TRY(content_get(blocks->index, entry->check, &content));
    bool here = content.segment == item->at.segment && content.offset == item->offset;
    use->content = here && content.references;
    use->dead_content = here && !content.references;
    return 0;
}

/* Turns an item into what must be appended to keep its live parts, and forgets dead content. */
static int keep_live_parts(struct evacuation *evacuation, struct item *item, bool *live)
{
    struct blocks *blocks = evacuation->blocks;
    struct item_use use;
    bool spent = false;
    *live = false;
    if (evacuation->pins)
        TRY(zero_is_spent(blocks, item, &evacuation->pins->blocks, &spent));
    if (spent)
        return array_append(&evacuation->zeros, sizeof *item, item);
    TRY(blocks_judge_item(blocks, item, &use));
    if (use.dead_content)
        TRY(content_delete(blocks->index, use.entry.check));
    *live = use.version || use.content;
    if (use.entry.kind != ENTRY_PLAIN && !use.content)
        item->length = 0;
    use.entry.moved = use.version;
    if (!use.version)
        use.entry.kind = ENTRY_CONTENT;
    entry_encode(&use.entry, item);
    return 0;
}

static int drop_dead_items(struct evacuation *evacuation)
{
    size_t kept = 0;
    for (size_t i = 0; i < evacuation->count; i++) {
        bool live;
        TRY(keep_live_parts(evacuation, &evacuation->items[i], &live));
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

/* A write may have put a version on top of one meanwhile, and then *stay is set. */
static int drop_zeros(struct evacuation *evacuation, bool *stay)
{
    struct blocks *blocks = evacuation->blocks;
    const struct item *zeros = evacuation->zeros.items;
    struct item_use use;
    bool spent;
    for (size_t i = 0; !*stay && i < evacuation->zeros.count; i++) {
        TRY(zero_is_spent(blocks, &zeros[i], &evacuation->pins->blocks, &spent));
        TRY(blocks_judge_item(blocks, &zeros[i], &use));
        *stay = use.version && !spent;
    }
    for (size_t i = 0; !*stay && i < evacuation->zeros.count; i++) {
        blocks->strays = true;
        TRY(blocks_judge_item(blocks, &zeros[i], &use));
        if (use.version)
            TRY(zero_drop(blocks, &zeros[i]));
    }
    return 0;
}

static int doom(struct blocks *blocks, uint64_t segment)
{
    struct occupancy occupancy;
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

static int finish(struct evacuation *evacuation, uint64_t segment, uint64_t reverts)
{
    struct blocks *blocks = evacuation->blocks;
    TRY(blocks_lock(blocks));
    /* A revert brings back versions that had been dropped, so the segment needs another turn. */
    bool stay = blocks->reverts != reverts;
    int rc = drop_zeros(evacuation, &stay);
    if (!rc && !stay)
        rc = doom(blocks, segment);
    /* Zeros must not leave the index unless their segment leaves the pool. */
    return evacuation->zeros.count ? blocks_unlock_changed(blocks, rc) : blocks_unlock(blocks, rc);
}

int blocks_reclaim(struct blocks *blocks, uint64_t segment, const struct zero_pins *pins)
{
    struct evacuation evacuation = {.blocks = blocks, .pins = pins};
    struct position from = {segment, 0}, to = {segment + 1, 0};
    TRY(blocks_lock(blocks));
    uint64_t reverts = pins ? pins->reverts : blocks->reverts;
    blocks_unlock(blocks, 0);
    evacuation.buffer = malloc(MOVE_BYTES + BLOCK_SIZE_MAX);
    if (!evacuation.buffer)
        return fail_memory();
    int rc = spool_scan(blocks->spool, from, to, SCAN_LENIENT, gather, &evacuation);
    if (!rc)
        rc = move_items(&evacuation);
    if (!rc)
        rc = finish(&evacuation, segment, reverts);
    free(evacuation.buffer);
    free(evacuation.zeros.items);
    return rc;
}

static int reclaim_next(struct blocks *blocks, enum pick pick, bool *worked)
{
    uint64_t head = spool_end(blocks->spool).segment;
    uint64_t next = blocks->reclaim_cursor, end = head;
    TRY(blocks_search(blocks, pick, &next, end));
    if (next >= end) {
        next = 0;
        end = blocks->reclaim_cursor;
        TRY(blocks_search(blocks, pick, &next, end));
    }
    *worked = next < end;
    if (!*worked)
        return 0;
    blocks->reclaim_cursor = next + 1;
    return blocks_reclaim(blocks, next, NULL);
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
