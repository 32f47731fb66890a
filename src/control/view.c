/* A checkpoint as a device. */
#include "base/error.h"
#include "base/os.h"
#include "cow/overlay.h"
#include "live/disk.h"
#include "query/changed.h"
#include "query/checkpoint.h"
#include "track/layer.h"

#include <stdlib.h>

struct view {
    cbt_volume *volume;
    cbt_checkpoint_info info;
    pthread_rwlock_t lock; /* guards the overlay; taken before every other */
    struct overlay overlay;
};

static int read_base(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    struct view *view = self;
    return checkpoint_read(view->volume, &view->info, buffer, length, offset);
}

static int view_size(void *self, uint64_t *size)
{
    struct view *view = self;
    TRY(volume_check(view->volume));
    *size = view->info.type == CBT_CHECKPOINT_LIGHT ? volume_size(view->volume)
                                                    : view->info.volume_size;
    return 0;
}

static int view_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    struct view *view = self;
    if (view->info.type == CBT_CHECKPOINT_LIGHT)
        return cbt_checkpoint_read(view->volume, view->info.id, buffer, length, offset);
    pthread_rwlock_rdlock(&view->lock);
    int rc = read_base(view, NULL, 0, 0);
    if (!rc)
        rc = overlay_read(&view->overlay, buffer, length, offset);
    pthread_rwlock_unlock(&view->lock);
    return volume_result(view->volume, rc);
}

/*
 * A backup of the view differs from the checkpoint in these blocks, so this backup must copy them,
 * and the next must put them right.
 */
static int mark_both_sides(struct view *view, struct run blocks)
{
    cbt_volume *volume = view->volume;
    while (blocks.start < blocks.end && overlay_has(&view->overlay, blocks.start))
        blocks.start++;
    if (blocks.start == blocks.end)
        return 0;
    struct block_set set = {0};
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    txn_check(&txn, block_set_add_range(&set, blocks));
    layer_add_set(&txn, volume->number, view->info.commit_id, &set);
    layer_add_set(&txn, volume->number, view->info.commit_id + 1, &set);
    block_set_clear(&set);
    volume_set_compact_due(volume, true);
    return txn_finish(&txn);
}

static int view_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    (void)flags, (void)context;
    struct view *view = self;
    pthread_rwlock_wrlock(&view->lock);
    int rc = read_base(view, NULL, 0, 0);
    if (!rc)
        rc = mark_both_sides(view, volume_blocks(view->volume, length, offset));
    if (!rc)
        rc = overlay_write(&view->overlay, buffer, length, offset);
    pthread_rwlock_unlock(&view->lock);
    return volume_result(view->volume, rc);
}

static int view_zero(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                     const cbt_context *context)
{
    return view_write(self, NULL, length, offset, flags, context);
}

/* Its writes do not outlast it, and their marks are durable already. */
static int view_flush(void *self)
{
    return volume_check(((struct view *)self)->volume);
}

static int view_find_data(void *self, uint64_t offset, cbt_extent *found)
{
    struct view *view = self;
    cbt_checkpoint_info now;
    /* Without its checkpoint, which a barrier can outlive, all of it may be data. */
    if (view->info.type == CBT_CHECKPOINT_LIGHT ||
        changed_find_data(view->volume, view->info.id, offset, found) ||
        volume_get_checkpoint(view->volume, view->info.id, &now) ||
        now.commit_id != view->info.commit_id)
        *found = (cbt_extent){offset, UINT64_MAX - offset};
    return 0;
}

static void view_close(void *self)
{
    struct view *view = self;
    if (*view->volume->alive) { /* a forked child has the locks in whatever state they were */
        overlay_clear(&view->overlay);
        events_want_work(view->volume->store->events);
        volume_unpin(view->volume);
    }
    pthread_rwlock_destroy(&view->lock);
    free(view);
}

static int open_view(cbt_volume *volume, const char *id, bool writable, cbt_device **device)
{
    const cbt_device_ops ops = {
        .struct_size = sizeof ops,
        .size = view_size,
        .read = view_read,
        .write = writable ? view_write : NULL,
        .flush = writable ? view_flush : NULL,
        .close = view_close,
        .zero = writable ? view_zero : NULL,
        .find_data = view_find_data,
    };
    cbt_checkpoint_info info;
    TRY(checkpoint_find_readable(volume, id, &info));
    if (writable && info.type == CBT_CHECKPOINT_LIGHT)
        return fail(CBT_E_NO_DATA, "checkpoint '%s' is light, so its view cannot be written", id);
    struct view *view = malloc(sizeof *view);
    if (!view)
        return fail_memory();
    *view = (struct view){.volume = volume,
                          .info = info,
                          .overlay = {.pool = store_cow(volume->store)->pool,
                                      .shift = volume->block_shift,
                                      .size = info.volume_size,
                                      .read_base = read_base,
                                      .user = view}};
    rwlock_init(&view->lock);
    volume_pin(volume);
    int rc = cbt_device_new(&ops, view, device);
    if (rc)
        view_close(view);
    return rc;
}

int cbt_checkpoint_open_view(cbt_volume *volume, const char *id, uint32_t flags, cbt_device **view)
{
    TRY(volume_check(volume));
    TRY(flags_check(flags, CBT_VIEW_WRITABLE, __func__));
    if (!view)
        return fail_null();
    return volume_result(volume, open_view(volume, id, flags & CBT_VIEW_WRITABLE, view));
}
