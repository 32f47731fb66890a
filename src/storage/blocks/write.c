#include "storage/blocks/write.h"

#include "storage/blocks/apply.h"
#include "storage/blocks/read.h"
#include "storage/blocks/reclaim.h"

/* Small enough to stay in the processor's cache from the copy to the append. */
#define BATCH_BYTES (256U << 10)
#define ZERO_STEP 1024

struct batch {
    struct disk *disk;
    const cbt_context *context;
    size_t count;
    struct entry entries[SPOOL_BATCH];
    const uint8_t *data[SPOOL_BATCH];
    /* For a merge: the version that the block must still have, or else `conflict` is set. */
    const struct version *expected;
    bool conflict;
};

static void batch_start(struct batch *batch, struct disk *disk, const cbt_context *context)
{
    batch->disk = disk;
    batch->context = context;
    batch->count = 0;
    batch->expected = NULL;
    batch->conflict = false;
}

/* NULL stands for zeros. */
static void batch_add(struct batch *batch, uint64_t block, const uint8_t *data)
{
    const struct volume_label *label = &batch->disk->label;
    struct entry *entry = &batch->entries[batch->count];
    *entry = (struct entry){.kind = ENTRY_ZERO, .volume = label->number, .block = block};
    batch->data[batch->count++] = data;
    if (!data || is_zero(data, label->block_size))
        return;
    entry->kind = label->kind == CBT_STORAGE_DEDUP ? ENTRY_DEDUP : ENTRY_PLAIN;
    entry_compute_check(entry->kind, data, label->block_size, entry->check);
}

static bool same_check(const struct entry *a, const struct entry *b)
{
    return a->kind == b->kind && memcmp(a->check, b->check, HASH_SIZE) == 0;
}

static bool same_version(const struct version *a, const struct version *b)
{
    return same_check(&a->entry, &b->entry) && a->segment == b->segment && a->offset == b->offset;
}

static int is_suspect(struct blocks *blocks, uint64_t segment, bool *suspect)
{
    struct occupancy occupancy;
    TRY(occupancy_next(blocks->index, segment, &occupancy));
    *suspect = occupancy.suspect;
    return 0;
}

/* For an entry that needs no payload: whether the block does not safely read that way already. */
static int needs_slot(struct blocks *blocks, const struct entry *entry,
                      const struct version *current, bool over_template, bool *needed)
{
    if (same_check(entry, &current->entry))
        return is_suspect(blocks, current->segment, needed);
    *needed = current->entry.kind != ENTRY_NONE || entry->kind != ENTRY_ZERO || over_template;
    return 0;
}

static int needs_payload(const struct batch *batch, size_t index, const bool *carried, bool *needed)
{
    const struct entry *entry = &batch->entries[index];
    struct content content;
    *needed = entry->kind == ENTRY_PLAIN;
    if (entry->kind != ENTRY_DEDUP)
        return 0;
    for (size_t i = 0; i < index; i++)
        if (carried[i] && same_check(&batch->entries[i], entry))
            return 0;
    TRY(content_get(batch->disk->blocks->index, entry->check, &content));
    *needed = !content.references;
    return *needed ? 0 : is_suspect(batch->disk->blocks, content.segment, needed);
}

/* A write without a context still goes on top. */
static uint64_t commit_id_for(const cbt_context *context, const struct shape *newest)
{
    return MAX(context ? context->commit_id : 0, newest->commit_id);
}

/*
 * Content is looked up and referred to under one hold of the lock, so it cannot be reclaimed in
 * between.
 */
