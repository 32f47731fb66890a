#include "track/settle.h"

#include "base/error.h"
#include "base/os.h"
#include "track/retire.h"

/* On a busy volume, units age once in this many ticks: a miss costs more than a unit in doubt. */
#define TICKS_WHEN_BUSY 240U
#define SHED_MAX 16384U /* units in one step */

/* Less than either is not worth a commit to be rid of. */
#define LARGE_BLOCKS_MIN 16384U
#define LARGE_SHARE 128U

static bool must_shrink(const struct intent *intent)
{
    return intent->cover.size > intent->budget && !intent_may_widen(intent, monotonic_ns());
}

bool settle_is_urgent(struct intent *intent)
{
    pthread_mutex_lock(&intent->lock);
    bool over = must_shrink(intent);
    pthread_mutex_unlock(&intent->lock);
    return over;
}

bool settle_is_worthwhile(struct intent *intent)
{
    pthread_mutex_lock(&intent->lock);
    uint64_t blocks = intent_covered_blocks(intent);
    bool large = blocks >= LARGE_BLOCKS_MIN && blocks > intent->blocks / LARGE_SHARE;
    pthread_mutex_unlock(&intent->lock);
    return large;
}

static struct run stretch_at(const struct intent *intent, uint64_t index)
{
    uint64_t units = intent->cover.units;
    return (struct run){index * units / INTENT_STRETCHES, (index + 1) * units / INTENT_STRETCHES};
}

/*
 * Judges whether writers would still be waiting. Written units stay cool until they are more than
 * the budget, so those that are written for the first time are the misses of a cover within it.
 */
static bool watch(struct intent *intent, uint64_t now)
{
    struct run all = {0, intent->cover.units};
    uint64_t written = cover_count_written(&intent->cover, all);
    uint64_t fresh = written - MIN(intent->written, written);
    struct cover_heat heat =
        cover_cool(&intent->cover, written > intent->budget ? COOL_ONE_STEP : COOL_HOT);
    intent->written = written > intent->budget ? heat.units : written;
    /* Neighbours share a miss. Where they are too many for the budget, that no longer helps. */
    uint64_t misses = fresh * heat.places / MAX(heat.units, 1);
    uint64_t passed = now - intent->aged_at;
    if (misses * intent_log_get_stats(intent->env->log).sync_ns > passed / 2 ||
        heat.units / MAX(passed / NS_PER_S, 1) > intent->budget)
        pressure_confirm(&intent->pressure, now);
    intent->aged_at = now;
    bool pressed = intent_may_widen(intent, now);
    for (uint64_t i = 0; i < INTENT_STRETCHES; i++)
        bits_assign(intent->spared, i, i + 1,
                    pressed && cover_count_written(&intent->cover, stretch_at(intent, i)));
    return !pressed;
}

bool settle_age(struct intent *intent, enum ageing ageing)
{
    pthread_mutex_lock(&intent->lock);
    uint64_t now = monotonic_ns();
    bool due = ageing == AGE_TICK && (intent->granted.end || intent->widened);
    if (ageing != AGE_FULLY && intent->widened) {
        due |= now - intent->aged_at >= NS_PER_S / 2 && watch(intent, now);
    } else if (ageing == AGE_FULLY ||
               (ageing == AGE_TICK && ++intent->ticks % TICKS_WHEN_BUSY == 0)) {
        cover_cool(&intent->cover, ageing == AGE_FULLY ? COOL_FULLY : COOL_ONE_STEP);
        memset(intent->spared, 0, sizeof intent->spared);
        due = intent->used;
    }
    pthread_mutex_unlock(&intent->lock);
    return due;
}

/* Finds, with one of the cover's two calls for that, the first cold units that are not spared. */
static struct run find_cold(struct intent *intent, struct run units, bool shut)
{
    for (uint64_t i = 0; i < INTENT_STRETCHES; i++) {
        struct run part = stretch_at(intent, i);
        part = (struct run){MAX(part.start, units.start), MIN(part.end, units.end)};
        if (part.start >= part.end || bits_test(intent->spared, i))
            continue;
        part = shut ? cover_shut_cold(&intent->cover, part) : cover_next_cold(&intent->cover, part);
        if (part.start < part.end)
            return part;
    }
    return (struct run){0, 0};
}

struct run settle_next_cold(struct intent *intent, uint64_t block)
{
    pthread_mutex_lock(&intent->lock);
    struct run units = {units_for(block, intent->cover.shift), intent->cover.units};
    struct run blocks = intent_blocks_of(intent, find_cold(intent, units, false));
    pthread_mutex_unlock(&intent->lock);
    return blocks;
}

int settle_retire_cold(struct intent *intent, uint64_t end)
{
    struct run units = {0, units_for(end, intent->cover.shift)};
    int rc = 0;
    /* The lock is taken for each, so that writers get their turn. */
    while (!rc && units.start < units.end) {
        pthread_mutex_lock(&intent->lock);
        struct run cold = find_cold(intent, units, true);
        rc = cold.end ? retire_units(intent, NULL, cold) : 0;
        pthread_mutex_unlock(&intent->lock);
        units.start = cold.end ? cold.end : units.end;
    }
    return rc;
}

struct withdrawal settle_withdraw_grants(struct intent *intent)
{
    pthread_mutex_lock(&intent->lock);
    struct withdrawal withdrawal = {intent->granted, intent_log_head(intent->env->log)};
    struct pending *pending = intent->pending.items;
    for (size_t i = 0; i < intent->pending.count; i++)
        pending[i].layer = 0;
    grants_clear(&intent->grants);
    intent->granted = (struct run){0, 0};
    pthread_mutex_unlock(&intent->lock);
    return withdrawal;
}

int settle_revoke_grants(struct intent *intent, struct withdrawal withdrawal, bool saved)
{
    pthread_mutex_lock(&intent->lock);
    int rc =
        saved ? intent_append(intent, INTENT_REVOKE, 0, (struct run){0, withdrawal.sequence}) : 0;
    if (rc || !saved)
        run_include(&intent->granted, withdrawal.blocks);
    pthread_mutex_unlock(&intent->lock);
    return rc;
}

int settle_finish(struct intent *intent, const struct intent_maps *maps, bool *more)
{
    struct intent_log *log = intent->env->log;
    pthread_mutex_lock(&intent->lock);
    uint64_t size = intent->cover.size;
    int rc = intent_open_pending(intent);
    if (!rc && must_shrink(intent))
        rc = retire_down_to(intent, maps, MAX(intent->budget, size - MIN(size, SHED_MAX)));
    bool within = intent->cover.size <= intent->budget;
    uint64_t sequence = intent_log_head(log);
    pthread_mutex_unlock(&intent->lock);
    TRY(rc);
    TRY(intent_log_sync(log, sequence));

    pthread_mutex_lock(&intent->lock);
    if (within && intent->cover.size <= intent->budget)
        intent_set_widened(intent, false);
    *more = must_shrink(intent);
    pthread_mutex_unlock(&intent->lock);
    return 0;
}
