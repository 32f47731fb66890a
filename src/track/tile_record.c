#include "track/tile_record.h"

#include "base/error.h"

#include <zlib.h>

enum { ENCODING_PLAIN = 0, ENCODING_DEFLATED = 1 };

/* A longer value takes pages of its own in the database. */
#define INLINE_MAX 2000

int tile_value_parse(struct decoder value, uint8_t scratch[CONTAINER_SIZE_MAX],
                     struct container *container)
{
    uint8_t encoding = get_u8(&value);
    bool valid = !value.failed && encoding <= ENCODING_DEFLATED;
    if (valid && encoding == ENCODING_DEFLATED) {
        uLongf length = CONTAINER_SIZE_MAX;
        int status = uncompress(scratch, &length, value.data, value.left);
        if (status == Z_MEM_ERROR)
            return fail_memory();
        valid = status == Z_OK;
        value = DECODER(scratch, length);
    }
    if (!valid || !container_parse(value.data, value.left, container))
        return fail(CBT_E_CORRUPT, "the metadata has a malformed bitmap record");
    return 0;
}

static struct key tile_key(const struct key *prefix, uint32_t key)
{
    struct key full = *prefix;
    key_add_u32(&full, key);
    return full;
}

uint32_t tile_record_next(struct txn *txn, const struct key *prefix, uint32_t key,
                          struct decoder *value)
{
    struct key from = tile_key(prefix, key);
    struct record record;
    if (!txn_seek(txn, &from, prefix->length, &record))
        return TILE_KEY_END;
    uint32_t found = get_be32(&record.key);
    *value = record.value;
    get_span(&record.value, record.value.left);
    bool valid = found >= key && found < TILE_KEY_END;
    return txn_decoded(txn, &record, valid, "bitmap") ? found : TILE_KEY_END;
}

void tile_value_add_to(struct txn *txn, struct decoder value, struct tile *tile)
{
    uint8_t scratch[CONTAINER_SIZE_MAX];
    struct container container;
    if (txn_check(txn, tile_value_parse(value, scratch, &container)))
        container_add_to(&container, tile);
}

/* Deflate is slow, and gains little unless a pattern repeats, as it does for strided writes. */
static bool looks_repetitive(const uint8_t *bytes, size_t length)
{
    size_t repeats = 0;
    for (size_t at = 8; at + 8 <= length; at += 8)
        repeats += load_u64(bytes + at) == load_u64(bytes + at - 8);
    return repeats * 8 > length / 2;
}

static void put_tile(struct txn *txn, const struct key *key, const struct tile *tile)
{
    uint8_t plain[1 + CONTAINER_SIZE_MAX] = {ENCODING_PLAIN};
    uint8_t deflated[1 + CONTAINER_SIZE_MAX / 2] = {ENCODING_DEFLATED};
    size_t length = 0;
    if (!txn_check(txn, tile_serialize(tile, plain + 1, &length)))
        return;
    uLongf packed = length / 2;
    if (length > INLINE_MAX && looks_repetitive(plain + 1, length) &&
        compress2(deflated + 1, &packed, plain + 1, length, Z_BEST_SPEED) == Z_OK)
        txn_put(txn, key, &(struct encoder){.data = deflated, .length = 1 + packed});
    else
        txn_put(txn, key, &(struct encoder){.data = plain, .length = 1 + length});
}

bool tile_record_merge(struct txn *txn, const struct key *prefix, uint32_t key,
                       const struct tile *tile)
{
    struct key full = tile_key(prefix, key);
    struct record record;
    struct tile merged = {0};
    bool existed = txn_get(txn, &full, &record);
    if (existed)
        tile_value_add_to(txn, record.value, &merged);
    uint64_t added = 0;
    for (size_t i = 0; i < TILE_WORDS; i++) {
        added |= tile->words[i] & ~merged.words[i];
        merged.words[i] |= tile->words[i];
    }
    if (!added || !txn_ok(txn))
        return false;
    put_tile(txn, &full, &merged);
    return !existed;
}

void tile_record_delete(struct txn *txn, const struct key *prefix, uint32_t key)
{
    struct key full = tile_key(prefix, key);
    txn_delete(txn, &full);
}
