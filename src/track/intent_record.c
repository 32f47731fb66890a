#include "track/intent_record.h"

#include "base/error.h"
#include "bitmap/set_builder.h"
#include "track/cover.h"
#include "track/layer.h"
#include "track/tile_record.h"

#include <libcbt/cbt.h>
#include <stdlib.h>

#define COVER_TILES (COVER_UNITS_MAX / TILE_BITS)
#define SHIFT_MAX 25U /* of format 1's regions, at the largest volume */
#define REGIONS_MAX 8192U

static bool is_mark(const struct intent_entry *entry)
{
    return entry->kind == INTENT_MARK || entry->kind == INTENT_FILL;
}

#define COMPARE(a, b)                                                                              \
    if ((a) != (b))                                                                                \
    return (a) < (b) ? -1 : 1

/* Marks come first, by tile. The others keep their order within a volume. */
static int in_order_of_work(const void *a, const void *b)
{
    const struct intent_entry *left = *(const struct intent_entry *const *)a;
    const struct intent_entry *right = *(const struct intent_entry *const *)b;
    COMPARE(is_mark(right), is_mark(left));
    COMPARE(left->volume, right->volume);
    if (is_mark(left)) {
        COMPARE(left->scope, right->scope);
        COMPARE(left->start, right->start);
    }
    return (left > right) - (left < right);
}

/* Takes the marks of one tile off the front of the list, and returns how many they were. */
static size_t add_marks(struct txn *txn, const struct intent_entry *const *list, size_t count)
{
    const struct intent_entry *first = list[0];
    uint64_t key = first->start >> TILE_SHIFT;
    struct tile tile = {0};
    size_t done = 0;
    for (; done < count; done++) {
        const struct intent_entry *entry = list[done];
        if (!is_mark(entry) || entry->volume != first->volume || entry->scope != first->scope ||
            entry->start >> TILE_SHIFT != key)
            break;
        if (entry->kind == INTENT_MARK)
            tile.words[entry->start % TILE_BITS / 64] |= entry->value;
        else
            bits_assign(tile.words, entry->start % TILE_BITS, entry->value - (key << TILE_SHIFT),
                        true);
    }
    txn_yield(txn);
    layer_add_tile(txn, first->volume, first->scope, (uint32_t)key, &tile);
    return done;
}

/* The tiles of one volume's cover that have been changed, and not yet written. */
struct draft {
    struct txn *txn;
    uint32_t volume;
    uint64_t shift;
    struct tile *tiles[COVER_TILES];
};

static void finish_draft(struct draft *draft)
{
    struct key prefix = key_numbered(draft->volume, RECORD_COVER, draft->shift);
    for (uint32_t key = 0; key < COVER_TILES; key++) {
        if (!draft->tiles[key])
            continue;
        tile_record_delete(draft->txn, &prefix, key);
        tile_record_merge(draft->txn, &prefix, key, draft->tiles[key]);
        free(draft->tiles[key]);
        draft->tiles[key] = NULL;
    }
}

static struct tile *draft_tile(struct draft *draft, uint32_t key)
{
    if (draft->tiles[key])
        return draft->tiles[key];
    struct key prefix = key_numbered(draft->volume, RECORD_COVER, draft->shift);
    struct decoder value;
    struct tile *tile = draft->tiles[key] = calloc(1, sizeof *tile);
    if (!tile)
        txn_check(draft->txn, fail_memory());
    else if (tile_record_next(draft->txn, &prefix, key, &value) == key)
        tile_value_add_to(draft->txn, value, tile);
    return tile;
}

static void change_cover(struct draft *draft, const struct intent_entry *entry)
{
    if (entry->volume != draft->volume || entry->scope != draft->shift)
        finish_draft(draft);
    draft->volume = entry->volume;
    draft->shift = entry->scope;
    for (uint64_t base = entry->start / TILE_BITS * TILE_BITS; base < entry->value;
         base += TILE_BITS) {
        struct tile *tile = draft_tile(draft, (uint32_t)(base / TILE_BITS));
        if (tile)
            bits_assign(tile->words, MAX(entry->start, base) - base,
                        MIN(entry->value - base, TILE_BITS), entry->kind == INTENT_COVER);
    }
}

static void put_grant(struct txn *txn, const struct intent_entry *entry, uint64_t sequence)
{
    uint8_t bytes[24];
    struct encoder out = ENCODER(bytes);
    struct key key = key_numbered(entry->volume, RECORD_GRANT, sequence);
    put_u64(&out, entry->scope);
    put_u64(&out, entry->start);
    put_u64(&out, entry->value);
    txn_put(txn, &key, &out);
}

static void revoke_grants(struct txn *txn, uint32_t volume, uint64_t below)
{
    struct key prefix = key_of(volume, RECORD_GRANT);
    struct record record;
    while (txn_seek(txn, &prefix, prefix.length, &record)) {
        uint64_t sequence = get_be64(&record.key);
        get_span(&record.value, record.value.left);
        if (!txn_decoded(txn, &record, true, "grant") || sequence >= below)
            return;
        struct key key = key_numbered(volume, RECORD_GRANT, sequence);
        txn_delete(txn, &key);
    }
}

