/* One preserved version of a chunk, or of an aligned stretch of chunks that were all zero. */
#ifndef CBT_COW_COPY_H
#define CBT_COW_COPY_H

#include "bitmap/tile.h"
#include "cow/pool.h"

#define COPY_LEVEL_SHIFT 4U /* level n stands for 16^n chunks; above 0 they are zero */
#define COPY_LEVELS 10U
#define COPY_ZERO POOL_NOWHERE
#define COPY_ENCODED_SIZE 38

/*
 * A barrier reads, of all the copies that cover a chunk, the first that died after it; of two that
 * died together, the one on the lower level.
 */
struct copy {
    uint64_t index; /* among the stretches of its level */
    uint64_t born;  /* no barrier below this reads it */
    uint64_t died;
    uint64_t location; /* or COPY_ZERO */
    uint64_t sequence; /* in the journal, and the key of its record */
    uint32_t crc;
    uint8_t level;
    uint8_t chunk_shift;
};

static inline uint64_t copy_bytes(const struct copy *copy)
{
    return copy->location == COPY_ZERO ? 0 : BIT(copy->chunk_shift);
}

struct run copy_chunks(const struct copy *copy);

/* All but the sequence. */
void copy_encode(struct encoder *out, const struct copy *copy);
bool copy_decode(struct decoder *in, struct copy *copy);

struct key copy_key(uint32_t volume, uint64_t sequence);
void copy_put(struct txn *txn, uint32_t volume, const struct copy *copy);

/* Decodes a record that was found under the volume's RECORD_COPY prefix. */
bool copy_from_record(struct txn *txn, struct record *record, struct copy *copy);

#endif
