/* The block driver "cbt": QEMU does the guest's I/O, and each write is bracketed for the library.
 */
#include "qemu/osdep.h"

#include "block/block_int.h"
#include "qapi/error.h"
#include "qapi/qapi-types-block-core.h"
#include "qemu/main-loop.h"
#include "qemu/module.h"
#include "qemu/option.h"

#include "guard.h"
#include "tracking.h"

struct filter {
    struct qcbt_tracking tracking;
    struct qcbt_guard *guard;
};

static GSList *open_nodes;

static struct qcbt_tracking *tracking_of(BlockDriverState *bs)
{
    return &((struct filter *)bs->opaque)->tracking;
}

/* Yields for as long as the library has work to do first. Returns 0 or -errno. */
static int coroutine_fn begin_write(BlockDriverState *bs, int64_t offset, int64_t bytes,
                                    cbt_ticket *ticket)
{
    struct qcbt_tracking *tracking = tracking_of(bs);
    for (;;) {
        unsigned chances = qatomic_load_acquire(&tracking->bridge.store->chances);
        int rc = cbt_write_begin(tracking->volume, (uint64_t)bytes, (uint64_t)offset, CBT_NOWAIT,
                                 ticket);
        if (likely(rc != CBT_E_AGAIN))
            return rc ? -cbt_error_to_errno(rc) : 0;
        qcbt_bridge_park(&tracking->bridge, chances);
    }
}

static int end_write(BlockDriverState *bs, cbt_ticket *ticket, int result)
{
    cbt_write_end(tracking_of(bs)->volume, ticket);
    return result;
}

static int coroutine_fn filter_read(BlockDriverState *bs, int64_t offset, int64_t bytes,
                                    QEMUIOVector *vectors, size_t skip, BdrvRequestFlags flags)
{
    return bdrv_co_preadv_part(bs->file, offset, bytes, vectors, skip, flags);
}

static int coroutine_fn filter_write(BlockDriverState *bs, int64_t offset, int64_t bytes,
                                     QEMUIOVector *vectors, size_t skip, BdrvRequestFlags flags)
{
    cbt_ticket ticket;
    if (flags & BDRV_REQ_WRITE_UNCHANGED)
        return bdrv_co_pwritev_part(bs->file, offset, bytes, vectors, skip, flags);
    int rc = begin_write(bs, offset, bytes, &ticket);
    if (rc)
        return rc;
    return end_write(bs, &ticket,
                     bdrv_co_pwritev_part(bs->file, offset, bytes, vectors, skip, flags));
}

static int coroutine_fn filter_write_compressed(BlockDriverState *bs, int64_t offset, int64_t bytes,
                                                QEMUIOVector *vectors, size_t skip)
{
    return filter_write(bs, offset, bytes, vectors, skip, BDRV_REQ_WRITE_COMPRESSED);
}

static int coroutine_fn filter_zero(BlockDriverState *bs, int64_t offset, int64_t bytes,
                                    BdrvRequestFlags flags)
{
    cbt_ticket ticket;
    if (flags & BDRV_REQ_WRITE_UNCHANGED)
        return bdrv_co_pwrite_zeroes(bs->file, offset, bytes, flags);
    int rc = begin_write(bs, offset, bytes, &ticket);
    return rc ? rc : end_write(bs, &ticket, bdrv_co_pwrite_zeroes(bs->file, offset, bytes, flags));
}

static int coroutine_fn filter_discard(BlockDriverState *bs, int64_t offset, int64_t bytes)
{
    cbt_ticket ticket;
    int rc = begin_write(bs, offset, bytes, &ticket);
    return rc ? rc : end_write(bs, &ticket, bdrv_co_pdiscard(bs->file, offset, bytes));
}

static int coroutine_fn filter_copy_from(BlockDriverState *bs, BdrvChild *self, int64_t offset,
                                         BdrvChild *target, int64_t target_offset, int64_t bytes,
                                         BdrvRequestFlags read_flags, BdrvRequestFlags write_flags)
{
    (void)self;
    return bdrv_co_copy_range_from(bs->file, offset, target, target_offset, bytes, read_flags,
                                   write_flags);
}

static int coroutine_fn filter_copy_to(BlockDriverState *bs, BdrvChild *source,
                                       int64_t source_offset, BdrvChild *self, int64_t offset,
                                       int64_t bytes, BdrvRequestFlags read_flags,
                                       BdrvRequestFlags write_flags)
{
    cbt_ticket ticket;
    (void)self;
    int rc = begin_write(bs, offset, bytes, &ticket);
    if (rc)
        return rc;
    rc = bdrv_co_copy_range_to(source, source_offset, bs->file, offset, bytes, read_flags,
                               write_flags);
    return end_write(bs, &ticket, rc);
}

