#include "control/create.h"

#include "base/error.h"
#include "base/guid.h"
#include "catalog/realm.h"
#include "control/async.h"
#include "control/lock.h"

static int submit(struct creation *job, const cbt_checkpoint_options *options)
{
    TRY(name_check_unreserved(job->id, "checkpoint id"));
    TRY(struct_read(&job->options, sizeof job->options, options, "cbt_checkpoint_options"));
    TRY(flags_check(job->options.flags, CBT_CHECKPOINT_TRANSIENT | CBT_CHECKPOINT_ASYNC,
                    "cbt_checkpoint_options"));
    TRY(flags_check(job->options.reserved[0] | job->options.reserved[1], 0,
                    "cbt_checkpoint_options.reserved"));
    if (job->options.type > CBT_CHECKPOINT_LIGHT)
        return fail(CBT_E_INVALID, "there is no checkpoint type %u", job->options.type);
    if (job->options.flags & CBT_CHECKPOINT_ASYNC) {
        job->options.struct_size = options->struct_size;
        return async_submit(job);
    }
    if (job->volume)
        control_enter(job->volume);
    else
        control_enter_realm(job->store, job->path, NULL);
    return control_leave(job->store, creation_run(job));
}

int cbt_checkpoint_create(cbt_volume *volume, const char *id, const cbt_checkpoint_options *options)
{
    TRY(volume_check(volume));
    return submit(&(struct creation){.store = volume->store, .volume = volume, .id = id}, options);
}

int cbt_realm_checkpoint_create(cbt_store *store, const char *path, const char *id,
                                const cbt_checkpoint_options *options)
{
    TRY(store_check(store));
    TRY(realm_result(path, realm_check_path(path)));
    return submit(&(struct creation){.store = store, .path = path, .id = id}, options);
}

int transfer_create(cbt_volume *volume, const struct transfer_checkpoint *checkpoint)
{
    struct creation job = {.store = volume->store,
                           .volume = volume,
                           .id = checkpoint->id,
                           .options = {.type = checkpoint->type},
                           .origin = checkpoint};
    TRY(name_check(checkpoint->id, "checkpoint id"));
    TRY(volume_check_size(volume->block_shift, checkpoint->has_size ? checkpoint->size : 0));
    control_enter(volume);
    int rc = checkpoint->generation &&
                     !guid_equal(checkpoint->generation, &volume_record(volume)->generation)
                 ? volume_result(volume, fail(CBT_E_AGAIN, "its tracking was reset meanwhile"))
                 : creation_run(&job);
    return control_leave(volume->store, rc);
}

int transfer_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid)
{
    TRY(name_check(id, "checkpoint id"));
    control_enter(volume);
    return control_leave(volume->store, volume_result(volume, creation_check_id(volume, id, guid)));
}
