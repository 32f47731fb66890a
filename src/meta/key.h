/* Record keys: an owner (0 for the store, else a volume's number), a kind, then its parts. */
#ifndef CBT_META_KEY_H
#define CBT_META_KEY_H

#include "base/codec.h"

/* docs/formats.md gives each kind's parts and value. */
enum record_kind {
    RECORD_AREA = 'A',
    RECORD_INTENT_LOG = 'I',
    RECORD_JOURNAL = 'J',
    RECORD_COMMIT_LIMIT = 'N',
    RECORD_POOL = 'P',
    RECORD_REALM = 'R',
    RECORD_STORE = 'S',
    RECORD_VOLUME = 'V',
    RECORD_ATTRIBUTE = 'a',
    RECORD_CHECKPOINT = 'c',
    RECORD_LINK = 'e',
    RECORD_GRANT = 'g',
    RECORD_HISTORY = 'h',
    RECORD_REGIONS = 'i', /* only in format 1 */
    RECORD_HOLD = 'k',
    RECORD_LAYER = 'l',
    RECORD_LAYER_TILE = 'm',
    RECORD_HISTORY_NEXT = 'n',
    RECORD_COVER = 'o',
    RECORD_POWER_LOSS_LIMIT = 'p',
    RECORD_RELEASED_TILE = 'r',
    RECORD_SLOTS = 's',
    RECORD_TOMBSTONE = 't',
    RECORD_UNFINISHED = 'u',
    RECORD_COPY = 'x',
    RECORD_SEGMENT = 'y'
};

#define STORE_OWNER 0U

struct key {
    size_t length;
    uint8_t data[4 + 1 + 8 + CBT_NAME_MAX];
};

struct key key_of_owner(uint32_t owner);
struct key key_of(uint32_t owner, enum record_kind kind);
struct key key_numbered(uint32_t owner, enum record_kind kind, uint64_t number);
struct key key_named(uint32_t owner, enum record_kind kind, const char *name);
void key_add_u32(struct key *key, uint32_t value);
void key_add_name(struct key *key, const char *name);

/* Reads a name that takes up the rest of a key. */
void get_key_name(struct decoder *in, char name[NAME_SIZE]);

#endif
