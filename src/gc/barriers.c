#include "gc/barriers.h"

#include "base/error.h"

#include <inttypes.h>
#include <stdlib.h>

struct barrier {
    uint64_t commit_id;
    uint64_t blocks;
    bool persistent; /* its checkpoint has data, or is being created */
    bool durable;
    bool revoked;
    uint32_t holders;
    uint32_t readers;
    struct block_set released;
    uint64_t released_bits; /* in its tiles */
};

struct context_list {
    struct context_list *older;
    uint32_t count;
    uint64_t ids[];
};

void barriers_init(struct barriers *set, bool versioned, struct gate *gate, struct events *events)
{
    *set = (struct barriers){.epoch = 1,
                             .lock = PTHREAD_MUTEX_INITIALIZER,
                             .versioned = versioned,
                             .gate = gate,
                             .events = events};
}

static void free_lists(struct context_list *list)
{
    while (list) {
        struct context_list *older = list->older;
        free(list);
        list = older;
    }
}

static void free_barrier(struct barrier *barrier)
{
    block_set_clear(&barrier->released);
    free(barrier);
}

static struct barrier *at(const struct barriers *set, size_t index)
{
    return pointer_at(&set->all, index);
}

void barriers_destroy(struct barriers *set)
{
    for (size_t i = 0; i < set->all.count; i++)
        free_barrier(at(set, i));
    array_free(&set->all);
    free_lists(set->retired);
    free(set->published);
}

static bool is_live(const struct barrier *barrier)
{
    return barrier && !barrier->revoked && (barrier->persistent || barrier->holders);
}

static bool is_below(const void *barrier, const void *commit_id)
{
    return ((const struct barrier *)barrier)->commit_id < *(const uint64_t *)commit_id;
}

/* How many lie below `commit_id`. */
static size_t rank(const struct barriers *set, uint64_t commit_id)
{
    return pointer_rank(&set->all, is_below, &commit_id);
}

/* Locks, and finds one by its id. */
static struct barrier *lock_and_find(struct barriers *set, uint64_t commit_id)
{
    pthread_mutex_lock(&set->lock);
    size_t index = rank(set, commit_id);
    return index < set->all.count && at(set, index)->commit_id == commit_id ? at(set, index) : NULL;
}

static int unlock(struct barriers *set, int rc)
{
    pthread_mutex_unlock(&set->lock);
    return rc;
}

static uint32_t copy_ids(const struct barriers *set, size_t end, uint64_t *ids, uint32_t capacity)
{
    uint32_t count = 0;
    for (size_t i = 0; i < end; i++) {
        if (!is_live(at(set, i)) && !at(set, i)->readers)
            continue;
        if (count < capacity)
            ids[count] = at(set, i)->commit_id;
        count++;
    }
    return count;
}

/* After a removal a failure is harmless: the older list only keeps more. */
static bool publish(struct barriers *set)
{
    if (!set->versioned)
        return true;
    struct context_list *list = malloc(sizeof *list + set->all.count * sizeof *list->ids);
    if (!list)
        return false;
    list->count = copy_ids(set, set->all.count, list->ids, UINT32_MAX);
    struct context_list *old = atomic_exchange(&set->published, list);
    if (old) {
        old->older = set->retired;
        set->retired = old;
    }
    if (gate_is_idle(set->gate)) {
        free_lists(set->retired);
        set->retired = NULL;
    }
    return true;
}

uint64_t barriers_epoch(struct barriers *set)
{
    return atomic_load(&set->epoch);
}

void barriers_touch(struct barriers *set)
{
    atomic_fetch_add(&set->epoch, 1);
    events_want_work(set->events);
}

/* Follows up a change to a barrier. True if collection may now find more. */
static bool review(struct barriers *set, struct barrier *barrier, bool was_live)
{
    if (is_live(barrier))
        return false;
    if (was_live)
        atomic_fetch_sub(&set->live, 1);
    if (!barrier->holders && !barrier->readers) {
        array_remove(&set->all, sizeof(void *), rank(set, barrier->commit_id));
        free_barrier(barrier);
    }
    return true;
}

