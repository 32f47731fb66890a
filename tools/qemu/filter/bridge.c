#include "qemu/osdep.h"

#include "block/aio-wait.h"
#include "block/block_int.h"
#include "qapi/error.h"
#include "qemu/main-loop.h"

#include "bridge.h"

/* A drained section can end a moment after the node has been told so. */
#define REVIEW_MS 20
#define FIND_STEPS 4096

struct request {
    struct qcbt_bridge *bridge;
    int coroutine_fn (*run)(struct request *request);
    void *buffer;
    int64_t offset;
    int64_t length;
    int result;
    struct qcbt_bridge *sponsor;
    AioContext *sponsors_context;
    QemuSemaphore done;
};

static bool is_drained(const struct qcbt_bridge *bridge)
{
    return qatomic_read(&bridge->bs->quiesce_counter) > 0;
}

/*
 * A drained node must see no new I/O, yet QEMU may be waiting for the library: to drain a parked
 * write, or for a control call. The library may in turn need any disk of the store, as for a
 * realm's checkpoint. Such a waiter sponsors requests, and QEMU's wait then covers those too.
 */
static struct qcbt_bridge *find_sponsor(const struct qcbt_bridge *drained)
{
    for (GSList *next = drained->store->bridges; next; next = next->next) {
        struct qcbt_bridge *bridge = next->data;
        /* A resize drains its own node, and the main loop goes on unless another drain waits. */
        bool awaited = bridge->calls && (bridge == drained || !bridge->resize ||
                                         qatomic_read(&bridge->bs->quiesce_counter) > 1);
        if (bridge->context && (awaited || (bridge->parked && is_drained(bridge))))
            return bridge;
    }
    return NULL;
}

static bool may_enter(struct request *request)
{
    const struct qcbt_bridge *bridge = request->bridge;
    if (!bridge->context)
        return false;
    if (!is_drained(bridge))
        return true;
    request->sponsor = find_sponsor(bridge);
    return request->sponsor;
}

static AioContext *admit(struct request *request)
{
    struct qcbt_store *store = request->bridge->store;
    QEMU_LOCK_GUARD(&store->lock);
    while (!may_enter(request))
        qemu_cond_timedwait(&store->admission, &store->lock, REVIEW_MS);
    bdrv_inc_in_flight(request->bridge->bs);
    if (request->sponsor) {
        bdrv_inc_in_flight(request->sponsor->bs);
        request->sponsors_context = request->sponsor->context;
    }
    return request->bridge->context;
}

static void release_sponsor(void *bs)
{
    bdrv_dec_in_flight(bs);
}

static void coroutine_fn run_request(void *argument)
{
    struct request *request = argument;
    BlockDriverState *bs = request->bridge->bs;
    request->result = request->run(request);
    bdrv_dec_in_flight(bs);
    /* In the sponsor's own loop, which may be asleep in its drain. */
    if (request->sponsor)
        aio_bh_schedule_oneshot(request->sponsors_context, release_sponsor, request->sponsor->bs);
    qemu_sem_post(&request->done);
}

/* A coroutine made here comes from the loop's own pool, and goes back to it. */
static void start_request(void *request)
{
    aio_co_enter(qemu_get_current_aio_context(), qemu_coroutine_create(run_request, request));
}

static int submit(struct request *request)
{
    qemu_sem_init(&request->done, 0);
    aio_bh_schedule_oneshot(admit(request), start_request, request);
    qemu_sem_wait(&request->done);
    qemu_sem_destroy(&request->done);
    return MIN(request->result, 0);
}

static int device_size(void *self, uint64_t *size)
{
    *size = (uint64_t)qatomic_read_i64(&((struct qcbt_bridge *)self)->size);
    return 0;
}

static int coroutine_fn run_read(struct request *request)
{
    return bdrv_co_pread(request->bridge->bs->file, request->offset, request->length,
                         request->buffer, 0);
}

