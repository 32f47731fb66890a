/* A volume's copies in memory, by chunk. Zeroed is empty. Not thread-safe. */
#ifndef CBT_COW_COPY_INDEX_H
#define CBT_COW_COPY_INDEX_H

#include "cow/copy.h"

struct copy_node {
    struct copy copy;
    struct copy_node *next;  /* the newest copy of another stretch, in the same bucket */
    struct copy_node *older; /* of the same stretch */
};

struct copy_index {
    struct copy_node **buckets;
    size_t bucket_count;
    size_t count;
    size_t level_counts[COPY_LEVELS];
    uint64_t newest_death;
};

void copy_index_clear(struct copy_index *index);

/* After this has succeeded, and until the next removal, inserts cannot fail. */
int copy_index_prepare(struct copy_index *index);

/* Takes over a node from malloc(). */
void copy_index_insert(struct copy_index *index, struct copy_node *node);

/* Unlinks and frees it. */
void copy_index_remove(struct copy_index *index, struct copy_node *node);

/* When the newest copy died that covers this chunk on `level` or above; 0 if there is none. */
uint64_t copy_index_last_death(const struct copy_index *index, uint64_t chunk, unsigned level);

/* The copy of this chunk that a barrier reads, or NULL for the live disk. */
const struct copy *copy_index_find(const struct copy_index *index, uint64_t chunk,
                                   uint64_t commit_id);

/*
 * Visits the next few buckets from *cursor, which starts at 0; false at the end. The index may grow
 * between calls: a node may then be visited twice, but none that was there at the start is missed.
 */
bool copy_index_scan(const struct copy_index *index, size_t *cursor,
                     void (*visit)(void *user, struct copy_node *node), void *user);

#endif
