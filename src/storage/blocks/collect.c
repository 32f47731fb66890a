#include "storage/blocks/collect.h"

#include "storage/blocks/apply.h"
#include "storage/blocks/manifest.h"
#include "storage/blocks/reclaim.h"
#include "storage/blocks/zeros.h"

#define BLOCKS_PER_STEP 256
#define MANIFESTS_PER_STEP 16

static int collect_block(struct disk *disk, uint64_t block, const cbt_context *context)
{
    struct blocks *blocks = disk->blocks;
    struct version version;
    bool kept = false;
    TRY(version_find(blocks->index, disk->label.number, block, NEWEST, &version));
    while (version.entry.kind) {
        uint64_t died = version.entry.commit_id;
        TRY(version_older(blocks->index, &version));
        if (version.entry.kind && cbt_context_is_garbage(context, version.entry.commit_id, died))
            TRY(blocks_drop_version(blocks, &version));
        else
            kept |= version.entry.kind != ENTRY_NONE;
    }
    return kept ? 0 : history_set(blocks->index, disk->label.number, block, false);
}

static int collect_shapes(struct disk *disk, const cbt_context *context)
{
    struct index *index = disk->blocks->index;
    struct shape shape;
    TRY(shape_find(index, disk->label.number, NEWEST, &shape));
    while (shape.commit_id) {
        uint64_t died = shape.commit_id;
        TRY(shape_find(index, disk->label.number, died - 1, &shape));
        if (shape.volume && cbt_context_is_garbage(context, shape.commit_id, died))
            TRY(shape_delete(index, &shape));
    }
    return 0;
}

static int collect_blocks(struct disk *disk, const cbt_context *context, uint64_t *cursor)
{
    for (unsigned i = 0; i < BLOCKS_PER_STEP; i++) {
        TRY(history_next(disk->blocks->index, disk->label.number, cursor));
        if (*cursor == NO_BLOCK)
            return collect_shapes(disk, context);
        TRY(collect_block(disk, (*cursor)++, context));
    }
    return 0;
}

static int collect_manifests(struct disk *disk, const cbt_context *context, bool *worked)
{
    struct objects *objects = disk->blocks->objects;
    struct array *list = &disk->manifests;
    char prefix[OBJECT_PREFIX_SIZE];
    unsigned removed = 0;
    volume_prefix(prefix, &disk->blocks->site, &disk->label.guid, MANIFEST_KIND);
    if (!disk->manifests_listed)
        TRY(objects_list_numbers(objects, prefix, list));
    disk->manifests_listed = true;
    uint64_t *ids = list->items;
    for (size_t i = list->count; i-- && removed < MANIFESTS_PER_STEP;) {
        if (!cbt_context_is_garbage(context, ids[i], ids[i] + 1))
            continue;
        TRY(objects_remove_number(objects, prefix, ids[i]));
        ids[i] = ids[--list->count];
        removed++;
    }
    *worked = removed == MANIFESTS_PER_STEP;
    return removed ? objects->ops->settle(objects) : 0;
}

static int publish_floor(struct disk *disk)
{
    const uint64_t *ids = disk->manifests.items;
    uint64_t floor = 0;
    for (size_t i = 0; i < disk->manifests.count; i++)
        floor = MAX(floor, ids[i] + 1);
    TRY(blocks_lock(disk->blocks));
    return blocks_unlock(disk->blocks, zeros_set_floor(disk, floor));
}

static uint32_t barriers_checksum(const cbt_context *context)
{
    return checksum(0, context->barriers, context->barrier_count * sizeof(uint64_t));
}

