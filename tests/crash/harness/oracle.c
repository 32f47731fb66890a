/* Checkpoints and their data, and recovery as a whole. */
#include "oracle.h"

#include "script.h"
#include "support/fixture.h"

#include <inttypes.h>

#define LIVE_MARKS_MAX 24

static bool get_info(struct world *world, unsigned volume, unsigned mark, cbt_checkpoint_info *info)
{
    *info = (cbt_checkpoint_info){.struct_size = sizeof *info};
    int code = cbt_checkpoint_get_info(world->volumes[volume], mark_id(mark).text, info);
    if (code)
        assert_code(CBT_E_NOT_FOUND, code);
    return !code;
}

/* A state is certain once `on` is done and until `off` begins, and is over once `off` is done. */
static void check_state(bool observed, const struct span *on, const struct span *off, unsigned mark,
                        const char *state)
{
    if (observed ? !began(on) || done(off) : done(on) && !began(off))
        fail_test("c%u should %sbe %s", mark, observed ? "not " : "", state);
}

static bool may_lose_data(const struct world *world, const struct mark *mark)
{
    const struct ledger *ledger = world->ledger;
    bool closed = false;
    for (unsigned i = 0; i < ledger->entry_count; i++) {
        const struct entry *entry = &ledger->entries[i];
        if (!(entry->volumes & mark->volumes) || entry->span.begin.tick < mark->create.begin.tick)
            continue;
        if (entry->kind == RESET || (mark->transient && entry->crash >= MAPS_LOST && !closed))
            return true;
        if (entry->kind == CLOSE || entry->kind == OPEN)
            closed = entry->kind == CLOSE && done(&entry->span);
    }
    return world->degraded || world->config.file_limit;
}

enum release { KEPT, MAYBE_RELEASED, RELEASED };

static enum release release_state(const struct world *world, unsigned volume, unsigned mark,
                                  const struct image *image, unsigned cell)
{
    const struct ledger *ledger = world->ledger;
    uint64_t block_size = world->config.block_size;
    uint64_t start = cell_offset(cell) / block_size * block_size;
    uint64_t end = MIN(start + block_size, image->size);
    enum release state = KEPT;
    for (unsigned i = 0; i < ledger->entry_count; i++) {
        const struct entry *entry = &ledger->entries[i];
        if (entry->mark != mark || !concerns(entry, volume))
            continue;
        if (entry->kind == RELEASE && entry->offset <= start &&
            entry->offset + entry->length >= end) {
            if (done(&entry->span))
                return RELEASED;
            state = MAYBE_RELEASED;
        } else if (entry->kind == LIMIT) {
            struct image since;
            ledger_image(ledger, volume, (unsigned)entry->offset, &since);
            if (since.tags[cell] == image->tags[cell])
                state = MAYBE_RELEASED;
        }
    }
    return state;
}

static void check_cells(struct world *world, unsigned volume, unsigned mark,
                        const struct image *image, unsigned first, unsigned count)
{
    uint8_t bytes[WINDOW];
    int code = cbt_checkpoint_read(world->volumes[volume], mark_id(mark).text, bytes, count * CELL,
                                   cell_offset(first));
    if (code == CBT_E_RELEASED && count > 1) {
        for (unsigned cell = first; cell < first + count; cell++)
            check_cells(world, volume, mark, image, cell, 1);
        return;
    }
    if (code == CBT_E_RELEASED && release_state(world, volume, mark, image, first) != KEPT)
        return;
    if (code == CBT_E_CORRUPT && world->data_may_be_corrupt) {
        world->corrupt_reads++;
        return;
    }
    assert_ok(code);
    for (unsigned cell = first; cell < first + count; cell++) {
        uint16_t tag = cell_tag(bytes + (cell - first) * CELL, cell);
        if (tag != image->tags[cell])
            fail_test("%s@c%u reads tag %u at offset %" PRIu64 ", not %u", volume_names[volume],
                      mark, tag, cell_offset(cell), image->tags[cell]);
    }
}

static void check_releases_hold(struct world *world, unsigned volume, unsigned mark,
                                const struct image *image)
{
    for (unsigned i = 0; i < world->ledger->entry_count; i++) {
        const struct entry *entry = &world->ledger->entries[i];
        if (entry->kind != RELEASE || entry->mark != mark || !concerns(entry, volume))
            continue;
        for (unsigned cell = entry->first_cell; cell < entry->first_cell + entry->length / CELL;
             cell++) {
            uint8_t byte;
            if (release_state(world, volume, mark, image, cell) == RELEASED)
                assert_code(CBT_E_RELEASED,
                            cbt_checkpoint_read(world->volumes[volume], mark_id(mark).text, &byte,
                                                1, cell_offset(cell)));
        }
    }
}

