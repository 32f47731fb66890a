/* An area, and the rest of the pool's insides, for this folder alone. */
#ifndef CBT_COW_AREA_H
#define CBT_COW_AREA_H

#include "base/sync_group.h"
#include "cow/pool.h"
#include "cow/space.h"
#include "cow/workers.h"

#include <stdatomic.h>

#define AREA_SLOTS (CBT_AREAS_MAX + 1)
#define AREA_LENGTH_MIN (2 * POOL_HEADER_SIZE)
#define OFFSET_MASK (BIT(56) - 1)
#define FILE_DATA_START (POOL_HEADER_SIZE + POOL_JOURNAL_SIZE)

struct area {
    struct pool *pool;
    unsigned number;
    cbt_guid guid;    /* in its header too, so that the wrong device is noticed */
    cbt_extent range; /* of the device, header included */
    struct space space;
    cbt_device *device; /* NULL for the file, and until it is attached */
    struct workers *workers;
    unsigned users; /* calls that are doing I/O on it */
    bool failed;
    bool leaving;
    atomic_bool dirty;        /* written since a sync last began */
    _Atomic uint64_t through; /* no barrier above this has had anything written here */
    struct sync_group syncs;
    char name[NAME_SIZE];
};

struct pool {
    /* Guards the areas and the settings. Only the events' lock is taken under it. */
    pthread_mutex_t lock;
    /* Serialises changes to the set of areas, across their I/O. Taken before the metadata's. */
    pthread_mutex_t changing;
    struct area *areas[AREA_SLOTS];
    unsigned area_end; /* no area has this number or a higher one */
    cbt_pool_settings settings;
    bool file_full;      /* its file system refused a write, so other areas go first */
    bool low;            /* the event was sent, and space has not recovered since */
    uint64_t file_room;  /* what its file system can spare, as last measured and counted down */
    uint64_t next_check; /* bytes to be taken before free space is measured again */
    uint64_t paved;      /* how far pool_pave() has got */

    _Atomic uint64_t epoch;
    _Atomic uint64_t copying_through;
    _Atomic uint64_t doubt;
    atomic_int doubt_reason;
    _Atomic uint64_t stall_ms;
    _Atomic uint64_t written;
    _Atomic uint64_t syncs;

    int fd;
    pthread_rwlock_t writing; /* shared by writes to the file; a leaf */
    bool threaded;
    cbt_guid store;
    struct meta *meta;
    struct events *events;
};

struct area *area_new(struct pool *pool, unsigned number, cbt_extent range);
void area_free(struct area *area);

/* The header that starts the file and each area. */
void area_header(uint8_t bytes[POOL_HEADER_SIZE], const cbt_guid *store, const cbt_guid *area);

#endif
