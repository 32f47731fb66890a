#include "track/layer.h"

#include "base/error.h"
#include "track/tile_record.h"

bool layer_next(struct txn *txn, uint32_t volume, uint64_t id, struct layer *layer)
{
    struct key from = key_numbered(volume, RECORD_LAYER, id);
    struct record record;
    if (!txn_seek(txn, &from, from.length - 8, &record))
        return false;
    layer->id = get_be64(&record.key);
    layer->flags = get_u32(&record.value);
    layer->tiles = get_u32(&record.value);
    bool valid = layer->id >= id && layer->id < UINT64_MAX &&
                 !(layer->flags & ~(LAYER_INEXACT | LAYER_EVERYTHING));
    return txn_decoded(txn, &record, valid, "layer");
}

struct key layer_tile_prefix(uint32_t volume, uint64_t id)
{
    return key_numbered(volume, RECORD_LAYER_TILE, id);
}

static void update(struct txn *txn, uint32_t volume, uint64_t id, uint32_t flags, int32_t tiles)
{
    struct layer layer;
    if (!layer_next(txn, volume, id, &layer) || layer.id != id)
        layer = (struct layer){.id = id};
    if (!tiles && !(flags & ~layer.flags))
        return;
    uint8_t bytes[8];
    struct encoder out = ENCODER(bytes);
    put_u32(&out, layer.flags | flags);
    put_u32(&out, layer.tiles + (uint32_t)tiles);
    struct key key = key_numbered(volume, RECORD_LAYER, id);
    txn_put(txn, &key, &out);
}

void layer_add_flags(struct txn *txn, uint32_t volume, uint64_t id, uint32_t flags)
{
    update(txn, volume, id, flags, 0);
}

void layer_add_tile(struct txn *txn, uint32_t volume, uint64_t id, uint32_t key,
                    const struct tile *tile)
{
    struct key prefix = layer_tile_prefix(volume, id);
    if (tile_record_merge(txn, &prefix, key, tile))
        update(txn, volume, id, 0, 1);
}

void layer_add_set(struct txn *txn, uint32_t volume, uint64_t id, const struct block_set *set)
{
    for (uint32_t key = 0; txn_ok(txn) && (key = block_set_next(set, key)) < TILE_KEY_END; key++) {
        struct tile tile = {0};
        block_set_add_to(set, key, &tile);
        txn_yield(txn);
        layer_add_tile(txn, volume, id, key, &tile);
    }
}

/* Empties a layer into another, or with no `target` into nothing. False if it stopped part way. */
static bool dissolve(struct txn *txn, uint32_t volume, const struct layer *layer,
                     const struct layer *target)
{
    struct key prefix = layer_tile_prefix(volume, layer->id);
    struct decoder value;
    int32_t moved = 0;
    if (target)
        layer_add_flags(txn, volume, target->id, layer->flags);
    for (uint32_t key = 0; (key = tile_record_next(txn, &prefix, key, &value)) < TILE_KEY_END;) {
        if (txn_is_large(txn)) {
            update(txn, volume, layer->id, 0, -moved);
            return false;
        }
        if (target) {
            struct tile tile = {0};
            tile_value_add_to(txn, value, &tile);
            layer_add_tile(txn, volume, target->id, key, &tile);
        }
        tile_record_delete(txn, &prefix, key);
        moved++;
    }
    struct key header = key_numbered(volume, RECORD_LAYER, layer->id);
    txn_delete(txn, &header);
    return true;
}

bool layers_compact(struct txn *txn, uint32_t volume, const struct layer_bounds *bounds,
                    uint64_t *cursor)
{
    size_t below = 0; /* how many bounds lie below the layer */
    struct layer layer;
    while (layer_next(txn, volume, *cursor, &layer)) {
        while (below < bounds->count && bounds->commit_ids[below] < layer.id)
            below++;
        uint64_t top = below < bounds->count ? bounds->commit_ids[below] : UINT64_MAX;
        struct layer next;
        bool finished = true;
        *cursor = layer.id;
        if (!below && !bounds->keep_base)
            finished = dissolve(txn, volume, &layer, NULL);
        else if (!layer_next(txn, volume, layer.id + 1, &next) || next.id > top)
            *cursor = layer.id + 1;
        else if (next.tiles <= layer.tiles) /* the smaller moves, so the cost follows the change */
            finished = dissolve(txn, volume, &next, &layer);
        else
            finished = dissolve(txn, volume, &layer, &next);
        if (!finished || txn_is_large(txn))
            return true;
    }
    return false;
}

void layers_verify(struct txn *txn, uint32_t volume)
{
    struct layer layer;
    for (uint64_t id = 0; layer_next(txn, volume, id, &layer); id = layer.id + 1) {
        struct key prefix = layer_tile_prefix(volume, layer.id);
        struct decoder value;
        uint32_t count = 0;
        for (uint32_t key = 0; (key = tile_record_next(txn, &prefix, key, &value)) < TILE_KEY_END;
             key++, count++) {
            uint8_t scratch[CONTAINER_SIZE_MAX];
            struct container container;
            txn_check(txn, tile_value_parse(value, scratch, &container));
        }
        if (txn_ok(txn) && count != layer.tiles)
            txn_check(txn, fail(CBT_E_CORRUPT, "a change set has %u bitmap records and not %u",
                                count, layer.tiles));
    }
}
