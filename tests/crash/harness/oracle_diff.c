/* Diffs: each holds what must have changed and, if it claims to be exact, only what may have;
 * otherwise no more beside that than its power losses may add. */
#include "oracle.h"

#include <inttypes.h>

#define WORDS (CAPACITY / CBT_BLOCK_SIZE_MIN / 64)
#define EMPTY_LOW (NOW + 1)

struct blocks {
    uint64_t bits[WORDS];
};

struct bounds {
    struct blocks must, may;
    bool may_be_inexact;
    unsigned blurs; /* crashes that may each add the allowance */
};

struct question {
    const struct world *world;
    unsigned volume;
    uint64_t size; /* at the high end */
    size_t words;
};

static void add(const struct question *q, struct blocks *blocks, uint64_t start, uint64_t end)
{
    uint64_t block_size = q->world->config.block_size;
    if (start >= end)
        return;
    /* A change past the end still counts for the last block, if that is a part of one. */
    uint64_t last = MIN((end - 1) / block_size, (q->size - 1) / block_size);
    for (uint64_t block = start / block_size; block <= last;) {
        bool whole = block % 64 == 0 && last - block >= 63;
        blocks->bits[block / 64] |= whole ? UINT64_MAX : BIT(block % 64);
        block += whole ? 64 : 1;
    }
}

static void add_change(const struct question *q, struct bounds *bounds, uint64_t start,
                       uint64_t end, bool certain)
{
    add(q, &bounds->may, start, end);
    if (certain && start < q->size)
        add(q, &bounds->must, start, end);
}

static bool is_light(const struct ledger *ledger, unsigned mark)
{
    return mark < NOW && ledger->marks[mark].type == CBT_CHECKPOINT_LIGHT;
}

static void add_entry(const struct question *q, const struct entry *entry, bool certain,
                      struct bounds *bounds)
{
    if (entry->kind == WRITE || entry->kind == MARK) {
        add_change(q, bounds, entry->offset, entry->offset + entry->length, certain);
    } else if (entry->kind == RESIZE) {
        add_change(q, bounds, MIN(entry->offset, entry->length), MAX(entry->offset, entry->length),
                   certain);
    } else if (entry->kind == RESET) {
        add_change(q, bounds, 0, q->size, certain);
        bounds->may_be_inexact = true;
    } else if (entry->kind == OBSERVE) {
        bounds->may_be_inexact |= entry->blurs;
        bounds->blurs += entry->blurs;
    }
}

/* A rollback rewrites the diff from its checkpoint, whatever that held beyond the truth. */
static void add_rollback(const struct question *q, const struct entry *rollback,
                         struct bounds *bounds)
{
    const struct ledger *ledger = q->world->ledger;
    for (const struct entry *entry = ledger->entries; entry < rollback; entry++) {
        if (!concerns(entry, q->volume) || ledger_side(ledger, entry, rollback->mark) == BEFORE)
            continue;
        if (entry->blurs || entry->kind == RESET || q->world->degraded)
            add(q, &bounds->may, 0, q->size);
        else if (entry->kind == ROLLBACK)
            add_rollback(q, entry, bounds);
        else if (entry->kind == VIEW_WRITE)
            add(q, &bounds->may, entry->offset, entry->offset + entry->length);
        else
            add_entry(q, entry, false, bounds);
    }
}

static void add_history(const struct question *q, unsigned low, unsigned high,
                        struct bounds *bounds)
{
    const struct ledger *ledger = q->world->ledger;
    for (unsigned i = 0; i < ledger->entry_count; i++) {
        const struct entry *entry = &ledger->entries[i];
        if (!concerns(entry, q->volume))
            continue;
        if (entry->kind == VIEW_WRITE && low <= entry->mark && entry->mark <= high)
            add_change(q, bounds, entry->offset, entry->offset + entry->length,
                       done(&entry->span) && !is_light(ledger, low));
        enum side from = ledger_side(ledger, entry, low), to = ledger_side(ledger, entry, high);
        if (from == BEFORE || to == AFTER)
            continue;
        if (entry->kind == ROLLBACK)
            add_rollback(q, entry, bounds);
        else
            add_entry(q, entry, done(&entry->span) && from == AFTER && to == BEFORE, bounds);
    }
}

/* This is the promise itself: a copy of `low` plus the diff must equal `high`. */
static void add_contents(const struct question *q, const struct image *low,
                         const struct image *high, struct blocks *must)
{
    for (unsigned cell = 0; cell < CELLS; cell++)
        if (low->tags[cell] != high->tags[cell] && cell_offset(cell) < q->size)
            add(q, must, cell_offset(cell), cell_offset(cell) + CELL);
    add(q, must, low->size, high->size);
}

