#include "qemu/osdep.h"

#include "qemu/coroutine.h"
#include "qemu/error-report.h"
#include "qemu/event_notifier.h"
#include "qemu/thread.h"

#include "block/aio.h"
#include "store.h"

/* A cbtctl command has an idle store to itself for a moment. */
#define BUSY_TRIES 100
#define BUSY_WAIT_US 50000

static GMutex stores_lock;
static GSList *stores;

static void wake_parked(struct qcbt_store *store)
{
    qemu_mutex_lock(&store->lock);
    qatomic_inc(&store->chances);
    GSList *parked = g_slist_reverse(g_steal_pointer(&store->parked));
    qemu_mutex_unlock(&store->lock);
    for (GSList *next = parked; next; next = next->next)
        aio_co_wake(next->data);
    g_slist_free(parked);
}

void coroutine_fn qcbt_store_park(struct qcbt_store *store, unsigned chances)
{
    if (store->chances != chances)
        return;
    store->parked = g_slist_prepend(store->parked, qemu_coroutine_self());
    qemu_mutex_unlock(&store->lock);
    qemu_coroutine_yield();
    qemu_mutex_lock(&store->lock);
}

static void take_events(struct qcbt_store *store)
{
    cbt_event event = {.struct_size = sizeof event};
    while (!cbt_event_next(store->handle, &event)) {
        if (event.type == CBT_EVENT_WRITABLE)
            wake_parked(store);
        else if (event.type == CBT_EVENT_DATA_LOST)
            warn_report("cbt: checkpoint '%s' of volume '%s' lost its data: %s", event.checkpoint,
                        event.volume, event.message);
        else if (*event.message)
            warn_report("cbt: %s", event.message);
    }
}

/* On a thread of its own, since a store's nodes can be in different event loops. */
static void *listen_for_events(void *argument)
{
    struct qcbt_store *store = argument;
    GPollFD watched[] = {{.events = G_IO_IN}, {event_notifier_get_fd(&store->stop), G_IO_IN, 0}};
    cbt_event_get_fd(store->handle, &watched[0].fd);
    while (!watched[1].revents) {
        take_events(store);
        g_poll(watched, G_N_ELEMENTS(watched), -1);
    }
    return NULL;
}

static void report(void *user, const char *message)
{
    (void)user;
    warn_report("cbt: %s", message);
}

static int open_handle(const char *path, cbt_store **handle)
{
    cbt_store_options options = {.struct_size = sizeof options,
                                 .flags = CBT_STORE_CREATE | CBT_STORE_THREADS};
    int rc = cbt_store_open(path, &options, handle);
    for (int tries = 0; rc == CBT_E_BUSY && tries < BUSY_TRIES; tries++) {
        g_usleep(BUSY_WAIT_US);
        rc = cbt_store_open(path, &options, handle);
    }
    return rc;
}

static int start(struct qcbt_store *store, const char *path)
{
    cbt_agent_options options = {.struct_size = sizeof options, .log = report};
    if (stat(path, &store->directory) || event_notifier_init(&store->stop, 0))
        return cbt_error_set(cbt_error_from_errno(errno), g_strerror(errno));
    int rc = cbt_agent_start(store->handle, &options, &store->agent);
    if (rc) {
        event_notifier_cleanup(&store->stop);
        return rc;
    }
    qemu_mutex_init(&store->lock);
    qemu_cond_init(&store->admission);
    qemu_thread_create(&store->listener, "cbt-events", listen_for_events, store,
                       QEMU_THREAD_JOINABLE);
    return 0;
}

static int open_store(const char *path, struct qcbt_store **opened)
{
    g_autofree struct qcbt_store *store = g_new0(struct qcbt_store, 1);
    int rc = open_handle(path, &store->handle);
    if (rc)
        return rc;
    rc = start(store, path);
    if (rc) {
        g_autofree char *cause = g_strdup(cbt_error_message());
        cbt_store_close(store->handle);
        return cbt_error_set(rc, cause);
    }
    *opened = g_steal_pointer(&store);
    stores = g_slist_prepend(stores, *opened);
    return 0;
}

static struct qcbt_store *find_store(const char *path)
{
    struct stat directory;
    if (stat(path, &directory))
        return NULL;
    for (GSList *next = stores; next; next = next->next) {
        struct qcbt_store *store = next->data;
        if (store->directory.st_dev == directory.st_dev &&
            store->directory.st_ino == directory.st_ino)
            return store;
    }
    return NULL;
}

int qcbt_store_acquire(const char *path, struct qcbt_store **store)
{
    g_mutex_lock(&stores_lock);
    *store = find_store(path);
    int rc = *store ? 0 : open_store(path, store);
    if (*store)
        (*store)->users++;
    g_mutex_unlock(&stores_lock);
    return rc;
}

static int close_store(struct qcbt_store *store)
{
    stores = g_slist_remove(stores, store);
    if (cbt_agent_stop(store->agent))
        report(NULL, cbt_error_message());
    event_notifier_set(&store->stop);
    qemu_thread_join(&store->listener);
    event_notifier_cleanup(&store->stop);
    int rc = cbt_store_close(store->handle);
    qemu_cond_destroy(&store->admission);
    qemu_mutex_destroy(&store->lock);
    g_free(store);
    return rc;
}

int qcbt_store_release(struct qcbt_store *store)
{
    g_mutex_lock(&stores_lock);
    int rc = --store->users ? 0 : close_store(store);
    g_mutex_unlock(&stores_lock);
    return rc;
}
