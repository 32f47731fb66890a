/*
 * New copies are indexed in a ring inside the pool's file, and folded into the metadata in batches.
 * An entry carries its chunk's checksum, so one sync makes both durable, in either order: if either
 * is missing after a power loss, the write that needed them had not been let through.
 */
#ifndef CBT_COW_JOURNAL_H
#define CBT_COW_JOURNAL_H

#include "bitmap/arena.h"
#include "cow/copy.h"
#include "cow/pool_io.h"

#define JOURNAL_ENTRY_SIZE 64
#define JOURNAL_APPEND_MAX 1024U

struct journal;

struct journal_entry {
    uint32_t volume;
    struct copy copy;
};

/* `tag` names the run that wrote it. */
bool journal_entry_decode(const uint8_t bytes[JOURNAL_ENTRY_SIZE], uint64_t tag,
                          struct journal_entry *entry);

/* What an earlier run left in the ring. */
struct journal_remains {
    struct array entries; /* those that were not folded */
    bool has_gap;         /* one that was certainly written is missing */
};

/*
 * Reads and syncs them. Entries below `written` are known to have been written after their chunks;
 * each of the others counts only if its chunk is whole.
 */
int journal_recover(struct pool *pool, struct meta *meta, uint64_t tag, uint64_t written,
                    struct journal_remains *remains);

/* Starts a run above every earlier sequence, as of the commit of `txn`. */
int journal_start(struct pool *pool, struct arena *arena, struct txn *txn, uint64_t tag,
                  struct journal **journal);
void journal_free(struct journal *journal);

/*
 * Gives the copies their sequences and writes their entries; the caller syncs. With `durable`, they
 * are not folded before that sync. After a failure, recovery may still find those that were given a
 * sequence.
 */
int journal_append(struct journal *journal, uint32_t volume, struct copy *copies, size_t count,
                   bool durable);

/* Moves all entries into the metadata. */
int journal_fold(struct journal *journal);
bool journal_is_half_full(struct journal *journal);

/* Copies below this sequence have records. */
uint64_t journal_folded(struct journal *journal);

#endif
