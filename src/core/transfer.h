/* What replication needs from the core beyond the public calls. */
#ifndef CBT_CORE_TRANSFER_H
#define CBT_CORE_TRANSFER_H

#include <libcbt/cbt.h>
#include <stdbool.h>

/* Checks a handle as every public call does. */
int volume_check(const cbt_volume *volume);
cbt_store *volume_store(const cbt_volume *volume);
const char *volume_name(const cbt_volume *volume);

/* cbt_hold_create() and cbt_bookmark_create(), with reserved names allowed. */
int hold_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                uint32_t flags);
int bookmark_create(cbt_volume *volume, const char *id, const cbt_guid *guid, const char *name,
                    uint32_t flags);

/*
 * A transfer rewrites a volume in many steps. It is claimed in memory, so that one runs at a time
 * (CBT_E_BUSY) and the volume stays open. Every other transfer_* call but transfer_get_state()
 * needs the claim.
 */
int transfer_claim(cbt_volume *volume);
void transfer_unclaim(cbt_volume *volume);

#define TRANSFER_STATE_MAX 2048

/* The durable mark of an unfinished volume, with whatever its owner needs to resume. */
struct transfer_state {
    uint32_t kind; /* CBT_UNFINISHED_* */
    size_t length;
    uint8_t data[TRANSFER_STATE_MAX];
};

int transfer_get_state(cbt_volume *volume, struct transfer_state *state);

/*
 * Flushes the device, then commits the state; CBT_UNFINISHED_NONE clears it. While it is set,
 * public live I/O, resizes and creates are refused, and during an import so are queries. On return
 * no public write is open.
 */
int transfer_set_state(cbt_volume *volume, const struct transfer_state *state);

/* Tracked I/O on an unfinished volume. A full pool fails the call and costs no checkpoint. */
int transfer_read(cbt_volume *volume, void *buffer, uint64_t length, uint64_t offset);
int transfer_write(cbt_volume *volume, const void *buffer, uint64_t length, uint64_t offset);
int transfer_zero(cbt_volume *volume, uint64_t length, uint64_t offset);
int transfer_resize(cbt_volume *volume, uint64_t size);

/* Readies ascending extents for writing, with one sync for all of them. */
int transfer_prepare(cbt_volume *volume, const cbt_extent *extents, uint32_t count);

/* Makes the live disk equal to a checkpoint, as a rollback does, leaving the state alone. */
int transfer_restore(cbt_volume *volume, const char *id, cbt_progress_fn progress, void *user);

/* Marks extents as changed now; they may lie past the end. `inexact` flags the open diff. */
int transfer_mark(cbt_volume *volume, const cbt_extent *extents, uint32_t count, bool inexact);

/* A checkpoint that was first created elsewhere. */
struct transfer_checkpoint {
    const char *id;
    uint32_t type; /* normal or no-data */
    cbt_guid guid; /* none: a new one. A deleted id may come back under the GUID that it had. */
    int64_t created_ns; /* 0: now */
    bool has_size;      /* for an import: record `size`, and not the volume's */
    uint64_t size;
    const char *hold; /* or NULL */
    uint32_t hold_flags;
    bool finish;                /* clear the unfinished state */
    const cbt_guid *generation; /* or NULL; if the volume has another, CBT_E_AGAIN */
};

/*
 * Creates the checkpoint and its hold, and clears the state, in one transaction. A live id gives
 * CBT_E_EXISTS.
 */
int transfer_create(cbt_volume *volume, const struct transfer_checkpoint *checkpoint);

/* Whether transfer_create() would accept this id: CBT_E_EXISTS, CBT_E_DELETED or CBT_E_LIMIT. */
int transfer_check_id(cbt_volume *volume, const char *id, const cbt_guid *guid);

/* For an import: sets whether an empty-low diff is what was marked and written. */
int transfer_declare_empty(cbt_volume *volume, bool empty);

#endif
