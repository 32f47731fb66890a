/* Steps on one volume's checkpoints, and the history that they should leave. */
#include "model/run.h"

#include <inttypes.h>
#include <stdio.h>

struct model_checkpoint *run_pick(struct run *run, const struct run_volume *v, uint32_t flags)
{
    uint64_t start = rng_below(&run->rng, v->model->count);
    for (unsigned i = 0; i < v->model->count; i++) {
        struct model_checkpoint *checkpoint = v->model->checkpoints[(start + i) % v->model->count];
        if ((checkpoint->flags & flags) == flags)
            return checkpoint;
    }
    return NULL;
}

cbt_checkpoint_options run_pick_options(struct run *run)
{
    cbt_checkpoint_options options = {.struct_size = sizeof options, .tag = rng_next(&run->rng)};
    /* Data stops all writes to a frozen volume, so it has to be rare there. */
    if (rng_below(&run->rng, 10) >= (run->config.mode == CBT_MODE_FROZEN ? 1 : 6))
        options.type = rng_one_in(&run->rng, 2) ? CBT_CHECKPOINT_LIGHT : CBT_CHECKPOINT_NO_DATA;
    else if (rng_one_in(&run->rng, 3))
        options.flags = CBT_CHECKPOINT_TRANSIENT;
    if (rng_one_in(&run->rng, 4))
        options.flags |= CBT_CHECKPOINT_ASYNC;
    return options;
}

int run_await(struct run *run, const cbt_checkpoint_options *options, int rc)
{
    if (rc || !(options->flags & CBT_CHECKPOINT_ASYNC))
        return rc;
    cbt_event event = await_event(run->fixture, CBT_EVENT_CREATED);
    require(event.tag == options->tag);
    return event.code ? cbt_error_set(event.code, event.message) : 0;
}

void run_log(struct run_volume *v, uint32_t action, const char *id)
{
    require(v->history_count < RUN_HISTORY);
    v->history[v->history_count].action = action;
    snprintf(v->history[v->history_count++].id, MODEL_ID_SIZE, "%s", id);
}

struct history_cursor {
    const struct run_volume *v;
    unsigned index;
    uint64_t sequence;
};

static int compare_entry(void *user, const cbt_history_entry *entry)
{
    struct history_cursor *cursor = user;
    const struct run_volume *v = cursor->v;
    unsigned i = cursor->index++;
    if (i >= v->history_count || entry->action != v->history[i].action ||
        strcmp(entry->id, v->history[i].id) != 0)
        fail_test("history entry %u of %s should not be action %u on %s", i, v->name, entry->action,
                  entry->id);
    require(!i || entry->sequence > cursor->sequence);
    cursor->sequence = entry->sequence;
    return 0;
}

void run_compare_history(const struct run_volume *v)
{
    struct history_cursor cursor = {.v = v};
    assert_ok(cbt_history_list(v->volume, compare_entry, &cursor));
    require(cursor.index == v->history_count);
}

void step_prune(struct run *run, struct run_volume *v)
{
    run_trace(run, "%s: prune", v->name);
    assert_ok(cbt_history_prune(v->volume, INT64_MAX));
    v->history_count = 0;
}

struct model_checkpoint *run_created(struct run_volume *v, const char *id,
                                     const cbt_checkpoint_options *options)
{
    struct model_checkpoint *checkpoint = model_create(v->model, id, options->type);
    checkpoint->flags |= options->flags & CBT_CHECKPOINT_TRANSIENT;
    run_log(v, CBT_HISTORY_CREATE, id);
    return checkpoint;
}

void step_create(struct run *run, struct run_volume *v)
{
    char id[MODEL_ID_SIZE];
    if (v->history_count > RUN_HISTORY / 2)
        step_prune(run, v);
    if (v->model->count >= RUN_CHECKPOINTS)
        return;
    cbt_checkpoint_options options = run_pick_options(run);
    snprintf(id, sizeof id, "c%u", ++run->ids);
    run_trace(run, "%s: create %s, type %u, flags %u", v->name, id, options.type, options.flags);
    assert_ok(run_await(run, &options, cbt_checkpoint_create(v->volume, id, &options)));
    run_created(v, id, &options);
}