static int coroutine_fn filter_flush(BlockDriverState *bs)
{
    return qcbt_bridge_flush(&tracking_of(bs)->bridge);
}

static int coroutine_fn filter_truncate(BlockDriverState *bs, int64_t size, bool exact,
                                        PreallocMode prealloc, BdrvRequestFlags flags, Error **errp)
{
    struct qcbt_resize how = {prealloc, flags, NULL};
    (void)exact;
    return qcbt_tracking_resize(tracking_of(bs), size, &how, errp);
}

static int64_t filter_get_length(BlockDriverState *bs)
{
    return qatomic_read_i64(&tracking_of(bs)->bridge.size);
}

static int filter_load_snapshot(BlockDriverState *bs, const char *id)
{
    (void)bs, (void)id;
    return -ENOTSUP;
}

static int filter_check_permissions(BlockDriverState *bs, uint64_t taken, uint64_t shared,
                                    Error **errp)
{
    (void)taken, (void)shared;
    return qcbt_guard_check_parents(bs, errp);
}

/*
 * The library reads and flushes the child at any time, and QEMU passes a flush on only along links
 * that may write. Nobody but the filter may change the child.
 */
static void filter_child_permissions(BlockDriverState *bs, BdrvChild *child, BdrvChildRole role,
                                     BlockReopenQueue *queue, uint64_t taken, uint64_t shared,
                                     uint64_t *take, uint64_t *share)
{
    bdrv_default_perms(bs, child, role, queue, taken, shared, take, share);
    *take |= BLK_PERM_CONSISTENT_READ | (bdrv_is_writable(bs) ? BLK_PERM_WRITE : 0);
    *share &= ~(uint64_t)(BLK_PERM_WRITE | BLK_PERM_RESIZE);
}

static void coroutine_fn filter_note_drain(BlockDriverState *bs)
{
    qcbt_bridge_review(&tracking_of(bs)->bridge);
}

static void filter_detach(BlockDriverState *bs)
{
    qcbt_bridge_set_context(&tracking_of(bs)->bridge, NULL);
}

static void filter_attach(BlockDriverState *bs, AioContext *context)
{
    qcbt_bridge_set_context(&tracking_of(bs)->bridge, context);
}

static QemuOptsList option_list = {
    .name = "cbt",
    .head = QTAILQ_HEAD_INITIALIZER(option_list.head),
    .desc = {{.name = "store", .type = QEMU_OPT_STRING},
             {.name = "volume", .type = QEMU_OPT_STRING},
             {.name = "on-change", .type = QEMU_OPT_STRING},
             {.name = "block-size", .type = QEMU_OPT_SIZE},
             {.name = "chunk-size", .type = QEMU_OPT_SIZE},
             {0}},
};

static bool read_options(struct qcbt_tracking *tracking, QemuOpts *options, Error **errp)
{
    static const uint32_t flags[CBT_ON_CHANGE__MAX] = {
        [CBT_ON_CHANGE_RESET] = CBT_VOLUME_RESET, [CBT_ON_CHANGE_TRUST] = CBT_VOLUME_TRUST_DISK};
    const char *store = qemu_opt_get(options, "store"), *volume = qemu_opt_get(options, "volume");
    uint64_t block_size = qemu_opt_get_size(options, "block-size", 0);
    uint64_t chunk_size = qemu_opt_get_size(options, "chunk-size", 0);
    int on_change =
        qapi_enum_parse(&CbtOnChange_lookup, qemu_opt_get(options, "on-change"), -1, NULL);
    const char *fault = NULL;
    if (!store || !*store || !volume || !*volume)
        fault = "the cbt filter needs a store and a volume";
    else if (on_change < 0 && qemu_opt_get(options, "on-change"))
        fault = "on-change must be refuse, reset or trust";
    else if (MAX(block_size, chunk_size) > CBT_BLOCK_SIZE_MAX)
        fault = "block-size and chunk-size are at most 64M";
    if (fault) {
        error_setg(errp, "%s", fault);
        return false;
    }
    tracking->store_path = qcbt_absolute_path(store);
    tracking->name = g_strdup(volume);
    tracking->options = (cbt_volume_options){.struct_size = sizeof tracking->options,
                                             .flags = on_change < 0 ? 0 : flags[on_change],
                                             .block_size = (uint32_t)block_size,
                                             .chunk_size = (uint32_t)chunk_size};
    return true;
}

