#include "cow/slot_map.h"

#include <stdlib.h>

#define PAGE_SHIFT 13U /* slots in one record */
#define PAGE_SLOTS (1U << PAGE_SHIFT)
#define PAGE_WORDS (PAGE_SLOTS / 64)

/* An empty value stands for a full page. */
static bool decode_page(struct txn *txn, struct record *record, uint64_t words[PAGE_WORDS],
                        bool valid)
{
    bool full = !record->value.left;
    for (size_t i = 0; i < PAGE_WORDS; i++)
        words[i] = full ? UINT64_MAX : get_u64(&record->value);
    return txn_decoded(txn, record, valid, "slot");
}

static void put_page(struct txn *txn, const struct key *key, const uint64_t words[PAGE_WORDS])
{
    uint8_t bytes[PAGE_SLOTS / 8];
    struct encoder out = ENCODER(bytes);
    bool full = bits_find(words, 0, PAGE_SLOTS, false) == PAGE_SLOTS;
    for (size_t i = 0; !full && i < PAGE_WORDS; i++)
        put_u64(&out, words[i]);
    if (is_zero(words, sizeof bytes))
        txn_delete(txn, key);
    else
        txn_put(txn, key, &out);
}

static int by_location(const void *a, const void *b)
{
    uint64_t left = ((const struct copy *)a)->location;
    uint64_t right = ((const struct copy *)b)->location;
    return (left > right) - (left < right);
}

void slot_map_assign(struct txn *txn, uint32_t volume, struct copy *copies, size_t count,
                     bool taken)
{
    if (count)
        qsort(copies, count, sizeof *copies, by_location);
    while (count && !copy_bytes(&copies[count - 1]))
        count--;
    for (size_t i = 0; i < count;) {
        unsigned shift = copies[i].chunk_shift;
        uint64_t page = copies[i].location >> shift >> PAGE_SHIFT;
        uint64_t words[PAGE_WORDS] = {0};
        struct key key = key_numbered(volume, RECORD_SLOTS, page);
        struct record record;
        if (txn_get(txn, &key, &record))
            decode_page(txn, &record, words, true);
        for (uint64_t slot; i < count && (slot = copies[i].location >> shift) >> PAGE_SHIFT == page;
             i++)
            bits_assign(words, slot % PAGE_SLOTS, slot % PAGE_SLOTS + 1, taken);
        put_page(txn, &key, words);
    }
}

struct application {
    struct pool *pool;
    unsigned shift;
    bool taken;
    uint64_t bytes;
};

static void apply_page(struct txn *txn, struct record *record, void *user)
{
    struct application *job = user;
    uint64_t words[PAGE_WORDS];
    uint64_t page = get_be64(&record->key);
    decode_page(txn, record, words, page <= UINT64_MAX >> job->shift >> PAGE_SHIFT);
    for (uint64_t start, end = 0;
         txn_ok(txn) && (start = bits_find(words, end, PAGE_SLOTS, true)) < PAGE_SLOTS;) {
        uint64_t location = (page << PAGE_SHIFT | start) << job->shift;
        end = bits_find(words, start, PAGE_SLOTS, false);
        if (job->taken)
            txn_check(txn, pool_claim(job->pool, job->shift, location, end - start));
        else
            pool_give(job->pool, job->shift, location, end - start);
        job->bytes += (end - start) << job->shift;
    }
}

uint64_t slot_map_apply(struct txn *txn, uint32_t volume, unsigned chunk_shift, struct pool *pool,
                        bool taken)
{
    struct application job = {pool, chunk_shift, taken, 0};
    struct key prefix = key_of(volume, RECORD_SLOTS);
    txn_scan(txn, &prefix, apply_page, &job);
    return job.bytes;
}
