#include "track/diff.h"

#include "base/error.h"
#include "track/layer.h"
#include "track/tile_record.h"

#include <stdlib.h>

#define UNSOUGHT UINT32_MAX

/* One of: a layer, a live map, a light set. Each level remembers the next key that it has. */
struct source {
    uint64_t layer;
    struct live_map *map;
    const struct block_set *set;
    uint32_t next[2];
    struct decoder value[2]; /* of that key, in a layer */
};

struct diff {
    struct tracker *tracker;
    struct txn txn;
    bool light;
    bool exact;
    bool everything;
    struct array sources;

    uint32_t full_key; /* which tile `full` holds */
    uint32_t tile_key; /* which tile is loaded: in `container` if `direct`, else in `tile` */
    bool direct;
    struct container container;
    struct tile full;
    struct tile tile;
    uint8_t scratch[CONTAINER_SIZE_MAX];
};

static void add_source(struct diff *diff, struct source source)
{
    source.next[0] = source.next[1] = UNSOUGHT;
    int rc = array_append(&diff->sources, sizeof source, &source);
    if (rc)
        live_map_release(source.map);
    txn_check(&diff->txn, rc);
}

static void retain_maps(struct tracker *tracker, struct live_map *maps[2])
{
    pthread_mutex_lock(&tracker->maps_lock);
    maps[0] = live_map_retain(tracker->sealed);
    maps[1] = live_map_retain(tracker->active);
    pthread_mutex_unlock(&tracker->maps_lock);
}

static void add_layers(struct diff *diff, uint64_t low, uint64_t high)
{
    struct layer layer;
    for (uint64_t id = low + 1;
         layer_next(&diff->txn, diff->tracker->volume, id, &layer) && layer.id <= high;
         id = layer.id + 1) {
        diff->exact &= !layer.flags;
        diff->everything |= (layer.flags & LAYER_EVERYTHING) != 0;
        add_source(diff, (struct source){.layer = layer.id});
    }
}

static void add_light_sets(struct diff *diff, uint64_t low, uint64_t high)
{
    const struct light_pair *light = &diff->tracker->light;
    bool from_previous = low && low == light->previous_id;
    bool known = from_previous ? high == light->current_id || high == DIFF_NOW
                               : low && low == light->current_id && high == DIFF_NOW;
    if (!known) {
        diff->everything = low != high;
        diff->exact = low == high;
        return;
    }
    if (from_previous)
        add_source(diff, (struct source){.set = &light->previous});
    if (high == DIFF_NOW)
        add_source(diff, (struct source){.set = &light->current});
}

int diff_open(struct tracker *tracker, uint64_t low, uint64_t high, bool light, struct diff **diff)
{
    struct diff *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    memset(made, 0, offsetof(struct diff, full));
    made->tracker = tracker;
    made->light = light;
    made->exact = true;
    made->full_key = made->tile_key = UNSOUGHT;

    /* Maps first: one that is released before this is already in the snapshot, or in a set. */
    struct live_map *maps[2];
    if (light)
        pthread_rwlock_rdlock(&tracker->light_lock);
    retain_maps(tracker, maps);
    if (light) {
        add_light_sets(made, low, high);
    } else {
        txn_begin_read(tracker->env->meta, &made->txn);
        add_layers(made, low, high);
    }
    for (size_t i = 0; i < COUNT_OF(maps); i++) {
        if (maps[i] && live_map_layer(maps[i]) > low && live_map_layer(maps[i]) <= high)
            add_source(made, (struct source){.map = maps[i]});
        else
            live_map_release(maps[i]);
    }
    int rc = made->txn.rc;
    if (rc)
        diff_close(made);
    else
        *diff = made;
    return rc;
}

void diff_close(struct diff *diff)
{
    if (!diff)
        return;
    txn_end(&diff->txn);
    if (diff->light)
        pthread_rwlock_unlock(&diff->tracker->light_lock);
    for (size_t i = 0; i < diff->sources.count; i++)
        live_map_release(((struct source *)diff->sources.items)[i].map);
    array_free(&diff->sources);
    free(diff);
}

bool diff_is_exact(const struct diff *diff)
{
    return diff->exact;
}

/* The lowest key at or above `key`, on its level, that any source has; else TILE_KEY_END. */
static uint32_t seek_all(struct diff *diff, uint32_t key)
{
    size_t level = key >= TILE_KEY_FULL;
    uint32_t lowest = TILE_KEY_END;
    struct source *source = diff->sources.items;
    for (size_t i = 0; i < diff->sources.count; i++, source++) {
        uint32_t *next = &source->next[level];
        if (*next == UNSOUGHT || *next < key) {
            if (source->map) {
                *next = live_map_next(source->map, key);
            } else if (source->set) {
                *next = block_set_next(source->set, key);
            } else {
                struct key prefix = layer_tile_prefix(diff->tracker->volume, source->layer);
                *next = tile_record_next(&diff->txn, &prefix, key, &source->value[level]);
            }
        }
        lowest = MIN(lowest, *next);
    }
    return level || lowest < TILE_KEY_FULL ? lowest : TILE_KEY_END;
}

