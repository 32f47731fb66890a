/*
 * The database's file, where LMDB leaves it to fate: a full file system, and one that fails under a
 * mapping. Whatever returns an int returns an errno value.
 */
#ifndef CBT_META_META_FILE_H
#define CBT_META_META_FILE_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define META_FILE "meta.mdb"
#define META_LOCK_FILE "meta.mdb-lock"

struct meta_file {
    int fd;       /* LMDB's */
    void *marker; /* a mapping of the lock file, while the database is being opened */
    void *map;    /* LMDB's; NULL where it is not known */
    _Atomic uint64_t paged_in_until;
    _Atomic uint64_t allocated;
    atomic_bool full;    /* the file system is */
    atomic_bool cramped; /* and half of the reserve is gone */
};

/* Before LMDB opens it. */
int meta_file_prepare(struct meta_file *file, int directory);

/* Afterwards. `key` is that of any record in a read transaction, or NULL if there is none. */
void meta_file_attach(struct meta_file *file, const void *key, size_t page_size);

/* At last, whether it opened or not. */
void meta_file_opened(struct meta_file *file);

/* Fails once the file system has been shut down. */
int meta_file_probe(const struct meta_file *file);

/*
 * Before a transaction: turns a page that cannot be read into an error, where a touch would be
 * SIGBUS. That keeps the whole file in memory, so it is done for a large one only if `suspect`.
 */
int meta_file_page_in(struct meta_file *file, bool suspect);

/* After each commit that succeeded; `commits` counts them. */
void meta_file_committed(struct meta_file *file, uint64_t used, uint64_t commits);

/* After one that failed: forgets the pages that the disk may lack. */
void meta_file_evict(struct meta_file *file, uint64_t used);

/* Looks at the file system, and keeps blocks allocated for `used` bytes and a reserve. */
void meta_file_reserve(struct meta_file *file, uint64_t used);

/* Whether that would allocate more. */
bool meta_file_lacks_reserve(const struct meta_file *file, uint64_t used);

#endif