/* Creates an id from the history again, which must change nothing. */
void step_repeat(struct run *run, struct run_volume *v)
{
    const char *id = v->history[rng_below(&run->rng, v->history_count)].id;
    uint32_t type = (uint32_t)rng_below(&run->rng, 3);
    const struct model_checkpoint *live = model_find(v->model, id);
    if (!v->history_count || id[0] != 'c')
        return;
    run_trace(run, "%s: create %s again, type %u", v->name, id, type);
    int expected = live && live->type != type ? CBT_E_EXISTS : 0;
    assert_code(live ? expected : CBT_E_DELETED, create_typed(v->volume, id, type));
}

int run_expect_delete(const struct model_checkpoint *checkpoint, bool data_only)
{
    if (!data_only)
        return checkpoint->flags & CBT_CHECKPOINT_HELD ? CBT_E_HELD : 0;
    if (checkpoint->type == CBT_CHECKPOINT_LIGHT)
        return CBT_E_INVALID;
    return checkpoint->data_held && checkpoint->flags & CBT_CHECKPOINT_HAS_DATA ? CBT_E_HELD : 0;
}

void run_deleted(struct run_volume *v, struct model_checkpoint *checkpoint, bool data_only)
{
    if (data_only) {
        if (checkpoint->flags & CBT_CHECKPOINT_HAS_DATA)
            run_log(v, CBT_HISTORY_DELETE_DATA, checkpoint->id);
        model_delete_data(checkpoint);
    } else {
        if (!(checkpoint->flags & CBT_CHECKPOINT_BOOKMARK))
            run_log(v, CBT_HISTORY_DELETE, checkpoint->id);
        model_delete(v->model, checkpoint);
    }
}

void step_delete(struct run *run, struct run_volume *v)
{
    struct model_checkpoint *checkpoint = run_pick(run, v, 0);
    bool data_only = rng_one_in(&run->rng, 3);
    if (!checkpoint)
        return;
    int expected = run_expect_delete(checkpoint, data_only);
    if (checkpoint->flags & CBT_CHECKPOINT_IN_REALM) {
        if (expected || data_only)
            return;
        expected = CBT_E_IN_REALM;
    }
    run_trace(run, "%s: delete %s%s", v->name, data_only ? "the data of " : "", checkpoint->id);
    assert_code(expected, data_only ? cbt_checkpoint_delete_data(v->volume, checkpoint->id)
                                    : cbt_checkpoint_delete(v->volume, checkpoint->id, NULL));
    if (!expected)
        run_deleted(v, checkpoint, data_only);
}

void step_bookmark(struct run *run, struct run_volume *v)
{
    const struct model_checkpoint *twin = run_pick(run, v, 0);
    struct model_checkpoint *old = run_pick(run, v, CBT_CHECKPOINT_BOOKMARK);
    char id[MODEL_ID_SIZE];
    if (!twin || v->model->count >= RUN_CHECKPOINTS || (old && old->cut == twin->cut))
        return;
    int expected = twin->type == CBT_CHECKPOINT_LIGHT ? CBT_E_INVALID : 0;
    bool move = old && !expected && rng_one_in(&run->rng, 2);
    if (move && old->flags & CBT_CHECKPOINT_HELD)
        expected = CBT_E_HELD;
    if (move)
        memcpy(id, old->id, sizeof id);
    else
        snprintf(id, sizeof id, "b%u", ++run->ids);
    run_trace(run, "%s: bookmark %s as %s", v->name, twin->id, id);
    assert_code(expected,
                cbt_bookmark_create(v->volume, twin->id, NULL, id, move ? CBT_BOOKMARK_MOVE : 0));
    if (expected)
        return;
    if (move)
        model_delete(v->model, old);
    model_bookmark(v->model, twin, id);
}