/* A pass removes manifests, then versions, then reclaims space, a little of one at each call. */
static int collect_step(struct disk *disk, const cbt_context *context, bool *more)
{
    struct blocks *blocks = disk->blocks;
    TRY(collect_manifests(disk, context, more));
    if (*more)
        return 0;
    TRY(publish_floor(disk));
    if (disk->collect_cursor == 0)
        disk->collect_barriers = barriers_checksum(context);
    *more = true;
    if (disk->collect_cursor != NO_BLOCK) {
        uint64_t cursor = disk->collect_cursor;
        TRY(blocks_commit_if_due(blocks));
        TRY(blocks_lock(blocks));
        TRY(blocks_unlock_changed(blocks, collect_blocks(disk, context, &cursor)));
        disk->collect_cursor = cursor;
        return 0;
    }
    TRY(blocks_tidy(blocks, false, more));
    if (*more)
        return 0;
    /* If a barrier went during the pass, the blocks before that point need another. */
    *more = disk->collect_barriers != barriers_checksum(context);
    disk->collect_cursor = 0;
    TRY(blocks_lock(blocks));
    bool doomed = blocks->doomed.count;
    blocks_unlock(blocks, 0);
    return doomed ? blocks_commit(blocks) : 0;
}

int disk_collect(struct disk *disk, const cbt_context *context, uint32_t *more)
{
    bool again = false;
    pthread_mutex_lock(&disk->collect_lock);
    int rc = collect_step(disk, context, &again);
    if (rc)
        disk->collect_cursor = 0;
    pthread_mutex_unlock(&disk->collect_lock);
    *more = again;
    return rc;
}

struct census {
    struct disk *disk;
    const cbt_context *context;
    uint64_t commit_id;
    uint64_t cursor;
    cbt_usage *usage;
};

static int count_block(struct census *census, uint64_t block)
{
    const struct volume_label *label = &census->disk->label;
    struct index *index = census->disk->blocks->index;
    struct content content = {.references = 1};
    struct version version;
    uint64_t died = 0;
    TRY(version_find(index, label->number, block, NEWEST, &version));
    while (version.entry.commit_id > census->commit_id) {
        died = version.entry.commit_id;
        TRY(version_older(index, &version));
    }
    if (!died || !entry_has_data(&version.entry))
        return 0;
    if (version.entry.kind == ENTRY_DEDUP)
        TRY(content_get(index, version.entry.check, &content));
    uint64_t born = version.entry.commit_id, at = census->commit_id;
    bool alone = (born == at || cbt_context_is_garbage(census->context, born, at)) &&
                 (at + 1 == died || cbt_context_is_garbage(census->context, at + 1, died));
    census->usage->pinned_bytes += label->block_size;
    if (alone && content.references == 1)
        census->usage->exclusive_bytes += label->block_size;
    return 0;
}

static int count_blocks(struct census *census)
{
    struct disk *disk = census->disk;
    for (unsigned i = 0; i < BLOCKS_PER_STEP; i++) {
        TRY(history_next(disk->blocks->index, disk->label.number, &census->cursor));
        if (census->cursor == NO_BLOCK)
            break;
        TRY(count_block(census, census->cursor++));
    }
    return 0;
}

int disk_usage(struct disk *disk, const cbt_context *context, uint64_t commit_id, cbt_usage *usage)
{
    struct census census = {disk, context, commit_id, 0, usage};
    usage->pinned_bytes = usage->exclusive_bytes = 0;
    while (census.cursor != NO_BLOCK) {
        TRY(blocks_lock(disk->blocks));
        TRY(blocks_unlock(disk->blocks, count_blocks(&census)));
    }
    return 0;
}

/* The shapes go last, as they are how a purge that was cut short is found again. */
static int purge_one(struct blocks *blocks, uint32_t number, bool *done)
{
    struct version version;
    struct shape shape;
    uint64_t block = 0;
    TRY(version_next(blocks->index, number, 0, &version));
    if (version.entry.kind)
        return blocks_drop_version(blocks, &version);
    TRY(history_next(blocks->index, number, &block));
    if (block != NO_BLOCK)
        return history_set(blocks->index, number, block, false);
    TRY(shape_find(blocks->index, number, NEWEST, &shape));
    *done = !shape.volume;
    return *done ? 0 : shape_delete(blocks->index, &shape);
}

int blocks_purge_volume(struct blocks *blocks, uint32_t number)
{
    for (bool done = false; !done;) {
        int rc = 0;
        TRY(blocks_commit_if_due(blocks));
        TRY(blocks_lock(blocks));
        for (unsigned i = 0; !rc && !done && i < BLOCKS_PER_STEP; i++)
            rc = purge_one(blocks, number, &done);
        TRY(blocks_unlock_changed(blocks, rc));
    }
    return blocks_commit(blocks);
}
