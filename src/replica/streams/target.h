/* A volume claimed for receiving: its durable state, and I/O on it. */
#ifndef CBT_REPLICA_TARGET_H
#define CBT_REPLICA_TARGET_H

#include "replica/streams/inventory.h"
#include "replica/streams/stream.h"

/* Keeps the checkpoint that an unfinished receive can go back to. */
#define RECEIVE_HOLD CBT_RESERVED_PREFIX "receive"
/* Marks where a damaged checkpoint stood while it is being replaced. */
#define REPAIR_BOOKMARK CBT_RESERVED_PREFIX "repair"

/* These values are stored. */
enum phase {
    PHASE_NONE = 0,
    PHASE_CLAIMED = 1,   /* live I/O is shut out, and nothing has been written */
    PHASE_RESTORING = 2, /* the disk is on its way back to `origin` */
    PHASE_WRITING = 3,   /* below the token's position the disk is the new checkpoint */
    PHASE_REPAIRING = 4, /* ranges of `origin` are being rewritten on the live disk */
    PHASE_SEALING = 5    /* the live disk is right, and is replacing `origin` */
};

struct receive_state {
    enum phase phase;
    cbt_guid source;
    cbt_guid origin;    /* the last complete checkpoint, or none */
    struct token token; /* its GUID is none where no stream can resume */

    /* What a repair needs to create its checkpoint again. */
    uint64_t old_commit_id;
    int64_t created_ns;
    char id[NAME_SIZE];
    char hold[NAME_SIZE];
};

struct target {
    cbt_volume *volume;  /* NULL unless claimed */
    cbt_guid generation; /* at the claim */
    struct receive_state state;
    bool stays_shut; /* a refusal leaves it unfinished, as one of a set that is half restored */
    bool suspect;    /* it may have data where tracking saw no write */
};

/* Needs no claim. A rollback or an import is CBT_E_UNFINISHED. */
int receive_state_load(cbt_volume *volume, struct receive_state *state);

int target_claim(struct target *target, cbt_volume *volume);
/* An unclaimed target is ignored. */
void target_unclaim(struct target *target);

/* Whether the live disk is half-written. */
bool target_is_dirty(const struct target *target);

/* Checks the generation, flushes the disk, and stores the state with this phase. */
int target_save(struct target *target, enum phase phase);
/* Makes the volume usable again, and lets go of the origin. */
int target_clear(struct target *target);
/* The same after a refusal that left the disk untouched. Returns `rc` with its message. */
int target_back_out(struct target *target, int rc);
/* Refuses a volume that could not take a disk of this size. */
int target_check_writable(const struct target *target, uint64_t size);

int target_read(const struct target *target, void *buffer, uint64_t length, uint64_t offset);
int target_resize(const struct target *target, uint64_t size);
int target_zero(const struct target *target, uint64_t length, uint64_t offset);
/* Applies what the piece has at or after `start`. */
int target_apply(const struct target *target, const struct piece *piece, uint64_t start);

/* Whether the live disk is known to hold the same bytes as the checkpoint. */
int target_equals(const struct target *target, const cbt_checkpoint_info *info, bool *equal);

/* Whether the live disk holds what the piece says. */
int target_matches(const struct target *target, const struct piece *piece, bool *equal);

/* The checkpoint that was received last (an empty id if none is left), and who sent it. */
int target_get_last(cbt_volume *volume, cbt_checkpoint_info *info, cbt_guid *source);
/* Takes effect once a checkpoint with this GUID exists. */
int target_set_last(cbt_volume *volume, const cbt_guid *guid, const cbt_guid *source);

#endif
