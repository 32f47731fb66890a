#include "replica/streams/source.h"

#include "base/error.h"

#include <stdlib.h>

/* A shorter extent is cheaper to read than to ask about. */
#define HOLE_QUERY_MIN (128 * KIB)
/* A piece ends after this much reading, so that a long run of zeros still shows progress. */
#define READ_LIMIT (64 * MIB)
/* The most records that one read can add. */
#define READ_RECORDS (PIECE_DATA_SIZE / PIECE_ZERO_GRAIN + 1)

int source_check_end(cbt_volume *volume, const char *id, uint64_t commit_id)
{
    cbt_checkpoint_info now;
    TRY(inventory_get(volume, id, &now));
    if (now.commit_id != commit_id)
        return fail(CBT_E_BUSY, "'%s' was replaced while it was being read", id);
    return 0;
}

int source_open_view(cbt_volume *volume, const cbt_checkpoint_info *info, cbt_device **view)
{
    TRY(cbt_checkpoint_open_view(volume, info->id, 0, view));
    int rc = source_check_end(volume, info->id, info->commit_id);
    if (rc) {
        cbt_device_close(*view);
        *view = NULL;
    }
    return rc;
}

int source_describe(cbt_volume *volume, const cbt_checkpoint_info *low,
                    const cbt_checkpoint_info *high, uint64_t start, struct stream_head *head)
{
    if (low->commit_id > high->commit_id)
        return fail(CBT_E_INVALID, "'%s' is newer than '%s'", low->id, high->id);
    if (start > high->volume_size)
        return fail(CBT_E_MISMATCH, "the resume point is past the end of '%s'", high->id);
    cbt_volume_info info;
    TRY(inventory_volume(volume, &info));
    *head = (struct stream_head){.source = info.guid,
                                 .base = low->guid,
                                 .guid = high->guid,
                                 .size = high->volume_size,
                                 .start = start,
                                 .created_ns = high->created_ns};
    name_copy(head->base_id, low->id);
    name_copy(head->id, high->id);
    return 0;
}

int source_open(cbt_volume *volume, const cbt_checkpoint_info *low, const cbt_checkpoint_info *high,
                uint64_t start, struct source **source)
{
    struct source *s = calloc(1, sizeof *s);
    if (!s)
        return fail_memory();
    s->volume = volume;
    s->position = start;
    s->base_commit_id = low->commit_id;
    s->commit_id = high->commit_id;
    s->page = (cbt_diff_result){
        .struct_size = sizeof s->page, .more = start < high->volume_size, .next_offset = start};
    int rc = source_describe(volume, low, high, start, &s->head);
    if (!rc)
        rc = source_open_view(volume, high, &s->view);
    if (!rc)
        rc = piece_init(&s->piece);
    if (rc)
        source_close(s);
    else
        *source = s;
    return rc;
}

void source_close(struct source *source)
{
    if (!source)
        return;
    cbt_device_close(source->view);
    piece_free(&source->piece);
    free(source);
}

static int load_page(struct source *s)
{
    s->next_extent = 0;
    TRY(cbt_changed_extents(s->volume, s->head.base_id, s->head.id, s->page.next_offset, s->extents,
                            DIFF_PAGE_SIZE, NULL, &s->page));
    if (*s->head.base_id)
        TRY(source_check_end(s->volume, s->head.base_id, s->base_commit_id));
    return source_check_end(s->volume, s->head.id, s->commit_id);
}

/* The first changed extent that ends after the position, or an empty one at the end of the disk. */
static int next_extent(struct source *s, cbt_extent *extent)
{
    for (;;) {
        for (; s->next_extent < s->page.count; s->next_extent++) {
            *extent = s->extents[s->next_extent];
            if (extent->offset + extent->length > s->position)
                return 0;
        }
        if (!s->page.more) {
            *extent = (cbt_extent){s->head.size, 0};
            return 0;
        }
        TRY(load_page(s));
    }
}

/* Cuts a changed range where its allocation changes, so that holes are never read. */
static int split_at_hole(struct source *s, struct piece_record *range)
{
    if (range->offset >= s->data_end) {
        if (range->length < HOLE_QUERY_MIN)
            return 0;
        cbt_extent found;
        TRY(cbt_device_find_data(s->view, range->offset, &found));
        s->hole_end = found.length ? found.offset : s->head.size;
        s->data_end = s->hole_end + found.length;
    }
    range->zero = range->offset < s->hole_end;
    range->length = MIN(range->length, (range->zero ? s->hole_end : s->data_end) - range->offset);
    return 0;
}

/* The next range to send; its length is 0 at the end. */
static int next_range(struct source *s, struct piece_record *range)
{
    cbt_extent extent;
    TRY(next_extent(s, &extent));
    if (s->widen)
        TRY(s->widen(s->user, s->position, &extent));
    if (extent.offset > s->position && !*s->head.base_id) {
        *range = (struct piece_record){s->position, extent.offset - s->position, true};
        return 0;
    }
    s->position = MAX(s->position, extent.offset);
    *range = (struct piece_record){s->position, extent.offset + extent.length - s->position, false};
    return range->length ? split_at_hole(s, range) : 0;
}

int source_plan(struct source *s, uint64_t grain, struct piece_record *range)
{
    TRY(next_range(s, range));
    if (!range->zero)
        range->length = MIN(range->length, grain - range->offset % grain);
    s->position += range->length;
    return 0;
}

static int read_range(struct source *s, uint64_t offset, uint64_t length)
{
    TRY(cbt_device_read(s->view, piece_tail(&s->piece), length, offset));
    piece_add_bytes(&s->piece, offset, length);
    return 0;
}

int source_next(struct source *s)
{
    struct piece *piece = &s->piece;
    TRY(progress_report(s->progress, s->user, s->position, s->head.size));
    piece_clear(piece);
    uint64_t read = 0;
    while (piece->data_length < PIECE_DATA_SIZE && read < READ_LIMIT &&
           piece->count + READ_RECORDS <= PIECE_RECORDS_MAX) {
        struct piece_record range;
        TRY(next_range(s, &range));
        if (!range.length)
            break;
        if (!range.zero) {
            range.length = MIN(range.length, PIECE_DATA_SIZE - piece->data_length);
            read += range.length;
        }
        if (range.zero || s->dry)
            piece_add(piece, range.offset, range.length, range.zero);
        else
            TRY(read_range(s, range.offset, range.length));
        s->position += range.length;
    }
    stream_totals_add(&s->totals, piece);
    return 0;
}
