#include "agent/host/lifetime.h"

#include "agent/host/areas.h"
#include "agent/host/events.h"
#include "agent/host/state.h"
#include "agent/host/volumes.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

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
    struct host *host = calloc(1, sizeof *host);
    if (!host)
        return fail_memory();
    host->log = log;
    if (!realpath(path, host->path)) {
        int rc = fail_errno(errno, "store %s", path);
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
