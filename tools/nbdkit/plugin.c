/*
 * nbdkit-cbt-plugin: serves a store's volumes, checkpoints and diffs, and runs cbtctl's commands.
 */
#include "agent/control/listener.h"
#include "agent/host/lifetime.h"
#include "agent/host/opener.h"
#include "common/owner.h"
#include "export.h"
#include "extents.h"
#include "filters.h"
#include "stopping.h"

#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#define TEXT(number) #number
#define VERSION(major, minor, patch) TEXT(major) "." TEXT(minor) "." TEXT(patch)

/* After the fork nobody sees an error, so a cbtctl that slipped in is given longer to finish. */
enum { TRIAL_WAIT_MS = 3000, REAL_WAIT_MS = 600000, BUSY_STEP_MS = 10 };

static char *store_path;
static struct host *host;
static struct control *control;
static struct opener *opener;
static uint32_t recovery;
static bool close_failed;

static void log_message(void *unused, const char *message)
{
    (void)unused;
    char *escaped = text_escape(message);
    nbdkit_error("%s", escaped ? escaped : "out of memory");
    free(escaped);
}

/* Turns a CBT_E_* code into nbdkit's way of failing. */
static int finish(int rc)
{
    if (!rc)
        return 0;
    log_message(NULL, cbt_error_message());
    /* ENOTSUP from zeroing would start nbdkit's own fallback, which is faulty in 1.32. */
    int error = cbt_error_to_errno(rc);
    bool is_meaningful = error == ENOSPC || error == EROFS || error == ENOMEM || rc == CBT_E_RANGE;
    nbdkit_set_error(is_meaningful ? error : EIO);
    return -1;
}

static int on_config(const char *key, const char *value)
{
    if (strcmp(key, "store"))
        return finish(fail(CBT_E_INVALID, "unknown parameter '%s': there is only store=", key));
    if (store_path)
        return finish(fail(CBT_E_INVALID, "store= is given twice: one server has one store"));
    store_path = nbdkit_absolute_path(value);
    return store_path ? 0 : -1;
}

static int on_config_complete(void)
{
    return finish(store_path ? filters_check() : fail(CBT_E_INVALID, "store=DIRECTORY is needed"));
}

/* False if nbdkit was told to stop. During the trial it does not catch signals yet. */
static bool pause_briefly(bool trial)
{
    if (!trial)
        return !nbdkit_nanosleep(0, BUSY_STEP_MS * 1000000);
    poll(NULL, 0, BUSY_STEP_MS);
    return true;
}

static int open_host(bool trial)
{
    int64_t deadline = monotonic_ms() + (trial ? TRIAL_WAIT_MS : REAL_WAIT_MS);
    int rc;
    while ((rc = owner_open(store_path, log_message, &host)) == CBT_E_BUSY &&
           monotonic_ms() < deadline)
        if (!pause_briefly(trial))
            return fail(CBT_E_CANCELLED, "stopped while waiting for store %s", store_path);
    if (rc == CBT_E_BUSY)
        return fail(rc, "%s; stop the other server, or wait for cbtctl", cbt_error_message());
    if (rc == CBT_E_CORRUPT)
        return fail(rc, "%s; see 'cbtctl help rebuild'", cbt_error_message());
    return rc;
}

static int close_host(void)
{
    if (control)
        control_stop(control);
    opener_stop(opener);
    export_close_all();
    int rc = host ? host_close(host) : 0;
    control = NULL;
    opener = NULL;
    host = NULL;
    return rc;
}

/* A store does not cross a fork, so this opening is only to report errors while someone looks. */
static int on_get_ready(void)
{
    int rc = open_host(true);
    if (rc)
        return finish(rc);
    recovery = host_recovery(host);
    rc = finish(control_try(host));
    /* nbdkit has yet to bind its sockets, and to apply --user. */
    return finish(close_host()) || finish(owner_leave()) ? -1 : rc;
}

static int on_after_fork(void)
{
    int rc = open_host(false);
    if (!rc && recovery > host_recovery(host))
        host_set_recovery(host, recovery);
    if (!rc)
        rc = stopping_watch();
    if (!rc)
        rc = control_start(host, &control);
    if (!rc)
        rc = control_serve_nbd(control);
    if (!rc)
        rc = opener_start(host, &opener);
    if (!finish(rc))
        return 0;
    stopping_unwatch();
    finish(close_host());
    return -1;
}

/* nbdkit's threads have ended by now, but once it is stopping they close no export. */
static void on_cleanup(void)
{
    stopping_unwatch();
    close_failed |= finish(close_host()) != 0;
}

static void on_unload(void)
{
    on_cleanup(); /* nbdkit does not always call it */
    free(store_path);
    if (close_failed)
        _exit(EXIT_FAILURE); /* nbdkit has no other way to hear of it */
}

