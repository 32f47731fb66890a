/* Opening and closing a store. */
#include "base/error.h"
#include "base/os.h"
#include "catalog/realm.h"
#include "control/async.h"
#include "control/lock.h"
#include "lifetime/directory.h"
#include "lifetime/maintain.h"
#include "lifetime/parts.h"
#include "lifetime/recover.h"
#include "lifetime/volumes.h"
#include "live/disk.h"
#include "live/loss.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define RUNTIME_DIR_DEFAULT "/dev/shm"
#define RETENTION_S_DEFAULT (7 * 24 * 3600)
#define SETTLE_MS_DEFAULT 15000

/* Where a store is: at a path, or else in the directory `at`. */
struct site {
    const char *name;
    const char *path;
    int at;
    int runtime; /* a descriptor, or -1 */
};

/* With `unclean`, the live maps stay behind for the next open. */
static void store_free(cbt_store *store, bool unclean)
{
    if (unclean)
        arena_freeze(store_track(store)->arena);
    async_discard(store);
    for (size_t i = 0; i < store_volume_count(store); i++)
        volume_free(store_volume_at(store, i));
    store_free_volumes(store);
    realms_free(store);
    intent_log_free(store_track(store)->log);
    cow_env_destroy(store_cow(store));
    arena_close(store_track(store)->arena, unclean);
    meta_close(store->meta);
    state_close(store_track(store)->state);
    directory_close(whole_store(store)->directory, whole_store(store)->lock_file);
    events_free(store->events);
    if (store->alive)
        munmap((void *)store->alive, 1);
    if (whole_store(store)->runtime.fd != AT_FDCWD)
        close(whole_store(store)->runtime.fd);
    free(whole_store(store)->runtime.path);
    free(store->path);
    free(store);
}

/* No pthread_atfork(), which would be global: the kernel wipes this page in a child. */
static int watch_for_fork(cbt_store *store)
{
    uint8_t *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (page == MAP_FAILED)
        return fail_memory();
    madvise(page, (size_t)sysconf(_SC_PAGESIZE), MADV_WIPEONFORK);
    *page = 1;
    store->alive = page;
    return 0;
}

