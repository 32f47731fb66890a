#include "cow/pool_areas.h"

#include "base/error.h"
#include "base/guid.h"
#include "cow/area.h"
#include "device/io.h"

#include <fcntl.h>

/* This and the next need `changing`, under which the table stands still. */
static struct area *find_area(const struct pool *pool, const char *name)
{
    for (unsigned i = 1; i < pool->area_end; i++)
        if (pool->areas[i] && strcmp(pool->areas[i]->name, name) == 0)
            return pool->areas[i];
    return NULL;
}

static int check_overlap(const struct pool *pool, const cbt_device *device, cbt_extent range)
{
    for (unsigned i = 1; i < pool->area_end; i++) {
        const struct area *other = pool->areas[i];
        if (other && other->device == device && other->range.offset < range.offset + range.length &&
            range.offset < other->range.offset + other->range.length)
            return fail(CBT_E_BUSY, "it overlaps area '%s'", other->name);
    }
    return 0;
}

/* Takes over the claim on the device if it succeeds. */
static int attach(struct area *area, cbt_device *device)
{
    struct workers *workers = NULL;
    if (area->pool->threaded)
        TRY(workers_new(device, area->pool->events, &workers));
    pthread_mutex_lock(&area->pool->lock);
    area->device = device;
    area->workers = workers;
    pool_note_room(area->pool);
    pthread_mutex_unlock(&area->pool->lock);
    return 0;
}

static int recognise(const struct area *area, cbt_device *device, cbt_extent range)
{
    uint8_t expected[POOL_HEADER_SIZE];
    uint8_t found[POOL_HEADER_SIZE];
    if (range.offset != area->range.offset || range.length != area->range.length)
        return fail(CBT_E_MISMATCH, "it was added with another range");
    area_header(expected, &area->pool->store, &area->guid);
    TRY(device_read(device, found, sizeof found, range.offset));
    if (memcmp(found, expected, sizeof found) != 0)
        return fail(CBT_E_MISMATCH, "this device does not hold it; to use the name anew, drop the "
                                    "checkpoint data that it holds and remove the area");
    return 0;
}

static int record_area(struct area *area, cbt_device *device)
{
    uint8_t bytes[POOL_HEADER_SIZE];
    TRY(guid_generate(&area->guid));
    area_header(bytes, &area->pool->store, &area->guid);
    TRY(device_write(device, bytes, sizeof bytes, area->range.offset, CBT_FUA, NULL));

    struct encoder out = ENCODER(bytes);
    put_bytes(&out, &area->guid, sizeof area->guid);
    put_u64(&out, area->range.offset);
    put_u64(&out, area->range.length);
    put_name(&out, area->name);
    struct key key = key_numbered(STORE_OWNER, RECORD_AREA, area->number);
    struct txn txn;
    txn_begin(area->pool->meta, &txn);
    txn_put(&txn, &key, &out);
    return txn_finish(&txn);
}

static int create_area(struct pool *pool, const char *name, cbt_device *device, cbt_extent range)
{
    unsigned number = 1;
    while (number < AREA_SLOTS && pool->areas[number])
        number++;
    if (number == AREA_SLOTS)
        return fail(CBT_E_LIMIT, "the pool already has %u areas", CBT_AREAS_MAX);
    struct area *area = area_new(pool, number, range);
    if (!area)
        return fail_memory();
    name_copy(area->name, name);
    int rc = record_area(area, device);
    if (rc) {
        area_free(area);
        return rc;
    }
    /* So that the area still works once the store's own file system is full. */
    allocate_range(pool->fd, 0, POOL_JOURNAL_SIZE, POOL_HEADER_SIZE);
    pool_install(pool, number, area);
    return attach(area, device);
}

static int add_area(struct pool *pool, const char *name, cbt_device *device, cbt_extent range)
{
    struct area *area = find_area(pool, name);
    uint64_t size;
    TRY(cbt_device_get_size(device, &size));
    if (!range.length)
        range.length = area ? area->range.length : size - MIN(size, range.offset);
    TRY(range_check(range.length, range.offset, size));
    if (range.length < AREA_LENGTH_MIN)
        return fail(CBT_E_RANGE, "an area needs at least %u bytes", AREA_LENGTH_MIN);
    if (!device_is_writable(device))
        return fail(CBT_E_READ_ONLY, "the device is read-only");
    if (area)
        TRY(recognise(area, device, range));
    if (area && area->device)
        return 0;
    TRY(check_overlap(pool, device, range));
    TRY(device_claim(device, false));
    int rc = area ? attach(area, device) : create_area(pool, name, device, range);
    if (rc)
        device_unclaim(device);
    return rc;
}

int pool_add_area(struct pool *pool, const char *name, cbt_device *device, cbt_extent range)
{
    pthread_mutex_lock(&pool->changing);
    int rc = add_area(pool, name, device, range);
    pthread_mutex_unlock(&pool->changing);
    return rc;
}

static int remove_area(struct pool *pool, struct area *area)
{
    pthread_mutex_lock(&pool->lock);
    bool unused = area->leaving = !area->space.used && !area->users;
    pthread_mutex_unlock(&pool->lock);
    if (!unused)
        return fail(CBT_E_BUSY, "it holds chunks; drop the checkpoints' data and collect first");

    struct key key = key_numbered(STORE_OWNER, RECORD_AREA, area->number);
    struct txn txn;
    txn_begin(pool->meta, &txn);
    txn_delete(&txn, &key);
    int rc = txn_finish(&txn);
    if (!rc) {
        pool_install(pool, area->number, NULL);
        area_free(area);
    } else if (!meta_get_stats(pool->meta).broken) {
        pthread_mutex_lock(&pool->lock);
        area->leaving = false;
        pthread_mutex_unlock(&pool->lock);
    }
    return rc;
}

int pool_remove_area(struct pool *pool, const char *name)
{
    pthread_mutex_lock(&pool->changing);
    struct area *area = find_area(pool, name);
    int rc = area ? remove_area(pool, area) : 0;
    pthread_mutex_unlock(&pool->changing);
    return rc;
}

int pool_list_areas(struct pool *pool, struct array *infos)
{
    int rc = 0;
    pthread_mutex_lock(&pool->lock);
    for (unsigned i = 1; !rc && i < pool->area_end; i++) {
        const struct area *area = pool->areas[i];
        if (!area)
            continue;
        cbt_area_info info = {
            .struct_size = sizeof info,
            .flags = (area->device ? CBT_AREA_ATTACHED : 0) | (area->failed ? CBT_AREA_FAILED : 0),
            .offset = area->range.offset,
            .length = area->range.length,
            .used_bytes = area->space.used,
        };
        name_copy(info.name, area->name);
        rc = array_append(infos, sizeof info, &info);
    }
    pthread_mutex_unlock(&pool->lock);
    return rc;
}
