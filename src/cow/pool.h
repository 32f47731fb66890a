/*
 * The difference storage: slots in the store's own file, which is area 0, and in added areas. A
 * location is an area's number in the top byte, and an offset in its space below.
 */
#ifndef CBT_COW_POOL_H
#define CBT_COW_POOL_H

#include "base/util.h"
#include "meta/meta.h"

#include <libcbt/pool.h>

#define POOL_FILE "pool"
#define POOL_HEADER_SIZE 4096U
#define POOL_JOURNAL_SIZE MIB

struct pool;

static inline unsigned location_area(uint64_t location)
{
    return (unsigned)(location >> 56);
}

/* Creates the file, or makes it whole again, and syncs it and the directory. */
int pool_format(int directory, const cbt_guid *store);

/* Whether the file is there, with this store's header and room for the journal. */
int pool_check(int directory, const cbt_guid *store, bool *intact);

int pool_open(int directory, const cbt_guid *store, struct meta *meta, struct events *events,
              bool threaded, struct pool **pool);
void pool_close(struct pool *pool);

int pool_take(struct pool *pool, unsigned shift, uint64_t *location);
int pool_claim(struct pool *pool, unsigned shift, uint64_t location);
void pool_give(struct pool *pool, unsigned shift, uint64_t location);

/*
 * If the slot is near the end of the file, writes zeros ahead of it, up to a sixteenth of what is
 * in use. A sync is much quicker when it has no blocks to allocate. A failure changes nothing.
 */
void pool_pave(struct pool *pool, uint64_t location);

/* Rises when there may be room that a failed pool_take() or pool_write() did not find. */
uint64_t pool_epoch(struct pool *pool);
void pool_note_collected(struct pool *pool);

int pool_read(struct pool *pool, void *buffer, uint64_t length, uint64_t location);
int pool_write(struct pool *pool, const void *buffer, uint64_t length, uint64_t location);

/* Reads one chunk and checks it. */
int pool_read_chunk(struct pool *pool, void *buffer, unsigned shift, uint64_t location,
                    uint32_t crc);
int pool_check_chunk(const void *buffer, unsigned shift, uint32_t crc);

int pool_read_journal(struct pool *pool, void *buffer);
int pool_write_journal(struct pool *pool, const void *buffer, uint64_t length, uint64_t offset);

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

/* Gives a slot's blocks back to the file system, but keeps it taken. */
void pool_blank(struct pool *pool, unsigned shift, uint64_t location);

/* Gives some freed space back to the file system. True if there is more. */
bool pool_trim(struct pool *pool);

/* Once every chunk in use has been claimed: makes whatever else the file holds due for trimming. */
void pool_trim_unclaimed(struct pool *pool);

/* The public calls of <libcbt/pool.h>, on checked arguments. */
int pool_set_settings(struct pool *pool, const cbt_pool_settings *settings);
cbt_pool_settings pool_get_settings(struct pool *pool);
cbt_pool_stats pool_get_stats(struct pool *pool);
int pool_add_area(struct pool *pool, const char *name, cbt_device *device, cbt_extent range);
int pool_remove_area(struct pool *pool, const char *name);
int pool_list_areas(struct pool *pool, struct array *infos);

#endif
