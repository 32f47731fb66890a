#include "storage/blocks/read.h"

#include "storage/blocks/apply.h"
#include "storage/blocks/reclaim.h"

#define FIND_STEP 1024

struct batch {
    struct disk *disk;
    uint64_t commit_id;
    uint64_t first;
    size_t count;
    uint8_t *buffer;

    uint64_t epoch;
    uint64_t template_limit;
    struct version versions[SPOOL_BATCH];
    struct spool_read reads[SPOOL_BATCH];
    size_t read_count;
};

int disk_get_shape(struct disk *disk, uint64_t commit_id, struct shape *shape)
{
    struct blocks *blocks = disk->blocks;
    TRY(blocks_lock(blocks));
    return blocks_unlock(blocks, blocks_get_shape(blocks, disk->label.number, commit_id, shape));
}

static int plan_read(struct batch *batch, const struct version *version, void *buffer)
{
    struct content place = {version->segment, version->offset, version->length, 0};
    if (version->entry.kind == ENTRY_DEDUP)
        TRY(content_get(batch->disk->blocks->index, version->entry.check, &place));
    if (place.length != batch->disk->label.block_size)
        return fail(CBT_E_NOT_FOUND, "block %" PRIu64 " has no content", version->entry.block);
    batch->reads[batch->read_count++] =
        (struct spool_read){place.segment, place.offset, place.length, buffer};
    return 0;
}

static int look_up(struct batch *batch)
{
    const struct volume_label *label = &batch->disk->label;
    struct blocks *blocks = batch->disk->blocks;
    struct shape shape;
    batch->epoch = blocks->epoch;
    batch->read_count = 0;
    TRY(blocks_get_shape(blocks, label->number, batch->commit_id, &shape));
    batch->template_limit = shape.template_limit;
    for (size_t i = 0; i < batch->count; i++) {
        struct version *version = &batch->versions[i];
        TRY(version_find(blocks->index, label->number, batch->first + i, batch->commit_id,
                         version));
        if (entry_has_data(&version->entry))
            TRY(plan_read(batch, version, batch->buffer + i * label->block_size));
    }
    return 0;
}

/* After a segment was missing: succeeds if its blocks may since have moved. */
static int allow_retry(struct batch *batch)
{
    struct blocks *blocks = batch->disk->blocks;
    struct saved_error loss = {0};
    error_note(&loss,
               fail_within(CBT_E_CORRUPT, "volume '%s' has lost data", batch->disk->label.name));
    TRY(blocks_lock(blocks));
    int rc = 0;
    if (blocks->epoch == batch->epoch && blocks->reload)
        rc = blocks->reload(blocks->reader);
    if (!rc && blocks->epoch == batch->epoch)
        rc = error_restore(&loss);
    return blocks_unlock(blocks, rc);
}

static int fetch(struct batch *batch)
{
    struct blocks *blocks = batch->disk->blocks;
    for (;;) {
        TRY(blocks_lock(blocks));
        int rc = blocks_unlock(blocks, look_up(batch));
        if (!rc)
            rc = spool_read(blocks->spool, batch->reads, batch->read_count);
        if (rc != CBT_E_NOT_FOUND)
            return rc;
        TRY(allow_retry(batch));
    }
}

static int check_template(const struct disk *disk)
{
    if (disk->template_device)
        return 0;
    return origin_blame(&disk->label.origin, fail(CBT_E_TEMPLATE, "it is not open"));
}

/* Blocks that were never written come from the template, as far as that reaches. */
static int fill_unwritten(struct batch *batch, size_t first, size_t count)
{
    struct disk *disk = batch->disk;
    uint64_t size = disk->label.block_size;
    uint64_t offset = (batch->first + first) * size;
    uint64_t shown = MIN(count * size, MAX(batch->template_limit, offset) - offset);
    uint8_t *buffer = batch->buffer + first * size;
    memset(buffer + shown, 0, count * size - shown);
    if (!shown)
        return 0;
    TRY(check_template(disk));
    return origin_blame(&disk->label.origin,
                        cbt_device_read(disk->template_device, buffer, shown, offset));
}

