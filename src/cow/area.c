#include "cow/area.h"

#include "device/device.h"

#include <stdlib.h>

struct area *area_new(struct pool *pool, unsigned number, cbt_extent range)
{
    struct area *area = calloc(1, sizeof *area);
    if (!area)
        return NULL;
    area->pool = pool;
    area->number = number;
    area->range = range;
    area->space.capacity = MIN(range.length - POOL_HEADER_SIZE, OFFSET_MASK) & ~UINT64_C(511);
    atomic_init(&area->dirty, true); /* a killed process may have left unsynced writes */
    sync_group_init(&area->syncs);
    return area;
}

void area_free(struct area *area)
{
    if (!area)
        return;
    workers_free(area->workers);
    device_unclaim(area->device);
    sync_group_destroy(&area->syncs);
    space_clear(&area->space);
    free(area);
}

void area_header(uint8_t bytes[POOL_HEADER_SIZE], const cbt_guid *store, const cbt_guid *area)
{
    struct encoder out = {.data = bytes, .capacity = POOL_HEADER_SIZE};
    memset(bytes, 0, POOL_HEADER_SIZE);
    put_bytes(&out, "cbt pool", 8);
    put_bytes(&out, store, sizeof *store);
    put_bytes(&out, area, sizeof *area);
    put_checksum(&out);
}
