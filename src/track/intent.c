#include "track/intent.h"

#include "base/error.h"
#include "base/os.h"
#include "track/guess.h"
#include "track/retire.h"

#define ALLOWANCE_MIN (2 * GIB)
#define ALLOWANCE_SHARE 100U
#define BUDGET_MIN 16U /* with fewer units, nearly every write would wait */

void intent_init(struct intent *intent, struct track_env *env, uint32_t volume,
                 unsigned block_shift)
{
    *intent = (struct intent){.lock = PTHREAD_MUTEX_INITIALIZER,
                              .env = env,
                              .volume = volume,
                              .block_shift = block_shift};
}

void intent_destroy(struct intent *intent)
{
    cover_free(&intent->cover);
    grants_clear(&intent->grants);
    array_free(&intent->pending);
}

static int await(struct intent *intent, struct run range, enum unit_state state, uint64_t layer)
{
    struct pending pending = {intent_log_head(intent->env->log), range, state, layer};
    return array_append(&intent->pending, sizeof pending, &pending);
}

int intent_open_pending(struct intent *intent)
{
    uint64_t durable = intent_log_durable(intent->env->log);
    struct pending *pending = intent->pending.items;
    size_t done = 0;
    int rc = 0;
    for (; done < intent->pending.count && pending[done].sequence <= durable; done++) {
        struct run range = pending[done].range;
        if (pending[done].state != UNIT_SHUT) {
            cover_open(&intent->cover, range, pending[done].state);
            intent->pending_units -= range.end - range.start;
        } else if (pending[done].layer && !rc) {
            rc = grants_add(&intent->grants, pending[done].layer, range);
        }
    }
    intent->pending.count -= done;
    if (done)
        memmove(pending, pending + done, intent->pending.count * sizeof *pending);
    return rc;
}

void intent_set_widened(struct intent *intent, bool widened)
{
    if (intent->widened == widened)
        return;
    intent->widened = widened;
    intent->aged_at = monotonic_ns();
    intent->written = 0;
    atomic_fetch_add(&intent->env->widened, widened ? 1U : -1U);
    events_want_work(intent->env->events);
}

static int add_units(struct intent *intent, struct run units, enum unit_state state)
{
    for (struct run gap; (gap = cover_next_missing(&intent->cover, units)).start < units.end;
         units.start = gap.end) {
        TRY(array_reserve(&intent->pending, sizeof(struct pending), 1));
        TRY(intent_append(intent, INTENT_COVER, intent->cover.shift, gap));
        cover_set_logged(&intent->cover, gap, true);
        intent->pending_units += gap.end - gap.start;
        await(intent, gap, state, 0);
        if (intent->cover.size > intent->budget)
            intent_set_widened(intent, true);
    }
    return 0;
}

static int add_grant(struct intent *intent, uint64_t layer, struct run blocks)
{
    TRY(intent_append(intent, INTENT_GRANT, layer, blocks));
    run_include(&intent->granted, blocks);
    return await(intent, blocks, UNIT_SHUT, layer);
}

/* Whether the missing ones fit, after others have made way. A cover over its budget stays level. */
static int make_room(struct intent *intent, const struct intent_maps *maps, struct run units,
                     bool *fits)
{
    struct cover *cover = &intent->cover;
    uint64_t most = MAX(intent->budget, cover->size);
    uint64_t missing = cover_count_missing(cover, units);
    /* Those that wait for one sync must leave the rest of the cover to those before them. */
    *fits = intent->pending_units + missing <= intent->budget / 2;
    /* Some victims may be among these very units. */
    for (unsigned tries = 0; *fits && cover->size + missing > most; tries++) {
        *fits = tries < 4 && missing <= most;
        if (*fits)
            TRY(retire_down_to(intent, maps, most - missing));
        missing = cover_count_missing(cover, units);
    }
    return 0;
}

bool intent_may_widen(const struct intent *intent, uint64_t now)
{
    return !intent->limit && pressure_is_sustained(&intent->pressure, now);
}

/* Logs what will cover the blocks. With `exactly`, that is a grant, which no writer can displace.
 */
static int request(struct intent *intent, const struct intent_maps *maps, struct run blocks,
                   bool exactly, uint64_t now)
{
    struct cover *cover = &intent->cover;
    struct intent_log *log = intent->env->log;
    struct run units = cover_units(cover, blocks);
    if (intent_log_is_lost(log))
        return add_units(intent, (struct run){0, cover->units}, UNIT_COOL);
    if (!cover_count_missing(cover, units) || intent_log_is_choked(log))
        return 0;

    struct run guess = guess_stream(cover, units, intent->budget);
    bool streaming = guess.start < guess.end;
    bool fits = intent_may_widen(intent, now) && (intent->widened || !streaming);
    if (!streaming)
        guess = fits && pressure_is_felt(&intent->pressure, now, intent_log_get_stats(log).sync_ns)
                    ? guess_widely(cover, units.start)
                    : guess_window(cover, units.start, intent->budget);
    run_include(&guess, units);
    if (!fits && !exactly)
        TRY(make_room(intent, maps, guess, &fits));
    if (!fits && !exactly)
        TRY(make_room(intent, maps, guess = units, &fits));
    if (!fits)
        return add_grant(intent, live_map_layer(maps->active), blocks);
    TRY(add_units(intent, units, UNIT_HOT));
    return add_units(intent, guess, UNIT_COLD);
}

