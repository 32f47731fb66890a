/* Giving up checkpoint data, durably, so that a write can go on. None of this takes control. */
#ifndef CBT_LIVE_LOSS_H
#define CBT_LIVE_LOSS_H

#include "live/parts.h"

struct loss {
    cbt_volume *volume; /* NULL for every copy-on-write volume */
    uint64_t through;   /* a commit id below the current one */
    int reason;         /* this thread's error message tells more */
    bool only_transient;
    bool only_in_use;
};

/*
 * A realm's checkpoint loses its data on its other volumes too, except one that is being rolled
 * back to it. More may be lost if no commit works.
 */
int loss_apply(cbt_store *store, const struct loss *loss);

/* Tells the host of one checkpoint's loss, with this thread's error message as the cause. */
void loss_report(cbt_volume *volume, const struct checkpoint *checkpoint, int reason);

/* Under control: commits `txn` together with the losses that only the state file has. */
int loss_commit_pending(cbt_store *store, struct txn *txn);

bool loss_is_in_doubt(cbt_store *store);
int loss_honour_doubt(cbt_store *store);

/* Syncs a volume's copies, transient ones too. It must be taking no writes. */
int loss_secure_copies(cbt_volume *volume);

/* The next volume by name, or the first after NULL. It cannot be removed until it is passed. */
cbt_volume *loss_visit_next(cbt_store *store, cbt_volume *current, bool stop);

/* Keeps visits and the search for room away while a volume is removed. False if it has a visitor.
 */
bool loss_keep_away(cbt_volume *volume);
void loss_let_in(cbt_store *store);

/* Changes whenever a copy that found no room is worth another try. */
uint64_t loss_epoch(cbt_store *store);

/*
 * After an overflow at `epoch`: collects, and if that frees nothing and `may_sacrifice` holds,
 * gives up the oldest checkpoint that could help. Returns 0 if the copy should be tried again.
 */
int loss_make_room(cbt_volume *volume, uint64_t epoch, bool may_sacrifice);

#endif