static int append_batch(struct batch *batch)
{
    const struct volume_label *label = &batch->disk->label;
    struct blocks *blocks = batch->disk->blocks;
    struct item items[SPOOL_BATCH];
    bool carried[SPOOL_BATCH] = {false};
    struct position end = spool_end(blocks->spool);
    struct shape shape;
    size_t count = 0;
    TRY(blocks_get_shape(blocks, label->number, NEWEST, &shape));
    for (size_t i = 0; i < batch->count; i++) {
        struct entry *entry = &batch->entries[i];
        struct version current;
        TRY(version_find(blocks->index, label->number, entry->block, NEWEST, &current));
        batch->conflict = batch->expected && !same_version(batch->expected, &current);
        if (batch->conflict)
            return 0;
        TRY(needs_payload(batch, i, carried, &carried[i]));
        bool needed = carried[i];
        if (!needed)
            TRY(needs_slot(blocks, entry, &current,
                           entry->block * label->block_size < shape.template_limit, &needed));
        if (!needed)
            continue;
        entry->commit_id = commit_id_for(batch->context, &shape);
        entry_tag(entry, end);
        entry_encode(entry, &items[count]);
        items[count].payload = batch->data[i];
        items[count++].length = carried[i] ? label->block_size : 0;
    }
    return blocks_append(blocks, items, count, batch->context);
}

static int batch_submit(struct batch *batch)
{
    struct blocks *blocks = batch->disk->blocks;
    bool worked;
    if (!batch->count)
        return 0;
    /* A write need not fail because space cannot be reclaimed; collection reports that. */
    blocks_tidy(blocks, true, &worked);
    TRY(blocks_commit_if_due(blocks));
    TRY(blocks_lock(blocks));
    int rc = blocks_unlock(blocks, append_batch(batch));
    batch->count = 0;
    return rc;
}

/* Changes part of one block, starting again if another write gets in first. NULL is zeros. */
static int merge(struct batch *batch, const void *data, uint64_t length, uint64_t offset)
{
    uint64_t size = batch->disk->label.block_size;
    uint8_t *block = malloc(size);
    struct version version;
    int rc = block ? 0 : fail_memory();
    batch->expected = &version;
    for (bool again = true; !rc && again; again = batch->conflict) {
        rc = disk_read_block(batch->disk, offset / size, block, &version);
        if (rc || (!data && is_zero(block + offset % size, length)))
            break;
        if (data)
            memcpy(block + offset % size, data, length);
        else
            memset(block + offset % size, 0, length);
        batch_add(batch, offset / size, block);
        rc = batch_submit(batch);
    }
    batch->expected = NULL;
    free(block);
    return rc;
}

/*
 * The blocks are copied first: a guest may change its buffer during the write, and content that
 * did not match its hash would be an error for every volume that shared it.
 */
static int write_blocks(struct batch *batch, const uint8_t *data, uint64_t first, uint64_t count)
{
    uint64_t size = batch->disk->label.block_size;
    uint64_t step = MIN(MIN(count, SPOOL_BATCH), MAX(BATCH_BYTES / size, 1));
    if (!count)
        return 0;
    uint8_t *copy = malloc(step * size);
    int rc = copy ? 0 : fail_memory();
    for (uint64_t done = 0; !rc && done < count; done += step) {
        for (uint64_t i = 0; i < MIN(step, count - done); i++)
            batch_add(batch, first + done + i,
                      memcpy(copy + i * size, data + (done + i) * size, size));
        rc = batch_submit(batch);
    }
    free(copy);
    return rc;
}

/* A range as part of a block, whole blocks, and part of a block. */
struct split {
    uint64_t head;
    uint64_t first;
    uint64_t count;
    uint64_t tail;
};

static struct split split_range(uint64_t length, uint64_t offset, uint64_t size)
{
    uint64_t head = MIN(length, (size - offset % size) % size);
    return (struct split){head, (offset + head) / size, (length - head) / size,
                          (length - head) % size};
}

int disk_write(struct disk *disk, const void *buffer, uint64_t length, uint64_t offset,
               const cbt_context *context)
{
    struct split split = split_range(length, offset, disk->label.block_size);
    const uint8_t *data = buffer;
    struct batch batch;
    batch_start(&batch, disk, context);
    if (split.head)
        TRY(merge(&batch, data, split.head, offset));
    TRY(write_blocks(&batch, data + split.head, split.first, split.count));
    uint64_t rest = length - split.tail;
    return split.tail ? merge(&batch, data + rest, split.tail, offset + rest) : 0;
}

