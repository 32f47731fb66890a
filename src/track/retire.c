#include "track/retire.h"

#include "base/error.h"

/* Logs the marks among blocks of one tile. */
static int log_marks_of_tile(struct intent *intent, struct live_map *map, struct run blocks)
{
    uint64_t layer = live_map_layer(map);
    uint64_t tile = blocks.start / TILE_BITS * TILE_BITS;
    if (live_map_has_all(map, (struct run){tile, tile + TILE_BITS}))
        return intent_append(intent, INTENT_FILL, layer, blocks);
    const _Atomic uint64_t *words = live_map_word(map, tile);
    struct run full = {0, 0};
    for (uint64_t i = blocks.start / 64; words && i * 64 < blocks.end; i++) {
        uint64_t marks =
            atomic_load(&words[i % TILE_WORDS]) & word_mask(i, blocks.start, blocks.end);
        if (marks == UINT64_MAX) {
            full = (struct run){full.end ? full.start : i * 64, i * 64 + 64};
            continue;
        }
        if (full.end)
            TRY(intent_append(intent, INTENT_FILL, layer, full));
        full.end = 0;
        if (marks)
            TRY(intent_append(intent, INTENT_MARK, layer, (struct run){i * 64, marks}));
    }
    return full.end ? intent_append(intent, INTENT_FILL, layer, full) : 0;
}

static int log_marks(struct intent *intent, struct live_map *map, struct run blocks)
{
    for (uint64_t end; map && blocks.start < blocks.end; blocks.start = end) {
        end = MIN(blocks.end, (blocks.start / TILE_BITS + 1) * TILE_BITS);
        TRY(log_marks_of_tile(intent, map, (struct run){blocks.start, end}));
    }
    return 0;
}

int retire_units(struct intent *intent, const struct intent_maps *maps, struct run units)
{
    int rc = maps ? log_marks(intent, maps->active, intent_blocks_of(intent, units)) : 0;
    if (!rc && maps)
        rc = log_marks(intent, maps->sealed, intent_blocks_of(intent, units));
    if (!rc)
        rc = intent_append(intent, INTENT_UNCOVER, intent->cover.shift, units);
    if (rc)
        cover_open(&intent->cover, units, UNIT_COOL);
    else
        cover_set_logged(&intent->cover, units, false);
    return rc;
}

int retire_down_to(struct intent *intent, const struct intent_maps *maps, uint64_t size)
{
    while (intent->cover.size > size) {
        struct run victims = cover_shut_victims(&intent->cover, intent->cover.size - size);
        if (!victims.end)
            break;
        TRY(retire_units(intent, maps, victims));
    }
    return 0;
}
