#include "qemu/osdep.h"

#include "block/block_int.h"
#include "qapi/error.h"

#include "tracking.h"

/* A checksum of the formats and the backing files, which the stamp leaves out. */
#define LAYOUT_KEY "qemu.layout"
#define LAYOUT_SIZE 64

#define WAYS_ON                                                                                    \
    "start once with on-change=trust if the guest would read the same bytes as before, and "       \
    "otherwise with on-change=reset, after which the next backup is a full one"

struct acquisition {
    struct qcbt_tracking *tracking;
    struct qcbt_store *store;
};

static int acquire_store(void *argument)
{
    struct acquisition *acquisition = argument;
    const struct qcbt_tracking *tracking = acquisition->tracking;
    int rc = qcbt_images_open(tracking->bridge.images, (uint64_t)tracking->bridge.size);
    return rc ? rc : qcbt_store_acquire(tracking->store_path, &acquisition->store);
}

static int open_volume(struct qcbt_tracking *tracking, const cbt_volume_options *options)
{
    cbt_device *device = NULL;
    int rc = qcbt_bridge_new_device(&tracking->bridge, &device);
    /* What the child has written only to its own caches would not show in the stamp. */
    if (!rc)
        rc = cbt_device_flush(device);
    if (!rc)
        rc = cbt_volume_open(tracking->bridge.store->handle, tracking->name, device, options,
                             &tracking->volume);
    cbt_device_close(device);
    return rc;
}

/* The library's message goes on to name C flags. */
static int fail_changed(const char *message, bool has_bitmaps)
{
    const char *end = strrchr(message, ';');
    int length = (int)(end ? (size_t)(end - message) : strlen(message));
    g_autofree char *text =
        g_strdup_printf("%.*s%s; " WAYS_ON, length, message,
                        has_bitmaps ? ", as it will seem at each start until its persistent "
                                      "bitmaps are removed with 'qemu-img bitmap --remove'"
                                    : "");
    return cbt_error_set(CBT_E_STAMP, text);
}

static int open_checked(struct qcbt_tracking *tracking)
{
    cbt_store *store = tracking->bridge.store->handle;
    g_autofree char *layout =
        g_compute_checksum_for_string(G_CHECKSUM_SHA256, tracking->bridge.images->layout->str, -1);
    char recorded[LAYOUT_SIZE] = {0};
    size_t length;
    int rc = cbt_attribute_get(store, tracking->name, LAYOUT_KEY, recorded, LAYOUT_SIZE, &length);
    if (rc && rc != CBT_E_NOT_FOUND)
        return rc;
    bool same = memcmp(recorded, layout, LAYOUT_SIZE) == 0, changed = !rc && !same;
    if (changed && !(tracking->options.flags & (CBT_VOLUME_RESET | CBT_VOLUME_TRUST_DISK)))
        return cbt_error_set(CBT_E_STAMP, "the disk's formats or backing files have changed since "
                                          "it was last tracked; " WAYS_ON);
    rc = open_volume(tracking, &tracking->options);
    if (rc)
        return rc == CBT_E_STAMP
                   ? fail_changed(cbt_error_message(), tracking->bridge.images->has_bitmaps)
                   : rc;
    if (changed && tracking->options.flags & CBT_VOLUME_RESET)
        rc = cbt_volume_reset(tracking->volume);
    return rc || same ? rc
                      : cbt_attribute_set(store, tracking->name, LAYOUT_KEY, layout, LAYOUT_SIZE);
}

static int open_and_register(void *argument)
{
    struct qcbt_tracking *tracking = argument;
    const struct qcbt_images *images = tracking->bridge.images;
    cbt_agent *agent = tracking->bridge.store->agent;
    cbt_agent_volume_options options = {.struct_size = sizeof options,
                                        .description = images->description,
                                        .raw_image = images->raw};
    cbt_volume_info info = {.struct_size = sizeof info};
    int rc = cbt_agent_reserve(agent, tracking->name);
    if (!rc)
        rc = open_checked(tracking);
    if (!rc)
        rc = cbt_volume_get_info(tracking->volume, &info);
    if (!rc && info.unfinished)
        rc = cbt_error_set(CBT_E_UNFINISHED, "a command has rewritten only part of the disk: see "
                                             "'cbtctl status'");
    return rc ? rc : cbt_agent_register(agent, tracking->volume, &options);
}

/* Reserving the name would take that node's volume away from the agent. */
static bool is_taken(const struct qcbt_store *store, const char *name)
{
    for (GSList *next = store->bridges; next; next = next->next)
        if (!strcmp(container_of(next->data, struct qcbt_tracking, bridge)->name, name))
            return true;
    return false;
}

static int release_store(void *store)
{
    return qcbt_store_release(store);
}

