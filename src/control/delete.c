/* Deleting only changes records. Background work joins the layers and frees the chunks. */
#include "control/delete.h"

#include "base/error.h"
#include "base/guid.h"
#include "catalog/history.h"
#include "catalog/realm.h"
#include "catalog/unfinished.h"
#include "control/lock.h"
#include "live/disk.h"

#include <stdlib.h>

struct deletion {
    const char *id;
    const cbt_guid *guid;
    bool whole; /* or only its data */
};

int delete_check(const cbt_volume *volume, const struct checkpoint *checkpoint, uint32_t hold_flags)
{
    const struct hold *hold = checkpoint_first_hold(checkpoint, hold_flags);
    if (hold)
        return fail(CBT_E_HELD, "checkpoint '%s' has hold '%s'; release that first", checkpoint->id,
                    hold->name);
    if (checkpoint->commit_id == volume_rollback_target(volume) && checkpoint_has_data(checkpoint))
        return fail(CBT_E_UNFINISHED, "an unfinished rollback needs checkpoint '%s'",
                    checkpoint->id);
    return 0;
}

static int check(const struct deletion *job, const struct member *member)
{
    const struct checkpoint *checkpoint = member->checkpoint;
    if (job->whole)
        return delete_check(member->volume, checkpoint, 0);
    if (checkpoint->type == CBT_CHECKPOINT_LIGHT)
        return fail(CBT_E_INVALID, "checkpoint '%s' is light, and has no data to delete", job->id);
    return checkpoint_has_data(checkpoint) ? delete_check(member->volume, checkpoint, CBT_HOLD_DATA)
                                           : 0;
}

/* A realm's checkpoint is known by the GUID that it has on any of its volumes. */
static int check_guid(const cbt_guid *guid, const struct member *members, size_t count)
{
    for (size_t i = 1; guid && i < count; i++)
        if (guid_equal(guid, &members[i].checkpoint->guid))
            return 0;
    return checkpoint_check_guid(members->checkpoint, guid);
}

static void record(const struct deletion *job, struct txn *txn, const struct member *member)
{
    const struct checkpoint *checkpoint = member->checkpoint;
    uint32_t volume = member->volume->number;
    if (job->whole) {
        checkpoint_erase(txn, volume, checkpoint);
        if (!(checkpoint->flags & CBT_CHECKPOINT_BOOKMARK))
            history_add(txn, volume, CBT_HISTORY_DELETE, checkpoint, 0);
    } else if (checkpoint_has_data(checkpoint)) {
        checkpoint_put_dataless(txn, volume, checkpoint);
        history_add(txn, volume, CBT_HISTORY_DELETE_DATA, checkpoint, 0);
    }
}

/* Only after the commit: from now on, writes no longer preserve anything for it. */
static void apply(const struct deletion *job, const struct member *member)
{
    if (checkpoint_has_data(member->checkpoint))
        barriers_remove(volume_barriers(member->volume), member->checkpoint->commit_id);
    if (job->whole)
        checkpoints_remove(volume_checkpoints(member->volume), member->checkpoint);
    else
        checkpoint_clear_data(member->checkpoint);
}

static int delete_members(cbt_store *store, const struct deletion *job,
                          const struct member *members, size_t count)
{
    if (!count)
        return job->whole ? 0 : fail(CBT_E_NOT_FOUND, "there is no checkpoint '%s'", job->id);
    TRY(check_guid(job->guid, members, count));
    for (size_t i = 0; i < count; i++) {
        int rc = check(job, &members[i]);
        TRY(members[i].checkpoint->realm ? volume_result(members[i].volume, rc) : rc);
    }
    struct txn txn;
    txn_begin(store->meta, &txn);
    for (size_t i = 0; i < count; i++)
        record(job, &txn, &members[i]);
    if (!txn_commit(&txn)) {
        catalog_lock(store);
        for (size_t i = 0; i < count; i++)
            apply(job, &members[i]);
        catalog_unlock(store);
    }
    TRY(txn_end(&txn));
    for (size_t i = 0; job->whole && i < count; i++)
        volume_review_history(members[i].volume);
    return 0;
}

static int fail_in_realm(const cbt_store *store, const struct checkpoint *checkpoint)
{
    char *path = realm_path(realm_numbered(store, checkpoint->realm));
    error_format("checkpoint '%s' belongs to realm '%.300s'; delete it there", checkpoint->id,
                 path ? path : "?");
    free(path);
    return CBT_E_IN_REALM;
}

static int delete_on_volume(cbt_volume *volume, const struct deletion *job)
{
    TRY(volume_check(volume));
    TRY(name_check(job->id, "checkpoint id"));
    cbt_store *store = volume->store;
    control_enter(volume);
    struct member member = {volume, checkpoints_find(volume_checkpoints(volume), job->id)};
    int rc = member.checkpoint && member.checkpoint->realm
                 ? fail_in_realm(store, member.checkpoint)
                 : delete_members(store, job, &member, member.checkpoint != NULL);
    return control_leave(store, volume_result(volume, rc));
}

static int delete_on_realm(cbt_store *store, const char *path, const struct deletion *job)
{
    struct realm *realm;
    struct array members = {0};
    TRY(store_check(store));
    control_enter_realm(store, path, job->id);
    int rc = realm_find(store, path, &realm);
    if (!rc)
        rc = realm_members(store, realm, job->id, &members);
    if (!rc)
        rc = delete_members(store, job, members.items, members.count);
    array_free(&members);
    return control_leave(store, realm_result(path, rc));
}

int cbt_checkpoint_delete(cbt_volume *volume, const char *id, const cbt_guid *guid)
{
    return delete_on_volume(volume, &(struct deletion){id, guid, true});
}

int cbt_checkpoint_delete_data(cbt_volume *volume, const char *id)
{
    return delete_on_volume(volume, &(struct deletion){id, NULL, false});
}

int cbt_realm_checkpoint_delete(cbt_store *store, const char *path, const char *id,
                                const cbt_guid *guid)
{
    return delete_on_realm(store, path, &(struct deletion){id, guid, true});
}

int cbt_realm_checkpoint_delete_data(cbt_store *store, const char *path, const char *id)
{
    return delete_on_realm(store, path, &(struct deletion){id, NULL, false});
}

int cbt_history_prune(cbt_volume *volume, int64_t before_ns)
{
    int rc = 0;
    TRY(volume_check(volume));
    control_enter(volume);
    for (bool more = true; more && !rc;)
        rc = history_prune(volume, before_ns, true, &more);
    return control_leave(volume->store, volume_result(volume, rc));
}
