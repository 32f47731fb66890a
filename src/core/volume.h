/* A volume in memory. Every volume of an open store has one, and a handle is one that is open. */
#ifndef CBT_CORE_VOLUME_H
#define CBT_CORE_VOLUME_H

#include "core/catalog.h"
#include "core/store.h"
#include "core/transfer.h"

#define VOLUME_EMPTY 0x1U  /* it was all zeros when added */
#define VOLUME_IN_USE 0x2U /* some marks are not in layers, or some copies not synced */

struct volume_record {
    char name[NAME_SIZE];
    cbt_guid guid;
    cbt_guid generation;
    uint8_t block_shift;
    uint8_t chunk_shift;
    uint8_t mode;
    uint32_t flags;
    uint64_t size;
    uint64_t other_size;           /* also accepted, because a resize may or may not have held */
    uint8_t stamp[CBT_STAMP_SIZE]; /* only the identity, unless it was closed cleanly */
};

/* Why I/O is refused. */
#define REFUSE_CLOSED 0x1U
#define REFUSE_NO_DEVICE 0x2U
#define REFUSE_UNFINISHED 0x4U
#define REFUSE_WRITES 0x8U

struct cbt_volume {
    /* What a write reads. The last two change only at a drained gate. */
    const uint8_t *alive;
    atomic_uint refusal; /* set, and then the gate is checked; checked inside the gate */
    unsigned block_shift;
    uint32_t mode;
    _Atomic uint64_t size;
    _Atomic uint64_t commit_id;
    cbt_device *device; /* set under the catalog lock */
    struct barriers barriers;
    struct tracker tracker;
    struct cow cow;

    cbt_store *store;
    uint32_t number;
    char name[NAME_SIZE];
    atomic_int prepare_error; /* for the next CBT_NOWAIT write that is not ready */
    _Atomic uint64_t last_pause_ns;

    /* Part of the store's catalog; see store.h. */
    struct volume_record record;
    struct catalog catalog;
    struct array realms;      /* of struct realm *; none means the root */
    uint32_t unfinished;      /* CBT_UNFINISHED_* */
    uint64_t rollback_target; /* the commit id that an unfinished rollback needs */

    /* Under the catalog lock alone. */
    unsigned pins; /* what keeps it open: views, asynchronous creates, a transfer */
    bool claimed;

    unsigned visitors; /* what keeps it from being removed; under the store's `relief` */

    /* Background work that is due; see maintain.c. All but the first are under control. */
    atomic_bool compact_due;
    uint64_t compact_cursor; /* 0 between passes */
    uint64_t device_epoch;
    uint64_t device_pass;
    bool settle_due;
    bool prune_due;
};

void volume_record_put(struct txn *txn, uint32_t number, const struct volume_record *record);

/* Commits `txn` with this record in it and, if that works, makes it the volume's. */
int volume_commit_record(cbt_volume *volume, struct txn *txn, const struct volume_record *record);

int volume_new(cbt_store *store, uint32_t number, const struct volume_record *record,
               cbt_volume **volume);
void volume_free(cbt_volume *volume);
void volumes_load(cbt_store *store, struct txn *txn);

static inline bool volume_is_open(const cbt_volume *volume)
{
    return !(volume->refusal & REFUSE_CLOSED);
}

/* Puts the volume's name before the message of a failure, and returns `rc`. */
int volume_result(const cbt_volume *volume, int rc);

/* The error for those of these REFUSE_* reasons that apply, without the volume's name. */
int volume_check_refusal(const cbt_volume *volume, unsigned reasons);

/* The blocks that some bytes touch. */
static inline struct run volume_blocks(const cbt_volume *volume, uint64_t length, uint64_t offset)
{
    return (struct run){offset >> volume->block_shift,
                        units_for(offset + length, volume->block_shift)};
}

/* Whether any diff could read its layers. */
bool volume_needs_history(const cbt_volume *volume);

/* After its checkpoints have changed: stops persisting what nobody can ask for, and tidies up. */
void volume_review_history(cbt_volume *volume);

/* Syncs its copies, transient ones too. It must be taking no writes. */
int volume_secure_copies(cbt_volume *volume);

/* Persists the marks of a volume that takes no writes, and ends its use. `stamp` may be NULL. */
int volume_stop_tracking(cbt_volume *volume, const uint8_t *stamp);

/* Copies a checkpoint's description, under the catalog lock. */
int volume_get_checkpoint(cbt_volume *volume, const char *id, cbt_checkpoint_info *info);

void volume_pin(cbt_volume *volume);
void volume_unpin(cbt_volume *volume);

/* A copy of the whole context. The caller frees its barriers. */
int volume_copy_context(cbt_volume *volume, cbt_context *context);

/* Under control. */
int volume_resize(cbt_volume *volume, uint64_t size, bool may_sacrifice);
int volume_reset(cbt_volume *volume, struct volume_record *record);

/* The blocks that a change of size gains or loses. */
int volume_resized_blocks(const cbt_volume *volume, uint64_t from, uint64_t to,
                          struct block_set *set);

int volume_check_size(unsigned block_shift, uint64_t size);

/* Under control: closes the gate and waits for open writes. After a failure it is open again. */
int volume_quiesce(cbt_volume *volume);

#define DRAIN_MS_DEFAULT 5000U

#endif
