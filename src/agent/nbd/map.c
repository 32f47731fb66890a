#include "agent/nbd/map.h"

#include "agent/nbd/protocol.h"
#include "base/error.h"
#include "base/util.h"

#include <endian.h>
#include <stdlib.h>
#include <sys/mman.h>

#define HUGE_SHIFT 21
#define ZEROS (NBD_STATE_HOLE | NBD_STATE_ZERO)
/* A search costs far more than listing an extent, so a shorter one is simply called data. */
#define SEARCH_MIN (64 * KIB)

static uint32_t safe_status(const cbt_checkpoint_info *low)
{
    return *low->id ? NBD_STATE_DIRTY : 0;
}

/* Pages that are never touched cost nothing, and huge ones spare most of the faults on the rest. */
static bool grow(struct map *map)
{
    void *grown = NULL;
    size_t size = units_for(map->limit * sizeof *map->first, HUGE_SHIFT) << HUGE_SHIFT;
    if (posix_memalign(&grown, BIT(HUGE_SHIFT), size))
        return false;
    madvise(grown, size, MADV_HUGEPAGE);
    map->descriptors = memcpy(grown, map->first, map->count * sizeof *map->first);
    map->capacity = map->limit;
    return true;
}

static inline void extend(struct map *map, uint64_t end, uint32_t status)
{
    if (end <= map->end || map->full)
        return;
    uint32_t length = (uint32_t)(end - map->end);
    if (map->count && map->descriptors[map->count - 1].status == status) {
        map->descriptors[map->count - 1].length += length;
    } else if (map->count < map->limit && (map->count < map->capacity || grow(map))) {
        map->descriptors[map->count++] = (struct descriptor){length, status};
    } else {
        map->full = true;
        return;
    }
    map->end = end;
}

static void cover(struct map *map, uint64_t end, uint32_t status)
{
    extend(map, end, status);
    if (map->end >= end)
        return;
    struct descriptor *last = &map->descriptors[map->count - 1];
    *last = (struct descriptor){last->length + (uint32_t)(end - map->end), status};
    map->end = end;
}

/* On a volume that began empty, what a diff lists includes what has been discarded. */
static int extend_by_search(struct map *map, const struct nbd_export *export, uint64_t end)
{
    while (map->end < end && !map->full) {
        cbt_extent data;
        TRY(cbt_device_find_data(export->view, map->end, &data));
        extend(map, data.length ? MIN(data.offset, end) : end, ZEROS);
        extend(map, MIN(data.offset + data.length, end), 0);
    }
    return 0;
}

/* Adds extents that each come some way after the last, while there is room. Returns how many. */
static size_t extend_quickly(struct map *map, const cbt_extent *extents, size_t count,
                             uint32_t listed, uint32_t unlisted)
{
    struct descriptor *next = map->descriptors + map->count;
    uint64_t end = map->end;
    count = map->full ? 0 : MIN(count, (MIN(map->capacity, map->limit) - map->count) / 2);
    for (size_t i = 0; i < count; i++) {
        *next++ = (struct descriptor){(uint32_t)(extents[i].offset - end), unlisted};
        *next++ = (struct descriptor){(uint32_t)extents[i].length, listed};
        end = extents[i].offset + extents[i].length;
    }
    map->count += 2 * count;
    map->end = end;
    return count;
}

static int add_page(struct map *map, const struct nbd_export *export,
                    const cbt_checkpoint_info *low, uint64_t end)
{
    bool search = !*low->id && export->view && (export->volume_info.flags & CBT_VOLUME_EMPTY);
    uint32_t listed = safe_status(low), unlisted = *low->id ? 0 : ZEROS;
    cbt_diff_options options = {.struct_size = sizeof options, .end = end};
    cbt_diff_result result = {.struct_size = sizeof result};
    TRY(cbt_changed_extents(export->volume, low->id, export->ends.high.id, map->end, map->page,
                            (uint32_t)MIN(map->limit, MAP_PAGE), &options, &result));
    TRY(end_check(export->volume, &export->ends.high));
    if (*low->id)
        TRY(end_check(export->volume, low));
    for (size_t i = 0; i < result.count; i++) {
        const cbt_extent *extent = &map->page[i];
        extend(map, extent->offset, unlisted);
        if (search && extent->length >= SEARCH_MIN)
            TRY(extend_by_search(map, export, extent->offset + extent->length));
        extend(map, extent->offset + extent->length, listed);
        if (!search)
            i += extend_quickly(map, extent + 1, result.count - i - 1, listed, unlisted);
    }
    extend(map, result.next_offset, unlisted);
    return 0;
}

void map_build(struct map *map, struct nbd_export *export, const cbt_checkpoint_info *low,
               cbt_extent range, size_t limit)
{
    uint64_t end = range.offset + range.length;
    map->descriptors = map->first;
    map->count = 0;
    map->capacity = MAP_FIRST;
    map->limit = limit;
    map->end = range.offset;
    map->full = false;
    /* A light checkpoint reads as the live disk, which may have data anywhere by then. */
    bool unknown = !*low->id && export->ends.high.type == CBT_CHECKPOINT_LIGHT;
    while (!unknown && map->end < end && !map->full) {
        unknown = add_page(map, export, low, end) != 0;
        if (unknown)
            nbd_export_log(export, *low->id ? "reporting all as dirty" : "reporting all as data");
    }
    /* Only the limit may shorten a reply, and not a lack of memory. */
    if (unknown || map->count < limit)
        cover(map, end, safe_status(low));
}

void map_seal(struct map *map, const cbt_checkpoint_info *low, uint64_t end)
{
    cover(map, end, safe_status(low));
    for (size_t i = 0; i < map->count; i++) {
        struct descriptor *descriptor = &map->descriptors[i];
        *descriptor = (struct descriptor){htobe32(descriptor->length), htobe32(descriptor->status)};
    }
}

void map_clear(struct map *map)
{
    if (map->descriptors != map->first)
        free(map->descriptors);
    map->descriptors = map->first;
}
