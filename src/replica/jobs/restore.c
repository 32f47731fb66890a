/*
 * Restores volumes from their replicas. For each, the two sides change places for one step, which
 * compares the whole disk: what calls for a restore may well have gone around tracking.
 */
#include "base/error.h"
#include "base/guid.h"
#include "catalog/volume.h"
#include "replica/jobs/server.h"
#include "replica/jobs/shelf.h"
#include "replica/streams/admit.h"

#include <stdlib.h>

struct restore {
    struct client client;
    cbt_restore_options options;
    cbt_volume *const *volumes;
    size_t count;
    struct shelf *shelves;
    const char *id;
};

static const char *replica_of(const struct restore *r, size_t index)
{
    return r->options.replica ? r->options.replica : r->volumes[index]->name;
}

/* A restore loses what was written since, as a rollback does. It must not lose another disk. */
static int check_kinship(cbt_volume *volume, const struct shelf *shelf)
{
    cbt_volume_info info;
    cbt_checkpoint_info last;
    cbt_guid source;
    struct target target = {0};
    bool has_data;
    TRY(inventory_volume(volume, &info));
    TRY(target_get_last(volume, &last, &source));
    TRY(receive_state_load(volume, &target.state));
    bool unfinished = target.state.phase != PHASE_NONE;
    if (unfinished && guid_equal(&target.state.source, &shelf->guid))
        return 0;
    bool kin = guid_equal(&info.guid, &shelf->source) || guid_equal(&source, &shelf->guid);
    if (kin && !target_is_dirty(&target))
        return 0;
    if (unfinished)
        return fail(CBT_E_DIVERGED,
                    "volume '%s' has an unfinished receive from another source; force it to be "
                    "overwritten",
                    info.name);
    TRY(admit_is_unguarded(volume, &has_data));
    if (has_data || info.checkpoints)
        return fail(CBT_E_DIVERGED,
                    "volume '%s' is neither blank nor the source of that replica; force it to be "
                    "overwritten",
                    info.name);
    return 0;
}

/* An id is only a name. The members of a realm's checkpoint also share their time of creation. */
static int check_set(const struct restore *r)
{
    int64_t moment = 0;
    for (size_t i = 0; i < r->count; i++) {
        const cbt_checkpoint_info *member = shelf_find(&r->shelves[i], r->id);
        if (!member)
            return fail(CBT_E_NOT_FOUND, "the replica '%s' has no checkpoint '%s' with data",
                        replica_of(r, i), r->id);
        if (i && member->created_ns != moment)
            return fail(CBT_E_MISMATCH,
                        "the checkpoints '%s' of the replicas '%s' and '%s' were not taken "
                        "together; to have them all the same, restore each volume by itself",
                        r->id, replica_of(r, 0), replica_of(r, i));
        moment = member->created_ns;
    }
    return 0;
}

static int choose_checkpoint(struct restore *r)
{
    if (r->id && *r->id)
        return check_set(r);
    const struct array *candidates = &r->shelves->checkpoints;
    for (size_t i = candidates->count; i--;) {
        r->id = ((const cbt_checkpoint_info *)candidates->items)[i].id;
        if (!check_set(r))
            return 0;
    }
    return fail(
        CBT_E_NOT_FOUND,
        r->count > 1
            ? "the replicas have no checkpoint with data that was taken of them all together"
            : "the replica has no checkpoint with data");
}

/* So that after an interruption no machine can start on some old disks and some new ones. */
static int shut_out_guests(cbt_volume *volume, const struct shelf *shelf)
{
    struct target target = {0};
    TRY(target_claim(&target, volume));
    /* By this the next attempt knows the volume for its own. */
    target.state.source = shelf->guid;
    int rc = target_is_dirty(&target) ? 0 : target_save(&target, PHASE_CLAIMED);
    target_unclaim(&target);
    return rc;
}

static int restore_one(struct restore *r, size_t index)
{
    struct client *client = &r->client;
    const cbt_checkpoint_info *wanted = shelf_find(&r->shelves[index], r->id);
    struct borrowing borrowing = {.volume = r->volumes[index],
                                  .guid = wanted->guid,
                                  .among_several = r->count > 1,
                                  .progress = r->options.progress,
                                  .user = r->options.user};
    TRY(shelf_select(client, replica_of(r, index), NULL));
    TRY(shelf_borrow(client, FRAME_RESTORE, wanted, &r->options));
    client->talking = false;
    TRY(server_borrow(client->writer.transport, &borrowing));
    client->talking = true;
    client->awaited++;
    int rc = client_collect(client);
    /* Our own failure comes back in the other side's words. */
    if (rc)
        return rc == borrowing.failure.code ? error_restore(&borrowing.failure) : rc;
    if (!borrowing.done)
        return fail(CBT_E_STREAM, "the replica's side reported a restore that it had not made");
    if (r->options.restored)
        r->options.restored(r->options.user, borrowing.volume->name, &borrowing.result);
    return 0;
}

/* Nothing is written until every volume is known to have its checkpoint. */
static int restore_all(struct restore *r)
{
    for (size_t i = 0; i < r->count; i++) {
        TRY(shelf_select(&r->client, replica_of(r, i), &r->shelves[i]));
        if (!(r->options.flags & CBT_FORCE))
            TRY(check_kinship(r->volumes[i], &r->shelves[i]));
    }
    TRY(choose_checkpoint(r));
    for (size_t i = 0; r->count > 1 && i < r->count; i++)
        TRY(shut_out_guests(r->volumes[i], &r->shelves[i]));
    for (size_t i = 0; i < r->count; i++) {
        int rc = restore_one(r, i);
        if (rc)
            return fail_within(rc, "'%s' to '%s'", r->volumes[i]->name, r->id);
    }
    return 0;
}

int cbt_replica_restore(cbt_volume *const *volumes, uint32_t count, const char *id,
                        cbt_transport *transport, const cbt_restore_options *options)
{
    struct restore r = {.volumes = volumes, .count = count, .id = id};
    if (!volumes || !count)
        return fail(CBT_E_INVALID, "there are no volumes to restore");
    TRY(shelf_read_options(transport, options, &r.options));
    if (r.options.replica && count > 1)
        return fail(CBT_E_INVALID, "several volumes must have the names of their replicas");
    for (size_t i = 0; i < count; i++)
        TRY(volume_check(volumes[i]));
    r.shelves = calloc(count, sizeof *r.shelves);
    if (!r.shelves)
        return fail_memory();
    int rc = client_hello(&r.client, transport);
    if (!rc)
        rc = restore_all(&r);
    rc = client_close(&r.client, rc);
    for (size_t i = 0; i < count; i++)
        shelf_free(&r.shelves[i]);
    free(r.shelves);
    return rc ? fail_within(rc, "cannot restore") : 0;
}