static void apply_entry(struct draft *draft, const struct intent_entry *entry, uint64_t sequence)
{
    if (entry->kind == INTENT_GRANT) {
        put_grant(draft->txn, entry, sequence);
    } else if (entry->kind == INTENT_REVOKE) {
        revoke_grants(draft->txn, entry->volume, entry->value);
    } else if (entry->kind == INTENT_CLEAR) {
        finish_draft(draft);
        intent_record_erase(draft->txn, entry->volume);
    } else {
        change_cover(draft, entry);
    }
}

void intent_record_apply(struct txn *txn, const struct intent_entry *entries, size_t count,
                         uint64_t first)
{
    const struct intent_entry **list = calloc(count + 1, sizeof(void *));
    if (!list) {
        txn_check(txn, fail_memory());
        return;
    }
    size_t listed = 0;
    for (size_t i = 0; i < count; i++)
        if (entries[i].volume)
            list[listed++] = &entries[i];
    qsort(list, listed, sizeof(void *), in_order_of_work);

    size_t done = 0;
    while (txn_ok(txn) && done < listed && is_mark(list[done]))
        done += add_marks(txn, list + done, listed - done);
    struct draft draft = {.txn = txn};
    for (; txn_ok(txn) && done < listed; done++)
        apply_entry(&draft, list[done], first + (uint64_t)(list[done] - entries));
    finish_draft(&draft);
    free(list);
}

struct doubt {
    struct set_builder builder;
    uint64_t saved;
};

static void add_units(struct txn *txn, struct doubt *doubt, struct run units, uint64_t shift)
{
    struct run blocks = {units.start << shift, MIN(units.end << shift, CBT_BLOCKS_MAX)};
    if (blocks.start < blocks.end)
        txn_check(txn, set_builder_add(&doubt->builder, blocks));
}

static void add_cover(struct txn *txn, struct record *record, void *doubt)
{
    uint64_t shift = get_be64(&record->key);
    uint64_t key = get_be32(&record->key);
    struct decoder value = record->value;
    get_span(&record->value, record->value.left);
    if (!txn_decoded(txn, record, shift <= SHIFT_MAX && key < COVER_TILES, "cover"))
        return;
    struct tile tile = {0};
    struct run units;
    tile_value_add_to(txn, value, &tile);
    for (uint32_t from = 0; tile_runs(&tile, &from, key << TILE_SHIFT, &units, 1);)
        add_units(txn, doubt, units, shift);
}

static void add_grant(struct txn *txn, struct record *record, void *user)
{
    struct doubt *doubt = user;
    struct intent_entry grant = {.kind = INTENT_GRANT};
    get_be64(&record->key);
    grant.scope = get_u64(&record->value);
    grant.start = get_u64(&record->value);
    grant.value = get_u64(&record->value);
    if (txn_decoded(txn, record, intent_entry_is_valid(&grant), "grant") &&
        grant.scope > doubt->saved)
        add_units(txn, doubt, (struct run){grant.start, grant.value}, 0);
}

/* What a store of format 1 has in place of the other two. */
static void add_regions(struct txn *txn, struct record *record, void *doubt)
{
    unsigned shift = get_u8(&record->value);
    uint64_t count = record->value.left * 8;
    const uint8_t *bits = get_span(&record->value, record->value.left);
    if (!txn_decoded(txn, record, shift <= SHIFT_MAX && count <= REGIONS_MAX, "intent"))
        return;
    for (uint64_t region = 0; region < count; region++)
        if (bits[region / 8] >> region % 8 & 1)
            add_units(txn, doubt, (struct run){region, region + 1}, shift);
}

static const struct {
    enum record_kind kind;
    record_fn add;
} kinds[] = {{RECORD_COVER, add_cover}, {RECORD_GRANT, add_grant}, {RECORD_REGIONS, add_regions}};

void intent_record_recover(struct txn *txn, uint32_t volume, uint64_t saved, uint64_t layer)
{
    struct block_set set = {0};
    struct doubt doubt = {.builder = {.set = &set}, .saved = saved};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        struct key prefix = key_of(volume, kinds[i].kind);
        txn_scan(txn, &prefix, kinds[i].add, &doubt);
    }
    txn_check(txn, set_builder_finish(&doubt.builder));
    if (block_set_next(&set, 0) != TILE_KEY_END)
        layer_add_flags(txn, volume, layer, LAYER_INEXACT);
    layer_add_set(txn, volume, layer, &set);
    block_set_clear(&set);
}

void intent_record_erase(struct txn *txn, uint32_t volume)
{
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        struct key prefix = key_of(volume, kinds[i].kind);
        txn_delete_prefix(txn, &prefix);
    }
}
