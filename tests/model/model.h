/*
 * A naive model of one volume, which shares no code with the library. Every checkpoint is a whole
 * copy of the disk, with a count of the writes to each block so far: a diff is the blocks whose
 * counts differ. Each copy takes `capacity` bytes, so keep disks small.
 */
#ifndef TESTS_MODEL_MODEL_H
#define TESTS_MODEL_MODEL_H

#include "support/fixture.h"

#define MODEL_BLOCKS_MAX 1024
#define MODEL_CHECKPOINTS_MAX 16
#define MODEL_ID_SIZE 24

/* The disk at one moment. */
struct model_image {
    uint8_t *bytes;
    uint64_t size;
    uint32_t resets;
    uint32_t writes[MODEL_BLOCKS_MAX];
    uint32_t view_writes[MODEL_BLOCKS_MAX]; /* light diffs may leave these out */
};

struct model_checkpoint {
    char id[MODEL_ID_SIZE];
    uint32_t type;
    uint32_t flags; /* those of cbt_checkpoint_info */
    bool data_held;
    uint64_t cut; /* rises with each create; a bookmark shares its twin's */
    bool released[MODEL_BLOCKS_MAX];
    struct model_image image;
};

struct model {
    uint32_t block_size;
    uint64_t capacity;
    bool declared_empty;
    uint64_t cuts;
    uint64_t light_pair[2]; /* the cuts of the previous and the current light checkpoint, or 0 */
    struct model_image now;
    unsigned count;
    struct model_checkpoint *checkpoints[MODEL_CHECKPOINTS_MAX]; /* oldest first */
};

/* A disk of zeros. */
struct model *model_new(uint32_t block_size, uint64_t size, uint64_t capacity, bool declared_empty);
void model_free(struct model *model);
uint64_t model_blocks(const struct model *model, uint64_t bytes);

/* Counts a range as changed and leaves its bytes alone. */
void model_mark(struct model *model, uint64_t length, uint64_t offset);
/* A NULL buffer stands for zeros. */
void model_write(struct model *model, const void *buffer, uint64_t length, uint64_t offset);
void model_resize(struct model *model, uint64_t size);
void model_reset(struct model *model, bool keeps_data);
/* The volume was closed, or its process ended. */
void model_restart(struct model *model);

struct model_checkpoint *model_create(struct model *model, const char *id, uint32_t type);
void model_bookmark(struct model *model, const struct model_checkpoint *twin, const char *id);
/* NULL if there is none. */
struct model_checkpoint *model_find(const struct model *model, const char *id);
void model_delete(struct model *model, struct model_checkpoint *checkpoint);
void model_delete_data(struct model_checkpoint *checkpoint);
void model_release(const struct model *model, struct model_checkpoint *checkpoint, uint64_t block);
void model_view_write(struct model *model, const struct model_checkpoint *checkpoint,
                      uint64_t length, uint64_t offset);
void model_rollback(struct model *model, const struct model_checkpoint *checkpoint);

bool model_changed(const struct model_image *low, const struct model_image *high, uint64_t block);

/* These fail where the volume differs from the model. `rng` picks ranges and page sizes. */

/* As extents, bitmask and byte count. A NULL `low` is the empty low, and a NULL `high` is now. */
void model_compare_diff(const struct model *model, cbt_volume *volume,
                        const struct model_checkpoint *low, const struct model_checkpoint *high,
                        struct rng *rng);
/* A NULL checkpoint is the live disk. */
void model_compare_data(const struct model *model, cbt_volume *volume,
                        const struct model_checkpoint *checkpoint, struct rng *rng);
/* The list, the barriers, all data, and the diff of every pair. */
void model_compare(const struct model *model, cbt_volume *volume, struct rng *rng);

#endif
