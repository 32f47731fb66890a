/* The format of a segment: a header, a table of fixed-size slots, then their payloads. */
#ifndef STORAGE_SPOOL_SEGMENT_H
#define STORAGE_SPOOL_SEGMENT_H

#include "storage/util/wire.h"

#define SLOT_SIZE 64U
#define SLOT_BODY_SIZE 52U

/* The point in a spool that has `slot` items of that segment before it. */
struct position {
    uint64_t segment;
    uint32_t slot;
};

static inline bool position_before(struct position a, struct position b)
{
    return a.segment < b.segment || (a.segment == b.segment && a.slot < b.slot);
}

void wire_position(struct wire *wire, struct position *position);

struct segment_header {
    struct position previous; /* where the segment before it ends */
    struct position durable;  /* all before this had been synced when the header was written */
};

/* What a slot holds. */
struct item {
    uint8_t body[SLOT_BODY_SIZE];
    uint32_t length;
    uint32_t offset; /* of the payload, in its segment */
    struct position at;
    const void *payload;
};

/* The header takes the place of one slot. Payloads take up to `object_size` bytes more. */
uint32_t segment_table_size(uint32_t object_size);

static inline uint32_t slot_offset(uint32_t slot)
{
    return (slot + 1) * SLOT_SIZE;
}

void segment_encode_header(const struct segment_header *header, uint8_t bytes[SLOT_SIZE]);
/* Errors: CBT_E_CORRUPT, CBT_E_VERSION. */
int segment_decode_header(struct segment_header *header, const uint8_t bytes[SLOT_SIZE],
                          const char *name);

/* A slot's checksum covers its segment's name and its own number, so it is valid nowhere else. */
uint32_t segment_seed(const char *name);
void segment_encode_slot(const struct item *item, uint32_t seed, uint8_t bytes[SLOT_SIZE]);
/* Reads the slot at item->at from a whole table. False if it is unused or damaged. */
bool segment_decode_slot(struct item *item, uint32_t seed, const uint8_t *table,
                         uint32_t object_size);

#endif
