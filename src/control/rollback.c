/*
 * Rolling back rewrites the blocks of the diff from the checkpoint to now. Its own writes only mark
 * those blocks again, so it needs no record of its progress: to resume is to start over.
 */
#include "control/rollback.h"

#include "base/error.h"
#include "base/os.h"
#include "catalog/realm.h"
#include "control/lock.h"
#include "control/resize.h"
#include "control/transfer.h"
#include "device/device.h"
#include "live/io.h"
#include "live/parts.h"
#include "query/checkpoint.h"

#include <stdlib.h>

#define PAGE 256
#define PIECE (4 * MIB)
#define PREPARE_MAX (64 * MIB)

struct restore {
    const char *id;
    cbt_progress_fn progress;
    void *user;
    uint64_t done;
    uint64_t total;
    uint8_t *buffer;
};

typedef int (*page_fn)(struct restore *job, cbt_volume *volume, const cbt_checkpoint_info *info,
                       const cbt_extent *extents, const cbt_diff_result *page);

static int each_page(struct restore *job, cbt_volume *volume, const cbt_checkpoint_info *info,
                     page_fn act)
{
    cbt_diff_options options = {.struct_size = sizeof options,
                                .end = MIN(info->volume_size, volume_size(volume))};
    cbt_diff_result page = {.struct_size = sizeof page, .more = options.end != 0};
    while (page.more) {
        cbt_extent extents[PAGE];
        TRY(cbt_changed_extents(volume, job->id, NULL, page.next_offset, extents, PAGE, &options,
                                &page));
        TRY(act(job, volume, info, extents, &page));
    }
    return 0;
}

static int find_target(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    int rc = checkpoint_find_readable(volume, id, info);
    if (!rc && info->type == CBT_CHECKPOINT_LIGHT)
        rc = fail(CBT_E_NO_DATA, "checkpoint '%s' is light, and has no data to go back to", id);
    return volume_result(volume, rc);
}

static int check_page(struct restore *job, cbt_volume *volume, const cbt_checkpoint_info *info,
                      const cbt_extent *extents, const cbt_diff_result *page)
{
    for (size_t i = 0; i < page->count; i++) {
        TRY(volume_result(volume, volume_check_refusal(volume, REFUSE_WRITES)));
        TRY(volume_result(
            volume, checkpoint_read(volume, info, NULL, extents[i].length, extents[i].offset)));
    }
    job->total += page->bytes;
    return 0;
}

/* Finds out, before anything is written, whether all the data is there, and how much it is. */
static int survey(struct restore *job, cbt_volume *volume)
{
    cbt_checkpoint_info info;
    TRY(find_target(volume, job->id, &info));
    TRY(each_page(job, volume, &info, check_page));
    uint64_t size = volume_size(volume);
    if (size != info.volume_size && volume->mode == CBT_MODE_FROZEN)
        return volume_result(volume, fail(CBT_E_FROZEN,
                                          "its disk has grown since checkpoint '%s', "
                                          "and cannot shrink while it is frozen",
                                          job->id));
    if (size != info.volume_size)
        TRY(volume_result(volume, device_check_resize(volume_device(volume), info.volume_size)));
    cbt_extent regained = {size, info.volume_size - MIN(size, info.volume_size)};
    return check_page(job, volume, &info, &regained,
                      &(cbt_diff_result){.count = regained.length != 0, .bytes = regained.length});
}

static int copy_page(struct restore *job, cbt_volume *volume, const cbt_checkpoint_info *info,
                     const cbt_extent *extents, const cbt_diff_result *page)
{
    /* Newer checkpoints need copies of their own, and scattered ones should share a sync. */
    if (page->bytes <= PREPARE_MAX)
        TRY(transfer_prepare(volume, extents, (uint32_t)page->count));
    for (size_t i = 0; i < page->count; i++) {
        for (uint64_t done = 0, piece; done < extents[i].length; done += piece) {
            uint64_t offset = extents[i].offset + done;
            piece = MIN(extents[i].length - done, PIECE);
            TRY(volume_result(volume, checkpoint_read(volume, info, job->buffer, piece, offset)));
            TRY(is_zero(job->buffer, piece) ? transfer_zero(volume, piece, offset)
                                            : transfer_write(volume, job->buffer, piece, offset));
            job->done += piece;
            TRY(progress_report(job->progress, job->user, MIN(job->done, job->total), job->total));
        }
    }
    return 0;
}