static void check_data(struct world *world, unsigned volume, unsigned index,
                       const cbt_checkpoint_info *info, const struct image *image)
{
    const struct mark *mark = &world->ledger->marks[index];
    bool has_data = info->flags & CBT_CHECKPOINT_HAS_DATA;
    uint8_t byte;
    require(info->volume_size == image->size);
    if (mark->type == CBT_CHECKPOINT_LIGHT)
        return;
    if (mark->type == CBT_CHECKPOINT_NO_DATA)
        require(!has_data);
    else if (has_data || !may_lose_data(world, mark))
        check_state(has_data, &(struct span){mark->create.begin, mark->create.begin, true},
                    &mark->drop, index, "readable");
    if (!has_data) {
        assert_code(CBT_E_NO_DATA,
                    cbt_checkpoint_read(world->volumes[volume], info->id, &byte, 1, 0));
        return;
    }
    for (unsigned first = 0; first < CELLS && cell_offset(first) < image->size;
         first += WINDOW_CELLS)
        check_cells(world, volume, index, image, first,
                    (unsigned)MIN(WINDOW_CELLS, (image->size - cell_offset(first)) / CELL));
    check_releases_hold(world, volume, index, image);
}

/* A realm's checkpoint is the same on all its volumes: there or not, and with data or without. */
static void check_identity(struct world *world, unsigned index)
{
    struct mark *mark = &world->ledger->marks[index];
    unsigned first = (unsigned)__builtin_ctz(mark->volumes);
    cbt_checkpoint_info info, other;
    bool exists = get_info(world, first, index, &info);
    check_state(exists, &mark->create, &mark->remove, index, "there");
    for (unsigned volume = first + 1; mark->in_realm && volume < VOLUMES; volume++) {
        require(get_info(world, volume, index, &other) == exists);
        require(other.commit_id == info.commit_id);
        require(!((other.flags ^ info.flags) & CBT_CHECKPOINT_HAS_DATA));
    }
    if (!exists)
        return;
    require(info.type == mark->type);
    if (mark->commit_id)
        require(info.commit_id == mark->commit_id &&
                memcmp(&info.guid, &mark->guid, sizeof info.guid) == 0);
    mark->guid = info.guid;
    mark->commit_id = info.commit_id;
    check_state(info.flags & CBT_CHECKPOINT_HELD, &mark->hold, &mark->unhold, index, "held");
}

static void check_volume(struct world *world, unsigned volume)
{
    static struct image images[LIVE_MARKS_MAX + 1];
    const struct ledger *ledger = world->ledger;
    cbt_volume_info now = volume_info_of(world->volumes[volume]);
    unsigned marks[LIVE_MARKS_MAX + 1], count = 0;
    for (unsigned i = 0; i < ledger->mark_count; i++) {
        const struct mark *mark = &ledger->marks[i];
        cbt_checkpoint_info info;
        if (!(mark->volumes >> volume & 1))
            continue;
        require(!done(&mark->create) || now.commit_id > mark->commit_id);
        if (!get_info(world, volume, i, &info))
            continue;
        require(count < LIVE_MARKS_MAX);
        ledger_image(ledger, volume, i, &images[count]);
        check_data(world, volume, i, &info, &images[count]);
        marks[count++] = i;
    }
    require(now.checkpoints == count);
    world_read_disk(world, volume, &images[count]);
    /* A resize that failed can leave the file longer than the volume. */
    if (world->degraded)
        images[count].size = now.size;
    marks[count++] = NOW;
    oracle_check_diffs(world, volume, marks, images, count);
}

void oracle_check(struct world *world)
{
    for (unsigned i = 0; i < world->ledger->mark_count; i++)
        check_identity(world, i);
    for (unsigned volume = 0; volume < VOLUMES; volume++)
        check_volume(world, volume);
}

/* Whether every change to the volume ended before a settle or a close that succeeded. */
static bool is_settled(const struct ledger *ledger, unsigned volume)
{
    const struct span *settle = NULL;
    bool changed = false;
    for (unsigned i = ledger->entry_count; i-- > 0;) {
        const struct entry *entry = &ledger->entries[i];
        if (!concerns(entry, volume))
            continue;
        if (!settle && (entry->kind == SETTLE || entry->kind == CLOSE) && done(&entry->span))
            settle = &entry->span;
        if (entry->crash == POWER_CUT)
            break;
        if (entry->kind == WRITE || entry->kind == RESIZE || entry->kind == ROLLBACK)
            changed |= !settle || !precedes(&entry->span, settle);
    }
    return !changed;
}

