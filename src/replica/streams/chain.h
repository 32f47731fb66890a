/* What exporting and importing a volume's checkpoints share. */
#ifndef CBT_REPLICA_CHAIN_H
#define CBT_REPLICA_CHAIN_H

#include <libcbt/stream.h>

/* The kinds of FRAME_CHAIN_CHECKPOINT. */
enum {
    CHAIN_CHECKPOINT = 0,
    CHAIN_BOOKMARK = 1, /* one that has outlived its checkpoint */
    CHAIN_TWIN = 2      /* a bookmark of the entry before it */
};

int chain_check(cbt_volume *volume, const cbt_transport *transport, const cbt_chain_options *theirs,
                cbt_chain_options *options);

int chain_set_unfinished(cbt_volume *volume, uint32_t kind);
int chain_remove_imported(cbt_volume *volume);

/* These undo an unfinished import: under the caller's claim, and under their own. */
int chain_undo(cbt_volume *volume);
int chain_abandon(cbt_volume *volume);

#endif
