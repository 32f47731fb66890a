/* Opening and closing a store. */
#include "core/store.h"

#include "base/error.h"
#include "base/os.h"
#include "core/async.h"
#include "core/directory.h"
#include "core/loss.h"
#include "core/maintain.h"
#include "core/realm.h"
#include "core/recover.h"
#include "core/volume.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define RUNTIME_DIR_DEFAULT "/dev/shm"
#define RETENTION_S_DEFAULT (7 * 24 * 3600)
#define SETTLE_MS_DEFAULT 15000

int store_check(const cbt_store *store)
{
    if (!store)
        return fail(CBT_E_INVALID, "the store is NULL");
    if (!*store->alive)
        return fail(CBT_E_FORKED, "store '%s' was opened before fork(); open it in the child",
                    store->path);
    return 0;
}

void control_enter(cbt_store *store)
{
    pthread_mutex_lock(&store->control);
    async_step_aside(store);
}

int control_leave(cbt_store *store, int rc)
{
    pthread_mutex_unlock(&store->control);
    return rc;
}

void catalog_lock(cbt_store *store)
{
    pthread_mutex_lock(&store->catalog);
}

void catalog_unlock(cbt_store *store)
{
    pthread_mutex_unlock(&store->catalog);
}

void store_record_put(struct txn *txn, const struct store_record *record)
{
    uint8_t bytes[64];
    struct encoder out = ENCODER(bytes);
    struct key key = key_of(STORE_OWNER, RECORD_STORE);
    put_bytes(&out, &record->guid, sizeof record->guid);
    put_bytes(&out, &record->nonce, sizeof record->nonce);
    put_u64(&out, record->run);
    put_u32(&out, record->next_volume);
    put_u8(&out, record->open);
    txn_put(txn, &key, &out);
}

void store_record_get(struct txn *txn, struct store_record *record)
{
    struct key key = key_of(STORE_OWNER, RECORD_STORE);
    struct record found;
    if (!txn_get(txn, &key, &found)) {
        if (txn_ok(txn))
            txn_check(txn, fail(CBT_E_CORRUPT, "the metadata has no store record"));
        return;
    }
    get_bytes(&found.value, &record->guid, sizeof record->guid);
    get_bytes(&found.value, &record->nonce, sizeof record->nonce);
    record->run = get_u64(&found.value);
    record->next_volume = get_u32(&found.value);
    record->open = get_u8(&found.value);
    txn_decoded(txn, &found, record->next_volume != 0, "store");
}

