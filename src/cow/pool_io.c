#include "cow/pool_io.h"

#include "base/error.h"
#include "cow/area.h"
#include "device/io.h"

#include <errno.h>
#include <fcntl.h>

uint64_t pool_deadline(struct pool *pool)
{
    return deadline_after(atomic_load(&pool->stall_ms));
}

void pool_note_copying(struct pool *pool, uint64_t through)
{
    raise_to(&pool->copying_through, through);
}

uint64_t pool_doubt(struct pool *pool)
{
    return atomic_load(&pool->doubt);
}

uint64_t pool_explain_doubt(struct pool *pool, int *reason)
{
    uint64_t doubt = pool_doubt(pool);
    int code = atomic_load(&pool->doubt_reason);
    *reason = fail(code, "a sync of the difference storage %s",
                   code == CBT_E_TIMEOUT ? "stalled" : "failed");
    return doubt;
}

/* Keeps an added area from being removed until finish_with(). */
static int start_with(struct pool *pool, unsigned number, struct area **area)
{
    int rc = 0;
    pthread_mutex_lock(&pool->lock);
    *area = pool->areas[number];
    if (*area && (*area)->device && !(*area)->leaving)
        (*area)->users++;
    else
        rc = fail(CBT_E_NO_DEVICE, "pool area '%s' is not attached", *area ? (*area)->name : "");
    pthread_mutex_unlock(&pool->lock);
    return rc;
}

static int finish_with(struct area *area, int rc, bool writing)
{
    if (rc)
        error_prepend("pool area '%s'", area->name);
    pthread_mutex_lock(&area->pool->lock);
    if (writing && rc == CBT_E_NO_SPACE && !area->failed) /* the others deserve a try */
        pool_note_room(area->pool);
    area->failed |= writing && rc && rc != CBT_E_NO_MEMORY;
    area->pool->next_check = area->failed ? 0 : area->pool->next_check;
    area->users--;
    pthread_mutex_unlock(&area->pool->lock);
    return rc;
}

static uint64_t device_offset(const struct area *area, uint64_t location)
{
    return area->range.offset + POOL_HEADER_SIZE + (location & OFFSET_MASK);
}

/* A write or, with no buffer, a flush. */
static int call_device(struct area *area, const void *buffer, uint64_t length, uint64_t offset)
{
    uint64_t deadline = pool_deadline(area->pool);
    if (area->workers)
        return workers_run(area->workers, buffer, length, offset, deadline);
    TRY(buffer ? device_write(area->device, buffer, length, offset, 0, NULL)
               : cbt_device_flush(area->device));
    return monotonic_ns() > deadline ? fail(CBT_E_TIMEOUT, "the device has stalled") : 0;
}

int pool_read_file(struct pool *pool, void *buffer, uint64_t length, uint64_t offset)
{
    int error = read_fully(pool->fd, buffer, length, offset);
    if (error == ENODATA)
        return fail(CBT_E_CORRUPT, "the file '" POOL_FILE "' is too short");
    return error ? fail_errno(error, "cannot read the file '" POOL_FILE "'") : 0;
}

int pool_write_file(struct pool *pool, const void *buffer, uint64_t length, uint64_t offset)
{
    raise_to(&pool->areas[0]->through, pool->copying_through);
    pthread_rwlock_rdlock(&pool->writing);
    int error = write_fully(pool->fd, buffer, length, offset);
    pthread_rwlock_unlock(&pool->writing);
    atomic_store(&pool->areas[0]->dirty, true);
    return error ? fail_errno(error, "cannot write the file '" POOL_FILE "'") : 0;
}

int pool_read(struct pool *pool, void *buffer, uint64_t length, uint64_t location)
{
    struct area *area;
    if (!location_area(location))
        return pool_read_file(pool, buffer, length, FILE_DATA_START + location);
    TRY(start_with(pool, location_area(location), &area));
    return finish_with(
        area, device_read(area->device, buffer, length, device_offset(area, location)), false);
}

int pool_check_chunk(const void *buffer, unsigned shift, uint32_t crc)
{
    if (checksum(0, buffer, BIT(shift)) != crc)
        return fail(CBT_E_CORRUPT, "a chunk in the difference storage fails its checksum");
    return 0;
}

int pool_read_chunk(struct pool *pool, void *buffer, unsigned shift, uint64_t location,
                    uint32_t crc)
{
    TRY(pool_read(pool, buffer, BIT(shift), location));
    return pool_check_chunk(buffer, shift, crc);
}

static void note_file_full(struct pool *pool)
{
    pthread_mutex_lock(&pool->lock);
    if (!pool->file_full)
        pool_note_room(pool);
    pool->file_full = true;
    pthread_mutex_unlock(&pool->lock);
}

int pool_write(struct pool *pool, const void *buffer, uint64_t length, uint64_t location)
{
    int rc;
    if (location_area(location)) {
        struct area *area;
        TRY(start_with(pool, location_area(location), &area));
        raise_to(&area->through, pool->copying_through);
        rc = call_device(area, buffer, length, device_offset(area, location));
        if (!rc)
            atomic_store(&area->dirty, true);
        finish_with(area, rc, true);
    } else {
        rc = pool_write_file(pool, buffer, length, FILE_DATA_START + location);
        if (rc == CBT_E_NO_SPACE)
            note_file_full(pool);
    }
    if (!rc)
        atomic_fetch_add(&pool->written, length);
    return rc;
}

static void doubt_all(struct area *area, int reason)
{
    struct pool *pool = area->pool;
    atomic_store(&pool->doubt_reason, reason);
    raise_to(&pool->doubt, area->through);
    events_want_work(pool->events);
}

static int sync_file(struct pool *pool)
{
    int error = sync_data(pool->fd);
    if (!error)
        return 0;
    /* Other writers keep the lost pages cached, and on ext4 those would swallow later copies. */
    pthread_rwlock_wrlock(&pool->writing);
    drop_cache(pool->fd);
    pthread_rwlock_unlock(&pool->writing);
    return fail_errno(error, "cannot sync the file '" POOL_FILE "'");
}

static int sync_area(void *argument)
{
    struct area *area = argument;
    /* The round before has ended, so whatever it did not find dirty is durable, or in doubt. */
    if (!atomic_exchange(&area->dirty, false))
        return 0;
    atomic_fetch_add(&area->pool->syncs, 1);
    int rc = area->number ? call_device(area, NULL, 0, 0) : sync_file(area->pool);
    /* Before the next round can start, and report a success. */
    if (rc)
        doubt_all(area, rc);
    return rc;
}

static int join_sync(struct area *area)
{
    int rc = sync_group_run(&area->syncs, sync_area, area, pool_deadline(area->pool));
    if (rc == CBT_E_TIMEOUT)
        doubt_all(area, rc);
    return rc;
}

int pool_sync(struct pool *pool, unsigned number)
{
    struct area *area;
    if (!number)
        return join_sync(pool->areas[0]);
    TRY(start_with(pool, number, &area));
    return finish_with(area, join_sync(area), true);
}

void pool_evict(struct pool *pool)
{
    posix_fadvise(pool->fd, 0, 0, POSIX_FADV_DONTNEED);
}

void pool_sync_all(struct pool *pool)
{
    for (unsigned number = AREA_SLOTS; number--;) {
        pthread_mutex_lock(&pool->lock);
        const struct area *area = pool->areas[number];
        bool attached = area && (!number || (area->device && area->space.used));
        pthread_mutex_unlock(&pool->lock);
        if (attached)
            pool_sync(pool, number);
    }
}