static bool touch(struct intent *intent, struct run blocks)
{
    return !intent_is_enforced(intent) ||
           cover_touch(&intent->cover, cover_units(&intent->cover, blocks));
}

bool intent_is_ready(struct intent *intent, uint64_t layer, struct run blocks)
{
    if (touch(intent, blocks))
        return true;
    if (!atomic_load(&intent->grants.any))
        return false;
    mutex_lock_soon(&intent->lock);
    bool granted = grants_have(&intent->grants, layer, blocks);
    pthread_mutex_unlock(&intent->lock);
    return granted;
}

/* With the lock held, which it drops meanwhile. */
static int wait_for_log(struct intent *intent, uint64_t start)
{
    struct intent_log *log = intent->env->log;
    uint64_t sequence = intent_log_head(log);
    pressure_begin_wait(&intent->pressure, start);
    pthread_mutex_unlock(&intent->lock);
    int rc = intent_log_sync(log, sequence);
    pthread_mutex_lock(&intent->lock);
    uint64_t now = monotonic_ns();
    pressure_end_wait(&intent->pressure, now);
    intent->wait_ns += now - start;
    return rc;
}

int intent_cover(struct intent *intent, const struct intent_maps *maps, const struct run *runs,
                 size_t count)
{
    uint64_t layer = live_map_layer(maps->active);
    int rc = 0;
    pthread_mutex_lock(&intent->lock);
    for (unsigned round = 0; !rc; round++) {
        uint64_t now = monotonic_ns();
        size_t misses = 0;
        rc = intent_open_pending(intent);
        for (size_t i = 0; !rc && i < count; i++) {
            if (touch(intent, runs[i]) || grants_have(&intent->grants, layer, runs[i]))
                continue;
            misses++;
            rc = request(intent, maps, runs[i], round != 0, now);
        }
        if (rc || !misses)
            break;
        intent->waits += round ? 0 : misses;
        rc = wait_for_log(intent, now);
    }
    pthread_mutex_unlock(&intent->lock);
    return rc ? fail_within(rc, "cannot record the write before making it") : 0;
}

static uint64_t allowance_of(const struct intent *intent, uint64_t size)
{
    return intent->limit ? intent->limit : MAX(size / ALLOWANCE_SHARE, ALLOWANCE_MIN);
}

struct intent_stats intent_get_stats(struct intent *intent, uint64_t size)
{
    pthread_mutex_lock(&intent->lock);
    uint64_t bytes =
        intent_is_enforced(intent) ? intent_covered_blocks(intent) << intent->block_shift : 0;
    struct intent_stats stats = {MIN(bytes, size), intent->limit,   allowance_of(intent, size),
                                 intent->waits,    intent->wait_ns, intent->widened};
    pthread_mutex_unlock(&intent->lock);
    return stats;
}

int intent_reserve(struct intent *intent, uint64_t blocks)
{
    pthread_mutex_lock(&intent->lock);
    int rc = cover_reserve(&intent->cover, blocks, intent->block_shift);
    pthread_mutex_unlock(&intent->lock);
    return rc;
}

static void set_budget(struct intent *intent)
{
    /* The last block may be short, and counts for nothing. */
    uint64_t size = (intent->blocks - (intent->blocks != 0)) << intent->block_shift;
    intent->budget = allowance_of(intent, size) >> intent->block_shift >> intent->cover.shift;
}

/* If the log fails here it goes on covering what it did, which only errs towards reporting more. */
void intent_reset(struct intent *intent, uint64_t blocks)
{
    pthread_mutex_lock(&intent->lock);
    bool used = intent->used;
    if (used)
        intent->used = intent_append(intent, INTENT_CLEAR, 0, (struct run){0, 0}) != 0;
    cover_reset(&intent->cover, blocks, intent->block_shift);
    if (!blocks)
        cover_free(&intent->cover);
    grants_clear(&intent->grants);
    array_free(&intent->pending);
    intent->pending_units = 0;
    intent->granted = (struct run){0, 0};
    intent->pressure = (struct pressure){0};
    intent->blocks = blocks;
    set_budget(intent);
    intent_set_widened(intent, false);
    pthread_mutex_unlock(&intent->lock);
    if (used)
        intent_log_sync(intent->env->log, intent_log_head(intent->env->log));
}

uint64_t intent_least_limit(const struct intent *intent, uint64_t size)
{
    unsigned shift = intent->block_shift;
    return (uint64_t)BUDGET_MIN << cover_shift(units_for(size, shift), shift) << shift;
}

void intent_set_limit(struct intent *intent, uint64_t limit)
{
    pthread_mutex_lock(&intent->lock);
    intent->limit = limit;
    set_budget(intent);
    if (intent->cover.size > intent->budget)
        intent_set_widened(intent, true);
    pthread_mutex_unlock(&intent->lock);
}
