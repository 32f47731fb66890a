/* The three forms of a diff. */
#include "query/changed.h"

#include "base/error.h"
#include "catalog/unfinished.h"
#include "device/device.h"
#include "live/parts.h"
#include "track/diff.h"

#include <inttypes.h>

#define BATCH 256

struct query {
    cbt_volume *volume;
    const char *ids[2]; /* low and high; NULL if empty */
    uint64_t commit_ids[2];
    bool light;
    bool declared_empty;
    cbt_diff_options options;

    /* What is asked for, in bytes, and where the answer goes. */
    uint64_t start;
    uint64_t end;
    cbt_extent *extents;
    uint64_t capacity;
    uint8_t *bits;

    struct run open; /* the last run, which the next may extend */
    cbt_diff_result result;
};

enum { LOW, HIGH };

/* Under the catalog lock. */
static int resolve(struct query *query)
{
    cbt_volume *volume = query->volume;
    struct checkpoint *ends[2] = {NULL, NULL};
    if (volume_unfinished(volume) == CBT_UNFINISHED_IMPORT)
        return fail(CBT_E_UNFINISHED, "an import of its checkpoints is unfinished");
    for (size_t i = LOW; i <= HIGH; i++) {
        TRY(query->ids[i] ? checkpoints_need(volume_checkpoints(volume), query->ids[i], &ends[i])
                          : volume_check_refusal(volume, REFUSE_NO_DEVICE));
        query->light |= ends[i] && ends[i]->type == CBT_CHECKPOINT_LIGHT;
    }
    query->commit_ids[LOW] = ends[LOW] ? ends[LOW]->commit_id : 0;
    query->commit_ids[HIGH] = ends[HIGH] ? ends[HIGH]->commit_id : DIFF_NOW;
    query->declared_empty = volume_record(volume)->flags & VOLUME_EMPTY;
    query->result.volume_size = ends[HIGH] ? ends[HIGH]->size : volume_size(volume);
    if (!ends[LOW] || !ends[HIGH])
        return 0;
    if ((ends[LOW]->type == CBT_CHECKPOINT_LIGHT) != (ends[HIGH]->type == CBT_CHECKPOINT_LIGHT))
        return fail(CBT_E_INVALID, "of checkpoints '%s' and '%s', only one is light", ends[LOW]->id,
                    ends[HIGH]->id);
    if (ends[LOW]->commit_id > ends[HIGH]->commit_id)
        return fail(CBT_E_INVALID, "the low end, '%s', is newer than the high end, '%s'",
                    ends[LOW]->id, ends[HIGH]->id);
    return 0;
}

static int prepare(struct query *query, const char *low, const char *high,
                   const cbt_diff_options *options, const cbt_diff_result *result)
{
    cbt_volume *volume = query->volume;
    TRY(volume_check(volume));
    TRY(struct_read(&query->options, sizeof query->options, options, "cbt_diff_options"));
    TRY(flags_check(query->options.flags, CBT_DIFF_NO_TEMPLATE, "cbt_diff_options"));
    TRY(struct_check(result, "cbt_diff_result"));
    query->ids[LOW] = low && *low ? low : NULL;
    query->ids[HIGH] = high && *high ? high : NULL;
    query->result = (cbt_diff_result){.exact = 1, .block_size = 1U << volume->block_shift};
    catalog_lock(volume->store);
    int rc = resolve(query);
    catalog_unlock(volume->store);
    query->end = query->options.end ? query->options.end : query->result.volume_size;
    return volume_result(volume, rc);
}

/* Layers may be joined across a deleted end, so a snapshot is good only while both ends live. */
static int confirm_ends(const struct query *query)
{
    for (size_t i = LOW; i <= HIGH; i++) {
        cbt_checkpoint_info info;
        if (!query->ids[i])
            continue;
        TRY(volume_get_checkpoint(query->volume, query->ids[i], &info));
        if (info.commit_id != query->commit_ids[i])
            return fail(CBT_E_NOT_FOUND, "checkpoint '%s' was replaced meanwhile", query->ids[i]);
    }
    return 0;
}