static bool ask(const struct question *q, const char *low, const char *high, struct blocks *answer)
{
    cbt_diff_result result = {.struct_size = sizeof result};
    bool exact = true;
    memset(answer->bits, 0, q->words * sizeof(uint64_t));
    do {
        cbt_extent extents[128];
        assert_ok(cbt_changed_extents(q->world->volumes[q->volume], low, high, result.next_offset,
                                      extents, COUNT_OF(extents), NULL, &result));
        if (result.volume_size != q->size)
            fail_test("%s at '%s' is %" PRIu64 " bytes, not %" PRIu64, volume_names[q->volume],
                      high, result.volume_size, q->size);
        for (uint64_t i = 0; i < result.count; i++)
            add(q, answer, extents[i].offset, extents[i].offset + extents[i].length);
        exact &= result.exact;
    } while (result.more);
    return exact;
}

/* The offset of a block that is in `part` and not in `whole`, or UINT64_MAX. */
static uint64_t find_stray(const struct question *q, const struct blocks *part,
                           const struct blocks *whole)
{
    for (size_t i = 0; i < q->words; i++) {
        uint64_t stray = part->bits[i] & ~whole->bits[i];
        if (stray)
            return (i * 64 + (unsigned)__builtin_ctzll(stray)) * q->world->config.block_size;
    }
    return UINT64_MAX;
}

/* A volume here is smaller than the usual allowance, so only a limit can be passed. */
static bool is_within_limit(const struct question *q, const struct blocks *answer,
                            const struct bounds *bounds)
{
    const struct config *config = &q->world->config;
    uint64_t added = 0;
    for (size_t i = 0; i < q->words; i++)
        added += answer->bits[i] ? bit_count(answer->bits[i] & ~bounds->may.bits[i]) : 0;
    return added * config->block_size <=
           bounds->blurs * (config->power_loss_limit ? config->power_loss_limit : 2 * GIB);
}

static void check_diff(const struct world *world, unsigned volume, unsigned low, unsigned high,
                       const struct image *low_image, const struct image *high_image)
{
    static struct bounds bounds;
    static struct blocks answer;
    struct question q = {world, volume, high_image->size,
                         high_image->size / world->config.block_size / 64 + 1};
    struct mark_id from = mark_id(low == EMPTY_LOW ? NOW : low), to = mark_id(high);
    memset(bounds.must.bits, 0, q.words * sizeof(uint64_t));
    memset(bounds.may.bits, 0, q.words * sizeof(uint64_t));
    bool unbounded = world->degraded || is_light(world->ledger, low);
    bounds.may_be_inexact = unbounded;
    bounds.blurs = 0;
    add_contents(&q, low_image, high_image, &bounds.must);
    if (low != EMPTY_LOW)
        add_history(&q, low, high, &bounds);

    bool exact = ask(&q, from.text, to.text, &answer);
    uint64_t stray = find_stray(&q, &bounds.must, &answer);
    if (stray != UINT64_MAX)
        fail_test("%s: the diff '%s'..'%s' misses offset %" PRIu64, volume_names[volume], from.text,
                  to.text, stray);
    if (low == EMPTY_LOW)
        return;
    if (!exact && !bounds.may_be_inexact)
        fail_test("%s: the diff '%s'..'%s' is not exact", volume_names[volume], from.text, to.text);
    if (!exact && !unbounded && !is_within_limit(&q, &answer, &bounds))
        fail_test("%s: the diff '%s'..'%s' has more than the limit added", volume_names[volume],
                  from.text, to.text);
    stray = find_stray(&q, &answer, &bounds.may);
    if (exact && stray != UINT64_MAX)
        fail_test("%s: the exact diff '%s'..'%s' has offset %" PRIu64 ", which did not change",
                  volume_names[volume], from.text, to.text, stray);
}

void oracle_check_diffs(struct world *world, unsigned volume, const unsigned *marks,
                        const struct image *images, unsigned count)
{
    static const struct image zeros = {.size = UINT64_MAX};
    const struct ledger *ledger = world->ledger;
    for (unsigned high = 0; high < count; high++) {
        bool light = is_light(ledger, marks[high]);
        if (!light && high + 2 >= count)
            check_diff(world, volume, EMPTY_LOW, marks[high], &zeros, &images[high]);
        for (unsigned low = 0; low < high; low++)
            if (marks[high] == NOW || is_light(ledger, marks[low]) == light)
                check_diff(world, volume, marks[low], marks[high], &images[low], &images[high]);
    }
}