static int start(BlockDriverState *bs, QDict *given, int flags, Error **errp)
{
    struct filter *filter = bs->opaque;
    QemuOpts *options = qemu_opts_create(&option_list, NULL, 0, &error_abort);
    bool valid = qemu_opts_absorb_qdict(options, given, errp) &&
                 read_options(&filter->tracking, options, errp);
    qemu_opts_del(options);
    if (!valid)
        return -EINVAL;
    if (flags & (BDRV_O_INACTIVE | BDRV_O_NO_IO) || qemu_in_coroutine()) {
        error_setg(errp, "the cbt filter cannot be opened for an incoming migration or by a job");
        return -ENOTSUP;
    }
    int rc = bdrv_open_file_child(NULL, given, "file", bs, errp);
    if (rc)
        return rc;
    filter->guard = qcbt_guard_new(bs, errp);
    return filter->guard ? qcbt_tracking_begin(&filter->tracking, errp) : -EBUSY;
}

static void finish(BlockDriverState *bs, AioContext *held)
{
    struct filter *filter = bs->opaque;
    bool was_tracking = filter->tracking.volume;
    open_nodes = g_slist_remove(open_nodes, bs);
    qcbt_tracking_stop(&filter->tracking, held);
    g_clear_pointer(&filter->guard, qcbt_guard_free);
    if (was_tracking && bs->file->bs->refcnt == 1) {
        bdrv_unref_child(bs, bs->file);
        qcbt_tracking_restamp(&filter->tracking, held);
    }
    qcbt_tracking_end(&filter->tracking, held);
}

static int filter_open(BlockDriverState *bs, QDict *options, int flags, Error **errp)
{
    tracking_of(bs)->bridge.bs = bs;
    int rc = start(bs, options, flags, errp);
    if (rc) {
        finish(bs, NULL);
        return rc;
    }
    const BlockDriverState *child = bs->file->bs;
    /* Without FUA, QEMU follows such a write with a flush, whose failure can be told apart. */
    bs->supported_write_flags = BDRV_REQ_WRITE_UNCHANGED;
    bs->supported_zero_flags =
        BDRV_REQ_WRITE_UNCHANGED |
        (child->supported_zero_flags & (BDRV_REQ_MAY_UNMAP | BDRV_REQ_NO_FALLBACK));
    bs->supported_truncate_flags = child->supported_truncate_flags;
    open_nodes = g_slist_prepend(open_nodes, bs);
    return 0;
}

static void filter_close(BlockDriverState *bs)
{
    AioContext *context = bdrv_get_aio_context(bs);
    finish(bs, context == qemu_get_aio_context() ? NULL : context);
}

/*
 * A bad option makes QEMU exit without closing its disks. That would count as a kill, after which
 * a change to the image goes unnoticed.
 */
static void close_unused_nodes(void)
{
    if (!open_nodes || qemu_in_coroutine() ||
        qemu_get_current_aio_context() != qemu_get_aio_context())
        return;
    g_autoptr(GSList) nodes = g_slist_copy(open_nodes);
    for (GSList *next = nodes; next; next = next->next) {
        BlockDriverState *bs = next->data;
        if (!bs->write_gen && !bs->in_flight &&
            bdrv_get_aio_context(bs) == qemu_get_aio_context()) {
            bdrv_drained_begin(bs);
            qcbt_tracking_stop(tracking_of(bs), NULL);
            qcbt_tracking_end(tracking_of(bs), NULL);
        }
    }
}

static BlockDriver driver = {
    .format_name = "cbt",
    .instance_size = sizeof(struct filter),
    .is_filter = true,
    .bdrv_open = filter_open,
    .bdrv_close = filter_close,
    .bdrv_check_perm = filter_check_permissions,
    .bdrv_child_perm = filter_child_permissions,
    .bdrv_getlength = filter_get_length,
    .bdrv_co_preadv_part = filter_read,
    .bdrv_co_pwritev_part = filter_write,
    .bdrv_co_pwritev_compressed_part = filter_write_compressed,
    .bdrv_co_pwrite_zeroes = filter_zero,
    .bdrv_co_pdiscard = filter_discard,
    .bdrv_co_copy_range_from = filter_copy_from,
    .bdrv_co_copy_range_to = filter_copy_to,
    .bdrv_co_flush = filter_flush,
    .bdrv_co_truncate = filter_truncate,
    .bdrv_snapshot_goto = filter_load_snapshot,
    .bdrv_co_drain_begin = filter_note_drain,
    .bdrv_co_drain_end = filter_note_drain,
    .bdrv_detach_aio_context = filter_detach,
    .bdrv_attach_aio_context = filter_attach,
};

static void register_driver(void)
{
    bdrv_register(&driver);
    atexit(close_unused_nodes);
}

block_init(register_driver)
