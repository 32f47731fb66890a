#include "cow/copy.h"

#include "cow/space.h"

struct run copy_chunks(const struct copy *copy)
{
    unsigned shift = copy->level * COPY_LEVEL_SHIFT;
    return (struct run){copy->index << shift, (copy->index + 1) << shift};
}

void copy_encode(struct encoder *out, const struct copy *copy)
{
    put_u8(out, copy->level);
    put_u8(out, copy->chunk_shift);
    put_u32(out, copy->crc);
    put_u64(out, copy->index);
    put_u64(out, copy->born);
    put_u64(out, copy->died);
    put_u64(out, copy->location);
}

bool copy_decode(struct decoder *in, struct copy *copy)
{
    copy->level = get_u8(in);
    copy->chunk_shift = get_u8(in);
    copy->crc = get_u32(in);
    copy->index = get_u64(in);
    copy->born = get_u64(in);
    copy->died = get_u64(in);
    copy->location = get_u64(in);
    return !in->failed && copy->level < COPY_LEVELS && copy->born < copy->died &&
           copy->chunk_shift >= SPACE_UNIT_SHIFT && copy->chunk_shift <= SPACE_SHIFT_MAX &&
           copy->index < CBT_BLOCKS_MAX >> copy->level * COPY_LEVEL_SHIFT &&
           (!copy->level || copy->location == COPY_ZERO);
}

struct key copy_key(uint32_t volume, uint64_t sequence)
{
    return key_numbered(volume, RECORD_COPY, sequence);
}

void copy_put(struct txn *txn, uint32_t volume, const struct copy *copy)
{
    uint8_t bytes[COPY_ENCODED_SIZE];
    struct encoder out = ENCODER(bytes);
    struct key key = copy_key(volume, copy->sequence);
    copy_encode(&out, copy);
    txn_put(txn, &key, &out);
}

bool copy_from_record(struct txn *txn, struct record *record, struct copy *copy)
{
    copy->sequence = get_be64(&record->key);
    return txn_decoded(txn, record, copy_decode(&record->value, copy), "chunk");
}
