/* Steps on checkpoints. One that finds no suitable checkpoint does nothing. */
#include "steps.h"

#include <unistd.h>

/* Every pair is checked after every crash, so few are kept. */
#define LIVE_MAX 5U

/* One checkpoint, on one of its volumes. */
struct target {
    unsigned index;
    struct mark *mark;
    struct mark_id id;
    unsigned volume_index;
    cbt_volume *volume;
    cbt_checkpoint_info info;
};

static bool find(struct world *world, unsigned index, struct target *target)
{
    struct mark *mark = &world->ledger->marks[index];
    unsigned volume = (unsigned)__builtin_ctz(mark->volumes);
    *target = (struct target){.index = index,
                              .mark = mark,
                              .id = mark_id(index),
                              .volume_index = volume,
                              .volume = world->volumes[volume],
                              .info.struct_size = sizeof target->info};
    return !done(&mark->remove) &&
           cbt_checkpoint_get_info(target->volume, target->id.text, &target->info) == 0;
}

/* Picks among those that have the flags `with` and lack `without`; returns how many there are. */
static unsigned pick(struct world *world, uint32_t with, uint32_t without, struct target *target)
{
    unsigned count = 0;
    for (unsigned i = 0; i < world->ledger->mark_count; i++) {
        struct target found;
        if (find(world, i, &found) && (found.info.flags & (with | without)) == with &&
            !(with && found.mark->type == CBT_CHECKPOINT_LIGHT) && rng_one_in(&world->rng, ++count))
            *target = found;
    }
    return count;
}

/* Writers on other threads can overflow the pool between the choice and the call. */
static void end_on_data(struct world *world, struct span *span, int code)
{
    bool tight = world->config.file_limit;
    if (!tight || (code != CBT_E_NO_DATA && code != CBT_E_NO_SPACE))
        span_end(world, span, code);
}

static int await_creation(struct world *world)
{
    for (;;) {
        int code = world_drain_events(world);
        if (code <= 0)
            return code;
        if (world->config.store_flags & CBT_STORE_THREADS)
            usleep(50);
        else
            step_maintain(world, 0);
    }
}

void step_create(struct world *world, char how)
{
    struct target target;
    if (pick(world, 0, 0, &target) >= LIVE_MAX)
        step_delete(world, false);
    unsigned index = world->ledger->mark_count, volume = pick_volume(world, &world->rng);
    require(index < MARKS_MAX);
    struct mark *mark = &world->ledger->marks[index];
    memset(mark, 0, sizeof *mark);
    mark->in_realm = how == 'r' || how == 'T';
    mark->volumes = mark->in_realm ? ALL_VOLUMES : 1U << volume;
    mark->transient = how == 't' || how == 'T';
    mark->type = how == 'n'   ? CBT_CHECKPOINT_NO_DATA
                 : how == 'l' ? CBT_CHECKPOINT_LIGHT
                              : CBT_CHECKPOINT_NORMAL;
    cbt_checkpoint_options options = {.struct_size = sizeof options,
                                      .flags = (mark->transient ? CBT_CHECKPOINT_TRANSIENT : 0) |
                                               (how == 'a' ? CBT_CHECKPOINT_ASYNC : 0),
                                      .type = mark->type,
                                      .drain_timeout_ms = 60000};
    struct mark_id id = mark_id(index);
    span_begin(world, &mark->create);
    world->ledger->mark_count++;
    int code = mark->in_realm ? cbt_realm_checkpoint_create(world->store, REALM, id.text, &options)
                              : cbt_checkpoint_create(world->volumes[volume], id.text, &options);
    if (!code && how == 'a')
        code = await_creation(world);
    if (!code) {
        require(find(world, index, &target));
        mark->guid = target.info.guid;
        mark->commit_id = target.info.commit_id;
    }
    span_end(world, &mark->create, code);
}

void step_delete(struct world *world, bool data_only)
{
    struct target target;
    if (!pick(world, data_only ? CBT_CHECKPOINT_HAS_DATA : 0, CBT_CHECKPOINT_HELD, &target))
        return;
    const char *id = target.id.text;
    struct span *span = data_only ? &target.mark->drop : &target.mark->remove;
    span_begin(world, span);
    if (target.mark->in_realm)
        span_end(world, span,
                 data_only ? cbt_realm_checkpoint_delete_data(world->store, REALM, id)
                           : cbt_realm_checkpoint_delete(world->store, REALM, id, NULL));
    else
        span_end(world, span,
                 data_only ? cbt_checkpoint_delete_data(target.volume, id)
                           : cbt_checkpoint_delete(target.volume, id, NULL));
}