static int read_batch(struct batch *batch)
{
    const struct volume_label *label = &batch->disk->label;
    TRY(fetch(batch));
    for (size_t i = 0, run; i < batch->count; i += run) {
        const struct entry *entry = &batch->versions[i].entry;
        uint8_t *block = batch->buffer + i * label->block_size;
        run = 1;
        if (entry->kind == ENTRY_NONE) {
            while (i + run < batch->count && batch->versions[i + run].entry.kind == ENTRY_NONE)
                run++;
            TRY(fill_unwritten(batch, i, run));
        } else if (entry->kind == ENTRY_ZERO) {
            memset(block, 0, label->block_size);
        } else if (!entry_matches(entry, block, label->block_size)) {
            return fail(CBT_E_CORRUPT,
                        "the block at offset %" PRIu64 " of volume '%s' does not match its %s",
                        entry->block * label->block_size, label->name,
                        entry->kind == ENTRY_DEDUP ? "hash" : "checksum");
        }
    }
    return 0;
}

static int read_blocks(struct disk *disk, void *buffer, uint64_t first, size_t count,
                       uint64_t commit_id, struct version *first_version)
{
    struct batch batch = {
        .disk = disk, .commit_id = commit_id, .first = first, .count = count, .buffer = buffer};
    int rc = read_batch(&batch);
    if (rc)
        return blocks_suspect(disk->blocks, batch.reads, batch.read_count, rc);
    if (first_version)
        *first_version = batch.versions[0];
    return 0;
}

int disk_read_block(struct disk *disk, uint64_t block, void *buffer, struct version *version)
{
    return read_blocks(disk, buffer, block, 1, NEWEST, version);
}

static int read_part(struct disk *disk, void *buffer, uint64_t length, uint64_t offset,
                     uint64_t commit_id)
{
    uint64_t size = disk->label.block_size;
    uint8_t *block = malloc(size);
    int rc = block ? read_blocks(disk, block, offset / size, 1, commit_id, NULL) : fail_memory();
    if (!rc)
        memcpy(buffer, block + offset % size, length);
    free(block);
    return rc;
}

int disk_read(struct disk *disk, void *buffer, uint64_t length, uint64_t offset, uint64_t commit_id)
{
    uint64_t size = disk->label.block_size;
    for (uint64_t done = 0, step; done < length; done += step) {
        uint64_t at = offset + done;
        uint64_t count = at % size ? 0 : MIN((length - done) / size, SPOOL_BATCH);
        uint8_t *to = (uint8_t *)buffer + done;
        step = count ? count * size : MIN(length - done, size - at % size);
        TRY(count ? read_blocks(disk, to, at / size, count, commit_id, NULL)
                  : read_part(disk, to, step, at, commit_id));
    }
    return 0;
}

/* Looks at a bounded number of blocks from *next on, and extends [*first, *next) over data. */
static int find_run(struct disk *disk, uint64_t *first, uint64_t *next, bool *ended)
{
    for (unsigned i = 0; i < FIND_STEP; i++) {
        struct version version;
        TRY(version_next(disk->blocks->index, disk->label.number, *next, &version));
        bool data = entry_has_data(&version.entry);
        bool started = *first < *next;
        *ended = !version.entry.kind || (started && (!data || version.entry.block != *next));
        if (*ended)
            return 0;
        if (!started)
            *first = version.entry.block + !data;
        *next = version.entry.block + 1;
    }
    return 0;
}

int disk_find_data(struct disk *disk, uint64_t offset, cbt_extent *found)
{
    uint64_t size = disk->label.block_size;
    uint64_t first = offset / size, next = first;
    struct shape shape;
    TRY(disk_get_shape(disk, NEWEST, &shape));
    for (bool ended = false; !ended && first == next;) {
        TRY(blocks_lock(disk->blocks));
        TRY(blocks_unlock(disk->blocks, find_run(disk, &first, &next, &ended)));
    }
    uint64_t start = MAX(first * size, offset), end = MIN(next * size, shape.size);
    *found = start < end ? (cbt_extent){start, end - start} : (cbt_extent){0};
    return 0;
}

int disk_find_template_data(struct disk *disk, uint64_t offset, uint64_t end, cbt_extent *found)
{
    uint64_t size = 0;
    *found = (cbt_extent){0};
    if (offset >= end || disk->label.origin.kind == ORIGIN_NONE)
        return 0;
    /* With the template lost, any of it may have had data. */
    if (!disk->template_device) {
        *found = (cbt_extent){offset, end - offset};
        return 0;
    }
    int rc = cbt_device_get_size(disk->template_device, &size);
    if (!rc && offset < size)
        rc = cbt_device_find_data(disk->template_device, offset, found);
    found->length = found->offset < end ? MIN(found->length, end - found->offset) : 0;
    return origin_blame(&disk->label.origin, rc);
}