int qcbt_tracking_begin(struct qcbt_tracking *tracking, Error **errp)
{
    struct qcbt_bridge *bridge = &tracking->bridge;
    struct acquisition acquisition = {.tracking = tracking};
    bridge->images = qcbt_images_new(bridge->bs->file->bs);
    bridge->size = bdrv_getlength(bridge->bs->file->bs);
    if (bridge->size < 0) {
        error_setg_errno(errp, (int)-bridge->size, "cannot get the disk's size");
        return (int)bridge->size;
    }
    int rc = qcbt_bridge_call(bridge, NULL, acquire_store, &acquisition, errp);
    if (rc)
        return rc;
    if (is_taken(acquisition.store, tracking->name)) {
        qcbt_bridge_call(bridge, NULL, release_store, acquisition.store, NULL);
        error_setg(errp, "another node has the volume '%s'", tracking->name);
        return -EBUSY;
    }
    bridge->store = acquisition.store;
    qcbt_bridge_join(bridge);
    return qcbt_bridge_call(bridge, NULL, open_and_register, tracking, errp);
}

static void call_and_report(struct qcbt_tracking *tracking, AioContext *held, int (*call)(void *),
                            void *argument)
{
    Error *error = NULL;
    if (qcbt_bridge_call(&tracking->bridge, held, call, argument, &error))
        error_reportf_err(error, "cbt: closing volume '%s': ", tracking->name);
}

static int close_volume(void *argument)
{
    struct qcbt_tracking *tracking = argument;
    int rc = cbt_agent_reserve(tracking->bridge.store->agent, tracking->name);
    if (!rc)
        rc = cbt_volume_close(g_steal_pointer(&tracking->volume));
    return rc ? rc : qcbt_images_stamp(tracking->bridge.images, tracking->stamp);
}

void qcbt_tracking_stop(struct qcbt_tracking *tracking, AioContext *held)
{
    if (tracking->volume)
        call_and_report(tracking, held, close_volume, tracking);
}

/* qcow2 saves its bitmaps and clears its dirty flag as it closes, which the guest cannot see. */
static int restamp(void *argument)
{
    static const uint8_t none[CBT_STAMP_SIZE];
    struct qcbt_tracking *tracking = argument;
    cbt_volume_options options = {.struct_size = sizeof options,
                                  .flags = CBT_VOLUME_EXISTING | CBT_VOLUME_TRUST_DISK};
    uint8_t stamp[CBT_STAMP_SIZE] = {0};
    if (!memcmp(tracking->stamp, none, sizeof none))
        return 0;
    int rc = qcbt_images_stamp(tracking->bridge.images, stamp);
    if (rc || !memcmp(stamp, tracking->stamp, sizeof stamp))
        return rc;
    rc = open_volume(tracking, &options);
    return rc ? rc : cbt_volume_close(g_steal_pointer(&tracking->volume));
}

void qcbt_tracking_restamp(struct qcbt_tracking *tracking, AioContext *held)
{
    call_and_report(tracking, held, restamp, tracking);
}

static int withdraw(void *argument)
{
    struct qcbt_tracking *tracking = argument;
    return cbt_agent_withdraw(tracking->bridge.store->agent, tracking->name);
}

void qcbt_tracking_end(struct qcbt_tracking *tracking, AioContext *held)
{
    struct qcbt_store *store = tracking->bridge.store;
    if (store) {
        call_and_report(tracking, held, withdraw, tracking);
        qcbt_bridge_leave(&tracking->bridge);
        call_and_report(tracking, held, release_store, store);
    }
    g_clear_pointer(&tracking->bridge.images, qcbt_images_free);
    g_clear_pointer(&tracking->store_path, g_free);
    g_clear_pointer(&tracking->name, g_free);
}

struct resizing {
    cbt_volume *volume;
    uint64_t size;
};

static int resize(void *argument)
{
    const struct resizing *resizing = argument;
    return cbt_volume_resize(resizing->volume, resizing->size);
}

int coroutine_fn qcbt_tracking_resize(struct qcbt_tracking *tracking, int64_t size,
                                      struct qcbt_resize *how, Error **errp)
{
    /* QEMU counts in sectors, and would round the disk up. */
    struct resizing resizing = {tracking->volume, (uint64_t)size};
    Error *error = NULL;
    if (size % (int64_t)BDRV_SECTOR_SIZE || tracking->bridge.resize) {
        error_setg(errp, "%s",
                   tracking->bridge.resize ? "the disk is being resized already"
                                           : "the size must be a multiple of 512");
        return -EINVAL;
    }
    tracking->bridge.resize = how;
    int rc = qcbt_bridge_call(&tracking->bridge, NULL, resize, &resizing, &error);
    tracking->bridge.resize = NULL;
    /* The child's own words come first. */
    error_propagate(&how->error, error);
    error_propagate(errp, how->error);
    return rc;
}