static int runtime_by_descriptor(struct arena_home *home, int at, const char *name)
{
    char path[32];
    int fd = openat(at, name, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return fail_errno(errno, "cannot open its runtime directory");
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    *home = (struct arena_home){strdup(path), fd};
    return home->path ? 0 : fail_memory();
}

/* Absolute, as the host may change its directory before the file there is removed. */
static int runtime_by_path(struct arena_home *home, const char *path)
{
    home->path = realpath(path, NULL);
    if (!home->path && errno != ENOMEM)
        home->path = strdup(path);
    return home->path ? 0 : fail_memory();
}

/* A link in the store lets every program that opens it look for live maps in one place. */
static int find_runtime(struct arena_home *home, const struct site *site, const char *chosen)
{
    char link[PATH_MAX];
    struct stat status;
    if (site->runtime >= 0)
        return runtime_by_descriptor(home, site->runtime, ".");
    if (chosen)
        return runtime_by_path(home, chosen);
    if (snprintf(link, sizeof link, "%s/runtime", site->path ? site->path : ".") >= PATH_MAX ||
        fstatat(site->at, link, &status, AT_SYMLINK_NOFOLLOW) || !S_ISLNK(status.st_mode))
        return runtime_by_path(home, RUNTIME_DIR_DEFAULT);
    if (site->path)
        return runtime_by_path(home, link);
    /* A link that leads nowhere must not keep the store closed. */
    int rc = runtime_by_descriptor(home, site->at, link);
    return rc && home->fd == AT_FDCWD ? runtime_by_path(home, "/dev/null") : rc;
}

static int start(cbt_store *store, const struct site *site, const cbt_store_options *options)
{
    const char *path = site->path;
    store->path = strdup(site->name);
    if (!store->path)
        return fail_memory();
    TRY(find_runtime(&whole_store(store)->runtime, site, options->runtime_dir));
    TRY(watch_for_fork(store));
    TRY(events_new(options, &store->events));
    TRY(directory_open(site->at, path, options->flags, store->events,
                       &whole_store(store)->directory, &whole_store(store)->lock_file));
    TRY(state_open(whole_store(store)->directory, store->events, &store_track(store)->state));
    TRY(meta_open(path, whole_store(store)->directory, options->metadata_limit, store->events,
                  &store->meta));
    cow_env_init(store_cow(store), store->meta, whole_store(store)->directory);
    store_track(store)->meta = store->meta;
    store_track(store)->events = store->events;
    TRY(store_recover(store));
    return maintain_start(store);
}

static int open_store(const struct site *site, const cbt_store_options *options, cbt_store **store)
{
    cbt_store_options ours;
    TRY(struct_read(&ours, sizeof ours, options, "cbt_store_options"));
    TRY(flags_check(ours.flags, CBT_STORE_CREATE | CBT_STORE_EXCLUSIVE | CBT_STORE_THREADS,
                    "cbt_store_open"));
    TRY(flags_check(ours.reserved, 0, "cbt_store_options.reserved"));
    if (ours.runtime_dir && site->runtime >= 0)
        return fail(CBT_E_INVALID, "give the runtime directory by its path or by a descriptor");
    if ((ours.flags & CBT_STORE_EXCLUSIVE) && !(ours.flags & CBT_STORE_CREATE))
        return fail(CBT_E_INVALID, "CBT_STORE_EXCLUSIVE needs CBT_STORE_CREATE");
    struct whole_store *all = malloc(sizeof *all);
    if (!all)
        return fail_memory();
    *all = (struct whole_store){
        .crew = {.lock = PTHREAD_MUTEX_INITIALIZER, .limit = ours.workers},
        .runtime.fd = AT_FDCWD,
        .directory = -1,
        .lock_file = -1,
        .threaded = ours.flags & CBT_STORE_THREADS,
        .settle_ns = (ours.settle_ms ? ours.settle_ms : SETTLE_MS_DEFAULT) * NS_PER_MS,
    };
    cbt_store *made = (cbt_store *)all;
    uint64_t retention_s =
        ours.history_retention_s ? ours.history_retention_s : RETENTION_S_DEFAULT;
    *made = (cbt_store){.retention_ns = retention_s * NS_PER_S,
                        .catalog = {.lock = PTHREAD_MUTEX_INITIALIZER}};
    live_store_init(made);
    turns_init(made);
    struct saved_error failure;
    error_save(&failure, start(made, site, &ours));
    if (failure.code) {
        store_free(made, false);
        error_restore(&failure);
        return fail_within(failure.code, "store '%s'", site->name);
    }
    *store = made;
    return 0;
}

int cbt_store_open(const char *path, const cbt_store_options *options, cbt_store **store)
{
    return path && store ? open_store(&(struct site){path, path, AT_FDCWD, -1}, options, store)
                         : fail_null();
}

static int check_directory(int fd)
{
    struct stat status;
    if (fstat(fd, &status) || !S_ISDIR(status.st_mode))
        return fail(CBT_E_INVALID, "descriptor %d is not an open directory", fd);
    return 0;
}

int cbt_store_open_fd(int directory, int runtime_directory, const cbt_store_options *options,
                      cbt_store **store)
{
    char name[32];
    TRY(store ? check_directory(directory) : fail_null());
    if (runtime_directory != -1)
        TRY(check_directory(runtime_directory));
    snprintf(name, sizeof name, "descriptor %d", directory);
    return open_store(&(struct site){name, NULL, directory, runtime_directory}, options, store);
}

static int check_all_closed(cbt_store *store)
{
    for (size_t i = 0; i < store_volume_count(store); i++)
        if (!turn_is_free(store_volume_at(store, i), false) ||
            volume_is_open(store_volume_at(store, i)))
            return fail(CBT_E_BUSY, "store '%s': close volume '%s' first", store->path,
                        store_volume_at(store, i)->name);
    return 0;
}

static int record_close(cbt_store *store)
{
    for (size_t i = 0; i < store_volume_count(store); i++)
        TRY(volume_stop_tracking(store_volume_at(store, i), NULL));
    TRY(loss_honour_doubt(store));
    struct txn txn;
    txn_begin(store->meta, &txn);
    store_record(store)->open = false;
    store_record_put(&txn, store_record(store));
    loss_commit_pending(store, &txn);
    return txn_end(&txn);
}

int cbt_store_close(cbt_store *store)
{
    if (!store)
        return 0;
    TRY(store_check(store));
    turns_lock(store);
    TRY(control_leave(store, check_all_closed(store)));
    maintain_stop(store);

    int rc = record_close(store);
    bool unclean = rc != 0;
    if (!rc)
        rc = state_seal(store_track(store)->state, meta_get_stats(store->meta).ever_failed);
    struct saved_error failure;
    error_save(&failure, rc ? fail_within(rc, "store '%s'", store->path) : 0);
    store_free(store, unclean);
    return error_restore(&failure);
}

int cbt_store_get_stats(cbt_store *store, cbt_store_stats *stats)
{
    TRY(store_check(store));
    TRY(struct_check(stats, "cbt_store_stats"));
    struct meta_stats meta = meta_get_stats(store->meta);
    struct intent_log_stats log = intent_log_get_stats(store_track(store)->log);
    cbt_store_stats ours = {
        .flags = (arena_is_degraded(store_track(store)->arena) ? CBT_STATS_NO_SHARED_MEMORY : 0) |
                 (state_intent_is_lost(store_track(store)->state) ? CBT_STATS_INTENT_LOST : 0) |
                 (store_track(store)->widened ? CBT_STATS_WIDENED : 0) |
                 (meta.broken ? CBT_STATS_METADATA_FAILED : 0) |
                 (meta.failing ? CBT_STATS_COMMIT_FAILED : 0) |
                 (meta.full ? CBT_STATS_NO_SPACE : 0),
        .recovery = whole_store(store)->recovery,
        .guid = store_record(store)->guid,
        .commit_id = commit_ids_current(store_ids(store)),
        .metadata_commits = meta.commits,
        .metadata_bytes = meta.bytes,
        .bitmap_bytes_written = meta.bitmap_bytes + log.bytes,
        .live_map_bytes = arena_bytes(store_track(store)->arena),
        .checkpoints_lost = store_checkpoints_lost(store),
        .intent_syncs = log.syncs,
    };
    catalog_lock(store);
    ours.volumes = (uint32_t)store_volume_count(store);
    catalog_unlock(store);
    struct_write(stats, &ours, sizeof ours);
    return 0;
}

int cbt_store_get_directories(cbt_store *store, int *directory, const char **runtime_dir)
{
    TRY(store_check(store));
    if (!directory || !runtime_dir)
        return fail_null();
    *directory = whole_store(store)->directory;
    *runtime_dir = whole_store(store)->runtime.path;
    return 0;
}

int cbt_event_get_fd(cbt_store *store, int *fd)
{
    TRY(store_check(store));
    if (!fd)
        return fail_null();
    *fd = events_fd(store->events);
    return 0;
}

int cbt_event_next(cbt_store *store, cbt_event *event)
{
    cbt_event ours;
    TRY(store_check(store));
    TRY(struct_check(event, "cbt_event"));
    if (!events_take(store->events, &ours))
        return fail(CBT_E_AGAIN, "no event is queued");
    struct_write(event, &ours, sizeof ours);
    return 0;
}