void step_hold(struct world *world, bool release)
{
    struct target target;
    if (release && pick(world, CBT_CHECKPOINT_HELD, 0, &target)) {
        span_begin(world, &target.mark->unhold);
        span_end(world, &target.mark->unhold,
                 cbt_hold_release(target.volume, target.id.text, NULL, "backup"));
    } else if (!release && pick(world, CBT_CHECKPOINT_HAS_DATA, 0, &target) &&
               !began(&target.mark->hold)) {
        span_begin(world, &target.mark->hold);
        span_end(world, &target.mark->hold,
                 cbt_hold_create(target.volume, target.id.text, NULL, "backup", 0));
    }
}

static struct entry *begin_on_range(struct world *world, enum entry_kind kind,
                                    const struct target *target)
{
    struct entry range =
        pick_range(&world->rng, target->volume_index, target->info.volume_size, EVERY_LANE);
    range.kind = kind;
    range.mark = target->index;
    return world_begin(world, range);
}

void step_release(struct world *world)
{
    struct target target;
    if (!pick(world, CBT_CHECKPOINT_HAS_DATA, 0, &target))
        return;
    struct entry *entry = begin_on_range(world, RELEASE, &target);
    end_on_data(
        world, &entry->span,
        cbt_checkpoint_release_data(target.volume, target.id.text, entry->length, entry->offset));
}

void step_limit(struct world *world)
{
    struct target target, since;
    if (!pick(world, CBT_CHECKPOINT_HAS_DATA, 0, &target))
        return;
    for (unsigned i = target.index; i-- > 0;) {
        if (!find(world, i, &since) || !(since.mark->volumes >> target.volume_index & 1) ||
            since.mark->type == CBT_CHECKPOINT_LIGHT)
            continue;
        struct entry *entry =
            world_begin(world, (struct entry){.kind = LIMIT,
                                              .volumes = 1U << target.volume_index,
                                              .mark = target.index,
                                              .offset = i});
        end_on_data(world, &entry->span,
                    cbt_checkpoint_limit_data(target.volume, target.id.text, since.id.text));
        return;
    }
}

void step_view_write(struct world *world)
{
    struct target target;
    if (!pick(world, CBT_CHECKPOINT_HAS_DATA, CBT_CHECKPOINT_PARTIAL, &target))
        return;
    struct entry *entry = begin_on_range(world, VIEW_WRITE, &target);
    uint8_t bytes[WINDOW];
    memset(bytes, 0xee, sizeof bytes);
    cbt_device *view = NULL;
    int code = cbt_checkpoint_open_view(target.volume, target.id.text, CBT_VIEW_WRITABLE, &view);
    if (!code)
        code = cbt_device_write(view, bytes, entry->length, entry->offset, 0, NULL);
    end_on_data(world, &entry->span, code);
    cbt_device_close(view);
}

void roll_back_to(struct world *world, unsigned mark)
{
    struct target target;
    require(find(world, mark, &target));
    struct entry *entry = world_begin(
        world, (struct entry){.kind = ROLLBACK, .volumes = target.mark->volumes, .mark = mark});
    int code = target.mark->in_realm
                   ? cbt_realm_checkpoint_rollback(world->store, REALM, target.id.text, NULL)
                   : cbt_checkpoint_rollback(target.volume, target.id.text, NULL);
    if (span_end(world, &entry->span, code))
        return;
    for (unsigned volume = 0; volume < VOLUMES; volume++)
        if (concerns(entry, volume))
            world_observe(world, volume, NO_CRASH);
}

/* Not with a limited pool, where a rollback may rightly find no room. */
void step_rollback(struct world *world)
{
    struct target target;
    if (!world->config.file_limit &&
        pick(world, CBT_CHECKPOINT_HAS_DATA, CBT_CHECKPOINT_PARTIAL, &target))
        roll_back_to(world, target.index);
}
