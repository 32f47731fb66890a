#include "track/intent_entry.h"

#include "base/codec.h"
#include "track/cover.h"

#include <libcbt/cbt.h>

#define BODY (INTENT_ENTRY_SIZE - 4)
#define KIND_AT 56U /* in the top byte of `start` */
#define LEADS 0x80U

static uint32_t entry_checksum(const uint8_t *body, uint64_t tag, uint64_t sequence)
{
    uint8_t bytes[16 + BODY];
    struct encoder out = ENCODER(bytes);
    put_u64(&out, tag);
    put_u64(&out, sequence);
    put_bytes(&out, body, BODY);
    return checksum(0, bytes, sizeof bytes);
}

void intent_entry_encode(const struct intent_entry *entry, uint64_t tag, uint64_t sequence,
                         uint8_t bytes[INTENT_ENTRY_SIZE])
{
    struct encoder out = {.data = bytes, .capacity = INTENT_ENTRY_SIZE};
    put_u32(&out, entry->volume);
    put_u64(&out, entry->scope);
    put_u64(&out, entry->start | (uint64_t)(entry->kind | (entry->leads ? LEADS : 0)) << KIND_AT);
    put_u64(&out, entry->value);
    put_u32(&out, entry_checksum(bytes, tag, sequence));
}

bool intent_entry_decode(const uint8_t bytes[INTENT_ENTRY_SIZE], uint64_t tag, uint64_t sequence,
                         struct intent_entry *entry)
{
    struct decoder in = DECODER(bytes, INTENT_ENTRY_SIZE);
    entry->volume = get_u32(&in);
    entry->scope = get_u64(&in);
    uint64_t start = get_u64(&in);
    entry->start = start & (BIT(KIND_AT) - 1);
    entry->kind = (uint8_t)(start >> KIND_AT & ~LEADS);
    entry->leads = start >> KIND_AT & LEADS;
    entry->value = get_u64(&in);
    return entry->kind && get_u32(&in) == entry_checksum(bytes, tag, sequence);
}

bool intent_entry_is_valid(const struct intent_entry *entry)
{
    bool is_range = entry->start < entry->value && entry->value <= CBT_BLOCKS_MAX;
    bool has_layer = entry->scope && entry->scope <= UINT64_MAX / 2;
    switch (entry->kind) {
    case INTENT_COVER:
    case INTENT_UNCOVER:
        return is_range && entry->value <= COVER_UNITS_MAX &&
               entry->scope <= cover_shift(CBT_BLOCKS_MAX, 0);
    case INTENT_MARK:
        return has_layer && entry->start % 64 == 0 && entry->start < CBT_BLOCKS_MAX;
    case INTENT_FILL:
        return has_layer && is_range &&
               entry->start >> TILE_SHIFT == (entry->value - 1) >> TILE_SHIFT;
    case INTENT_GRANT:
        return has_layer && is_range;
    default:
        return entry->kind == INTENT_REVOKE || entry->kind == INTENT_CLEAR;
    }
}