static int restore(struct restore *job, cbt_volume *volume)
{
    cbt_checkpoint_info info;
    TRY(find_target(volume, job->id, &info));
    /* Its diff may list blocks, such as a view's, but nothing has been written. */
    if (volume->mode == CBT_MODE_FROZEN)
        return 0;
    TRY(transfer_resize(volume, info.volume_size));
    job->buffer = buffer_alloc(PIECE);
    int rc = job->buffer ? each_page(job, volume, &info, copy_page) : fail_memory();
    free(job->buffer);
    return rc;
}

int transfer_restore(cbt_volume *volume, const char *id, cbt_progress_fn progress, void *user)
{
    struct restore job = {.id = id, .progress = progress, .user = user};
    TRY(survey(&job, volume));
    return restore(&job, volume);
}

/* Under control, so that the checkpoint cannot be deleted before the mark protects it. */
static int mark_unfinished(const struct member *members, size_t count, const char *id)
{
    cbt_checkpoint_info info = {0};
    struct transfer_state state;
    for (size_t i = 0; i < count; i++) {
        cbt_volume *volume = members[i].volume;
        if (volume_unfinished(volume) && volume_unfinished(volume) != CBT_UNFINISHED_ROLLBACK)
            return volume_result(volume, fail(CBT_E_UNFINISHED, "finish or abandon its receive "
                                                                "or import first"));
        TRY(find_target(volume, id, &info));
    }
    unfinished_rollback(info.commit_id, &state);
    return unfinished_set(members, count, &state);
}

static int survey_all(struct restore *job, const struct member *members, size_t count)
{
    job->total = 0;
    for (size_t i = 0; i < count; i++)
        TRY(survey(job, members[i].volume));
    return 0;
}

static int unmark(const struct member *members, size_t count)
{
    control_enter_members(members, count);
    return control_leave(members->volume->store, unfinished_set(members, count, NULL));
}

static int roll_back_claimed(struct restore *job, const struct member *members, size_t count)
{
    cbt_store *store = members->volume->store;
    bool resuming = false;
    for (size_t i = 0; i < count; i++)
        resuming |= (volume_refusal(members[i].volume) & REFUSE_UNFINISHED) != 0;
    TRY(survey_all(job, members, count));
    control_enter_members(members, count);
    TRY(control_leave(store, mark_unfinished(members, count, job->id)));
    /* Again, now that nothing can be written or released. */
    struct saved_error failure;
    error_save(&failure, survey_all(job, members, count));
    if (failure.code && !resuming)
        unmark(members, count);
    TRY(error_restore(&failure));
    for (size_t i = 0; i < count; i++)
        TRY(restore(job, members[i].volume));
    return unmark(members, count);
}

static int start_job(struct restore *job, const char *id, const cbt_rollback_options *options)
{
    cbt_rollback_options ours;
    TRY(struct_read(&ours, sizeof ours, options, "cbt_rollback_options"));
    *job = (struct restore){.id = id, .progress = ours.progress, .user = ours.user};
    return flags_check(ours.flags, 0, "cbt_rollback_options");
}

int cbt_checkpoint_rollback(cbt_volume *volume, const char *id, const cbt_rollback_options *options)
{
    struct restore job;
    TRY(start_job(&job, id, options));
    TRY(transfer_claim(volume));
    int rc = roll_back_claimed(&job, &(struct member){volume, NULL}, 1);
    transfer_unclaim(volume);
    return rc;
}

/* Under control, so that none is closed or removed meanwhile. Keeps only those that it claimed. */
static int claim_members(cbt_store *store, const char *path, const char *id, struct array *members)
{
    struct realm *realm;
    int rc = realm_find(store, path, &realm);
    if (!rc)
        rc = realm_members(store, realm, id, members);
    if (!rc && !members->count)
        rc = fail(CBT_E_NOT_FOUND, "there is no checkpoint '%s'", id);
    size_t claimed = 0;
    while (!rc && claimed < members->count) {
        cbt_volume *volume = ((struct member *)members->items)[claimed].volume;
        rc = volume_is_open(volume)
                 ? transfer_claim(volume)
                 : volume_result(volume, fail(CBT_E_NO_DEVICE, "it is not open"));
        claimed += !rc;
    }
    members->count = claimed;
    return rc;
}

int cbt_realm_checkpoint_rollback(cbt_store *store, const char *path, const char *id,
                                  const cbt_rollback_options *options)
{
    struct restore job;
    struct array members = {0};
    TRY(store_check(store));
    TRY(start_job(&job, id, options));
    control_enter_realm(store, path, id);
    int rc = claim_members(store, path, id, &members);
    control_leave(store, rc);
    if (!rc)
        rc = roll_back_claimed(&job, members.items, members.count);
    for (size_t i = 0; i < members.count; i++)
        transfer_unclaim(((struct member *)members.items)[i].volume);
    array_free(&members);
    return realm_result(path, rc);
}
