#include "cow/journal.h"

#include "base/error.h"
#include "cow/area.h"

#include <stdlib.h>

#define RING (POOL_JOURNAL_SIZE / JOURNAL_ENTRY_SIZE)

struct journal {
    pthread_mutex_t folding; /* taken before `lock`, and before the metadata's write lock */
    pthread_mutex_t lock;    /* held across an append's write, so that the ring has no gaps */
    uint8_t *ring;           /* as in the file; made on first use */
    uint64_t next;
    uint64_t durable_end; /* above the last entry that a durable checkpoint needs */
    _Atomic uint64_t folded;
    uint64_t tag;
    struct pool *pool;
    struct arena *arena;
};

static void encode_entry(uint8_t bytes[JOURNAL_ENTRY_SIZE], uint64_t tag, uint32_t volume,
                         const struct copy *copy)
{
    struct encoder out = {.data = bytes, .capacity = JOURNAL_ENTRY_SIZE};
    put_u64(&out, tag);
    put_u64(&out, copy->sequence);
    put_u32(&out, volume);
    copy_encode(&out, copy);
    put_u16(&out, 0);
    put_checksum(&out);
}

bool journal_entry_decode(const uint8_t bytes[JOURNAL_ENTRY_SIZE], uint64_t tag,
                          struct journal_entry *entry)
{
    struct decoder in = DECODER(bytes, JOURNAL_ENTRY_SIZE);
    if (get_u64(&in) != tag || !checksum_matches(bytes, JOURNAL_ENTRY_SIZE))
        return false;
    entry->copy.sequence = get_u64(&in);
    entry->volume = get_u32(&in);
    return copy_decode(&in, &entry->copy);
}

static uint64_t ring_offset(uint64_t sequence)
{
    return sequence % RING * JOURNAL_ENTRY_SIZE;
}

/* An added area is not attached yet; but there a needed chunk is synced before its entry. */
static int chunk_is_whole(struct pool *pool, const struct copy *copy, bool *whole)
{
    *whole = true;
    if (copy->location == COPY_ZERO || location_area(copy->location))
        return 0;
    void *buffer = malloc(BIT(copy->chunk_shift));
    if (!buffer)
        return fail_memory();
    int rc = pool_read_chunk(pool, buffer, copy->chunk_shift, copy->location, copy->crc);
    free(buffer);
    *whole = !rc;
    return rc == CBT_E_CORRUPT ? 0 : rc;
}

static int read_entries(struct pool *pool, uint8_t *ring, uint64_t tag, uint64_t first,
                        uint64_t written, struct journal_remains *remains)
{
    /* After a kill, what is read here may so far be only in the page cache. */
    TRY(pool_sync(pool, 0));
    pool_evict(pool);
    TRY(pool_read_file(pool, ring, POOL_JOURNAL_SIZE, POOL_HEADER_SIZE));
    for (uint64_t sequence = first; sequence - first < RING; sequence++) {
        struct journal_entry entry;
        bool valid = journal_entry_decode(ring + ring_offset(sequence), tag, &entry) &&
                     entry.copy.sequence == sequence;
        remains->has_gap |= !valid && sequence < written;
        if (valid && sequence >= written)
            TRY(chunk_is_whole(pool, &entry.copy, &valid));
        if (valid)
            TRY(array_append(&remains->entries, sizeof entry, &entry));
    }
    return 0;
}

int journal_recover(struct pool *pool, struct meta *meta, uint64_t tag, uint64_t written,
                    struct journal_remains *remains)
{
    struct key key = key_of(STORE_OWNER, RECORD_JOURNAL);
    struct txn txn;
    txn_begin_read(meta, &txn);
    uint64_t first = txn_get_u64(&txn, &key, "journal");
    TRY(txn_end(&txn));
    uint8_t *ring = malloc(POOL_JOURNAL_SIZE);
    int rc = ring ? read_entries(pool, ring, tag, first, written, remains) : fail_memory();
    free(ring);
    return rc;
}

