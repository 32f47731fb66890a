#include "storage/blocks/verify.h"

#include "storage/blocks/manifest.h"
#include "storage/blocks/read.h"
#include "storage/blocks/reclaim.h"

/* The share of the time that callers of disk_check() spend on listing objects is 1 in this. */
#define SURVEY_REST 20

static int keep_item(void *items, const struct item *item)
{
    return array_append(items, sizeof *item, item);
}

/* A version can have several equal slots in a segment, which count once. */
static int weigh_items(struct blocks *blocks, const struct array *items, uint64_t *live_bytes)
{
    struct array versions = {0};
    int rc = 0;
    for (size_t i = 0; !rc && i < items->count; i++) {
        const struct item *item = (struct item *)items->items + i;
        struct item_use use;
        if (entry_decode(&use.entry, item))
            continue;
        rc = blocks_judge_item(blocks, item, &use);
        if (!rc && item->payload && (use.content || (use.version && use.entry.kind == ENTRY_PLAIN)))
            *live_bytes += item->length;
        if (!rc && use.version)
            rc = array_append(&versions, sizeof(uint64_t), &(uint64_t){entry_digest(&use.entry)});
    }
    st_sort_numbers(&versions);
    *live_bytes += versions.count * SLOT_SIZE;
    free(versions.items);
    return rc;
}

/* What is live in a sealed segment only shrinks, so it may be judged after it was read. */
static int judge_segment(struct blocks *blocks, uint64_t number, const struct array *items,
                         bool *damaged)
{
    struct occupancy segment;
    uint64_t found = 0;
    TRY(occupancy_next(blocks->index, number, &segment));
    if (segment.segment != number)
        return 0;
    TRY(weigh_items(blocks, items, &found));
    *damaged = found < segment.live_bytes;
    if (segment.suspect == *damaged)
        return 0;
    segment.suspect = *damaged;
    int rc = occupancy_put(blocks->index, &segment);
    blocks->stale = rc != 0;
    return rc;
}

static int verify_segment(struct blocks *blocks, uint64_t number, bool *damaged)
{
    struct array items = {0};
    int rc =
        spool_scan(blocks->spool, (struct position){number, 0}, (struct position){number + 1, 0},
                   SCAN_PAYLOADS | SCAN_LENIENT | SCAN_SALVAGE, keep_item, &items);
    if (!rc || rc == CBT_E_IO)
        rc = blocks_lock(blocks);
    if (!rc)
        rc = blocks_unlock(blocks, judge_segment(blocks, number, &items, damaged));
    free(items.items);
    return rc;
}

int blocks_verify(struct blocks *blocks, struct segment_check *check)
{
    uint64_t end, done = 0;
    TRY(blocks_seal(blocks, &end));
    TRY(blocks_lock(blocks));
    uint64_t total = blocks->summary.stored_bytes;
    blocks_unlock(blocks, 0);
    for (struct occupancy segment = {0};; done += segment.stored_bytes) {
        bool damaged = false;
        TRY(progress_report(check->progress, check->user, MIN(done, total), total));
        TRY(blocks_next_segment(blocks, &segment));
        if (!segment.segment || segment.segment >= end)
            break;
        if (segment.live_bytes)
            TRY(verify_segment(blocks, segment.segment, &damaged));
        if (damaged)
            TRY(array_append(&check->damaged, sizeof segment.segment, &segment.segment));
    }
    TRY(blocks_lock(blocks));
    blocks->survey_expiry = 0;
    return blocks_unlock(blocks, 0);
}

/* Moves *block to the next one with a version, and says where its bytes are, if it has any. */
static int locate_next(struct disk *disk, uint64_t commit_id, uint64_t *block, uint64_t *segment)
{
    struct index *index = disk->blocks->index;
    struct version version;
    struct content content;
    *segment = 0;
    TRY(version_next(index, disk->label.number, *block, &version));
    *block = version.entry.kind ? version.entry.block : NO_BLOCK;
    if (*block == NO_BLOCK)
        return 0;
    TRY(version_find(index, disk->label.number, *block, commit_id, &version));
    if (version.entry.kind == ENTRY_PLAIN)
        *segment = version.segment;
    if (version.entry.kind != ENTRY_DEDUP)
        return 0;
    TRY(content_get(index, version.entry.check, &content));
    *segment = content.segment;
    return 0;
}