static void set_bits(uint8_t *bits, uint64_t from, uint64_t to)
{
    for (; from < to && from % 8; from++)
        bits[from / 8] |= (uint8_t)(1U << from % 8);
    memset(bits + from / 8, 0xff, (to - from) / 8);
    for (from += (to - from) / 8 * 8; from < to; from++)
        bits[from / 8] |= (uint8_t)(1U << from % 8);
}

static inline void emit(struct query *query, struct run run, unsigned shift)
{
    uint64_t start = MAX(run.start << shift, query->start);
    uint64_t length = MIN(run.end << shift, query->end) - start;
    if (query->extents)
        query->extents[query->result.count] = (cbt_extent){start, length};
    else if (query->bits)
        set_bits(query->bits, run.start - (query->start >> shift),
                 run.end - (query->start >> shift));
    query->result.count++;
    query->result.bytes += length;
}

/* Takes runs in order of their starts. Stops for good once the page is full and more is known. */
static void take(struct query *query, const struct run *runs, size_t count)
{
    struct query local = *query; /* so that the compiler knows that the output does not alias it */
    unsigned shift = query->volume->block_shift;
    for (size_t i = 0; i < count && !local.result.more; i++) {
        if (local.open.end && runs[i].start <= local.open.end) {
            local.open.end = MAX(local.open.end, runs[i].end);
            continue;
        }
        if (local.open.end)
            emit(&local, local.open, shift);
        local.open = runs[i];
        local.result.more = local.result.count == local.capacity;
    }
    query->open = local.open;
    query->result = local.result;
}

static int take_diff(struct query *query, struct diff *diff, struct run window,
                     const struct run *extra, size_t extras)
{
    struct run runs[BATCH];
    for (size_t count = 1; count && !query->result.more;) {
        size_t wanted = (size_t)MIN(BATCH, query->capacity - query->result.count + 2);
        TRY(diff_next(diff, &window, runs, wanted, &count));
        size_t done = 0;
        for (; extras && done < count; done++) {
            for (; extras && extra->start <= runs[done].start; extras--)
                take(query, extra++, 1);
            take(query, &runs[done], 1);
        }
        take(query, runs + done, count - done);
    }
    take(query, extra, extras);
    return 0;
}

/* Takes the union of the changes between two commit ids and some extra runs. */
static int walk_changes(struct query *query, uint64_t low, uint64_t high, struct run window,
                        const struct run *extra, size_t extras)
{
    struct diff *diff;
    TRY(diff_open(volume_tracker(query->volume), low, high, query->light, &diff));
    int rc = confirm_ends(query);
    if (!rc)
        rc = take_diff(query, diff, window, extra, extras);
    query->result.exact &= diff_is_exact(diff);
    diff_close(diff);
    return rc;
}

/* Lists allocated runs from the window's start, and shortens the window to what they cover. */
static int find_allocated(const struct query *query, unsigned kinds, struct run *window,
                          struct run *runs, size_t *count)
{
    cbt_volume *volume = query->volume;
    size_t wanted = (size_t)MIN(BATCH, query->capacity - query->result.count + 2);
    uint64_t offset = window->start << volume->block_shift;
    uint64_t end = MIN(window->end << volume->block_shift, query->end);
    *count = 0;
    do {
        cbt_extent found;
        if (offset >= volume_size(volume)) /* it has shrunk since the high end */
            kinds &= DATA_TEMPLATE;
        TRY(device_find_data(volume_device(volume), kinds, offset, end, &found));
        if (!found.length)
            return 0;
        runs[*count] = volume_blocks(volume, found.length, found.offset);
        offset = runs[*count].end << volume->block_shift;
    } while (++*count < wanted);
    window->end = runs[*count - 1].end;
    return 0;
}

/*
 * For an empty low. Unless the volume started empty, what may be non-zero at the high end is what
 * is allocated now, or has changed since. Allocation is read first: a discard marks its blocks
 * before it frees them, so they show in one or the other.
 */
static int walk_data(struct query *query, struct run all)
{
    unsigned kinds = (query->declared_empty ? 0 : DATA_OWN) |
                     (query->options.flags & CBT_DIFF_NO_TEMPLATE ? 0 : DATA_TEMPLATE);
    uint64_t high = query->commit_ids[HIGH];
    query->result.exact = query->declared_empty;
    while (all.start < all.end && !query->result.more) {
        struct run window = all;
        struct run allocated[BATCH];
        size_t count;
        TRY(find_allocated(query, kinds, &window, allocated, &count));
        if (query->declared_empty)
            TRY(walk_changes(query, 0, high, window, allocated, count));
        else if (high != DIFF_NOW)
            TRY(walk_changes(query, high, DIFF_NOW, window, allocated, count));
        else
            take(query, allocated, count);
        all.start = window.end;
    }
    return 0;
}

