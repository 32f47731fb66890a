#include "track/tracker.h"

#include "base/error.h"
#include "base/os.h"
#include "track/layer.h"

#define SETTLE_RUNS 512 /* in one step; each is a tile, or at most a stretch of the volume */

int tracker_init(struct tracker *tracker, struct track_env *env, uint32_t volume, const char *name,
                 unsigned block_shift)
{
    *tracker =
        (struct tracker){.maps_lock = PTHREAD_MUTEX_INITIALIZER, .env = env, .volume = volume};
    TRY(gate_init(&tracker->gate, env->events, name));
    intent_init(&tracker->intent, env, volume, block_shift);
    rwlock_init(&tracker->light_lock);
    return 0;
}

int tracker_make_tiles(struct tracker *tracker, struct run blocks, bool nowait)
{
    return live_map_make_tiles(tracker->active, blocks, nowait);
}

bool tracker_is_covered(struct tracker *tracker, struct run blocks)
{
    return intent_is_ready(&tracker->intent, live_map_layer(tracker->active), blocks);
}

/* No swap may come before the sealed one is released. */
static struct intent_maps retain_sealed(struct tracker *tracker)
{
    pthread_mutex_lock(&tracker->maps_lock);
    struct intent_maps maps = {tracker->active, live_map_retain(tracker->sealed)};
    pthread_mutex_unlock(&tracker->maps_lock);
    return maps;
}

int tracker_cover(struct tracker *tracker, const struct run *runs, size_t count)
{
    while (count && tracker_is_covered(tracker, *runs))
        runs++, count--;
    if (!count)
        return 0;
    struct intent_maps maps = retain_sealed(tracker);
    int rc = intent_cover(&tracker->intent, &maps, runs, count);
    live_map_release(maps.sealed);
    return rc;
}

int tracker_mark(struct tracker *tracker, struct run blocks)
{
    TRY(live_map_mark(tracker->active, blocks));
    /* The unit may have retired since it was covered, without these marks. */
    return tracker_cover(tracker, &blocks, 1);
}

bool tracker_has_marked(struct tracker *tracker, struct run blocks)
{
    return live_map_has_all(tracker->active, blocks);
}

static void clear_light(struct light_pair *light)
{
    block_set_clear(&light->previous);
    block_set_clear(&light->current);
    *light = (struct light_pair){0};
}

void tracker_forget_light(struct tracker *tracker)
{
    pthread_rwlock_wrlock(&tracker->light_lock);
    clear_light(&tracker->light);
    pthread_rwlock_unlock(&tracker->light_lock);
}

void tracker_rotate_light(struct tracker *tracker, uint64_t commit_id)
{
    struct light_pair *light = &tracker->light;
    pthread_rwlock_wrlock(&tracker->light_lock);
    block_set_clear(&light->previous);
    *light = (struct light_pair){light->current_id, commit_id, .previous = light->current};
    pthread_rwlock_unlock(&tracker->light_lock);
}

int tracker_mark_set(struct tracker *tracker, const struct block_set *set, uint32_t layer_flags)
{
    pthread_rwlock_wrlock(&tracker->light_lock);
    if (tracker->light.current_id &&
        (layer_flags || block_set_add_set(&tracker->light.current, set)))
        clear_light(&tracker->light);
    pthread_rwlock_unlock(&tracker->light_lock);
    if (!tracker->durable)
        return 0;
    struct txn txn;
    txn_begin(tracker->env->meta, &txn);
    layer_add_flags(&txn, tracker->volume, live_map_layer(tracker->active), layer_flags);
    layer_add_set(&txn, tracker->volume, live_map_layer(tracker->active), set);
    return txn_finish(&txn);
}

void tracker_set_durable(struct tracker *tracker, bool durable, bool from_next_cut)
{
    if (!durable || !from_next_cut)
        intent_enforce(&tracker->intent, durable);
    tracker->keep_sealed &= durable;
    tracker->durable = durable;
}