int disk_find_damage(struct disk *disk, uint64_t commit_id, const struct array *damaged,
                     cbt_extent *first)
{
    uint64_t size = disk->label.block_size, segment;
    struct shape shape;
    *first = (cbt_extent){0};
    TRY(disk_get_shape(disk, commit_id, &shape));
    for (uint64_t block = 0; damaged->count; block++) {
        uint8_t byte;
        TRY(blocks_lock(disk->blocks));
        TRY(blocks_unlock(disk->blocks, locate_next(disk, commit_id, &block, &segment)));
        if (block >= units_for(shape.size, log2_of(size)))
            break;
        int rc = st_has_number(damaged, segment)
                     ? disk_read(disk, &byte, 1, block * size, commit_id)
                     : 0;
        if (rc && rc != CBT_E_CORRUPT && rc != CBT_E_IO)
            return rc;
        if (rc && !first->length)
            first->offset = block * size;
        first->length += rc ? MIN(size, shape.size - block * size) : 0;
    }
    return 0;
}

int disk_verify_manifest(struct disk *disk, uint64_t commit_id)
{
    struct manifest *manifest = calloc(1, sizeof *manifest);
    char name[OBJECT_NAME_SIZE], prefix[OBJECT_PREFIX_SIZE];
    volume_prefix(prefix, &disk->blocks->site, &disk->label.guid, MANIFEST_KIND);
    object_name(name, prefix, commit_id);
    int rc = manifest ? objects_load(disk->blocks->objects, name, &manifest_type, manifest)
                      : fail_memory();
    free(manifest);
    return rc == CBT_E_NOT_FOUND ? fail(CBT_E_CORRUPT, "its manifest '%s' is lost", name) : rc;
}

/* A segment is deleted only after the index has given it up, so the listing comes first. */
static int survey(struct blocks *blocks)
{
    struct array present = {0};
    char name[OBJECT_NAME_SIZE];
    /* A pool is too slow to list for this. */
    uint64_t listed = objects_are_remote(blocks->objects) ? 0 : spool_end(blocks->spool).segment;
    int rc = listed ? objects_list_numbers(blocks->objects, blocks->layout.prefix, &present) : 0;
    for (struct occupancy segment = {0}; !rc;) {
        rc = blocks_next_segment(blocks, &segment);
        if (rc || !segment.segment)
            break;
        bool lost = segment.segment < listed && !st_has_number(&present, segment.segment);
        if (!segment.live_bytes || !(lost || segment.suspect))
            continue;
        object_name(name, blocks->layout.prefix, segment.segment);
        rc = fail(CBT_E_CORRUPT, "its pool's object '%s' %s: verify the store to see what is hurt",
                  name, lost ? "is lost" : "has failed a read");
    }
    free(present.items);
    return rc;
}

int disk_check(struct disk *disk)
{
    struct blocks *blocks = disk->blocks;
    uint64_t start = monotonic_ns();
    TRY(spool_check(blocks->spool));
    TRY(trouble_check(&disk->trouble));
    TRY(blocks_lock(blocks));
    if (start < blocks->survey_expiry)
        return blocks_unlock(blocks, error_restore(&blocks->survey));
    blocks_unlock(blocks, 0);
    int rc = survey(blocks);
    uint64_t took = monotonic_ns() - start;
    pthread_mutex_lock(&blocks->lock);
    error_save(&blocks->survey, rc);
    /* Every volume of a large pool asks the same question. */
    blocks->survey_expiry = took > 50 * NS_PER_MS ? start + SURVEY_REST * took : 0;
    return blocks_unlock(blocks, rc);
}
