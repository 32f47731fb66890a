/* An entry of the intent log, and its bytes. */
#ifndef CBT_TRACK_INTENT_ENTRY_H
#define CBT_TRACK_INTENT_ENTRY_H

#include <stdbool.h>
#include <stdint.h>

#define INTENT_ENTRY_SIZE 32U

enum intent_kind {
    INTENT_COVER = 1, /* units [start, value), each of 2^scope blocks, may be written */
    INTENT_UNCOVER,   /* no longer; their marks are in earlier entries, or in layers */
    INTENT_MARK,      /* in layer `scope`, the blocks of mask `value` from `start` were written */
    INTENT_FILL,      /* likewise blocks [start, value), of one tile */
    INTENT_GRANT,     /* blocks [start, value) may be written under commit id `scope` */
    INTENT_REVOKE,    /* the marks of grants with a sequence below `value` are in layers */
    INTENT_CLEAR      /* the marks of all units and grants are */
};

struct intent_entry {
    uint32_t volume;
    uint8_t kind;
    bool leads; /* all entries before it were synced when it was written */
    uint64_t scope;
    uint64_t start;
    uint64_t value;
};

/* The checksum also covers the run's tag and the entry's sequence, which are not stored. */
void intent_entry_encode(const struct intent_entry *entry, uint64_t tag, uint64_t sequence,
                         uint8_t bytes[INTENT_ENTRY_SIZE]);

/* False if the bytes are not that entry of that run. */
bool intent_entry_decode(const uint8_t bytes[INTENT_ENTRY_SIZE], uint64_t tag, uint64_t sequence,
                         struct intent_entry *entry);

/* Whether the library could have written it. */
bool intent_entry_is_valid(const struct intent_entry *entry);

#endif