static void save_keys(struct tracker *tracker, struct txn *txn, struct live_map *map, uint32_t key,
                      uint32_t end)
{
    for (; txn_ok(txn) && (key = live_map_next(map, key)) < end; key++) {
        struct tile tile = {0};
        live_map_add_to(map, key, &tile);
        txn_yield(txn);
        layer_add_tile(txn, tracker->volume, live_map_layer(map), key, &tile);
    }
}

void tracker_save_sealed(struct tracker *tracker, struct txn *txn)
{
    if (tracker->sealed && tracker->keep_sealed)
        save_keys(tracker, txn, tracker->sealed, 0, TILE_KEY_END);
}

static int add_map(struct block_set *set, struct live_map *map)
{
    for (uint32_t key = 0; (key = live_map_next(map, key)) < TILE_KEY_END; key++) {
        struct tile tile = {0};
        live_map_add_to(map, key, &tile);
        TRY(block_set_add_tile(set, key, &tile));
    }
    return 0;
}

static struct live_map *take_map(struct tracker *tracker, struct live_map **place)
{
    pthread_mutex_lock(&tracker->maps_lock);
    struct live_map *map = *place;
    *place = NULL;
    pthread_mutex_unlock(&tracker->maps_lock);
    return map;
}

static void release_saved(struct tracker *tracker, struct live_map *map)
{
    if (map)
        arena_note_transaction(tracker->env->arena, meta_get_stats(tracker->env->meta).transaction);
    live_map_release(map);
}

void tracker_finish_cut(struct tracker *tracker)
{
    if (!tracker->sealed)
        return;
    pthread_rwlock_wrlock(&tracker->light_lock);
    if (tracker->light.current_id && add_map(&tracker->light.current, tracker->sealed))
        clear_light(&tracker->light);
    struct live_map *map = take_map(tracker, &tracker->sealed);
    pthread_rwlock_unlock(&tracker->light_lock);
    release_saved(tracker, map);
}

static int save_leftover(struct tracker *tracker)
{
    if (tracker->sealed && tracker->keep_sealed) {
        struct txn txn;
        txn_begin(tracker->env->meta, &txn);
        tracker_save_sealed(tracker, &txn);
        TRY(txn_finish(&txn));
    }
    tracker_finish_cut(tracker);
    return 0;
}

int tracker_prepare(struct tracker *tracker, uint64_t blocks)
{
    TRY(save_leftover(tracker));
    return live_map_new(tracker->env->arena, tracker->volume, blocks, &tracker->next);
}

void tracker_abandon(struct tracker *tracker)
{
    live_map_release(take_map(tracker, &tracker->next));
}

void tracker_swap(struct tracker *tracker, uint64_t layer)
{
    live_map_set_layer(tracker->next, layer);
    pthread_mutex_lock(&tracker->maps_lock);
    tracker->sealed = tracker->active;
    tracker->active = tracker->next;
    tracker->next = NULL;
    pthread_mutex_unlock(&tracker->maps_lock);
    tracker->keep_sealed = intent_is_enforced(&tracker->intent);
    intent_enforce(&tracker->intent, tracker->durable);
}

int tracker_reserve(struct tracker *tracker, uint64_t blocks)
{
    return intent_reserve(&tracker->intent, blocks);
}

void tracker_save_all(struct tracker *tracker, struct txn *txn)
{
    tracker_save_sealed(tracker, txn);
    if (tracker->active && intent_is_enforced(&tracker->intent))
        save_keys(tracker, txn, tracker->active, 0, TILE_KEY_END);
}

void tracker_saved_all(struct tracker *tracker, uint64_t blocks)
{
    tracker_finish_cut(tracker);
    intent_reset(&tracker->intent, blocks);
}

int tracker_start(struct tracker *tracker, uint64_t blocks, uint64_t layer, bool durable)
{
    TRY(tracker_prepare(tracker, blocks));
    TRY(intent_reserve(&tracker->intent, blocks));
    intent_reset(&tracker->intent, blocks);
    tracker->durable = durable;
    tracker_swap(tracker, layer);
    return 0;
}

static void release_maps(struct tracker *tracker)
{
    tracker_abandon(tracker);
    tracker_forget_light(tracker);
    release_saved(tracker, take_map(tracker, &tracker->sealed));
    release_saved(tracker, take_map(tracker, &tracker->active));
}