/* With `unclean`, the live maps stay behind for the next open. */
static void store_free(cbt_store *store, bool unclean)
{
    if (unclean)
        arena_freeze(store->track.arena);
    async_discard(store);
    for (size_t i = 0; i < store->volumes.count; i++)
        volume_free(store_volume_at(store, i));
    array_free(&store->volumes);
    array_free(&store->wanted);
    realms_free(store);
    intent_log_free(store->track.log);
    journal_free(store->cow.journal);
    pool_close(store->cow.pool);
    arena_close(store->track.arena, unclean);
    meta_close(store->track.meta);
    state_close(store->track.state);
    directory_close(store->directory, store->lock_file);
    events_free(store->track.events);
    if (store->alive)
        munmap((void *)store->alive, 1);
    free(store->runtime_dir);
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

/* A link in the store lets every program that opens it look for live maps in one place. */
static const char *default_runtime_dir(const char *path, char link[PATH_MAX])
{
    struct stat status;
    bool linked = snprintf(link, PATH_MAX, "%s/runtime", path) < PATH_MAX &&
                  !lstat(link, &status) && S_ISLNK(status.st_mode);
    return linked ? link : RUNTIME_DIR_DEFAULT;
}

static int start(cbt_store *store, const char *path, const cbt_store_options *options)
{
    char link[PATH_MAX];
    const char *runtime_dir =
        options->runtime_dir ? options->runtime_dir : default_runtime_dir(path, link);
    store->path = strdup(path);
    /* Absolute, as the host may change its directory before the file there is removed. */
    store->runtime_dir = realpath(runtime_dir, NULL);
    if (!store->runtime_dir && errno != ENOMEM)
        store->runtime_dir = strdup(runtime_dir);
    if (!store->path || !store->runtime_dir)
        return fail_memory();
    TRY(watch_for_fork(store));
    TRY(events_new(store->threaded, &store->track.events));
    TRY(directory_open(path, options->flags, store->track.events, &store->directory,
                       &store->lock_file));
    TRY(state_open(store->directory, store->track.events, &store->track.state));
    TRY(meta_open(path, store->directory, options->metadata_limit, store->track.events,
                  &store->track.meta));
    store->cow.meta = store->track.meta;
    TRY(store_recover(store));
    return maintain_start(store);
}

int cbt_store_open(const char *path, const cbt_store_options *options, cbt_store **store)
{
    cbt_store_options ours;
    if (!path || !store)
        return fail_null();
    TRY(struct_read(&ours, sizeof ours, options, "cbt_store_options"));
    TRY(flags_check(ours.flags, CBT_STORE_CREATE | CBT_STORE_EXCLUSIVE | CBT_STORE_THREADS,
                    __func__));
    if ((ours.flags & CBT_STORE_EXCLUSIVE) && !(ours.flags & CBT_STORE_CREATE))
        return fail(CBT_E_INVALID, "CBT_STORE_EXCLUSIVE needs CBT_STORE_CREATE");
    cbt_store *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    uint64_t retention_s =
        ours.history_retention_s ? ours.history_retention_s : RETENTION_S_DEFAULT;
    *made = (cbt_store){
        .directory = -1,
        .lock_file = -1,
        .threaded = ours.flags & CBT_STORE_THREADS,
        .retention_ns = retention_s * NS_PER_S,
        .settle_ns = (ours.settle_ms ? ours.settle_ms : SETTLE_MS_DEFAULT) * NS_PER_MS,
        .control = PTHREAD_MUTEX_INITIALIZER,
        .catalog = PTHREAD_MUTEX_INITIALIZER,
        .relief = PTHREAD_MUTEX_INITIALIZER,
        .queue_lock = PTHREAD_MUTEX_INITIALIZER,
        .preparing = PTHREAD_MUTEX_INITIALIZER,
    };
    struct saved_error failure;
    error_save(&failure, start(made, path, &ours));
    if (failure.code) {
        store_free(made, false);
        error_restore(&failure);
        return fail_within(failure.code, "store '%s'", path);
    }
    *store = made;
    return 0;
}

static int check_all_closed(cbt_store *store)
{
    for (size_t i = 0; i < store->volumes.count; i++)
        if (volume_is_open(store_volume_at(store, i)))
            return fail(CBT_E_BUSY, "store '%s': close volume '%s' first", store->path,
                        volume_name(store_volume_at(store, i)));
    return 0;
}

static int record_close(cbt_store *store)
{
    for (size_t i = 0; i < store->volumes.count; i++)
        TRY(volume_stop_tracking(store_volume_at(store, i), NULL));
    TRY(loss_honour_doubt(store));
    struct txn txn;
    txn_begin(store->track.meta, &txn);
    store->record.open = false;
    store_record_put(&txn, &store->record);
    loss_commit_pending(store, &txn);
    return txn_end(&txn);
}

int cbt_store_close(cbt_store *store)
{
    if (!store)
        return 0;
    TRY(store_check(store));
    control_enter(store);
    TRY(control_leave(store, check_all_closed(store)));
    maintain_stop(store);

    int rc = record_close(store);
    bool unclean = rc != 0;
    if (!rc)
        rc = state_seal(store->track.state, meta_get_stats(store->track.meta).ever_failed);
    struct saved_error failure;
    error_save(&failure, rc ? fail_within(rc, "store '%s'", store->path) : 0);
    store_free(store, unclean);
    return error_restore(&failure);
}

static bool name_is_before(const void *volume, const void *name)
{
    return strcmp(volume_name(volume), name) < 0;
}

cbt_volume *store_find_volume(const cbt_store *store, const char *name, size_t *index)
{
    size_t low = pointer_rank(&store->volumes, name_is_before, name);
    if (index)
        *index = low;
    cbt_volume *volume = low < store->volumes.count ? store_volume_at(store, low) : NULL;
    return volume && strcmp(volume_name(volume), name) == 0 ? volume : NULL;
}

int store_need_volume(const cbt_store *store, const char *name, cbt_volume **volume)
{
    TRY(name_check(name, "volume name"));
    *volume = store_find_volume(store, name, NULL);
    return *volume ? 0 : fail(CBT_E_NOT_FOUND, "store '%s' has no volume '%s'", store->path, name);
}

int cbt_store_get_stats(cbt_store *store, cbt_store_stats *stats)
{
    TRY(store_check(store));
    TRY(struct_check(stats, "cbt_store_stats"));
    struct meta_stats meta = meta_get_stats(store->track.meta);
    struct intent_log_stats log = intent_log_get_stats(store->track.log);
    cbt_store_stats ours = {
        .flags = (arena_is_degraded(store->track.arena) ? CBT_STATS_NO_SHARED_MEMORY : 0) |
                 (state_intent_is_lost(store->track.state) ? CBT_STATS_INTENT_LOST : 0) |
                 (store->track.widened ? CBT_STATS_WIDENED : 0) |
                 (meta.broken ? CBT_STATS_METADATA_FAILED : 0) |
                 (meta.failing ? CBT_STATS_COMMIT_FAILED : 0) |
                 (meta.full ? CBT_STATS_NO_SPACE : 0),
        .recovery = store->recovery,
        .guid = store->record.guid,
        .commit_id = commit_ids_current(&store->ids),
        .metadata_commits = meta.commits,
        .metadata_bytes = meta.bytes,
        .bitmap_bytes_written = meta.bitmap_bytes + log.bytes,
        .live_map_bytes = arena_bytes(store->track.arena),
        .checkpoints_lost = store->checkpoints_lost,
        .intent_syncs = log.syncs,
    };
    catalog_lock(store);
    ours.volumes = (uint32_t)store->volumes.count;
    catalog_unlock(store);
    struct_write(stats, &ours, sizeof ours);
    return 0;
}

int cbt_store_get_directories(cbt_store *store, int *directory, const char **runtime_dir)
{
    TRY(store_check(store));
    if (!directory || !runtime_dir)
        return fail_null();
    *directory = store->directory;
    *runtime_dir = store->runtime_dir;
    return 0;
}

int cbt_event_get_fd(cbt_store *store, int *fd)
{
    TRY(store_check(store));
    if (!fd)
        return fail_null();
    *fd = events_fd(store->track.events);
    return 0;
}

int cbt_event_next(cbt_store *store, cbt_event *event)
{
    cbt_event ours;
    TRY(store_check(store));
    TRY(struct_check(event, "cbt_event"));
    if (!events_take(store->track.events, &ours))
        return fail(CBT_E_AGAIN, "no event is queued");
    struct_write(event, &ours, sizeof ours);
    return 0;
}
