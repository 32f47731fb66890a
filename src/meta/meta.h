/* Checksummed records in transactions. */
#ifndef CBT_META_META_H
#define CBT_META_META_H

#include "base/events.h"
#include "meta/key.h"
#include "meta/meta_file.h"

struct meta;

/* `path` is NULL, or that of `directory`. The file is created if it is missing. */
int meta_open(const char *path, int directory, uint64_t limit, struct events *events,
              struct meta **meta);
void meta_close(struct meta *meta);

struct meta_stats {
    uint64_t commits;
    uint64_t bytes;
    uint64_t bitmap_bytes;
    uint64_t transaction; /* the last that committed */
    bool ever_failed;     /* the file may differ from what the page cache shows */
    bool broken;          /* the last commit's outcome is unknown, and no other can follow */
    bool failing;         /* the last commit failed */
    bool full;            /* the file system, when it was last looked at */
};

struct meta_stats meta_get_stats(struct meta *meta);

/*
 * The file keeps a reserve, so that a store on a full file system can still be opened and emptied.
 * This looks at the file system afresh, and adds room for `bytes` that a recovery would save.
 */
void meta_expect(struct meta *meta, uint64_t bytes);

/* For work that can be refused: CBT_E_NO_SPACE if what is left of the reserve must be spared. */
int meta_check_room(struct meta *meta);

/*
 * A transaction remembers its first error, and does nothing after it. So a writer lists its steps
 * and checks txn_commit().
 */
struct txn {
    struct meta *meta;
    struct MDB_txn *inner;
    struct MDB_cursor *cursor;
    bool writing;
    int rc;
    size_t written;
};

/*
 * Takes the store's write lock, even if the transaction cannot begin, and keeps it until txn_end().
 * In-memory state that mirrors records changes between txn_commit() and txn_end(). Writers are
 * served in order.
 */
void txn_begin(struct meta *meta, struct txn *txn);

/* A snapshot. It never waits for a writer, or holds one up. */
void txn_begin_read(struct meta *meta, struct txn *txn);

/* Records `rc` if it is the first error. Returns whether all is still well. */
static inline bool txn_check(struct txn *txn, int rc)
{
    if (!txn->rc)
        txn->rc = rc;
    return !txn->rc;
}

static inline bool txn_ok(const struct txn *txn)
{
    return !txn->rc;
}

/* Durable if it returns 0. After an error nothing changed, unless the metadata is now broken. */
int txn_commit(struct txn *txn);

/* Drops what was not committed, and returns the first error. */
int txn_end(struct txn *txn);

/* txn_commit(), then txn_end(). */
int txn_finish(struct txn *txn);

/* Whether enough was written that the writers who are waiting should get their turn. */
bool txn_is_large(const struct txn *txn);

/* If it is large: commits, queues behind the other writers, and begins again. */
void txn_yield(struct txn *txn);

/* Valid until the transaction ends or writes. */
struct record {
    struct decoder key; /* after the prefix that was asked for */
    struct decoder value;
};

bool txn_get(struct txn *txn, const struct key *key, struct record *record);

/* The first record at or after `from` that shares its first `prefix` bytes. */
bool txn_seek(struct txn *txn, const struct key *from, size_t prefix, struct record *record);

/* Visits the records under a prefix until the transaction fails. `visit` must not write. */
typedef void (*record_fn)(struct txn *txn, struct record *record, void *user);
void txn_scan(struct txn *txn, const struct key *prefix, record_fn visit, void *user);

/* Fails the transaction unless key and value were read to their ends and `valid` holds. */
bool txn_decoded(struct txn *txn, const struct record *record, bool valid, const char *what);

void txn_put(struct txn *txn, const struct key *key, const struct encoder *value);
void txn_put_u64(struct txn *txn, const struct key *key, uint64_t value);

/* The value, or 0 if there is no such record. */
uint64_t txn_get_u64(struct txn *txn, const struct key *key, const char *what);

/* A missing record is no error. */
void txn_delete(struct txn *txn, const struct key *key);
void txn_delete_prefix(struct txn *txn, const struct key *prefix);

#endif
