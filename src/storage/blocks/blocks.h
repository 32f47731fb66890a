/*
 * The blocks that one store keeps in one object store, and the volumes made of them.
 *
 * Every change is first an entry in a spool, and then goes in a local index, which is committed now
 * and then and always after the spool is synced. A crash loses only uncommitted index, which replay
 * restores. A segment is deleted only once a committed index no longer points into it.
 */
#ifndef STORAGE_BLOCKS_BLOCKS_H
#define STORAGE_BLOCKS_BLOCKS_H

#include "storage/objects/objects.h"

#define BLOCK_SIZE_MIN 512U
#define BLOCK_SIZE_MAX (1U << 20)
#define CACHE_SIZE_DEFAULT (32 * MIB)

struct blocks;
struct occupancy;

struct blocks_config {
    struct objects *objects; /* must outlive the blocks */
    const char *directory;   /* for the index */
    cbt_guid site;           /* starts the name of every object and file */
    uint32_t object_size;
    uint32_t depth;
    uint64_t cache_size;
};

/* Recovers, unless it creates. */
int blocks_open(const struct blocks_config *config, bool create, struct blocks **blocks);
/* Its devices must be closed. The handle is gone even after an error. NULL is ignored. */
int blocks_close(struct blocks *blocks);
/* Removes the index of blocks that are closed and empty. */
int blocks_destroy(const char *directory, const cbt_guid *site);

/* What the name of each object of a site starts with, or of one kind of object of a volume. */
void site_prefix(char prefix[OBJECT_PREFIX_SIZE], const cbt_guid *site);
void volume_prefix(char prefix[OBJECT_PREFIX_SIZE], const cbt_guid *site, const cbt_guid *volume,
                   char kind);

/* What a volume is, for life. Each of its checkpoints repeats it in the pool. */
struct volume_label {
    uint8_t kind; /* CBT_STORAGE_DEDUP or CBT_STORAGE_PLAIN */
    uint32_t number;
    uint32_t block_size;
    cbt_guid guid;
    cbt_guid store;
    char name[NAME_SIZE];
    struct origin origin; /* the template */
    bool origin_is_near;  /* it is in the same directory, or the same cluster */
};

/* Durable. The template shows through its first `template_size` bytes. */
int blocks_add_volume(struct blocks *blocks, uint64_t size, uint64_t template_size,
                      uint32_t *number);
/* Moves *number to the first volume from there on, or to 0. */
int blocks_next_volume(struct blocks *blocks, uint32_t *number);

/* For this folder alone. */
int blocks_new(const struct blocks_config *config, struct blocks **blocks);
void blocks_free(struct blocks *blocks);
/* The lock is held only if this succeeds. */
int blocks_lock(struct blocks *blocks);
/* Both return `code`. The second is for callers that changed the index. */
int blocks_unlock(struct blocks *blocks, int code);
int blocks_unlock_changed(struct blocks *blocks, int code);
int blocks_commit_locked(struct blocks *blocks);
/* These two are called without the lock, and also delete the doomed segments. */
int blocks_commit(struct blocks *blocks);
int blocks_commit_if_due(struct blocks *blocks);
/* Ends the newest segment, and gives the number of the next. */
int blocks_seal(struct blocks *blocks, uint64_t *end);
/* Moves on to the segment after that one, or to segment 0 if there is none. */
int blocks_next_segment(struct blocks *blocks, struct occupancy *segment);

#endif
