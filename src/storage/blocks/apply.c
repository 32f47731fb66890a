#include "storage/blocks/apply.h"

/* The changes to one segment's occupancy and one volume's shape, gathered over a batch. */
struct update {
    struct blocks *blocks;
    struct index *index;
    struct occupancy occupancy;
    struct shape shape;
};

static int inconsistent(const struct blocks *blocks, const char *what)
{
    return fail(CBT_E_CORRUPT, "the index '%s' lacks %s", blocks->index_name, what);
}

int blocks_get_shape(struct blocks *blocks, uint32_t volume, uint64_t commit_id,
                     struct shape *shape)
{
    TRY(shape_find(blocks->index, volume, commit_id, shape));
    return shape->volume ? 0 : inconsistent(blocks, "the volume at that commit id");
}

static int store_occupancy(struct update *update)
{
    return update->occupancy.segment ? occupancy_put(update->index, &update->occupancy) : 0;
}

static int store_shape(struct update *update)
{
    return update->shape.volume ? shape_put(update->index, &update->shape) : 0;
}

static int finish(struct update *update)
{
    TRY(store_occupancy(update));
    return store_shape(update);
}

static int select_segment(struct update *update, uint64_t segment)
{
    if (update->occupancy.segment == segment)
        return 0;
    TRY(store_occupancy(update));
    TRY(occupancy_next(update->index, segment, &update->occupancy));
    if (update->occupancy.segment != segment) {
        uint64_t table = segment_table_size(update->blocks->layout.object_size);
        update->occupancy = (struct occupancy){.segment = segment, .stored_bytes = table};
        update->blocks->summary.stored_bytes += table;
    }
    return 0;
}

static int add_live(struct update *update, uint64_t segment, int64_t bytes)
{
    TRY(select_segment(update, segment));
    update->occupancy.live_bytes += (uint64_t)bytes;
    update->blocks->summary.live_bytes += (uint64_t)bytes;
    return 0;
}

/* Makes update->shape the one that starts at the entry's commit id. */
static int select_shape(struct update *update, const struct entry *entry,
                        const cbt_context *context)
{
    struct shape *shape = &update->shape;
    if (shape->volume && shape->volume == entry->volume && shape->commit_id == entry->commit_id)
        return 0;
    TRY(store_shape(update));
    TRY(blocks_get_shape(update->blocks, entry->volume, entry->commit_id, shape));
    if (context && shape->commit_id != entry->commit_id &&
        cbt_context_is_garbage(context, shape->commit_id, entry->commit_id))
        TRY(shape_delete(update->index, shape));
    shape->commit_id = entry->commit_id;
    return 0;
}

/* Changes the references to content by `gain`, and its place if the item carries it. */
static int change_content(struct update *update, const uint8_t hash[HASH_SIZE], int gain,
                          const struct item *item)
{
    struct content before, after;
    TRY(content_get(update->index, hash, &before));
    after = before;
    after.references += (uint64_t)(int64_t)gain;
    if (item && item->length) {
        after.segment = item->at.segment;
        after.offset = item->offset;
        after.length = item->length;
    }
    if (!after.length || (gain < 0 && !before.references))
        return inconsistent(update->blocks, "the content of a block");
    if (!before.references || !after.references || before.segment != after.segment) {
        if (before.references)
            TRY(add_live(update, before.segment, -(int64_t)before.length));
        if (after.references)
            TRY(add_live(update, after.segment, after.length));
    }
    return content_put(update->index, hash, &after);
}

static int64_t weight(const struct version *version)
{
    return (int64_t)SLOT_SIZE + version->length;
}

/* Gives up what a version holds, but leaves its record. */
static int release(struct update *update, const struct version *version)
{
    if (version->entry.kind == ENTRY_DEDUP)
        TRY(change_content(update, version->entry.check, -1, NULL));
    return add_live(update, version->segment, -weight(version));
}

static int place_version(struct update *update, const struct entry *entry, const struct item *item)
{
    struct version version = {.entry = *entry, .segment = item->at.segment};
    if (entry->kind == ENTRY_PLAIN) {
        version.offset = item->offset;
        version.length = item->length;
    }
    TRY(add_live(update, version.segment, weight(&version)));
    return version_put(update->index, &version);
}

/*
 * Dropping the old version at once is safe, although the new one is not yet durable: the index
 * commits only after the spool has been synced.
 */
static int add_version(struct update *update, const struct entry *entry, const struct item *item,
                       const cbt_context *context)
{
    struct version old;
    TRY(version_find(update->index, entry->volume, entry->block, entry->commit_id, &old));
    TRY(select_shape(update, entry, context));
    update->shape.digest += entry_digest(entry) - entry_digest(&old.entry);
    TRY(place_version(update, entry, item));
    if (entry->kind == ENTRY_DEDUP)
        TRY(change_content(update, entry->check, 1, item));
    if (old.entry.kind == ENTRY_NONE)
        return 0;
    if (old.entry.commit_id == entry->commit_id)
        return release(update, &old);
    if (!context || !cbt_context_is_garbage(context, old.entry.commit_id, entry->commit_id))
        return history_set(update->index, entry->volume, entry->block, true);
    TRY(version_delete(update->index, &old));
    return release(update, &old);
}

static int move_version(struct update *update, const struct entry *entry, const struct item *item)
{
    struct version old;
    TRY(version_find(update->index, entry->volume, entry->block, entry->commit_id, &old));
    if (old.entry.kind != entry->kind || old.entry.commit_id != entry->commit_id)
        return inconsistent(update->blocks, "a version that was moved");
    TRY(add_live(update, old.segment, -weight(&old)));
    if (entry->kind == ENTRY_DEDUP && item->length)
        TRY(change_content(update, entry->check, 0, item));
    return place_version(update, entry, item);
}

static int apply(struct update *update, const struct item *item, const cbt_context *context)
{
    struct entry entry;
    TRY(entry_decode(&entry, item));
    TRY(select_segment(update, item->at.segment));
    update->occupancy.stored_bytes += item->length;
    update->blocks->summary.stored_bytes += item->length;
    /* Replay costs time for an entry with no payload too. */
    update->blocks->unindexed_bytes += MAX(item->length, 1024);
    if (entry.kind == ENTRY_CONTENT)
        return change_content(update, entry.check, 0, item);
    if (entry.kind != ENTRY_RESIZE)
        return entry.moved ? move_version(update, &entry, item)
                           : add_version(update, &entry, item, context);
    TRY(select_shape(update, &entry, context));
    update->shape.size = entry.size;
    update->shape.template_limit = entry.template_limit;
    return 0;
}

static int apply_all(struct blocks *blocks, const struct item *items, size_t count,
                     const cbt_context *context)
{
    struct update update = {.blocks = blocks, .index = blocks->index};
    for (size_t i = 0; i < count; i++)
        TRY(apply(&update, &items[i], context));
    return finish(&update);
}

int blocks_apply(struct blocks *blocks, const struct item *item, const cbt_context *context)
{
    return apply_all(blocks, item, 1, context);
}

int blocks_append(struct blocks *blocks, struct item *items, size_t count,
                  const cbt_context *context)
{
    size_t done = 0;
    int appended = count ? spool_append(blocks->spool, items, count, &done) : 0;
    int applied = apply_all(blocks, items, done, context);
    blocks->stale |= applied != 0;
    return applied ? applied : appended;
}

int blocks_drop_version(struct blocks *blocks, const struct version *version)
{
    struct update update = {.blocks = blocks, .index = blocks->index};
    TRY(version_delete(blocks->index, version));
    TRY(release(&update, version));
    return finish(&update);
}
