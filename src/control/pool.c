/* The public calls on the pool. */
#include "base/error.h"
#include "cow/pool_areas.h"
#include "live/parts.h"

int cbt_pool_set_settings(cbt_store *store, const cbt_pool_settings *settings)
{
    cbt_pool_settings ours;
    TRY(store_check(store));
    TRY(struct_read(&ours, sizeof ours, settings, "cbt_pool_settings"));
    return pool_set_settings(store_cow(store)->pool, &ours);
}

int cbt_pool_get_settings(cbt_store *store, cbt_pool_settings *settings)
{
    TRY(store_check(store));
    TRY(struct_check(settings, "cbt_pool_settings"));
    cbt_pool_settings ours = pool_get_settings(store_cow(store)->pool);
    struct_write(settings, &ours, sizeof ours);
    return 0;
}

int cbt_pool_get_stats(cbt_store *store, cbt_pool_stats *stats)
{
    TRY(store_check(store));
    TRY(struct_check(stats, "cbt_pool_stats"));
    meta_expect(store->meta, arena_bytes(store_track(store)->arena));
    cbt_pool_stats ours = pool_get_stats(store_cow(store)->pool);
    struct_write(stats, &ours, sizeof ours);
    return 0;
}

static int area_result(const char *name, int rc)
{
    return rc ? fail_within(rc, "pool area '%s'", name) : 0;
}

int cbt_pool_add_area(cbt_store *store, const char *name, cbt_device *device, uint64_t length,
                      uint64_t offset)
{
    TRY(store_check(store));
    TRY(name_check(name, "area name"));
    if (!device)
        return fail_null();
    return area_result(
        name, pool_add_area(store_cow(store)->pool, name, device, (cbt_extent){offset, length}));
}

int cbt_pool_remove_area(cbt_store *store, const char *name)
{
    TRY(store_check(store));
    TRY(name_check(name, "area name"));
    return area_result(name, pool_remove_area(store_cow(store)->pool, name));
}

int cbt_pool_list_areas(cbt_store *store, cbt_area_fn visit, void *user)
{
    struct array infos = {0};
    TRY(store_check(store));
    int rc = visit ? pool_list_areas(store_cow(store)->pool, &infos) : fail_null();
    VISIT_ALL(rc, infos, cbt_area_info, visit, user);
    return rc;
}