static int device_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    const uint64_t most = UINT64_C(1) << 30;
    int rc = 0;
    for (uint64_t done = 0; !rc && done < length; done += most)
        rc = submit(&(struct request){.bridge = self,
                                      .run = run_read,
                                      .buffer = (char *)buffer + done,
                                      .offset = (int64_t)(offset + done),
                                      .length = (int64_t)MIN(most, length - done)});
    return rc;
}

/* Without this operation the volume would be read-only. */
static int device_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                        uint32_t flags, const cbt_context *context)
{
    (void)self, (void)buffer, (void)length, (void)offset, (void)flags, (void)context;
    return cbt_error_set(CBT_E_PERMISSION, "only QEMU writes to this disk");
}

int coroutine_fn qcbt_bridge_flush(struct qcbt_bridge *bridge)
{
    int rc = bridge->bs->file ? bdrv_co_flush(bridge->bs->file->bs) : 0;
    /* With no space, qcow2 keeps what it could not write, and a guest is paused and goes on. */
    if (rc < 0 && rc != -ENOSPC)
        qatomic_set(&bridge->flush_failed, true);
    return rc;
}

static int coroutine_fn run_flush(struct request *request)
{
    return qcbt_bridge_flush(request->bridge);
}

static int device_flush(void *self)
{
    const struct qcbt_bridge *bridge = self;
    /* The volume opens once more after the child has gone, to record the stamp. */
    int rc = bridge->bs->file ? submit(&(struct request){.bridge = self, .run = run_flush}) : 0;
    if (rc || !qatomic_read(&bridge->flush_failed))
        return rc;
    return cbt_error_set(CBT_E_IO, "a flush has failed, so the disk may have dropped writes: mend "
                                   "its storage, and restart QEMU");
}

static int coroutine_fn run_resize(struct request *request)
{
    struct qcbt_bridge *bridge = request->bridge;
    struct qcbt_resize *how = bridge->resize;
    /* Exactly, or a block device would stay larger than the size that the library records. */
    int rc = bdrv_co_truncate(bridge->bs->file, request->length, true, how->prealloc, how->flags,
                              &how->error);
    int64_t size = bdrv_getlength(bridge->bs->file->bs);
    if (size >= 0)
        qatomic_set_i64(&bridge->size, size);
    return rc;
}

static int device_resize(void *self, uint64_t size, const cbt_context *context)
{
    (void)context;
    if (!((struct qcbt_bridge *)self)->resize)
        return cbt_error_set(CBT_E_PERMISSION, "only QEMU resizes this disk");
    return submit(&(struct request){.bridge = self, .run = run_resize, .length = (int64_t)size});
}

/*
 * Narrows the request to its first stretch of data. So as not to hold the loop, after many
 * stretches of zeros it gives the next sector, which for all that is known may have some.
 */
static int coroutine_fn run_find_data(struct request *request)
{
    int64_t end = request->offset + request->length;
    for (int steps = 0; steps < FIND_STEPS && request->offset < end; steps++) {
        int rc = bdrv_block_status_above(request->bridge->bs->file->bs, NULL, request->offset,
                                         end - request->offset, &request->length, NULL, NULL);
        if (rc < 0 || !(rc & BDRV_BLOCK_ZERO))
            return rc;
        request->offset += request->length;
    }
    request->length = MIN(end - request->offset, (int64_t)BDRV_SECTOR_SIZE);
    return 0;
}

static int device_find_data(void *self, uint64_t offset, cbt_extent *found)
{
    uint64_t size;
    device_size(self, &size);
    struct request request = {.bridge = self,
                              .run = run_find_data,
                              .offset = (int64_t)offset,
                              .length = (int64_t)(size - MIN(offset, size))};
    int rc = submit(&request);
    *found = (cbt_extent){(uint64_t)request.offset, (uint64_t)request.length};
    return rc;
}

static int device_stamp(void *self, uint8_t stamp[CBT_STAMP_SIZE])
{
    return qcbt_images_stamp(((struct qcbt_bridge *)self)->images, stamp);
}

