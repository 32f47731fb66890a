#include "agent/host/lifetime.h"

#include "agent/host/areas.h"
#include "agent/host/events.h"
#include "agent/host/presence.h"
#include "agent/host/state.h"
#include "agent/host/volumes.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int lend_volume(void *user, const char *name, cbt_volume **handle)
{
    struct volume *volume;
    int rc = disk_check_is_image(user, name);
    if (!rc)
        rc = volume_acquire(user, name, USE_DISK, NO_CLIENT, &volume);
    if (!rc)
        *handle = volume_handle(volume);
    return rc;
}

static void take_back_volume(void *user, cbt_volume *handle)
{
    volume_release_handle(user, handle, USE_DISK, NO_CLIENT);
}

static int open_storage(struct host *host)
{
    char directory[PATH_MAX + sizeof STORAGE_DIRECTORY];
    snprintf(directory, sizeof directory, "%s/" STORAGE_DIRECTORY, host->path);
    cbt_storage_options options = {.struct_size = sizeof options, .user = host};
    /* A template is kept for longer than a program's volume can be. */
    if (host->owns_store) {
        options.borrow_volume = lend_volume;
        options.return_volume = take_back_volume;
    }
    host->owns_storage = true;
    return cbt_storage_open(host->store, directory, &options, &host->storage);
}

static int host_new(const char *path, host_log_fn log, void *log_user, struct host **made)
{
    char real[PATH_MAX];
    if (!realpath(path, real))
        return fail_errno(errno, "store %s", path);
    struct host *host = calloc(1, sizeof *host);
    struct entry_table *entries = host ? entry_table_new() : NULL;
    if (!entries) {
        free(host);
        return fail_memory();
    }
    *host = (struct host){.entries = entries, .directory = -1, .log = log, .log_user = log_user};
    snprintf(host->path, sizeof host->path, "%s", real);
    *made = host;
    return 0;
}

static int equip(struct host *host)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    presence_announce(host->directory);
    TRY(cbt_store_get_stats(host->store, &stats));
    host->recovery = stats.recovery;
    TRY(areas_attach(host));
    return host->storage ? 0 : open_storage(host);
}

/* `rc` is the outcome of getting its store. */
static int finish_opening(struct host *host, int rc, struct host **opened)
{
    struct saved_error failure;
    error_save(&failure, rc ? rc : equip(host));
    if (failure.code)
        host_close(host);
    else
        *opened = host;
    return error_restore(&failure);
}

/* Recovery can take long, so the owner is announced before it has the store's own descriptor. */
static int open_store(struct host *host)
{
    const cbt_store_options options = {.struct_size = sizeof options, .flags = CBT_STORE_THREADS};
    const char *runtime_dir;
    int early = open(host->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    presence_announce(early);
    int rc = cbt_store_open(host->path, &options, &host->store);
    if (!rc)
        rc = cbt_store_get_directories(host->store, &host->directory, &runtime_dir);
    if (early >= 0)
        close(early);
    return rc;
}

int host_open(const char *path, host_log_fn log, struct host **opened)
{
    struct host *host;
    TRY(host_new(path, log, NULL, &host));
    host->owns_store = true;
    TRY(finish_opening(host, open_store(host), opened));
    if (host->recovery == CBT_RECOVERY_POWER_LOSS)
        host_log(host, "the store was recovered without its live maps, as after power loss: the "
                       "next backups also copy the regions that were being written");
    return 0;
}

/* Live maps do not outlive the power, so the link need not either. */
static int point_link(struct host *host, const char *runtime_dir)
{
    char link[PATH_MAX + sizeof RUNTIME_LINK], usual[PATH_MAX], dotted[PATH_MAX + 2],
        real[PATH_MAX];
    int directory = host->directory;
    snprintf(link, sizeof link, "%s/" RUNTIME_LINK, host->path);
    bool linked = !faccessat(directory, RUNTIME_LINK, F_OK, AT_SYMLINK_NOFOLLOW);
    /* It may be named through a descriptor of this process. The dot leaves out what is no
     * directory. */
    snprintf(dotted, sizeof dotted, "%s/.", runtime_dir);
    if (!realpath(dotted, real) ||
        (realpath(linked ? link : "/dev/shm", usual) && !strcmp(usual, real)))
        return 0;
    unlinkat(directory, RUNTIME_LINK ".new", 0);
    if (symlinkat(real, directory, RUNTIME_LINK ".new") ||
        renameat(directory, RUNTIME_LINK ".new", directory, RUNTIME_LINK))
        return fail_errno(errno, "cannot make the link %s", link);
    return 0;
}

int host_borrow(cbt_store *store, const cbt_agent_options *options, struct host **opened)
{
    char path[32];
    const char *runtime_dir;
    int directory;
    struct host *host;
    TRY(cbt_store_get_directories(store, &directory, &runtime_dir));
    snprintf(path, sizeof path, "/proc/self/fd/%d", directory);
    TRY(host_new(path, options->log, options->user, &host));
    host->store = store;
    host->directory = directory;
    host->storage = options->storage;
    return finish_opening(host, point_link(host, runtime_dir), opened);
}

int host_close(struct host *host)
{
    struct saved_error failure;
    if (host->owns_store && host->store)
        host_log_events(host);
    error_save(&failure, entry_table_close(host->entries));
    if (host->owns_storage)
        error_note(&failure, cbt_storage_close(host->storage));
    if (host->owns_store)
        error_note(&failure, cbt_store_close(host->store));
    else
        presence_retract(host->directory);
    free(host);
    return error_restore(&failure);
}