/* After seek_all() has returned `key`. */
static void gather(struct diff *diff, uint32_t key, struct tile *tile)
{
    size_t level = key >= TILE_KEY_FULL;
    const struct source *source = diff->sources.items;
    *tile = (struct tile){0};
    for (size_t i = 0; i < diff->sources.count; i++, source++) {
        if (source->next[level] != key)
            continue;
        if (source->map)
            live_map_add_to(source->map, key, tile);
        else if (source->set)
            block_set_add_to(source->set, key, tile);
        else
            tile_value_add_to(&diff->txn, source->value[level], tile);
    }
}

/* A tile that only one layer has is listed straight from its record. */
static void load_tile(struct diff *diff, uint32_t key)
{
    const struct source *only = NULL;
    const struct source *source = diff->sources.items;
    size_t holders = 0;
    for (size_t i = 0; i < diff->sources.count; i++, source++) {
        if (source->next[0] == key) {
            only = source;
            holders++;
        }
    }
    diff->tile_key = key;
    diff->direct =
        holders == 1 && only->layer &&
        txn_check(&diff->txn, tile_value_parse(only->value[0], diff->scratch, &diff->container)) &&
        diff->container.kind != CONTAINER_BITSET;
    if (!diff->direct)
        gather(diff, key, &diff->tile);
}

/* The first stretch of full tiles that starts in [key, limit), or an empty one. */
static struct run find_full(struct diff *diff, uint32_t key, uint32_t limit)
{
    while (key < limit) {
        uint32_t own = TILE_KEY_FULL + (key >> TILE_SHIFT);
        uint32_t found = seek_all(diff, own);
        uint64_t base = (uint64_t)(found - TILE_KEY_FULL) << TILE_SHIFT;
        if (found == TILE_KEY_END || base >= limit)
            break;
        if (diff->full_key != found)
            gather(diff, found, &diff->full);
        diff->full_key = found;
        uint64_t stop = MIN(limit - base, TILE_BITS);
        uint64_t first = bits_find(diff->full.words, found == own ? key - base : 0, stop, true);
        if (first < stop)
            return (struct run){base + first,
                                base + bits_find(diff->full.words, first, TILE_BITS, false)};
        key = (uint32_t)(base + TILE_BITS);
    }
    return (struct run){0, 0};
}

/* Lists runs of the loaded tile from the window's start, which lies in it, and advances that. */
static size_t list_tile(struct diff *diff, struct run *window, struct run *runs, size_t capacity)
{
    uint64_t base = (uint64_t)diff->tile_key << TILE_SHIFT;
    uint32_t from = (uint32_t)(window->start - base);
    size_t count;
    if (diff->direct) {
        uint32_t index = container_seek(&diff->container, from);
        count = container_runs(&diff->container, &index, base, runs, capacity);
    } else {
        count = tile_runs(&diff->tile, &from, base, runs, capacity);
    }
    if (count)
        runs[0].start = MAX(runs[0].start, window->start);
    window->start = count == capacity ? runs[count - 1].end : base + TILE_BITS;
    return count;
}

static size_t list_next(struct diff *diff, struct run *window, struct run *runs, size_t capacity)
{
    uint32_t key = (uint32_t)(window->start >> TILE_SHIFT);
    if (key == diff->tile_key)
        return list_tile(diff, window, runs, capacity);

    uint32_t end = (uint32_t)units_for(window->end, TILE_SHIFT);
    uint32_t partial = seek_all(diff, key);
    struct run full = find_full(diff, key, MIN(partial + 1, end));
    if (full.end) {
        runs[0] =
            (struct run){MAX(window->start, full.start << TILE_SHIFT), full.end << TILE_SHIFT};
        window->start = runs[0].end;
        return 1;
    }
    if (partial >= end) {
        window->start = window->end;
    } else {
        load_tile(diff, partial);
        window->start = MAX(window->start, (uint64_t)partial << TILE_SHIFT);
    }
    return 0;
}

int diff_next(struct diff *diff, struct run *window, struct run *runs, size_t capacity,
              size_t *count)
{
    size_t listed = 0;
    if (diff->everything && window->start < window->end) {
        runs[listed++] = *window;
        window->start = window->end;
    }
    while (!listed && window->start < window->end && txn_ok(&diff->txn))
        listed = list_next(diff, window, runs, capacity);
    while (listed && runs[listed - 1].start >= window->end)
        listed--;
    if (listed)
        runs[listed - 1].end = MIN(runs[listed - 1].end, window->end);
    *count = listed;
    return diff->txn.rc;
}