int qcbt_bridge_new_device(struct qcbt_bridge *bridge, cbt_device **device)
{
    /* device_flush() decides which failures last, since it also knows of the guest's. */
    static const cbt_device_ops ops = {.struct_size = sizeof ops,
                                       .flags = CBT_DEVICE_FLUSH_RETRY,
                                       .size = device_size,
                                       .read = device_read,
                                       .write = device_write,
                                       .flush = device_flush,
                                       .resize = device_resize,
                                       .find_data = device_find_data,
                                       .stamp = device_stamp};
    return cbt_device_new(&ops, bridge, device);
}

void qcbt_bridge_join(struct qcbt_bridge *bridge)
{
    QEMU_LOCK_GUARD(&bridge->store->lock);
    bridge->context = bdrv_get_aio_context(bridge->bs);
    bridge->store->bridges = g_slist_prepend(bridge->store->bridges, bridge);
}

void qcbt_bridge_leave(struct qcbt_bridge *bridge)
{
    WITH_QEMU_LOCK_GUARD (&bridge->store->lock)
        bridge->store->bridges = g_slist_remove(bridge->store->bridges, bridge);
    bridge->store = NULL;
}

void qcbt_bridge_set_context(struct qcbt_bridge *bridge, AioContext *context)
{
    if (!bridge->store)
        return;
    QEMU_LOCK_GUARD(&bridge->store->lock);
    bridge->context = context;
}

/* Taking the lock also shows that whoever was being admitted is in flight by now. */
void qcbt_bridge_review(struct qcbt_bridge *bridge)
{
    if (!bridge->store)
        return;
    QEMU_LOCK_GUARD(&bridge->store->lock);
    qemu_cond_broadcast(&bridge->store->admission);
}

void coroutine_fn qcbt_bridge_park(struct qcbt_bridge *bridge, unsigned chances)
{
    struct qcbt_store *store = bridge->store;
    QEMU_LOCK_GUARD(&store->lock);
    bridge->parked++;
    if (is_drained(bridge))
        qemu_cond_broadcast(&store->admission);
    qcbt_store_park(store, chances);
    bridge->parked--;
}

struct call {
    int (*run)(void *);
    void *argument;
    Coroutine *caller;
    int code;
    char *message;
    bool done;
};

static void *run_call(void *argument)
{
    struct call *call = argument;
    call->code = call->run(call->argument);
    call->message = g_strdup(cbt_error_message());
    qatomic_set(&call->done, true);
    if (call->caller)
        aio_co_wake(call->caller);
    else
        aio_wait_kick();
    return NULL;
}

static void count_call(struct qcbt_bridge *bridge, int change)
{
    if (!bridge->store)
        return;
    QEMU_LOCK_GUARD(&bridge->store->lock);
    bridge->calls += (unsigned)change;
    qemu_cond_broadcast(&bridge->store->admission);
}

int qcbt_bridge_call(struct qcbt_bridge *bridge, AioContext *held, int (*run)(void *),
                     void *argument, Error **errp)
{
    struct call call = {.run = run, .argument = argument};
    QemuThread thread;
    call.caller = qemu_in_coroutine() ? qemu_coroutine_self() : NULL;
    count_call(bridge, 1);
    qemu_thread_create(&thread, "cbt-control", run_call, &call, QEMU_THREAD_JOINABLE);
    if (call.caller)
        qemu_coroutine_yield();
    else
        AIO_WAIT_WHILE(held, !qatomic_read(&call.done));
    qemu_thread_join(&thread);
    count_call(bridge, -1);
    /* What it sponsored must not run on into the rest of a drained section. */
    if (!call.caller)
        AIO_WAIT_WHILE(held, qatomic_read(&bridge->bs->in_flight) > 0);
    if (call.code)
        error_setg(errp, "%s", call.message);
    g_free(call.message);
    return -cbt_error_to_errno(call.code);
}
