#include "replica/streams/chain.h"

#include "base/error.h"
#include "control/resize.h"
#include "control/transfer.h"
#include "replica/streams/inventory.h"

int chain_check(cbt_volume *volume, const cbt_transport *transport, const cbt_chain_options *theirs,
                cbt_chain_options *options)
{
    TRY(volume_check(volume));
    if (!transport)
        return fail(CBT_E_INVALID, "the transport is NULL");
    TRY(struct_read(options, sizeof *options, theirs, "cbt_chain_options"));
    return flags_check(options->flags, 0, "cbt_chain_options");
}

int chain_set_unfinished(cbt_volume *volume, uint32_t kind)
{
    return transfer_set_state(volume, &(struct transfer_state){.kind = kind});
}

static int release_hold(void *user, const cbt_hold_info *hold)
{
    return cbt_hold_release(user, hold->id, NULL, hold->name);
}

static int delete_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    return info->type == CBT_CHECKPOINT_LIGHT ? 0 : cbt_checkpoint_delete(user, info->id, NULL);
}

/* The volume had no checkpoints, so all that it has are the import's. Their marks remain. */
int chain_remove_imported(cbt_volume *volume)
{
    TRY(transfer_mark(volume, NULL, 0, true));
    TRY(cbt_hold_list(volume, release_hold, volume));
    return cbt_checkpoint_list(volume, delete_checkpoint, volume);
}

int chain_undo(cbt_volume *volume)
{
    TRY(chain_remove_imported(volume));
    TRY(transfer_declare_empty(volume, false));
    return chain_set_unfinished(volume, CBT_UNFINISHED_NONE);
}

int chain_abandon(cbt_volume *volume)
{
    cbt_volume_info info;
    TRY(transfer_claim(volume));
    int rc = inventory_volume(volume, &info);
    if (!rc && info.unfinished == CBT_UNFINISHED_IMPORT)
        rc = chain_undo(volume);
    transfer_unclaim(volume);
    return rc;
}