void step_hold(struct run *run, struct run_volume *v)
{
    struct model_checkpoint *checkpoint = run_pick(run, v, CBT_CHECKPOINT_HELD);
    if (checkpoint && !rng_one_in(&run->rng, 4)) {
        run_trace(run, "%s: release the hold on %s", v->name, checkpoint->id);
        assert_ok(cbt_hold_release(v->volume, checkpoint->id, NULL, "hold"));
        checkpoint->flags &= ~CBT_CHECKPOINT_HELD;
        checkpoint->data_held = false;
        return;
    }
    checkpoint = run_pick(run, v, 0);
    bool data = rng_one_in(&run->rng, 2);
    if (!checkpoint)
        return;
    int expected = data && !(checkpoint->flags & CBT_CHECKPOINT_HAS_DATA) ? CBT_E_NO_DATA : 0;
    run_trace(run, "%s: hold %s%s", v->name, checkpoint->id, data ? " with its data" : "");
    assert_code(expected,
                cbt_hold_create(v->volume, checkpoint->id, NULL, "hold", data ? CBT_HOLD_DATA : 0));
    if (!expected) {
        checkpoint->flags |= CBT_CHECKPOINT_HELD;
        checkpoint->data_held |= data;
    }
}

void step_release(struct run *run, struct run_volume *v)
{
    struct model_checkpoint *checkpoint = run_pick(run, v, CBT_CHECKPOINT_HAS_DATA);
    if (!checkpoint)
        return;
    const uint64_t size = checkpoint->image.size;
    cbt_extent range = run_pick_range(run, size);
    uint64_t end = range.offset + range.length;
    uint64_t first = model_blocks(v->model, range.offset);
    uint64_t stop = end == size ? model_blocks(v->model, end) : end / v->model->block_size;
    if (checkpoint->data_held && first >= stop)
        return;
    run_trace(run, "%s: release %" PRIu64 " at %" PRIu64 " of %s", v->name, range.length,
              range.offset, checkpoint->id);
    assert_code(checkpoint->data_held ? CBT_E_HELD : 0,
                cbt_checkpoint_release_data(v->volume, checkpoint->id, range.length, range.offset));
    for (uint64_t block = first; block < stop && !checkpoint->data_held; block++)
        model_release(v->model, checkpoint, block);
}

void step_limit(struct run *run, struct run_volume *v)
{
    struct model_checkpoint *checkpoint = run_pick(run, v, CBT_CHECKPOINT_HAS_DATA);
    const struct model_checkpoint *since = run_pick(run, v, 0);
    if (!checkpoint || !since || checkpoint->data_held)
        return;
    bool valid = since->cut <= checkpoint->cut && since->type != CBT_CHECKPOINT_LIGHT;
    run_trace(run, "%s: limit %s to the changes since %s", v->name, checkpoint->id, since->id);
    assert_code(valid ? 0 : CBT_E_INVALID,
                cbt_checkpoint_limit_data(v->volume, checkpoint->id, since->id));
    for (uint64_t b = 0; valid && b < model_blocks(v->model, checkpoint->image.size); b++) {
        if (!model_changed(&since->image, &checkpoint->image, b))
            model_release(v->model, checkpoint, b);
    }
}

bool run_can_roll_back(const struct run_volume *v, const struct model_checkpoint *checkpoint)
{
    return v->mode != CBT_MODE_FROZEN && checkpoint->flags & CBT_CHECKPOINT_HAS_DATA &&
           !(checkpoint->flags & CBT_CHECKPOINT_PARTIAL);
}

static bool needs_released_block(const struct model *model, const struct model_checkpoint *target)
{
    for (uint64_t block = 0; block < MODEL_BLOCKS_MAX; block++) {
        if (target->released[block] && model_changed(&target->image, &model->now, block))
            return true;
    }
    return false;
}

void step_rollback(struct run *run, struct run_volume *v)
{
    const struct model_checkpoint *checkpoint = run_pick(run, v, CBT_CHECKPOINT_HAS_DATA);
    if (!checkpoint)
        return;
    int expected = needs_released_block(v->model, checkpoint) ? CBT_E_RELEASED : 0;
    if (!expected && !run_can_roll_back(v, checkpoint))
        return;
    run_trace(run, "%s: roll back to %s", v->name, checkpoint->id);
    assert_code(expected, cbt_checkpoint_rollback(v->volume, checkpoint->id, NULL));
    if (!expected)
        model_rollback(v->model, checkpoint);
}
