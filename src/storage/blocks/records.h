/* The records of the index. A search that finds nothing succeeds and gives a zeroed record. */
#ifndef STORAGE_BLOCKS_RECORDS_H
#define STORAGE_BLOCKS_RECORDS_H

#include "storage/blocks/entry.h"
#include "storage/blocks/index.h"

#define NEWEST UINT64_MAX
#define NO_BLOCK UINT64_MAX

struct summary {
    struct position applied; /* the index holds the entries before this */
    uint32_t last_volume;
    uint64_t stored_bytes; /* sums over the segments */
    uint64_t live_bytes;
};

/* Errors: CBT_E_CORRUPT, CBT_E_VERSION. */
int summary_get(struct index *index, struct summary *summary, const char *name);
int summary_put(struct index *index, const struct summary *summary);

/* It is born at its entry's commit id, and dies at the next version's. */
struct version {
    struct entry entry;
    uint64_t segment; /* holds the entry */
    uint32_t offset;  /* of the payload of a plain one */
    uint32_t length;
};

/* The newest that was born at or before `commit_id`. */
int version_find(struct index *index, uint32_t volume, uint64_t block, uint64_t commit_id,
                 struct version *version);
/* The newest version of the first block, from `block` on, that has any. */
int version_next(struct index *index, uint32_t volume, uint64_t block, struct version *version);
/* Steps to the version before. */
int version_older(struct index *index, struct version *version);
int version_put(struct index *index, const struct version *version);
int version_delete(struct index *index, const struct version *version);

/* Marks the blocks that have more than one version, so that collection need visit no others. */
int history_set(struct index *index, uint32_t volume, uint64_t block, bool marked);
/* Moves *block to the first marked one from there on, or to NO_BLOCK. */
int history_next(struct index *index, uint32_t volume, uint64_t *block);

/* With no references it stays until its segment is reclaimed, but a write stores a new copy. */
struct content {
    uint64_t segment;
    uint32_t offset;
    uint32_t length;
    uint64_t references;
};

int content_get(struct index *index, const uint8_t hash[HASH_SIZE], struct content *content);
int content_put(struct index *index, const uint8_t hash[HASH_SIZE], const struct content *content);
int content_delete(struct index *index, const uint8_t hash[HASH_SIZE]);

struct occupancy {
    uint64_t segment;
    uint64_t stored_bytes;
    uint64_t live_bytes;
    uint8_t suspect; /* a read of it has failed, so writes rely on nothing in it */
};

/* That of the first segment from `segment` on. */
int occupancy_next(struct index *index, uint64_t segment, struct occupancy *occupancy);
int occupancy_put(struct index *index, const struct occupancy *occupancy);
int occupancy_delete(struct index *index, uint64_t segment);

/* A volume as a whole, from one commit id on. Volumes are numbered from 1. */
struct shape {
    uint32_t volume;
    uint64_t commit_id;
    uint64_t size;
    uint64_t template_limit; /* the least size so far: the template shows only below it */
    uint64_t digest;
};

int shape_find(struct index *index, uint32_t volume, uint64_t commit_id, struct shape *shape);
/* The newest shape of the first volume from `volume` on. */
int shape_next(struct index *index, uint32_t volume, struct shape *shape);
int shape_put(struct index *index, const struct shape *shape);
int shape_delete(struct index *index, const struct shape *shape);

#endif
