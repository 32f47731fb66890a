#include "bitmap/live_map.h"

#include "base/error.h"
#include "base/os.h"

#include <stdlib.h>

int live_map_new(struct arena *arena, uint32_t volume, uint64_t blocks, struct live_map **map)
{
    struct live_map *made = malloc(sizeof *made);
    void *directory = calloc(units_for(blocks, TILE_SHIFT) + 1, sizeof *made->directory);
    if (!made || !directory) {
        free(made);
        free(directory);
        return fail_memory();
    }
    *made = (struct live_map){.directory = directory,
                              .lock = PTHREAD_MUTEX_INITIALIZER,
                              .references = 1,
                              .arena = arena,
                              .volume = volume};
    *map = made;
    return 0;
}

struct live_map *live_map_retain(struct live_map *map)
{
    if (map)
        atomic_fetch_add(&map->references, 1);
    return map;
}

void live_map_release(struct live_map *map)
{
    if (!map || atomic_fetch_sub(&map->references, 1) > 1)
        return;
    const struct live_tile *tile;
    for (uint64_t key = 0; (tile = radix_next(&map->tiles, &key)); key++)
        arena_give(map->arena, tile);
    radix_clear(&map->tiles, free);
    free((void *)map->directory);
    free(map);
}

static _Atomic uint64_t *find_words(struct live_map *map, uint32_t key)
{
    if (key < TILE_KEY_FULL)
        return atomic_load(&map->directory[key]);
    pthread_mutex_lock(&map->lock);
    const struct live_tile *tile = radix_get(&map->tiles, key);
    pthread_mutex_unlock(&map->lock);
    return tile ? tile->words : NULL;
}

static int make_tile(struct live_map *map, uint32_t key, bool nowait)
{
    struct live_tile *tile = malloc(sizeof *tile);
    if (!tile)
        return fail_memory();
    int rc =
        arena_take(map->arena, &(struct tile_label){map->volume, key, map->layer}, nowait, tile);
    if (!rc && (rc = radix_set(&map->tiles, key, tile)))
        arena_give(map->arena, tile);
    if (rc)
        free(tile);
    else if (key < TILE_KEY_FULL)
        atomic_store(&map->directory[key], tile->words);
    return rc;
}

int live_map_make_tiles(struct live_map *map, struct run range, bool nowait)
{
    int rc = 0;
    for (struct tile_part part; !rc && tile_part_next(&range, &part);) {
        if (find_words(map, part.key))
            continue;
        mutex_lock_soon(&map->lock);
        rc = radix_get(&map->tiles, part.key) ? 0 : make_tile(map, part.key, nowait);
        pthread_mutex_unlock(&map->lock);
    }
    return rc;
}

int live_map_mark(struct live_map *map, struct run range)
{
    TRY(live_map_make_tiles(map, range, false));
    for (struct tile_part part; tile_part_next(&range, &part);) {
        _Atomic uint64_t *words = find_words(map, part.key);
        for (uint32_t i = part.from / 64; words && i * 64 < part.to; i++) {
            uint64_t mask = word_mask(i, part.from, part.to);
            if (mask & ~atomic_load(&words[i]))
                atomic_fetch_or(&words[i], mask);
        }
    }
    return 0;
}

bool live_map_has_all(struct live_map *map, struct run range)
{
    for (struct tile_part part; tile_part_next(&range, &part);) {
        _Atomic uint64_t *words = find_words(map, part.key);
        for (uint32_t i = part.from / 64; i * 64 < part.to; i++)
            if (!words || word_mask(i, part.from, part.to) & ~atomic_load(&words[i]))
                return false;
    }
    return true;
}

uint32_t live_map_next(struct live_map *map, uint32_t key)
{
    uint64_t found = key;
    pthread_mutex_lock(&map->lock);
    bool any = radix_next(&map->tiles, &found) != NULL;
    pthread_mutex_unlock(&map->lock);
    return any ? (uint32_t)found : TILE_KEY_END;
}

void live_map_add_to(struct live_map *map, uint32_t key, struct tile *tile)
{
    /* Not through the directory: a query's key may lie beyond this map's end. */
    pthread_mutex_lock(&map->lock);
    const struct live_tile *live = radix_get(&map->tiles, key);
    pthread_mutex_unlock(&map->lock);
    for (size_t i = 0; live && i < TILE_WORDS; i++)
        tile->words[i] |= atomic_load(&live->words[i]);
}