/* Adds the next blocks that have data, and moves *next past those that it looked at. */
static int gather_written(struct batch *batch, uint64_t *next, uint64_t end)
{
    struct disk *disk = batch->disk;
    for (unsigned i = 0; i < ZERO_STEP && batch->count < SPOOL_BATCH && *next < end; i++) {
        struct version version;
        TRY(version_next(disk->blocks->index, disk->label.number, *next, &version));
        *next = version.entry.kind ? version.entry.block + 1 : end;
        if (entry_has_data(&version.entry) && version.entry.block < end)
            batch_add(batch, version.entry.block, NULL);
    }
    return 0;
}

static int zero_written(struct batch *batch, uint64_t next, uint64_t end)
{
    struct blocks *blocks = batch->disk->blocks;
    while (next < end) {
        TRY(blocks_lock(blocks));
        TRY(blocks_unlock(blocks, gather_written(batch, &next, end)));
        TRY(batch_submit(batch));
    }
    return 0;
}

static int hide_template(struct batch *batch, uint64_t next, uint64_t end)
{
    uint64_t size = batch->disk->label.block_size;
    struct shape shape;
    TRY(disk_get_shape(batch->disk, NEWEST, &shape));
    uint64_t limit = MIN(end * size, shape.template_limit);
    for (;;) {
        cbt_extent data;
        TRY(disk_find_template_data(batch->disk, next * size, limit, &data));
        if (!data.length)
            return batch_submit(batch);
        for (next = data.offset / size; next * size < data.offset + data.length; next++) {
            batch_add(batch, next, NULL);
            if (batch->count == SPOOL_BATCH)
                TRY(batch_submit(batch));
        }
    }
}

int disk_zero(struct disk *disk, uint64_t length, uint64_t offset, bool discard,
              const cbt_context *context)
{
    struct split split = split_range(length, offset, disk->label.block_size);
    struct batch batch;
    batch_start(&batch, disk, context);
    TRY(zero_written(&batch, split.first, split.first + split.count));
    if (discard)
        return 0;
    TRY(hide_template(&batch, split.first, split.first + split.count));
    if (split.head)
        TRY(merge(&batch, NULL, split.head, offset));
    return split.tail ? merge(&batch, NULL, split.tail, offset + length - split.tail) : 0;
}

static int zero_from(struct disk *disk, uint64_t offset, const cbt_context *context)
{
    uint64_t size = disk->label.block_size;
    struct batch batch;
    batch_start(&batch, disk, context);
    if (offset % size)
        TRY(merge(&batch, NULL, size - offset % size, offset));
    return zero_written(&batch, (offset + size - 1) / size, NO_BLOCK);
}

static int append_resize(struct disk *disk, uint64_t size, const cbt_context *context)
{
    struct shape shape;
    struct item item = {0};
    TRY(blocks_get_shape(disk->blocks, disk->label.number, NEWEST, &shape));
    entry_encode(&(struct entry){.kind = ENTRY_RESIZE,
                                 .volume = disk->label.number,
                                 .commit_id = commit_id_for(context, &shape),
                                 .size = size,
                                 .template_limit = MIN(shape.template_limit, size)},
                 &item);
    return blocks_append(disk->blocks, &item, 1, context);
}

/*
 * One entry changes the size, so a crash leaves the old disk or the new. What lies past the end is
 * zeroed after a shrink to free it, and again before a growth in case that was cut short.
 */
int disk_resize(struct disk *disk, uint64_t size, const cbt_context *context)
{
    struct shape old;
    TRY(disk_get_shape(disk, NEWEST, &old));
    if (size > INT64_MAX)
        return fail(CBT_E_LIMIT, "volume '%s' cannot have %" PRIu64 " bytes", disk->label.name,
                    size);
    if (size > old.size)
        TRY(zero_from(disk, old.size, context));
    TRY(blocks_lock(disk->blocks));
    TRY(blocks_unlock(disk->blocks, append_resize(disk, size, context)));
    /* The shrink has happened, whatever comes of this. */
    if (size < old.size)
        zero_from(disk, size, context);
    return 0;
}
