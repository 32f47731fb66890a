/* Reading, writing and syncing the pool, and what their failures mean. */
#ifndef CBT_COW_POOL_IO_H
#define CBT_COW_POOL_IO_H

#include "cow/pool.h"

int pool_read(struct pool *pool, void *buffer, uint64_t length, uint64_t location);
int pool_write(struct pool *pool, const void *buffer, uint64_t length, uint64_t location);

/* Reads one chunk and checks it. */
int pool_read_chunk(struct pool *pool, void *buffer, unsigned shift, uint64_t location,
                    uint32_t crc);
int pool_check_chunk(const void *buffer, unsigned shift, uint32_t crc);

/* At an offset in the file, for the journal. */
int pool_read_file(struct pool *pool, void *buffer, uint64_t length, uint64_t offset);
int pool_write_file(struct pool *pool, const void *buffer, uint64_t length, uint64_t offset);

/* Makes an area's completed writes durable. Concurrent callers share syncs. */
int pool_sync(struct pool *pool, unsigned number);

/* So that reads of the file give what the disk has, apart from writes that await their sync. */
void pool_evict(struct pool *pool);

/* A failure shows as doubt. */
void pool_sync_all(struct pool *pool);

/*
 * A failed sync may have dropped any copy made so far. Copiers say which barriers they work for,
 * and pool_doubt() is the commit id through which checkpoint data must be given up, or 0.
 */
void pool_note_copying(struct pool *pool, uint64_t through);
uint64_t pool_doubt(struct pool *pool);

/* The same, with its cause as an error. */
uint64_t pool_explain_doubt(struct pool *pool, int *reason);

/* When a wait for the pool that starts now counts as a stall. */
uint64_t pool_deadline(struct pool *pool);

#endif
