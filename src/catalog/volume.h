/* A volume's handle, and its listing. Every volume of an open store has one, open or not. */
#ifndef CBT_CATALOG_VOLUME_H
#define CBT_CATALOG_VOLUME_H

#include "bitmap/tile.h"
#include "catalog/checkpoints.h"
#include "catalog/store.h"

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

/* Part of the store's catalog; see store.h for its locks. */
struct listing {
    atomic_uint refusal; /* set, and then the gate is checked; checked inside the gate */
    struct volume_record record;
    struct checkpoints checkpoints;
    struct array realms;      /* of struct realm *; none means the root */
    uint32_t unfinished;      /* CBT_UNFINISHED_* */
    uint64_t rollback_target; /* the commit id that an unfinished rollback needs */

    /* Under the catalog lock alone. */
    unsigned pins; /* what keeps it open: views, asynchronous creates, a transfer */
    bool claimed;
};

/* All but the listing is fixed for life, and any folder may read it. */
struct cbt_volume {
    const uint8_t *alive;
    cbt_store *store;
    uint32_t number;
    uint32_t mode;
    unsigned block_shift;
    struct listing listing;
    char name[NAME_SIZE];
};

/* For zeroed memory. It is closed. */
void volume_init(cbt_volume *volume, cbt_store *store, uint32_t number,
                 const struct volume_record *record);
void volume_destroy(cbt_volume *volume);

static inline const struct volume_record *volume_record(const cbt_volume *volume)
{
    return &volume->listing.record;
}

static inline struct checkpoints *volume_checkpoints(const cbt_volume *volume)
{
    return (struct checkpoints *)&volume->listing.checkpoints;
}

static inline unsigned volume_refusal(const cbt_volume *volume)
{
    return volume->listing.refusal;
}

static inline bool volume_is_open(const cbt_volume *volume)
{
    return !(volume_refusal(volume) & REFUSE_CLOSED);
}

/* The blocks that some bytes touch. */
static inline struct run volume_blocks(const cbt_volume *volume, uint64_t length, uint64_t offset)
{
    return (struct run){offset >> volume->block_shift,
                        units_for(offset + length, volume->block_shift)};
}

bool volume_record_decode(struct decoder *in, struct volume_record *record);
void volume_record_put(struct txn *txn, uint32_t number, const struct volume_record *record);

/* Makes a record the volume's: at once, or only if `txn` commits with it. */
void volume_adopt_record(cbt_volume *volume, const struct volume_record *record);
int volume_commit_record(cbt_volume *volume, struct txn *txn, const struct volume_record *record);

bool volume_size_fits(unsigned block_shift, uint64_t size);
int volume_check_size(unsigned block_shift, uint64_t size);

/* Checks a handle as every public call does. */
int volume_check(const cbt_volume *volume);

/* Of the REFUSE_* reasons in `mask`, exactly those in `reasons` apply from now on. */
void volume_refuse(cbt_volume *volume, unsigned mask, unsigned reasons);

/* Puts the volume's name before the message of a failure, and returns `rc`. */
int volume_result(const cbt_volume *volume, int rc);

/* The error for those of these REFUSE_* reasons that apply, without the volume's name. */
int volume_check_refusal(const cbt_volume *volume, unsigned reasons);

/* Whether any diff could read its layers. */
bool volume_needs_history(const cbt_volume *volume);

/* Copies a checkpoint's description, under the catalog lock. */
int volume_get_checkpoint(cbt_volume *volume, const char *id, cbt_checkpoint_info *info);

void volume_pin(cbt_volume *volume);
void volume_unpin(cbt_volume *volume);
bool volume_is_pinned(cbt_volume *volume);

/* A transfer claims its volume, so that one runs at a time (CBT_E_BUSY) and the volume stays open.
 */
int transfer_claim(cbt_volume *volume);
void transfer_unclaim(cbt_volume *volume);

#endif
