/* Steps on the live disk. */
#include "steps.h"

#include "support/fixture.h"

#include <sched.h>

unsigned pick_volume(const struct world *world, struct rng *rng)
{
    return world->config.one_volume ? 0 : (unsigned)rng_below(rng, VOLUMES);
}

struct entry pick_range(struct rng *rng, unsigned volume, uint64_t size, unsigned lane)
{
    unsigned span = lane == EVERY_LANE ? WINDOW_CELLS : WINDOW_CELLS / LANES;
    unsigned first, count;
    do {
        /* Half of all go to two windows, so that blocks are written again and again. */
        unsigned window = (unsigned)rng_below(rng, rng_one_in(rng, 2) ? 2 : WINDOWS);
        unsigned skip = (unsigned)rng_below(rng, span);
        count = 1 + (unsigned)rng_below(rng, MIN(span - skip, 6U));
        first = window * WINDOW_CELLS + lane % LANES * span + skip;
    } while (cell_offset(first) + count * CELL > size);
    return (struct entry){.volumes = 1U << volume,
                          .offset = cell_offset(first),
                          .length = count * CELL,
                          .first_cell = first,
                          .cells = (uint16_t)((1U << count) - 1)};
}

static int write_without_waiting(struct world *world, cbt_volume *volume, const struct entry *entry,
                                 const uint8_t *bytes)
{
    for (;;) {
        int code = cbt_write(volume, bytes, entry->length, entry->offset, CBT_NOWAIT);
        if (code != CBT_E_AGAIN)
            return code;
        if (world->config.store_flags & CBT_STORE_THREADS)
            sched_yield();
        else
            step_maintain(world, 0);
    }
}

/* After a discard or a failure, only the disk can tell which cells changed. */
static void read_back(struct world *world, unsigned volume, struct entry *entry)
{
    struct image disk;
    world_read_disk(world, volume, &disk);
    for (unsigned i = 0; i < entry->length / CELL; i++)
        if (disk.tags[entry->first_cell + i] != entry->tag)
            entry->cells &= (uint16_t) ~(1U << i);
}

void step_write(struct world *world, struct rng *rng, char how, unsigned lane)
{
    unsigned index = pick_volume(world, rng);
    cbt_volume *volume = world->volumes[index];
    struct entry wanted = pick_range(rng, index, volume_info_of(volume).size, lane);
    wanted.kind = WRITE;
    wanted.tag = how != 'z' && how != 'x';
    wanted.fua = how == 'W';
    struct entry *entry = world_begin(world, wanted);
    uint64_t length = entry->length, offset = entry->offset;
    uint8_t bytes[WINDOW];
    for (unsigned i = 0; i < length / CELL; i++)
        cell_fill(bytes + i * CELL, entry->first_cell + i, entry->tag);

    cbt_ticket ticket = {0};
    int code;
    if (how == 'z') {
        code = cbt_zero(volume, length, offset, rng_one_in(rng, 2) ? CBT_UNMAP : 0);
    } else if (how == 'x') {
        code = cbt_discard(volume, length, offset, 0);
    } else if (how == 'y') {
        code = write_without_waiting(world, volume, entry, bytes);
    } else if (how != 'b') {
        code = cbt_write(volume, bytes, length, offset, entry->fua ? CBT_FUA : 0);
    } else if (!(code = cbt_write_begin(volume, length, offset, 0, &ticket))) {
        entry->commit_id = ticket.commit_id;
        code = cbt_device_write(world->devices[index], bytes, length, offset, 0, NULL);
    }
    if (code && code != CBT_E_UNFINISHED && !world->writes_may_fail)
        fail_test("the guest's write failed: %s", cbt_error_message());
    if (code || how == 'x')
        read_back(world, index, entry);
    span_end(world, &entry->span, code);
    if (entry->commit_id)
        assert_ok(cbt_write_end(volume, &ticket));
}

void step_flush(struct world *world)
{
    unsigned volume = pick_volume(world, &world->rng);
    struct entry *entry =
        world_begin(world, (struct entry){.kind = FLUSH, .volumes = 1U << volume});
    span_end(world, &entry->span, cbt_flush(world->volumes[volume]));
}

void step_mark(struct world *world)
{
    unsigned index = pick_volume(world, &world->rng);
    cbt_volume *volume = world->volumes[index];
    struct entry range = pick_range(&world->rng, index, volume_info_of(volume).size, EVERY_LANE);
    range.kind = MARK;
    struct entry *entry = world_begin(world, range);
    span_end(world, &entry->span,
             cbt_changed_mark(volume, &(cbt_extent){range.offset, range.length}, 1));
}

void step_resize(struct world *world, bool grow)
{
    unsigned volume = pick_volume(world, &world->rng);
    uint64_t old_size = volume_info_of(world->volumes[volume]).size;
    unsigned window = (unsigned)((old_size + WINDOW) / STRIDE) - 1;
    unsigned step = 1 + (unsigned)rng_below(&world->rng, 4);
    window = grow ? MIN(window + step, WINDOWS - 1) : MAX(window, step + 2) - step;
    /* The end falls inside a window, and often inside a block. */
    uint64_t size =
        cell_offset(window * WINDOW_CELLS + (unsigned)rng_below(&world->rng, WINDOW_CELLS));
    struct entry *entry = world_begin(
        world, (struct entry){
                   .kind = RESIZE, .volumes = 1U << volume, .offset = old_size, .length = size});
    if (!span_end(world, &entry->span, cbt_volume_resize(world->volumes[volume], size)))
        world_observe(world, volume, NO_CRASH);
}

void step_reset(struct world *world)
{
    unsigned volume = pick_volume(world, &world->rng);
    struct entry *entry =
        world_begin(world, (struct entry){.kind = RESET, .volumes = 1U << volume});
    span_end(world, &entry->span, cbt_volume_reset(world->volumes[volume]));
}

void step_maintain(struct world *world, uint32_t flags)
{
    if (!flags) {
        world_tolerate(world, cbt_store_maintain(world->store, 0, NULL));
        return;
    }
    struct entry *entry =
        world_begin(world, (struct entry){.kind = SETTLE, .volumes = ALL_VOLUMES});
    span_end(world, &entry->span, cbt_store_maintain(world->store, flags, NULL));
}