int journal_start(struct pool *pool, struct arena *arena, struct txn *txn, uint64_t tag,
                  struct journal **journal)
{
    struct key key = key_of(STORE_OWNER, RECORD_JOURNAL);
    uint64_t first = (txn_get_u64(txn, &key, "journal") / RING + 2) * RING;
    txn_put_u64(txn, &key, first);
    *journal = malloc(sizeof **journal);
    if (!*journal)
        return fail_memory();
    **journal = (struct journal){.folding = PTHREAD_MUTEX_INITIALIZER,
                                 .lock = PTHREAD_MUTEX_INITIALIZER,
                                 .next = first,
                                 .folded = first,
                                 .tag = tag,
                                 .pool = pool,
                                 .arena = arena};
    return 0;
}

void journal_free(struct journal *journal)
{
    if (journal)
        free(journal->ring);
    free(journal);
}

uint64_t journal_folded(struct journal *journal)
{
    return atomic_load(&journal->folded);
}

static int write_entries(struct journal *journal, uint32_t volume, struct copy *copies,
                         size_t count)
{
    if (!journal->ring && !(journal->ring = malloc(POOL_JOURNAL_SIZE)))
        return fail_memory();
    for (size_t i = 0; i < count; i++) {
        copies[i].sequence = journal->next + i;
        encode_entry(journal->ring + ring_offset(copies[i].sequence), journal->tag, volume,
                     &copies[i]);
    }
    uint64_t start = ring_offset(journal->next);
    uint64_t length = count * JOURNAL_ENTRY_SIZE;
    uint64_t first_part = MIN(length, POOL_JOURNAL_SIZE - start);
    TRY(pool_write_file(journal->pool, journal->ring + start, first_part,
                        POOL_HEADER_SIZE + start));
    if (first_part < length)
        TRY(pool_write_file(journal->pool, journal->ring, length - first_part, POOL_HEADER_SIZE));
    journal->next += count;
    arena_note_journal(journal->arena, journal->next);
    return 0;
}

int journal_append(struct journal *journal, uint32_t volume, struct copy *copies, size_t count,
                   bool durable)
{
    pthread_mutex_lock(&journal->lock);
    while (journal->next + count > journal_folded(journal) + RING) {
        pthread_mutex_unlock(&journal->lock);
        TRY(journal_fold(journal));
        pthread_mutex_lock(&journal->lock);
    }
    uint64_t before = journal->next - journal_folded(journal);
    int rc = write_entries(journal, volume, copies, count);
    if (!rc && durable)
        journal->durable_end = journal->next;
    pthread_mutex_unlock(&journal->lock);
    if (before < RING / 2 && before + count >= RING / 2)
        events_want_work(journal->pool->events);
    return rc;
}

bool journal_is_half_full(struct journal *journal)
{
    pthread_mutex_lock(&journal->lock);
    bool half = journal->next - journal_folded(journal) >= RING / 2;
    pthread_mutex_unlock(&journal->lock);
    return half;
}

static int fold(struct journal *journal)
{
    pthread_mutex_lock(&journal->lock);
    uint64_t first = journal_folded(journal);
    uint64_t end = journal->next;
    bool durable = journal->durable_end > first;
    pthread_mutex_unlock(&journal->lock);
    if (first == end)
        return 0;
    /* Recovery believes a record without reading its chunk. */
    if (durable)
        TRY(pool_sync(journal->pool, 0));

    struct key key = key_of(STORE_OWNER, RECORD_JOURNAL);
    struct txn txn;
    txn_begin(journal->pool->meta, &txn);
    for (uint64_t sequence = first; sequence < end; sequence++) {
        struct journal_entry entry;
        if (journal_entry_decode(journal->ring + ring_offset(sequence), journal->tag, &entry))
            copy_put(&txn, entry.volume, &entry.copy);
        else
            txn_check(&txn, fail(CBT_E_CORRUPT, "the journal was damaged in memory"));
    }
    txn_put_u64(&txn, &key, end);
    TRY(txn_finish(&txn));
    atomic_store(&journal->folded, end);
    return 0;
}

int journal_fold(struct journal *journal)
{
    pthread_mutex_lock(&journal->folding);
    int rc = fold(journal);
    pthread_mutex_unlock(&journal->folding);
    return rc;
}
