#include "replica/streams/admit.h"

#include "base/error.h"
#include "base/guid.h"

#include <stdlib.h>

#define SCAN_SIZE (256 * KIB)
/* A disk that cannot tell where its holes are is not read to its end, but taken to have data. */
#define SCAN_LIMIT (256 * MIB)

/* Whether everything on the live disk came from this source, so that replacing it loses nothing. */
static int is_unwritten_replica(const struct target *target, const cbt_guid *source, bool *result)
{
    if (target_is_dirty(target)) {
        *result = guid_equal(&target->state.source, source);
        return 0;
    }
    cbt_checkpoint_info last;
    cbt_guid last_source;
    *result = false;
    /* An rbd diff names no source, so two of them may be of different images. */
    if (guid_is_none(source))
        return 0;
    TRY(target_get_last(target->volume, &last, &last_source));
    return *last.id && guid_equal(&last_source, source) ? target_equals(target, &last, result) : 0;
}

static int find_origin(const struct target *target, cbt_checkpoint_info *origin)
{
    if (target_is_dirty(target))
        return inventory_find(target->volume, &target->state.origin, origin);
    cbt_guid source;
    TRY(target_get_last(target->volume, origin, &source));
    return *origin->id ? 0 : inventory_newest(target->volume, origin);
}

static int admit_full(const struct target *target, const struct stream_head *head, uint32_t flags,
                      struct admission *admission)
{
    TRY(find_origin(target, &admission->origin));
    bool allowed = (flags & CBT_FORCE) || !*admission->origin.id;
    if (!allowed)
        TRY(is_unwritten_replica(target, &head->source, &allowed));
    if (!allowed)
        return fail(CBT_E_DIVERGED,
                    "a full stream would overwrite a disk that is not a replica of its source, or "
                    "was written since '%s'; force it to do so",
                    admission->origin.id);
    return 0;
}

static int refuse_missing_base(const struct stream_head *head)
{
    char guid[CBT_GUID_TEXT_SIZE];
    TRY(cbt_guid_format(&head->base, guid));
    return fail(CBT_E_DIVERGED, "the volume does not have the stream's base, '%s' with GUID %s",
                head->base_id, guid);
}

static int admit_incremental(const struct target *target, const struct stream_head *head,
                             uint32_t flags, struct admission *admission)
{
    cbt_checkpoint_info *base = &admission->origin;
    TRY(inventory_find(target->volume, &head->base, base));
    if (!*base->id)
        return refuse_missing_base(head);
    bool dirty = target_is_dirty(target);
    bool equal = false;
    if (!dirty)
        TRY(target_equals(target, base, &equal));
    if (equal)
        return 0;

    admission->restore = true;
    if (!checkpoint_is_whole(base))
        return fail(CBT_E_DIVERGED,
                    "the disk has been written since '%s', which has no data to go back to; it "
                    "needs a full stream",
                    base->id);
    bool allowed = (flags & CBT_FORCE) || (dirty && guid_equal(&target->state.origin, &head->base));
    if (!allowed && (flags & ADMIT_REWIND))
        TRY(is_unwritten_replica(target, &head->source, &allowed));
    if (!allowed)
        return fail(CBT_E_DIVERGED, "the disk has been written since '%s'; force it to roll back",
                    base->id);
    return 0;
}

int admit(const struct target *target, const struct stream_head *head, uint32_t flags,
          struct admission *admission)
{
    *admission = (struct admission){0};
    return guid_is_none(&head->base) ? admit_full(target, head, flags, admission)
                                     : admit_incremental(target, head, flags, admission);
}

int admit_is_past(const struct target *target, const cbt_checkpoint_info *info, bool *past)
{
    cbt_checkpoint_info last;
    cbt_guid source;
    *past = false;
    TRY(target_get_last(target->volume, &last, &source));
    return last.commit_id > info->commit_id ? target_equals(target, &last, past) : 0;
}

#define HAS_BYTES 1

struct scan {
    cbt_volume *volume;
    uint64_t done;
    uint8_t bytes[SCAN_SIZE];
};

static int scan_extents(void *user, const cbt_extent *extents, uint32_t count, bool exact)
{
    struct scan *scan = user;
    (void)exact;
    for (uint32_t i = 0; i < count; i++) {
        for (uint64_t at = 0; at < extents[i].length; at += SCAN_SIZE) {
            uint64_t length = MIN(SCAN_SIZE, extents[i].length - at);
            TRY(cbt_read(scan->volume, scan->bytes, length, extents[i].offset + at));
            scan->done += length;
            if (scan->done > SCAN_LIMIT || !is_zero(scan->bytes, length))
                return HAS_BYTES;
        }
    }
    return 0;
}

int admit_is_unguarded(cbt_volume *volume, bool *unguarded)
{
    cbt_volume_info info;
    cbt_checkpoint_info newest;
    *unguarded = false;
    TRY(inventory_volume(volume, &info));
    TRY(inventory_newest(volume, &newest));
    if (info.unfinished || *newest.id)
        return 0;
    struct scan *scan = calloc(1, sizeof *scan);
    if (!scan)
        return fail_memory();
    scan->volume = volume;
    int rc = inventory_walk_diff(volume, NULL, NULL, 0, 0, scan_extents, scan);
    free(scan);
    /* A disk that cannot be read may hold anything, and can still be replaced. */
    *unguarded = rc != 0;
    return rc == HAS_BYTES || rc == CBT_E_IO || rc == CBT_E_CORRUPT ? 0 : rc;
}

int admit_confirm(cbt_overwrite_fn overwriting, void *user, const char *volume)
{
    if (overwriting(user, volume))
        return fail(CBT_E_EXISTS, "volume '%s' has data of its own, and was left alone", volume);
    return 0;
}
