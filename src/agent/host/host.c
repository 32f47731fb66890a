#include "agent/host/host.h"

#include "agent/host/areas.h"
#include "agent/host/owner.h"
#include "agent/host/views.h"
#include "agent/host/volumes.h"

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

struct host {
    cbt_store *store;
    cbt_storage *storage;
    struct volume_table *volumes;
    host_log_fn log;
    uint32_t recovery;
    char path[PATH_MAX];
};

static int open_store(struct host *host)
{
    char link[PATH_MAX + sizeof RUNTIME_LINK];
    struct stat status;
    snprintf(link, sizeof link, "%s/" RUNTIME_LINK, host->path);
    cbt_store_options options = {.struct_size = sizeof options, .flags = CBT_STORE_THREADS};
    if (!lstat(link, &status))
        options.runtime_dir = link;
    cbt_store_stats stats = {.struct_size = sizeof stats};
    int rc = cbt_store_open(host->path, &options, &host->store);
    if (!rc && !cbt_store_get_stats(host->store, &stats))
        host->recovery = stats.recovery;
    return rc;
}

static int lend_volume(void *user, const char *name, cbt_volume **handle)
{
    struct volume *volume;
    int rc = disk_check_is_image(user, name);
    if (!rc)
        rc = volume_acquire(user, name, USE_DISK, &volume);
    if (!rc)
        *handle = volume_handle(volume);
    return rc;
}

static void take_back_volume(void *user, cbt_volume *handle)
{
    volume_release_handle(user, handle, USE_DISK);
}

static int open_storage(struct host *host)
{
    char directory[PATH_MAX + sizeof STORAGE_DIRECTORY];
    snprintf(directory, sizeof directory, "%s/" STORAGE_DIRECTORY, host->path);
    cbt_storage_options options = {.struct_size = sizeof options,
                                   .borrow_volume = lend_volume,
                                   .return_volume = take_back_volume,
                                   .user = host};
    return cbt_storage_open(host->store, directory, &options, &host->storage);
}

int host_open(const char *path, host_log_fn log, struct host **opened)
{
    int rc = owner_become(path);
    if (rc)
        return rc;
    struct host *host = calloc(1, sizeof *host);
    if (!host)
        return fail_memory();
    host->log = log;
    if (!realpath(path, host->path)) {
        rc = fail_errno(errno, "store %s", path);
        free(host);
        return rc;
    }
    host->volumes = volume_table_new(host);
    struct saved_error failure = {0};
    error_note(&failure, host->volumes ? open_store(host) : fail_memory());
    if (!failure.code)
        error_note(&failure, areas_attach(host));
    if (!failure.code)
        error_note(&failure, open_storage(host));
    if (failure.code) {
        host_close(host);
        return error_restore(&failure);
    }
    if (host->recovery == CBT_RECOVERY_POWER_LOSS)
        host_log(host, "the store was recovered without its live maps, as after power loss: the "
                       "next backups also copy the regions that were being written");
    *opened = host;
    return 0;
}

int host_close(struct host *host)
{
    struct saved_error failure = {0};
    if (host->store)
        host_log_events(host);
    if (host->volumes)
        error_note(&failure, volume_table_close(host->volumes));
    error_note(&failure, cbt_storage_close(host->storage));
    error_note(&failure, cbt_store_close(host->store));
    free(host);
    return error_restore(&failure);
}

void host_log(struct host *host, const char *format, ...)
{
    char text[ERROR_MESSAGE_SIZE];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    host->log(text);
}

static void log_event(struct host *host, const cbt_event *event)
{
    char size[SIZE_TEXT];
    switch (event->type) {
    case CBT_EVENT_DATA_LOST:
        host_log(host, "checkpoint '%s' of volume '%s' lost its data: %s", event->checkpoint,
                 event->volume, event->message);
        views_sweep(host);
        break;
    case CBT_EVENT_LOW_SPACE:
        host_log(host,
                 "the pool has %s left: make room with 'cbtctl drop-data' or 'cbtctl add-area'",
                 size_format(event->value, size));
        break;
    case CBT_EVENT_DEGRADED:
    case CBT_EVENT_ERROR:
        host_log(host, "%s", event->message);
        break;
    case CBT_EVENT_DROPPED:
        host_log(host, "some events were not logged: see 'cbtctl status' and 'cbtctl history'");
        break;
    default:
        break;
    }
}

void host_log_events(struct host *host)
{
    cbt_event event = {.struct_size = sizeof event};
    while (!cbt_event_next(host->store, &event))
        log_event(host, &event);
}

cbt_store *host_store(struct host *host)
{
    return host->store;
}

cbt_storage *host_storage(struct host *host)
{
    return host->storage;
}

const char *host_path(struct host *host)
{
    return host->path;
}

bool host_contains(struct host *host, const char *path)
{
    size_t length = strlen(host->path);
    return !strncmp(path, host->path, length) && path[length] == '/';
}

struct volume_table *host_volumes(struct host *host)
{
    return host->volumes;
}

uint32_t host_recovery(struct host *host)
{
    return host->recovery;
}

void host_set_recovery(struct host *host, uint32_t recovery)
{
    host->recovery = recovery;
}

int attribute_read(struct host *host, const char *volume, const char *key, char **text)
{
    char value[ATTRIBUTE_SIZE];
    size_t length = 0;
    *text = NULL;
    int rc = cbt_attribute_get(host->store, volume, key, value, sizeof value, &length);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    *text = strndup(value, length);
    return *text ? 0 : fail_memory();
}

int attribute_write(struct host *host, const char *volume, const char *key, const char *text)
{
    return cbt_attribute_set(host->store, volume, key, text, text ? strlen(text) : 0);
}