static int answer(struct query *query, cbt_diff_result *result)
{
    unsigned shift = query->volume->block_shift;
    TRY(range_check(0, query->end, query->result.volume_size));
    TRY(range_check(0, query->start, query->end));
    struct run all = volume_blocks(query->volume, query->end - query->start, query->start);
    if (query->start == query->end)
        all.end = all.start;
    TRY(query->ids[LOW] || query->light
            ? walk_changes(query, query->commit_ids[LOW], query->commit_ids[HIGH], all, NULL, 0)
            : walk_data(query, all));
    if (!query->result.more && query->open.end)
        emit(query, query->open, shift);
    query->result.next_offset = query->result.more ? query->open.start << shift : query->end;
    struct_write(result, &query->result, sizeof query->result);
    return 0;
}

int cbt_changed_extents(cbt_volume *volume, const char *low, const char *high, uint64_t offset,
                        cbt_extent *extents, uint32_t capacity, const cbt_diff_options *options,
                        cbt_diff_result *result)
{
    struct query query = {
        .volume = volume, .start = offset, .extents = extents, .capacity = capacity};
    if (!extents)
        return fail_null();
    if (!capacity)
        return fail(CBT_E_INVALID, "%s: the capacity is 0", __func__);
    TRY(prepare(&query, low, high, options, result));
    return volume_result(volume, answer(&query, result));
}

int cbt_changed_bitmask(cbt_volume *volume, const char *low, const char *high, uint64_t first_block,
                        uint8_t *bits, uint64_t block_count, const cbt_diff_options *options,
                        cbt_diff_result *result)
{
    struct query query = {.volume = volume, .capacity = CBT_BLOCKS_MAX, .bits = bits};
    if (!bits)
        return fail_null();
    if (!block_count)
        return fail(CBT_E_INVALID, "%s: the block count is 0", __func__);
    TRY(prepare(&query, low, high, options, result));
    uint64_t blocks = units_for(query.result.volume_size, volume->block_shift);
    if (first_block > blocks || block_count > blocks - first_block)
        return volume_result(volume, fail(CBT_E_RANGE,
                                          "%" PRIu64 " blocks from block %" PRIu64
                                          " go past the end, at block %" PRIu64,
                                          block_count, first_block, blocks));
    query.start = first_block << volume->block_shift;
    query.end = MIN((first_block + block_count) << volume->block_shift, query.result.volume_size);
    memset(bits, 0, (size_t)units_for(block_count, 3));
    return volume_result(volume, answer(&query, result));
}

int cbt_changed_bytes(cbt_volume *volume, const char *low, const char *high,
                      const cbt_diff_options *options, cbt_diff_result *result)
{
    struct query query = {.volume = volume, .capacity = CBT_BLOCKS_MAX};
    TRY(prepare(&query, low, high, options, result));
    return volume_result(volume, answer(&query, result));
}

static int first_extent(struct query query, uint64_t offset, cbt_extent *found)
{
    cbt_diff_result result = {.struct_size = sizeof result};
    *found = (cbt_extent){query.end, 0};
    query.start = offset;
    query.extents = found;
    query.capacity = 1;
    return answer(&query, &result);
}

/* Where it started empty, what was written includes what was discarded, so both must agree. */
int changed_find_data(cbt_volume *volume, const char *id, uint64_t offset, cbt_extent *found)
{
    struct query written = {.volume = volume};
    TRY(prepare(&written, NULL, id, NULL,
                &(cbt_diff_result){.struct_size = sizeof(cbt_diff_result)}));
    struct query allocated = written;
    allocated.declared_empty = false;
    for (;;) {
        cbt_extent data;
        TRY(first_extent(written, offset, found));
        if (!found->length || !written.declared_empty)
            return 0;
        allocated.end = offset = found->offset + found->length;
        TRY(first_extent(allocated, found->offset, &data));
        if (data.length) {
            *found = data;
            return 0;
        }
    }
}
