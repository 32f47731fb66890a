/* The blocks written under one commit id: atomic bits in tiles that are made on first use. */
#ifndef CBT_BITMAP_LIVE_MAP_H
#define CBT_BITMAP_LIVE_MAP_H

#include "base/radix.h"
#include "bitmap/arena.h"

#include <pthread.h>

struct live_map {
    /*
     * By key, for the first level. Pointers and bits are sequentially consistent, which settling
     * relies on (see track/intent.h). Neither changes back while the map lives.
     */
    _Atomic(_Atomic uint64_t *) *directory;

    pthread_mutex_t lock; /* guards `tiles`; taken before the arena's */
    struct radix tiles;   /* of struct live_tile, both levels */
    atomic_uint references;
    struct arena *arena;
    uint32_t volume;
    uint64_t layer;
};

int live_map_new(struct arena *arena, uint32_t volume, uint64_t blocks, struct live_map **map);

/* Both accept NULL. */
struct live_map *live_map_retain(struct live_map *map);
void live_map_release(struct live_map *map);

/* Before its first use. */
static inline void live_map_set_layer(struct live_map *map, uint64_t layer)
{
    map->layer = layer;
}

static inline uint64_t live_map_layer(const struct live_map *map)
{
    return map->layer;
}

/* The word that holds `block`, or NULL if its tile was not made yet. */
static inline _Atomic uint64_t *live_map_word(const struct live_map *map, uint64_t block)
{
    _Atomic uint64_t *words = atomic_load(&map->directory[block >> TILE_SHIFT]);
    return words ? words + block % TILE_BITS / 64 : NULL;
}

/* `nowait` is as for arena_take(). */
int live_map_make_tiles(struct live_map *map, struct run range, bool nowait);

/* Marks all of the range or, on failure, none of it. Lock-free once its tiles exist. */
int live_map_mark(struct live_map *map, struct run range);

/* True only if the whole range is marked; it may miss marks on the other level. */
bool live_map_has_all(struct live_map *map, struct run range);

/* The lowest key in use at or above `key`, or TILE_KEY_END. */
uint32_t live_map_next(struct live_map *map, uint32_t key);

/* Adds the map's tile `key` to `tile`. */
void live_map_add_to(struct live_map *map, uint32_t key, struct tile *tile);

#endif
