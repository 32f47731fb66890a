/* Steps that change the live disk or a view. */
#include "model/run.h"

#include <inttypes.h>
#include <stdlib.h>

cbt_extent run_pick_range(struct run *run, uint64_t size)
{
    const uint64_t block = run->config.block_size;
    uint64_t offset = rng_below(&run->rng, size);
    uint64_t length = rng_below(&run->rng, rng_one_in(&run->rng, 24) ? size + 1 : 3 * block);
    if (rng_one_in(&run->rng, 2)) {
        offset -= offset % block;
        length += block - length % block;
    }
    if (rng_one_in(&run->rng, 16))
        offset = size - MIN(length, size);
    if (rng_one_in(&run->rng, 100))
        length = 0;
    return (cbt_extent){offset, MIN(length, size - offset)};
}

static int expected_write(const struct run_volume *v)
{
    for (unsigned i = 0; i < v->model->count && v->mode == CBT_MODE_FROZEN; i++) {
        if (v->model->checkpoints[i]->flags & CBT_CHECKPOINT_HAS_DATA)
            return CBT_E_FROZEN;
    }
    return 0;
}

/* A write of no bytes may be allowed or refused on a frozen volume. */
static bool written(const struct run_volume *v, cbt_extent range, int rc)
{
    if (rc || range.length)
        assert_code(expected_write(v), rc);
    return !rc;
}

static cbt_extent pick_live_range(struct run *run, const struct run_volume *v, const char *verb)
{
    cbt_extent range = run_pick_range(run, v->model->now.size);
    run_trace(run, "%s: %s %" PRIu64 " at %" PRIu64, v->name, verb, range.length, range.offset);
    return range;
}

static int write_vectors(struct run *run, const struct run_volume *v, cbt_extent range)
{
    size_t first = rng_below(&run->rng, range.length + 1);
    size_t second = rng_below(&run->rng, range.length - first + 1);
    struct iovec vectors[] = {{run->buffer, first},
                              {run->buffer + first, second},
                              {run->buffer + first + second, range.length - first - second}};
    return cbt_writev(v->volume, vectors, COUNT_OF(vectors), range.offset, 0);
}

static int write_without_waiting(struct run *run, const struct run_volume *v, cbt_extent range)
{
    int rc;
    while ((rc = cbt_write(v->volume, run->buffer, range.length, range.offset, CBT_NOWAIT)) ==
           CBT_E_AGAIN)
        assert_ok(cbt_store_maintain(run->fixture->store, 0, NULL));
    return rc;
}

static int write_bracketed(struct run *run, const struct run_volume *v, cbt_extent range)
{
    uint64_t barriers[MODEL_CHECKPOINTS_MAX];
    cbt_context context = {.struct_size = sizeof context};
    cbt_ticket ticket;
    int rc = cbt_write_begin(v->volume, range.length, range.offset, 0, &ticket);
    if (rc)
        return rc;
    assert_ok(cbt_volume_get_context(v->volume, barriers, COUNT_OF(barriers), &context));
    require(context.commit_id == ticket.commit_id);
    assert_ok(cbt_device_write(v->device, run->buffer, range.length, range.offset, 0, &context));
    return cbt_write_end(v->volume, &ticket);
}

void step_write(struct run *run, struct run_volume *v)
{
    cbt_extent range = pick_live_range(run, v, "write");
    uint64_t contents = rng_below(&run->rng, 12);
    if (contents == 0)
        memset(run->buffer, 0, range.length);
    else if (contents == 1)
        memcpy(run->buffer, v->model->now.bytes + range.offset, range.length);
    else
        rng_fill(&run->rng, run->buffer, range.length);

    uint64_t way = rng_below(&run->rng, 8);
    int rc;
    if (way == 0)
        rc = write_vectors(run, v, range);
    else if (way == 1)
        rc = write_without_waiting(run, v, range);
    else if (way == 2 && v->device)
        rc = write_bracketed(run, v, range);
    else
        rc = cbt_write(v->volume, run->buffer, range.length, range.offset, way == 3 ? CBT_FUA : 0);
    if (written(v, range, rc))
        model_write(v->model, run->buffer, range.length, range.offset);
}

void step_zero(struct run *run, struct run_volume *v)
{
    cbt_extent range = pick_live_range(run, v, "zero");
    uint32_t flags = rng_one_in(&run->rng, 2) ? CBT_UNMAP : 0;
    if (written(v, range, cbt_zero(v->volume, range.length, range.offset, flags)))
        model_write(v->model, NULL, range.length, range.offset);
}

