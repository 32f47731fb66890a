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
#define POOL_NOWHERE                                                                               \
    UINT64_MAX /* a location that is no slot, and can be given back all the same                   \
                */

struct area;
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

/* For `count` adjoining slots. */
int pool_claim(struct pool *pool, unsigned shift, uint64_t location, uint64_t count);
void pool_give(struct pool *pool, unsigned shift, uint64_t location, uint64_t count);

/*
 * If the slot is near the end of the file, writes zeros ahead of it, up to a sixteenth of what is
 * in use. A sync is much quicker when it has no blocks to allocate. A failure changes nothing.
 */
void pool_pave(struct pool *pool, uint64_t location);

/* Rises when there may be room that a failed pool_take() or pool_write() did not find. */
uint64_t pool_epoch(struct pool *pool);
void pool_note_collected(struct pool *pool);
void pool_note_room(struct pool *pool); /* with the pool's lock held */
void pool_install(struct pool *pool, unsigned number, struct area *area); /* NULL takes it out */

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

#endif
