/* The handle, and the calls that only check their arguments and pass them on. */
#include "storage/api/create.h"
#include "storage/api/handle.h"
#include "storage/api/stack.h"
#include "storage/blocks/reader.h"
#include "storage/log/history.h"
#include "storage/log/restore.h"
#include "storage/log/trim.h"

#include <unistd.h>

#define CACHE_SIZE_MIN MIB
#define CACHE_SIZE_MAX (16384 * MIB)

static int configure(cbt_storage *storage, const char *directory, const cbt_storage_options *given)
{
    cbt_storage_options *options = &storage->options;
    TRY(struct_read(options, sizeof *options, given, "cbt_storage_options"));
    TRY(flags_check(options->flags, 0, "cbt_storage_options"));
    if (!options->cache_size)
        options->cache_size = CACHE_SIZE_DEFAULT;
    if (options->cache_size < CACHE_SIZE_MIN || options->cache_size > CACHE_SIZE_MAX)
        return fail(CBT_E_INVALID, "the cache size must be from 1 MiB to 16 GiB");
    TRY(st_copy_path(storage->directory, directory, "storage's directory"));
    return storage_undo_create(storage);
}

int cbt_storage_open(cbt_store *store, const char *directory, const cbt_storage_options *options,
                     cbt_storage **storage)
{
    pthread_mutexattr_t recursive;
    if (!store || !directory || !*directory || !storage)
        return fail(CBT_E_INVALID, "a storage needs a store, a directory and a result");
    cbt_storage *self = calloc(1, sizeof *self);
    if (!self)
        return fail_memory();
    self->store = store;
    self->owner = getpid();
    self->directory_fd = -1;
    int rc = configure(self, directory, options);
    if (rc) {
        free(self);
        return rc;
    }
    pthread_mutexattr_init(&recursive);
    pthread_mutexattr_settype(&recursive, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(&self->lock, &recursive);
    pthread_mutexattr_destroy(&recursive);
    pthread_mutex_init(&self->stacks_lock, NULL);
    *storage = self;
    return 0;
}

int cbt_storage_close(cbt_storage *storage)
{
    if (!storage)
        return 0;
    TRY(storage_check(storage));
    if (storage->stacks)
        return fail(CBT_E_BUSY, "volume '%s' is still open", storage->stacks->name);
    if (storage->directory_fd >= 0)
        close(storage->directory_fd);
    pthread_mutex_destroy(&storage->lock);
    pthread_mutex_destroy(&storage->stacks_lock);
    free(storage);
    return 0;
}

int cbt_storage_get_info(cbt_storage *storage, const char *name, cbt_storage_info *info)
{
    struct recipe recipe;
    struct site_record site = {0};
    TRY(storage_check(storage));
    TRY(recipe_load(storage->store, name, &recipe));
    if (recipe_has_site(&recipe))
        TRY(site_record_load(storage->store, &recipe.site, &site));
    cbt_storage_info own = {.flags = recipe.flags,
                            .kind = recipe.kind,
                            .storage_block_size = recipe.block_size,
                            .log_retention_s = recipe.log_retention_s,
                            .template_guid = recipe.origin.guid};
    memcpy(own.template_volume, recipe.origin.volume, sizeof own.template_volume);
    memcpy(own.template_id, recipe.origin.id, sizeof own.template_id);
    memcpy(own.pool, site.place.pool, sizeof site.place.pool);
    memcpy(own.image, recipe.image, sizeof own.image);
    return st_export(info, &own, sizeof own, "cbt_storage_info");
}

int cbt_storage_list_checkpoints(const cbt_storage_location *location,
                                 cbt_storage_checkpoint_fn visit, void *user)
{
    struct place place;
    if (!visit)
        return fail(CBT_E_INVALID, "the callback is NULL");
    TRY(place_import(&place, location));
    return pool_list_checkpoints(&place, visit, user);
}

int cbt_storage_open_checkpoint(const cbt_storage_source *source, cbt_device **device)
{
    struct origin origin;
    TRY(origin_import(&origin, source));
    if (origin.kind != ORIGIN_POOL || !device)
        return fail(CBT_E_INVALID, "it takes a source with a location, and a result");
    return pool_open_checkpoint(&origin, device);
}

static int find_log(cbt_storage *storage, const cbt_volume *volume, struct tlog **log)
{
    TRY(storage_check(storage));
    const struct stack *stack = stack_of(storage, volume);
    if (!volume)
        return fail(CBT_E_INVALID, "the volume is NULL");
    if (!stack || !stack->log)
        return fail(CBT_E_UNSUPPORTED, "the volume has no transaction log");
    *log = stack->log;
    return 0;
}

int cbt_log_get_info(cbt_storage *storage, cbt_volume *volume, cbt_log_info *info)
{
    struct tlog *log;
    cbt_log_info own;
    TRY(find_log(storage, volume, &log));
    tlog_get_info(log, &own);
    return st_export(info, &own, sizeof own, "cbt_log_info");
}

int cbt_log_list(cbt_storage *storage, cbt_volume *volume, uint64_t sequence, cbt_log_fn visit,
                 void *user)
{
    struct tlog *log;
    TRY(find_log(storage, volume, &log));
    if (!visit)
        return fail(CBT_E_INVALID, "the callback is NULL");
    return tlog_list(log, sequence, visit, user);
}

int cbt_log_trim(cbt_storage *storage, cbt_volume *volume, const char *id, int64_t before_ns)
{
    cbt_checkpoint_info checkpoint = {.struct_size = sizeof checkpoint};
    struct tlog *log;
    TRY(find_log(storage, volume, &log));
    if (!id)
        return tlog_trim(log, UINT64_MAX, before_ns);
    TRY(cbt_checkpoint_get_info(volume, id, &checkpoint));
    return tlog_trim(log, checkpoint.commit_id, INT64_MAX);
}

int cbt_log_restore(cbt_storage *storage, cbt_volume *volume,
                    const cbt_log_restore_options *options)
{
    cbt_log_restore_options own;
    struct tlog *log;
    TRY(find_log(storage, volume, &log));
    if (!options)
        return fail(CBT_E_INVALID, "a restore needs options, to say how far to go");
    TRY(struct_read(&own, sizeof own, options, "cbt_log_restore_options"));
    TRY(flags_check(own.flags, CBT_RESTORE_BY_TIME, "cbt_log_restore_options"));
    return tlog_restore(log, storage->store, &own);
}
