/* A volume's live checkpoints and their holds, in memory and as records. See store.h for locks. */
#ifndef CBT_CATALOG_CHECKPOINTS_H
#define CBT_CATALOG_CHECKPOINTS_H

#include "base/util.h"
#include "meta/meta.h"

#include <libcbt/checkpoint.h>
#include <stdatomic.h>

struct hold {
    uint32_t flags;
    int64_t created_ns;
    char name[NAME_SIZE];
};

struct checkpoint {
    uint64_t serial; /* the key of its record */
    uint64_t commit_id;
    uint64_t size;
    int64_t created_ns;
    cbt_guid guid;
    uint32_t type;
    uint32_t realm;         /* the number of the realm that it was created on, or 0 */
    _Atomic uint32_t flags; /* TRANSIENT, HAS_DATA, BOOKMARK and PARTIAL */
    bool doomed;            /* see live/loss.c */
    bool unrecorded;        /* only the state file knows that its data is lost */
    struct array holds;     /* of struct hold */
    char id[];
};

/* Zeroed is empty. */
struct checkpoints {
    struct array by_age;
    struct array by_id;
    size_t light_count;
    uint64_t last_serial;
};

/* A checkpoint's share of one volume. */
struct member {
    cbt_volume *volume;
    struct checkpoint *checkpoint;
};

/* A zeroed one, with a fresh serial, and room for it in the catalog. Needs the catalog lock. */
int checkpoint_new(struct checkpoints *list, const char *id, struct checkpoint **checkpoint);
void checkpoint_free(struct checkpoint *checkpoint);
void checkpoint_describe(const struct checkpoint *checkpoint, cbt_checkpoint_info *info);

/* Writes its record, but with these flags. */
void checkpoint_put(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint,
                    uint32_t flags);

/* Writes it as having no data. */
void checkpoint_put_dataless(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint);
void checkpoint_clear_data(struct checkpoint *checkpoint);
void checkpoint_erase(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint);

/* Where the blocks that it has released are kept. */
struct key checkpoint_released_prefix(uint32_t volume, const struct checkpoint *checkpoint);

static inline bool checkpoint_has_data(const struct checkpoint *checkpoint)
{
    return checkpoint->flags & CBT_CHECKPOINT_HAS_DATA;
}

/* The first hold with all these flags, or NULL. */
const struct hold *checkpoint_first_hold(const struct checkpoint *checkpoint, uint32_t flags);

/* CBT_E_MISMATCH unless `guid` is NULL or its own. */
int checkpoint_check_guid(const struct checkpoint *checkpoint, const cbt_guid *guid);

void hold_put(struct txn *txn, uint32_t volume, const struct checkpoint *checkpoint,
              const struct hold *hold);
struct key hold_key(uint32_t volume, const struct checkpoint *checkpoint, const char *name);

void checkpoints_load(struct checkpoints *list, struct txn *txn, uint32_t volume);
void checkpoints_free(struct checkpoints *list);
void checkpoints_insert(struct checkpoints *list, struct checkpoint *checkpoint);

/* Also frees it. */
void checkpoints_remove(struct checkpoints *list, struct checkpoint *checkpoint);

struct checkpoint *checkpoints_find(const struct checkpoints *list, const char *id);

/* CBT_E_NOT_FOUND if there is none. */
int checkpoints_need(const struct checkpoints *list, const char *id,
                     struct checkpoint **checkpoint);

static inline size_t checkpoints_count(const struct checkpoints *list)
{
    return list->by_age.count;
}

/* Oldest first. */
static inline struct checkpoint *checkpoints_at(const struct checkpoints *list, size_t index)
{
    return pointer_at(&list->by_age, index);
}

/* The highest commit id, or 0. */
uint64_t checkpoints_newest(const struct checkpoints *list);

#endif