void tracker_stop(struct tracker *tracker)
{
    intent_reset(&tracker->intent, 0);
    release_maps(tracker);
}

void tracker_destroy(struct tracker *tracker)
{
    /* Not a stop: with marks unsaved, the cover must stay on record. */
    release_maps(tracker);
    pthread_rwlock_destroy(&tracker->light_lock);
    intent_destroy(&tracker->intent);
    gate_destroy(&tracker->gate);
}

bool tracker_is_started(const struct tracker *tracker)
{
    return tracker->active != NULL;
}

bool tracker_age(struct tracker *tracker, enum ageing ageing)
{
    if (ageing == AGE_TICK) {
        struct gate_counts now = gate_count(&tracker->gate);
        ageing = now.attempts == tracker->attempts_at_tick && !now.open ? AGE_FULLY : ageing;
        tracker->attempts_at_tick = now.attempts;
    }
    return settle_age(&tracker->intent, ageing) || tracker->sealed;
}

static void save_blocks(struct tracker *tracker, struct txn *txn, struct run blocks)
{
    if (!intent_is_enforced(&tracker->intent))
        return;
    uint32_t first = (uint32_t)(blocks.start >> TILE_SHIFT);
    uint32_t last = (uint32_t)((blocks.end - 1) >> TILE_SHIFT);
    save_keys(tracker, txn, tracker->active, first, last + 1);
    save_keys(tracker, txn, tracker->active, TILE_KEY_FULL + (first >> TILE_SHIFT),
              TILE_KEY_FULL + (last >> TILE_SHIFT) + 1);
}

static int settle_grants(struct tracker *tracker)
{
    struct withdrawal withdrawal = settle_withdraw_grants(&tracker->intent);
    if (!withdrawal.blocks.end)
        return 0;
    struct txn txn;
    txn_begin(tracker->env->meta, &txn);
    save_blocks(tracker, &txn, withdrawal.blocks);
    txn_check(&txn, settle_revoke_grants(&tracker->intent, withdrawal, !txn_finish(&txn)));
    return txn.rc;
}

static int settle_units(struct tracker *tracker, bool *more)
{
    struct run cold = settle_next_cold(&tracker->intent, 0);
    uint64_t end = 0;
    if (!cold.end)
        return 0;
    struct txn txn;
    txn_begin(tracker->env->meta, &txn);
    for (unsigned runs = 0; cold.end && txn_ok(&txn) && runs < SETTLE_RUNS; runs++) {
        save_blocks(tracker, &txn, cold);
        end = units_for(cold.end, TILE_SHIFT) << TILE_SHIFT;
        cold = settle_next_cold(&tracker->intent, end);
    }
    TRY(txn_finish(&txn));
    *more = cold.end != 0;
    return settle_retire_cold(&tracker->intent, end);
}

int tracker_settle(struct tracker *tracker, bool *more)
{
    *more = false;
    TRY(save_leftover(tracker));
    TRY(settle_grants(tracker));
    TRY(settle_units(tracker, more));
    return *more ? 0
                 : settle_finish(&tracker->intent, &(struct intent_maps){tracker->active, NULL},
                                 more);
}

static int settle_fully(struct tracker *tracker)
{
    for (bool more = tracker_age(tracker, AGE_FULLY); more;) {
        /* Or each miss would cover the whole volume again. */
        if (intent_log_is_lost(tracker->env->log))
            TRY(intent_log_fold(tracker->env->log));
        TRY(tracker_settle(tracker, &more));
    }
    return 0;
}

void tracker_settle_if_quiet(struct tracker *tracker)
{
    /* A failure leaves the units covered. */
    if (live_map_next(tracker->active, 0) == TILE_KEY_END && settle_is_worthwhile(&tracker->intent))
        settle_fully(tracker);
}

int tracker_set_limit(struct tracker *tracker, uint64_t limit)
{
    intent_set_limit(&tracker->intent, limit);
    TRY(settle_is_urgent(&tracker->intent) ? settle_fully(tracker) : 0);
    return intent_log_sync(tracker->env->log, intent_log_head(tracker->env->log));
}