static void announce(struct barriers *set, bool changed)
{
    if (changed) {
        publish(set);
        barriers_touch(set);
    }
}

int barriers_add(struct barriers *set, uint64_t commit_id, uint64_t blocks, bool durable)
{
    struct barrier *barrier = malloc(sizeof *barrier);
    if (!barrier)
        return fail_memory();
    *barrier = (struct barrier){commit_id, blocks, .persistent = true, .durable = durable};
    pthread_mutex_lock(&set->lock);
    int rc = pointer_append(&set->all, barrier);
    if (!rc && !publish(set)) {
        set->all.count--;
        rc = fail_memory();
    }
    if (rc)
        free(barrier);
    else
        atomic_fetch_add(&set->live, 1);
    return unlock(set, rc);
}

void barriers_remove(struct barriers *set, uint64_t commit_id)
{
    struct barrier *barrier = lock_and_find(set, commit_id);
    if (barrier) {
        bool was_live = is_live(barrier);
        barrier->persistent = false;
        barrier->durable = false;
        announce(set, review(set, barrier, was_live));
    }
    unlock(set, 0);
}

void barriers_make_durable(struct barriers *set, uint64_t commit_id)
{
    struct barrier *barrier = lock_and_find(set, commit_id);
    if (barrier)
        barrier->durable = true;
    unlock(set, 0);
}

void barriers_revoke(struct barriers *set, uint64_t first, uint64_t last)
{
    bool changed = false;
    pthread_mutex_lock(&set->lock);
    for (size_t i = rank(set, last + 1); i-- && at(set, i)->commit_id >= first;) {
        bool was_live = is_live(at(set, i));
        at(set, i)->revoked = true;
        changed |= review(set, at(set, i), was_live);
    }
    announce(set, changed);
    unlock(set, 0);
}

bool barriers_is_live(struct barriers *set, uint64_t commit_id)
{
    return unlock(set, is_live(lock_and_find(set, commit_id)));
}

uint64_t barriers_lowest(struct barriers *set)
{
    uint64_t lowest = 0;
    pthread_mutex_lock(&set->lock);
    for (size_t i = 0; !lowest && i < set->all.count; i++)
        lowest = is_live(at(set, i)) ? at(set, i)->commit_id : 0;
    unlock(set, 0);
    return lowest;
}

static int fail_gone(uint64_t commit_id)
{
    return fail(CBT_E_NO_DATA, "no data is kept at commit id %" PRIu64, commit_id);
}

int barriers_hold(struct barriers *set, uint64_t commit_id)
{
    struct barrier *barrier = lock_and_find(set, commit_id);
    if (!is_live(barrier))
        return unlock(set, fail_gone(commit_id));
    barrier->holders++;
    set->holders++;
    return unlock(set, 0);
}

int barriers_unhold(struct barriers *set, uint64_t commit_id)
{
    struct barrier *barrier = lock_and_find(set, commit_id);
    if (!barrier || !barrier->holders)
        return unlock(
            set, fail(CBT_E_NOT_FOUND, "no barrier was acquired at commit id %" PRIu64, commit_id));
    bool was_live = is_live(barrier);
    barrier->holders--;
    set->holders--;
    announce(set, review(set, barrier, was_live));
    return unlock(set, 0);
}

bool barriers_any_held(struct barriers *set)
{
    pthread_mutex_lock(&set->lock);
    return unlock(set, set->holders != 0);
}

int barriers_pin(struct barriers *set, uint64_t commit_id, struct barrier **barrier)
{
    *barrier = lock_and_find(set, commit_id);
    if (!is_live(*barrier))
        return unlock(set, fail_gone(commit_id));
    (*barrier)->readers++;
    return unlock(set, 0);
}

int barriers_check(struct barriers *set, const struct barrier *barrier, struct run blocks)
{
    pthread_mutex_lock(&set->lock);
    if (!is_live(barrier))
        return unlock(set, fail(CBT_E_NO_DATA, "its data was deleted or lost during the read"));
    if (block_set_has_any(&barrier->released, blocks))
        return unlock(set, fail(CBT_E_RELEASED, "some of that range of its data was released"));
    return unlock(set, 0);
}

