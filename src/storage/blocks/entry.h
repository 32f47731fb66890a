/* The body of a slot in a segment of blocks. */
#ifndef STORAGE_BLOCKS_ENTRY_H
#define STORAGE_BLOCKS_ENTRY_H

#include "storage/spool/segment.h"

#define HASH_SIZE 32
#define BLOCK_NUMBER_BYTES 7
#define PLAIN_CHECK_SIZE 16

enum {
    ENTRY_NONE,
    ENTRY_ZERO,    /* a version that reads as zeros */
    ENTRY_DEDUP,   /* a version that names its content, which is the payload if there is one */
    ENTRY_PLAIN,   /* a version whose bytes are the payload */
    ENTRY_CONTENT, /* content alone, moved here from another segment */
    ENTRY_RESIZE
};

struct entry {
    uint8_t kind;
    bool moved; /* a version that only changes segment */
    uint32_t volume;
    uint64_t block;
    uint64_t commit_id;
    uint8_t check[HASH_SIZE]; /* the hash; or a CRC, a tag, then zeros */
    uint64_t size;            /* ENTRY_RESIZE, in place of `check` */
    uint64_t template_limit;
};

static inline bool entry_is_version(const struct entry *entry)
{
    return entry->kind >= ENTRY_ZERO && entry->kind <= ENTRY_PLAIN;
}

static inline bool entry_has_data(const struct entry *entry)
{
    return entry->kind == ENTRY_DEDUP || entry->kind == ENTRY_PLAIN;
}

void entry_encode(const struct entry *entry, struct item *item);
/* Errors: CBT_E_CORRUPT. */
int entry_decode(struct entry *entry, const struct item *item);

/* What `check` must be for these bytes in an entry of that kind. */
void entry_compute_check(uint8_t kind, const void *data, size_t length, uint8_t check[HASH_SIZE]);
/*
 * Different blocks can have one CRC, so a plain version is also tagged with the end of the spool
 * when it was first written. A host that has only the pool tells versions apart by `check`.
 */
void entry_tag(struct entry *entry, struct position end);
bool entry_matches(const struct entry *entry, const void *data, size_t length);
bool entry_item_is_intact(const struct item *item);

/* A version's share of its volume's digest, which is the sum over the versions visible. */
uint64_t entry_digest(const struct entry *entry);

#endif
