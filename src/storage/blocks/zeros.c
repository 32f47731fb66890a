#include "storage/blocks/zeros.h"

#include "storage/blocks/apply.h"

struct floor {
    uint32_t volume;
    uint32_t block_size;
    uint64_t commit_id;
};

static struct floor *find_floor(const struct blocks *blocks, uint32_t volume)
{
    struct floor *floors = blocks->floors.items;
    for (size_t i = 0; i < blocks->floors.count; i++)
        if (floors[i].volume == volume)
            return &floors[i];
    return NULL;
}

int zeros_set_floor(struct disk *disk, uint64_t commit_id)
{
    struct floor floor = {disk->label.number, disk->label.block_size, commit_id};
    struct floor *known = find_floor(disk->blocks, floor.volume);
    if (!known)
        return array_append(&disk->blocks->floors, sizeof floor, &floor);
    *known = floor;
    return 0;
}

/* Blocks that share one only keep a zero for longer. */
static uint64_t pin_of(const struct entry *entry)
{
    return entry->block ^ (uint64_t)entry->volume << 40;
}

int zeros_note_pin(struct blocks *blocks, const struct item *item, struct array *pins)
{
    struct version newest;
    struct entry entry;
    if (entry_decode(&entry, item) || !entry_is_version(&entry))
        return 0;
    TRY(version_find(blocks->index, entry.volume, entry.block, NEWEST, &newest));
    if (newest.entry.kind != ENTRY_ZERO || newest.segment == item->at.segment)
        return 0;
    return array_append(pins, sizeof(uint64_t), &(uint64_t){pin_of(&entry)});
}

/* The limit only falls, so the oldest shape that sees the zero decides. */
static int hides_template(struct blocks *blocks, const struct entry *zero, uint32_t block_size,
                          bool *hides)
{
    struct shape shape = {.volume = zero->volume, .commit_id = NEWEST};
    for (*hides = false; !*hides && shape.volume && shape.commit_id > zero->commit_id;) {
        TRY(shape_find(blocks->index, zero->volume, shape.commit_id - 1, &shape));
        *hides = zero->block < units_for(shape.template_limit, log2_of(block_size));
    }
    return 0;
}

int zero_is_spent(struct blocks *blocks, const struct item *item, const struct array *pins,
                  bool *spent)
{
    struct version version;
    struct entry entry;
    bool hides;
    *spent = false;
    if (entry_decode(&entry, item) || entry.kind != ENTRY_ZERO)
        return 0;
    const struct floor *floor = find_floor(blocks, entry.volume);
    if (!floor || entry.commit_id < floor->commit_id || st_has_number(pins, pin_of(&entry)))
        return 0;
    TRY(version_find(blocks->index, entry.volume, entry.block, NEWEST, &version));
    if (version.entry.kind != ENTRY_ZERO || version.entry.commit_id != entry.commit_id ||
        version.segment != item->at.segment)
        return 0;
    TRY(version_older(blocks->index, &version));
    TRY(hides_template(blocks, &entry, floor->block_size, &hides));
    *spent = !version.entry.kind && !hides;
    return 0;
}

int zero_drop(struct blocks *blocks, const struct item *item)
{
    struct version version = {.segment = item->at.segment};
    const struct entry *zero = &version.entry;
    struct shape shape;
    TRY(entry_decode(&version.entry, item));
    TRY(blocks_drop_version(blocks, &version));
    TRY(shape_find(blocks->index, zero->volume, NEWEST, &shape));
    while (shape.volume && shape.commit_id >= zero->commit_id) {
        shape.digest -= entry_digest(zero);
        TRY(shape_put(blocks->index, &shape));
        if (!shape.commit_id)
            break;
        TRY(shape_find(blocks->index, zero->volume, shape.commit_id - 1, &shape));
    }
    return 0;
}