void barriers_unpin(struct barriers *set, struct barrier *barrier)
{
    pthread_mutex_lock(&set->lock);
    barrier->readers--;
    announce(set, review(set, barrier, false));
    unlock(set, 0);
}

static int release_tile(struct barrier *barrier, uint32_t key, const struct tile *tile)
{
    struct tile all = {0};
    block_set_add_to(&barrier->released, key, &all);
    uint32_t before = tile_count(&all);
    TRY(block_set_add_tile(&barrier->released, key, tile));
    block_set_add_to(&barrier->released, key, &all);
    barrier->released_bits += tile_count(&all) - before;
    return 0;
}

int barriers_release_blocks(struct barriers *set, uint64_t commit_id,
                            const struct block_set *blocks)
{
    int rc = 0;
    /* A tile at a time, as first overwrites wait for this lock. */
    for (uint32_t key = 0; !rc && (key = block_set_next(blocks, key)) < TILE_KEY_END; key++) {
        struct tile tile = {0};
        block_set_add_to(blocks, key, &tile);
        struct barrier *barrier = lock_and_find(set, commit_id);
        rc = unlock(set, barrier ? release_tile(barrier, key, &tile) : 0);
    }
    barriers_touch(set);
    return rc;
}

enum need barriers_need(struct barriers *set, uint64_t born, uint64_t died, struct run blocks)
{
    enum need need = NEED_NONE;
    mutex_lock_soon(&set->lock);
    for (size_t i = rank(set, died);
         need != NEED_DURABLE && i-- && at(set, i)->commit_id >= born;) {
        const struct barrier *barrier = at(set, i);
        struct run seen = {blocks.start, MIN(blocks.end, barrier->blocks)};
        if (is_live(barrier) && !block_set_has_all(&barrier->released, seen))
            need = barrier->durable ? NEED_DURABLE : NEED_TRANSIENT;
    }
    unlock(set, 0);
    return need;
}

unsigned barriers_count_between(struct barriers *set, uint64_t born, uint64_t died)
{
    unsigned count = 0;
    pthread_mutex_lock(&set->lock);
    for (size_t i = rank(set, died); count < 2 && i-- && at(set, i)->commit_id >= born;)
        count += is_live(at(set, i));
    unlock(set, 0);
    return count;
}

uint64_t barriers_census(struct barriers *set, uint64_t born, uint64_t died)
{
    uint64_t census = 0;
    pthread_mutex_lock(&set->lock);
    /* Each counts for more than it could ever release, so the sum only falls. */
    for (size_t i = rank(set, died); i-- && at(set, i)->commit_id >= born;)
        census += is_live(at(set, i)) ? 2 * CBT_BLOCKS_MAX - at(set, i)->released_bits : 0;
    unlock(set, 0);
    return census;
}

void barriers_borrow(struct barriers *set, cbt_context *context)
{
    const struct context_list *list = atomic_load(&set->published);
    context->barrier_count = list ? list->count : 0;
    context->barriers = list ? list->ids : NULL;
}

uint32_t barriers_copy(struct barriers *set, uint64_t commit_id, uint64_t *ids, uint32_t capacity)
{
    pthread_mutex_lock(&set->lock);
    uint32_t count = copy_ids(set, rank(set, commit_id), ids, capacity);
    unlock(set, 0);
    return count;
}

int cbt_context_is_garbage(const cbt_context *context, uint64_t born, uint64_t died)
{
    /* A version that dies after the context was taken may be seen by a barrier that it lacks. */
    if (!context || !context->commit_id || died > context->commit_id)
        return 0;
    uint32_t low = 0;
    for (uint32_t high = context->barrier_count; low < high;) {
        uint32_t middle = low + (high - low) / 2;
        if (context->barriers[middle] < born)
            low = middle + 1;
        else
            high = middle;
    }
    return low == context->barrier_count || context->barriers[low] >= died;
}