static int on_preconnect(int readonly)
{
    (void)readonly;
    return stopping_has_begun() ? -1 : 0;
}

static int on_list_exports(int readonly, int is_tls, struct nbdkit_exports *exports)
{
    (void)readonly;
    (void)is_tls;
    return finish(export_list(host, exports));
}

static void *on_open(int readonly)
{
    (void)readonly;
    struct export *export = NULL;
    const char *name = nbdkit_export_name();
    if (name)
        finish(export_open(host, name, &export));
    return export;
}

static void on_close(void *handle)
{
    export_close(handle);
}

static int64_t on_get_size(void *handle)
{
    const struct export *export = handle;
    return (int64_t) export->size;
}

static int is_writable(void *handle)
{
    const struct export *export = handle;
    return export->writable;
}

/* Every connection shares one device, so a flush on any covers them all. */
static int can_multi_conn(void *handle)
{
    (void)handle;
    return 1;
}

static int can_fua(void *handle)
{
    return is_writable(handle) ? NBDKIT_FUA_NATIVE : NBDKIT_FUA_NONE;
}

static uint32_t write_flags(uint32_t flags)
{
    return (flags & NBDKIT_FLAG_FUA ? CBT_FUA : 0) | (flags & NBDKIT_FLAG_MAY_TRIM ? CBT_UNMAP : 0);
}

static int on_pread(void *handle, void *buffer, uint32_t count, uint64_t offset, uint32_t flags)
{
    (void)flags;
    const struct export *export = handle;
    if (export->no_data)
        return finish(fail(CBT_E_NO_DATA, "checkpoint '%s' of volume '%s' has no data",
                           export->name.high, export->name.volume));
    if (export->view)
        return finish(cbt_device_read(export->view, buffer, count, offset));
    int rc = cbt_read(export->handle, buffer, count, offset);
    return finish(health_note_read(volume_health(export->volume), count, offset, rc));
}

static int on_pwrite(void *handle, const void *buffer, uint32_t count, uint64_t offset,
                     uint32_t flags)
{
    const struct export *export = handle;
    flags = write_flags(flags);
    if (export->view)
        return finish(cbt_device_write(export->view, buffer, count, offset, flags, NULL));
    int rc = cbt_write(export->handle, buffer, count, offset, flags);
    return finish(health_note_write(volume_health(export->volume), rc));
}

static int on_zero(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    const struct export *export = handle;
    flags = write_flags(flags);
    if (export->view)
        return finish(cbt_device_zero(export->view, count, offset, flags, NULL));
    int rc = cbt_zero(export->handle, count, offset, flags);
    /* Zeroing that succeeds may have needed no space, and so proves nothing. */
    return finish(rc ? health_note_write(volume_health(export->volume), rc) : 0);
}

static int on_trim(void *handle, uint32_t count, uint64_t offset, uint32_t flags)
{
    const struct export *export = handle;
    flags = write_flags(flags) & CBT_FUA;
    return finish(export->view ? cbt_device_discard(export->view, count, offset, flags, NULL)
                               : cbt_discard(export->handle, count, offset, flags));
}

static int on_flush(void *handle, uint32_t flags)
{
    (void)flags;
    const struct export *export = handle;
    return finish(export->view ? cbt_device_flush(export->view) : cbt_flush(export->handle));
}

static int on_extents(void *handle, uint32_t count, uint64_t offset, uint32_t flags,
                      struct nbdkit_extents *extents)
{
    return finish(export_extents(handle, count, offset, flags & NBDKIT_FLAG_REQ_ONE, extents));
}

static struct nbdkit_plugin plugin = {
    .name = "cbt",
    .longname = "libcheckpoint plugin",
    .version = VERSION(CBT_VERSION_MAJOR, CBT_VERSION_MINOR, CBT_VERSION_PATCH),
    .description = "Changed-block tracking and checkpoints. Exports: VOL, VOL@ID, VOL@LOW..HIGH.",
    .config_help = "store=DIRECTORY  (required) A store that 'cbtctl init' made.",
    .magic_config_key = "store",
    .config = on_config,
    .config_complete = on_config_complete,
    .get_ready = on_get_ready,
    .after_fork = on_after_fork,
    .cleanup = on_cleanup,
    .unload = on_unload,
    .preconnect = on_preconnect,
    .list_exports = on_list_exports,
    .open = on_open,
    .close = on_close,
    .get_size = on_get_size,
    .can_write = is_writable,
    .can_flush = is_writable,
    .can_trim = is_writable,
    .can_zero = is_writable,
    .can_fua = can_fua,
    .can_multi_conn = can_multi_conn,
    .pread = on_pread,
    .pwrite = on_pwrite,
    .zero = on_zero,
    .trim = on_trim,
    .flush = on_flush,
    .extents = on_extents,
};

struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