static const struct entry *last_rollback_in_doubt(const struct ledger *ledger, unsigned volume)
{
    for (unsigned i = ledger->entry_count; i-- > 0;) {
        const struct entry *entry = &ledger->entries[i];
        if (entry->kind == ROLLBACK && concerns(entry, volume))
            return done(&entry->span) ? NULL : entry;
    }
    return NULL;
}

/* What the disks hold, judged before recovery has run. */
struct findings {
    unsigned untouched; /* a bit for each volume: no rollback in doubt has changed it */
    unsigned rolled_back;
    bool in_realm;
};

static void inspect_disk(struct world *world, unsigned volume, enum crash crash,
                         struct findings *findings)
{
    const struct entry *rollback = last_rollback_in_doubt(world->ledger, volume);
    struct image disk, target;
    world_read_disk(world, volume, &disk);
    if (oracle_disk_is_possible(world, volume, &disk, crash, false))
        findings->untouched |= 1U << volume;
    else if (!rollback || !oracle_disk_is_possible(world, volume, &disk, crash, true))
        fail_test("%s holds what this crash cannot have left", volume_names[volume]);
    if (!rollback)
        return;
    findings->in_realm |= rollback->volumes == ALL_VOLUMES;
    ledger_image(world->ledger, volume, rollback->mark, &target);
    if (memcmp(&disk, &target, sizeof disk) == 0)
        findings->rolled_back |= 1U << volume;
}

static void check_rollback_is_not_half_done(struct world *world, const struct findings *findings)
{
    unsigned unfinished = 0;
    for (unsigned volume = 0; volume < VOLUMES; volume++) {
        uint8_t byte;
        if (!volume_info_of(world->volumes[volume]).unfinished)
            continue;
        assert_code(CBT_E_UNFINISHED, cbt_read(world->volumes[volume], &byte, 1, 0));
        unfinished |= 1U << volume;
    }
    require((unfinished | findings->untouched | findings->rolled_back) == ALL_VOLUMES);
    if (findings->in_realm && findings->untouched != ALL_VOLUMES && !world->degraded)
        require((unfinished | findings->rolled_back) == ALL_VOLUMES);
}

static void enter_as_done(struct world *world, struct span *span)
{
    span_begin(world, span);
    span_end(world, span, 0);
}

/* What recovery has shown must hold from now on. */
static void resolve_doubts(struct world *world)
{
    for (unsigned i = 0; i < world->ledger->mark_count; i++) {
        struct mark *mark = &world->ledger->marks[i];
        cbt_checkpoint_info info;
        if (!get_info(world, (unsigned)__builtin_ctz(mark->volumes), i, &info)) {
            enter_as_done(world, &mark->remove);
            continue;
        }
        if (!mark->create.end.tick)
            enter_as_done(world, &mark->create);
        if (!(info.flags & CBT_CHECKPOINT_HAS_DATA))
            enter_as_done(world, &mark->drop);
    }
}

void oracle_recover(struct world *world, enum crash crash)
{
    struct findings findings = {0};
    world->calls_may_fail = world->writes_may_fail = false;
    for (unsigned volume = 0; volume < VOLUMES; volume++)
        inspect_disk(world, volume, crash, &findings);
    for (unsigned volume = 0; volume < VOLUMES; volume++) {
        bool blurs = crash >= MAPS_LOST && !is_settled(world->ledger, volume);
        world_observe(world, volume, crash)->blurs = blurs;
    }
    require(world_open(world));
    check_rollback_is_not_half_done(world, &findings);
    oracle_check(world);
    assert_ok(cbt_store_verify(world->store, NULL));
    resolve_doubts(world);
    script_resume_rollback(world);
}

void oracle_check_no_leak(struct world *world)
{
    cbt_pool_stats stats = {.struct_size = sizeof stats};
    script_run(world, "24H 24d M");
    assert_ok(cbt_pool_get_stats(world->store, &stats));
    for (unsigned volume = 0; volume < VOLUMES; volume++)
        require(volume_info_of(world->volumes[volume]).checkpoints == 0);
    require(stats.used_bytes == 0);
}
