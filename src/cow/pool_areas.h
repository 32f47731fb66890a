/* Adding, attaching and removing areas: the public calls, on checked arguments. */
#ifndef CBT_COW_POOL_AREAS_H
#define CBT_COW_POOL_AREAS_H

#include "cow/pool.h"

int pool_add_area(struct pool *pool, const char *name, cbt_device *device, cbt_extent range);
int pool_remove_area(struct pool *pool, const char *name);
int pool_list_areas(struct pool *pool, struct array *infos);

#endif
