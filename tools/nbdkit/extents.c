/*
 * A plugin can answer only base:allocation, so a diff speaks through that: what is
 * unchanged is a hole that is *not* known to be zero, which makes qemu-img leave it to the backing
 * file, and what changed is data or zeros but never a hole.
 */
#include "extents.h"

#include <inttypes.h>

enum { PAGE_EXTENTS = 256, REPLY_EXTENTS = 4096 };

struct reply {
    const struct export *export;
    struct nbdkit_extents *extents;
    uint64_t at; /* described up to here */
    size_t room;
    struct allocation known;
};

static int describe_up_to(struct reply *reply, uint64_t end, uint32_t type)
{
    if (end <= reply->at || !reply->room)
        return 0;
    if (nbdkit_add_extent(reply->extents, reply->at, end - reply->at, type))
        return fail_memory();
    reply->at = end;
    reply->room--;
    return 0;
}

/* A search costs as much as the range that it finds, which may hold thousands of changes. */
static int find_on_device(struct allocation *known, cbt_device *device, uint64_t offset,
                          cbt_extent *found)
{
    if (offset < known->from || offset >= known->to) {
        nbdkit_debug("searching for data from %" PRIu64, offset);
        int rc = cbt_device_find_data(device, offset, found);
        if (rc)
            return rc;
        uint64_t to = found->length ? found->offset + found->length : UINT64_MAX;
        *known = (struct allocation){offset, to, *found};
    }
    *found = known->data;
    return 0;
}

/* The first range that ends after `reply->at` and may be non-zero, looking as far as `end`. */
static int find_data(struct reply *reply, uint64_t end, cbt_extent *found)
{
    const struct export *export = reply->export;
    uint64_t offset = reply->at;
    *found = (cbt_extent){offset, end - offset};
    if (export->no_data)
        return 0;
    cbt_device *device = export->view ? export->view : volume_image(export->volume);
    if (device) {
        /* Past the end of a disk that has shrunk there are no zeros, only errors. */
        uint64_t size = 0;
        int rc = cbt_device_get_size(device, &size);
        return rc || end > size ? rc : find_on_device(&reply->known, device, offset, found);
    }
    cbt_diff_options options = {.struct_size = sizeof options, .end = end};
    cbt_diff_result result = {.struct_size = sizeof result};
    int rc = cbt_changed_extents(export->handle, NULL, NULL, offset, found, 1, &options, &result);
    if (!result.count)
        found->length = 0;
    return rc;
}

static int describe_allocation(struct reply *reply, uint64_t end, uint32_t zero_type)
{
    int rc = 0;
    while (!rc && reply->at < end && reply->room) {
        cbt_extent data;
        rc = find_data(reply, end, &data);
        uint64_t start = data.length && data.offset < end ? data.offset : end;
        if (!rc)
            rc = describe_up_to(reply, start, zero_type);
        if (!rc)
            rc = describe_up_to(reply, data.length < end - start ? start + data.length : end, 0);
    }
    return rc;
}

static int describe_diff(struct reply *reply, uint64_t end)
{
    const struct export *export = reply->export;
    cbt_extent changed[PAGE_EXTENTS];
    cbt_diff_options options = {.struct_size = sizeof options, .end = end};
    cbt_diff_result page = {.struct_size = sizeof page};
    int rc = cbt_changed_extents(export->handle, export->name.low, export->name.high, reply->at,
                                 changed, reply->room == 1 ? 1 : PAGE_EXTENTS, &options, &page);
    if (!rc)
        rc = export_check_ends(export);
    for (uint64_t i = 0; !rc && i < page.count; i++) {
        rc = describe_up_to(reply, changed[i].offset, NBDKIT_EXTENT_HOLE);
        if (!rc)
            rc = describe_allocation(reply, changed[i].offset + changed[i].length,
                                     NBDKIT_EXTENT_ZERO);
    }
    return rc || page.more ? rc : describe_up_to(reply, end, NBDKIT_EXTENT_HOLE);
}

int export_extents(struct export *export, uint64_t length, uint64_t offset, bool one,
                   struct nbdkit_extents *extents)
{
    struct reply reply = {
        .export = export, .extents = extents, .at = offset, .room = one ? 1 : REPLY_EXTENTS};
    pthread_mutex_lock(&export->lock);
    reply.known = export->known;
    pthread_mutex_unlock(&export->lock);
    int rc = export->name.diff ? describe_diff(&reply, offset + length)
                               : describe_allocation(&reply, offset + length,
                                                     NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO);
    /* QEMU asks for one extent at a time. */
    if (export->view && !export->name.view) {
        pthread_mutex_lock(&export->lock);
        export->known = reply.known;
        pthread_mutex_unlock(&export->lock);
    }
    return rc;
}
