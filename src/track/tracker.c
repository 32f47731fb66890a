#include "track/tracker.h"

#include "base/error.h"
#include "base/os.h"
#include "track/layer.h"

int tracker_init(struct tracker *tracker, const struct track_env *env, uint32_t volume)
{
    *tracker =
        (struct tracker){.maps_lock = PTHREAD_MUTEX_INITIALIZER, .env = env, .volume = volume};
    TRY(gate_init(&tracker->gate, env->events));
    intent_init(&tracker->intent, env->meta, env->state, volume);
    rwlock_init(&tracker->light_lock);
    return 0;
}

bool tracker_request_cover(struct tracker *tracker, struct run blocks)
{
    return intent_request(&tracker->intent, blocks);
}

int tracker_cover(struct tracker *tracker, struct run blocks)
{
    return intent_cover(&tracker->intent, blocks);
}

int tracker_mark(struct tracker *tracker, struct run blocks)
{
    TRY(live_map_mark(tracker->active, blocks));
    /* The region may have been settled since it was covered, without these marks. */
    return intent_cover(&tracker->intent, blocks);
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

int tracker_set_durable(struct tracker *tracker, bool durable, bool from_next_cut)
{
    TRY(intent_set_durable(&tracker->intent, durable));
    tracker->keep_active = durable && (tracker->keep_active || !from_next_cut);
    tracker->keep_sealed &= durable;
    tracker->durable = durable;
    return 0;
}

static void save_keys(struct tracker *tracker, struct txn *txn, struct live_map *map, uint32_t key,
                      uint32_t end, bool may_yield)
{
    for (; txn_ok(txn) && (key = live_map_next(map, key)) < end; key++) {
        struct tile tile = {0};
        live_map_add_to(map, key, &tile);
        if (may_yield)
            txn_yield(txn);
        layer_add_tile(txn, tracker->volume, live_map_layer(map), key, &tile);
    }
}

void tracker_save_sealed(struct tracker *tracker, struct txn *txn)
{
    if (tracker->sealed && tracker->keep_sealed)
        save_keys(tracker, txn, tracker->sealed, 0, TILE_KEY_END, true);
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

int tracker_prepare(struct tracker *tracker, uint64_t blocks, uint64_t layer)
{
    TRY(save_leftover(tracker));
    return live_map_new(tracker->env->arena, tracker->volume, layer, blocks, &tracker->next);
}

void tracker_abandon(struct tracker *tracker)
{
    live_map_release(take_map(tracker, &tracker->next));
}

void tracker_swap(struct tracker *tracker)
{
    pthread_mutex_lock(&tracker->maps_lock);
    tracker->sealed = tracker->active;
    tracker->active = tracker->next;
    tracker->next = NULL;
    pthread_mutex_unlock(&tracker->maps_lock);
    tracker->keep_sealed = tracker->keep_active;
    tracker->keep_active = tracker->durable;
}

void tracker_save_all(struct tracker *tracker, struct txn *txn)
{
    tracker_save_sealed(tracker, txn);
    if (tracker->active && tracker->keep_active)
        save_keys(tracker, txn, tracker->active, 0, TILE_KEY_END, true);
    intent_erase(txn, tracker->volume);
}

void tracker_saved_all(struct tracker *tracker, uint64_t blocks)
{
    tracker_finish_cut(tracker);
    intent_reset(&tracker->intent, blocks);
}

void tracker_save_failed(struct tracker *tracker)
{
    if (meta_get_stats(tracker->env->meta).broken)
        intent_distrust(&tracker->intent);
}

int tracker_start(struct tracker *tracker, uint64_t blocks, uint64_t layer, bool durable)
{
    TRY(tracker_prepare(tracker, blocks, layer));
    intent_reset(&tracker->intent, blocks);
    intent_assume_durable(&tracker->intent, durable);
    tracker->durable = durable;
    tracker_swap(tracker);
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
    /* Not a stop: with marks unsaved, a loss of intent must stay on record. */
    release_maps(tracker);
    pthread_rwlock_destroy(&tracker->light_lock);
    intent_destroy(&tracker->intent);
    gate_destroy(&tracker->gate);
}

bool tracker_is_started(const struct tracker *tracker)
{
    return tracker->active != NULL;
}

void tracker_age(struct tracker *tracker, bool fully)
{
    intent_age(&tracker->intent, fully);
}

static void save_blocks(void *user, struct txn *txn, struct run blocks)
{
    struct tracker *tracker = user;
    if (!tracker->keep_active || blocks.start == blocks.end)
        return;
    uint32_t first = (uint32_t)(blocks.start >> TILE_SHIFT);
    uint32_t last = (uint32_t)((blocks.end - 1) >> TILE_SHIFT);
    save_keys(tracker, txn, tracker->active, first, last + 1, false);
    save_keys(tracker, txn, tracker->active, TILE_KEY_FULL + (first >> TILE_SHIFT),
              TILE_KEY_FULL + (last >> TILE_SHIFT) + 1, false);
}

int tracker_settle(struct tracker *tracker, bool *more)
{
    *more = false;
    TRY(save_leftover(tracker));
    return intent_settle(&tracker->intent, save_blocks, tracker, more);
}

void tracker_settle_if_quiet(struct tracker *tracker)
{
    if (live_map_next(tracker->active, 0) != TILE_KEY_END || !intent_is_wide(&tracker->intent))
        return;
    tracker_age(tracker, true);
    /* A failure leaves the regions covered. */
    for (bool more = true; more;)
        tracker_settle(tracker, &more);
}

uint64_t tracker_intent_blocks(struct tracker *tracker)
{
    return intent_blocks(&tracker->intent);
}
