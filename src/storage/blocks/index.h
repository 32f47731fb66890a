/*
 * An ordered table of small, checksummed records, in LMDB; no other file sees it. One write
 * transaction is always open, so reads see uncommitted changes. The caller serialises every call.
 */
#ifndef STORAGE_BLOCKS_INDEX_H
#define STORAGE_BLOCKS_INDEX_H

#include "storage/util/util.h"

#define INDEX_KEY_MAX 40
#define INDEX_VALUE_MAX 64

struct index;

/* The first byte of a key is a lower-case letter: the kind of record. */
struct row {
    uint8_t key[INDEX_KEY_MAX];
    uint8_t value[INDEX_VALUE_MAX];
    size_t key_length;
    size_t value_length;
};

/* The files are "<name>" and "<name>.seal", in `directory`. */
int index_open(const char *directory, const char *name, bool create, uint64_t cache_size,
               struct index **index);
/* One with no name, which is never synced. */
int index_open_scratch(uint64_t cache_size, struct index **index);
/* Just before a close: records what the file holds, if it can, for the next open to check. */
void index_seal(struct index *index);
/* Drops what is not committed. NULL is ignored. */
void index_close(struct index *index);
int index_remove(const char *directory, const char *name);

/* Replaces `row` with the first at or after its key that shares `prefix` bytes with it. */
int index_seek(struct index *index, struct row *row, size_t prefix, bool *found);

/* After one of these fails, only index_revert() and index_close() may follow. */
int index_put(struct index *index, const struct row *row);
int index_delete(struct index *index, const struct row *row);
int index_commit(struct index *index);
/* Just after a commit: rewrites a file that is mostly free pages, which LMDB would keep. */
int index_shrink(struct index *index);

/* Goes back to the last commit. */
int index_revert(struct index *index);

bool index_is_changed(const struct index *index);
/* Whether the uncommitted changes may take the whole cache size. */
bool index_is_full(struct index *index);

#endif