void step_discard(struct run *run, struct run_volume *v)
{
    cbt_extent range = pick_live_range(run, v, "discard");
    if (!written(v, range, cbt_discard(v->volume, range.length, range.offset, 0)))
        return;
    assert_ok(cbt_read(v->volume, run->buffer, range.length, range.offset));
    for (uint64_t i = 0; i < range.length; i++)
        require(!run->buffer[i] || run->buffer[i] == v->model->now.bytes[range.offset + i]);
    model_write(v->model, run->buffer, range.length, range.offset);
}

void step_mark(struct run *run, struct run_volume *v)
{
    cbt_extent ranges[2];
    for (size_t i = 0; i < COUNT_OF(ranges); i++) {
        ranges[i] = pick_live_range(run, v, "mark");
        model_mark(v->model, ranges[i].length, ranges[i].offset);
    }
    assert_ok(cbt_changed_mark(v->volume, ranges, COUNT_OF(ranges)));
}

void step_resize(struct run *run, struct run_volume *v)
{
    uint64_t size = 1 + rng_below(&run->rng, v->model->capacity);
    if (rng_one_in(&run->rng, 3))
        size = model_blocks(v->model, size) * v->model->block_size;
    if (run->config.fixed_size || size == v->model->now.size)
        return;
    run_trace(run, "%s: resize from %" PRIu64 " to %" PRIu64, v->name, v->model->now.size, size);
    assert_code(expected_write(v), cbt_volume_resize(v->volume, size));
    if (!expected_write(v))
        model_resize(v->model, size);
}

void step_reset(struct run *run, struct run_volume *v)
{
    bool keeps_data = v->mode == CBT_MODE_VERSIONED;
    /*
     * A realm's checkpoint would lose its data on other volumes too; a directed test covers that.
     */
    if (!keeps_data && run_pick(run, v, CBT_CHECKPOINT_IN_REALM | CBT_CHECKPOINT_HAS_DATA))
        return;
    run_trace(run, "%s: reset", v->name);
    assert_ok(cbt_volume_reset(v->volume));
    for (unsigned i = 0; i < v->model->count && !keeps_data; i++) {
        if (v->model->checkpoints[i]->flags & CBT_CHECKPOINT_HAS_DATA)
            run_log(v, CBT_HISTORY_DATA_LOST, v->model->checkpoints[i]->id);
    }
    model_reset(v->model, keeps_data);
}

static void write_view(struct run *run, cbt_device *view, uint8_t *expected, cbt_extent range)
{
    run_trace(run, "  view write %" PRIu64 " at %" PRIu64, range.length, range.offset);
    if (rng_one_in(&run->rng, 4)) {
        memset(expected + range.offset, 0, range.length);
        assert_ok(cbt_device_zero(view, range.length, range.offset, 0, NULL));
    } else {
        rng_fill(&run->rng, expected + range.offset, range.length);
        assert_ok(
            cbt_device_write(view, expected + range.offset, range.length, range.offset, 0, NULL));
    }
}

/* Writes to a view and to the live disk in turn; neither may show in the other. */
void step_view(struct run *run, struct run_volume *v)
{
    const struct model_checkpoint *checkpoint = run_pick(run, v, CBT_CHECKPOINT_HAS_DATA);
    if (!checkpoint || checkpoint->flags & CBT_CHECKPOINT_PARTIAL)
        return;
    const uint64_t size = checkpoint->image.size;
    uint8_t *expected = memcpy(test_zalloc(size), checkpoint->image.bytes, size);
    uint32_t flags = rng_one_in(&run->rng, 3) ? 0 : CBT_VIEW_WRITABLE;
    cbt_device *view;
    run_trace(run, "%s: view of %s, flags %u", v->name, checkpoint->id, flags);
    assert_ok(cbt_checkpoint_open_view(v->volume, checkpoint->id, flags, &view));
    for (uint64_t rounds = 1 + rng_below(&run->rng, 3); rounds; rounds--) {
        if (flags) {
            cbt_extent range = run_pick_range(run, size);
            write_view(run, view, expected, range);
            model_view_write(v->model, checkpoint, range.length, range.offset);
        }
        step_write(run, v);
        assert_ok(cbt_device_read(view, run->buffer, size, 0));
        require(memcmp(run->buffer, expected, size) == 0);
    }
    cbt_device_close(view);
    free(expected);
}
