/*
 * Copies that have left memory: a sorted batch in the file of segments, which never changes, and
 * the record that sums it up. The record has the checksum of the head, and the head those of the
 * leaves, so no stale or misplaced page can pass.
 */
#ifndef CBT_COW_SEGMENT_H
#define CBT_COW_SEGMENT_H

#include "cow/copy.h"
#include "cow/segment_file.h"

#define CENSUS_UNKNOWN UINT64_MAX
#define KEY_LEVEL_BITS 4U

/* The least and the most, both included. */
struct bounds {
    uint64_t low;
    uint64_t high;
};

struct segment {
    uint32_t slot;
    uint32_t count;
    uint32_t crc;
    uint16_t levels; /* a bit for each that it has */
    struct bounds keys;
    struct bounds born;
    struct bounds died;
    uint64_t bytes;  /* in the pool */
    uint64_t census; /* of the barriers, when it last had no garbage */

    struct segment_file *file;
    atomic_uint references;
    _Atomic(struct guide *) guide;
    _Atomic uint64_t probes;     /* without a guide */
    _Atomic uint64_t probes_due; /* the file's, by which it must have had another round of them */
    unsigned chunk_shift;
    bool filtered; /* its copies are in the volume's filter */
    bool damaged;  /* so it is left alone until all of the volume's go; as `census`, the upkeep's */
    bool retired;  /* no record names it, so its slot goes with the last reference */
};

/* The most copies in one. Every limit of the index follows it, so tests replace this function. */
size_t segment_capacity(void);

/* What segments are sorted by: where a stretch begins, and then its level. */
static inline uint64_t segment_key(uint64_t chunk, unsigned level)
{
    unsigned shift = level * COPY_LEVEL_SHIFT;
    return chunk >> shift << shift << KEY_LEVEL_BITS | level;
}

static inline uint64_t segment_key_of(const struct copy *copy)
{
    return copy->index << copy->level * COPY_LEVEL_SHIFT << KEY_LEVEL_BITS | copy->level;
}

/* Writes sorted copies, and does not sync. It starts out retired, with one reference. */
int segment_write(struct segment_file *file, const struct copy *copies, size_t count,
                  struct segment **segment);
void segment_release(struct segment *segment);

void segment_put(struct txn *txn, uint32_t volume, const struct segment *segment);
struct key segment_record_key(uint32_t volume, const struct segment *segment);

/* From a record under the volume's RECORD_SEGMENT prefix; NULL fails the transaction. */
struct segment *segment_load(struct txn *txn, struct record *record, struct segment_file *file,
                             unsigned chunk_shift);

typedef void (*copy_fn)(void *user, const struct copy *copy);

/*
 * False if it certainly has none of the keys from `keys.low` on, `step` apart. It learns that by
 * heart once it is asked often, within a fixed allowance of memory for the store.
 */
bool segment_may_have(struct segment *segment, struct bounds keys, uint64_t step);

/* Visits the copies with those keys, in order, and never more than `count`. It allocates nothing.
 */
int segment_scan(const struct segment *segment, struct bounds keys, copy_fn visit, void *user);

#endif
