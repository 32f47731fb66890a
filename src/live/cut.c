/* The store's `cutting` lock guards a cut that has begun. It is never held across a wait. */
#include "live/cut.h"

#include "base/os.h"

static cbt_store *store_of(const struct cut *cut)
{
    return ((struct member *)cut->members.items)->volume->store;
}

static pthread_mutex_t *lock_of(const struct cut *cut)
{
    return &live_store(store_of(cut))->cutting;
}

void cut_begin(struct cut *cut, bool unattended)
{
    pthread_mutex_lock(lock_of(cut));
    cut->deadline = deadline_after(cut->timeout_ms) - cut->drained_ns;
    cut->closed_at = monotonic_ns();
    /* All close before any is cut, so no write is in the checkpoint without those before it. */
    EACH_MEMBER (cut) {
        live(member->volume)->cut = unattended ? cut : NULL;
        gate_close(volume_gate(member->volume), unattended);
    }
    pthread_mutex_unlock(lock_of(cut));
}

static void open_gates(struct cut *cut)
{
    EACH_MEMBER (cut) {
        live(member->volume)->cut = NULL;
        gate_open(volume_gate(member->volume));
    }
}

void cut_remove_barriers(struct cut *cut)
{
    EACH_MEMBER (cut) {
        barriers_remove(volume_barriers(member->volume), member->checkpoint->commit_id);
    }
}

/* With every gate drained. Nothing here waits for I/O, or grows with the volume or its changes. */
static int swap(struct cut *cut, cbt_store *store)
{
    /* Only now, so that ids rise in the order of the cuts, as a loss through one id assumes. */
    EACH_MEMBER (cut) {
        member->checkpoint->commit_id = commit_ids_current(store_ids(store));
    }
    EACH_MEMBER (cut) {
        cbt_volume *volume = member->volume;
        const struct checkpoint *checkpoint = member->checkpoint;
        if (checkpoint_has_data(checkpoint) &&
            barriers_add(volume_barriers(volume), checkpoint->commit_id,
                         units_for(volume_size(volume), volume->block_shift),
                         !(checkpoint->flags & CBT_CHECKPOINT_TRANSIENT))) {
            cut_remove_barriers(cut);
            return CBT_E_NO_MEMORY;
        }
    }
    uint64_t commit_id = commit_ids_cut(store_ids(store));
    int64_t now = wall_ns();
    EACH_MEMBER (cut) {
        tracker_swap(volume_tracker(member->volume), commit_id + 1);
        live(member->volume)->commit_id = commit_id + 1;
        if (!member->checkpoint->created_ns)
            member->checkpoint->created_ns = now;
    }
    return 0;
}

static cbt_volume *find_late(const struct cut *cut, bool wait)
{
    EACH_MEMBER (cut) {
        struct gate *gate = volume_gate(member->volume);
        if (!(wait ? gate_drain(gate, cut->deadline) : gate_is_idle(gate)))
            return member->volume;
    }
    return NULL;
}

static void end(struct cut *cut, cbt_store *store, cbt_volume *late)
{
    cut->late = late;
    cut->rc = late ? CBT_E_TIMEOUT : swap(cut, store);
    cut->ended = true;
    uint64_t pause = monotonic_ns() - cut->closed_at;
    open_gates(cut);
    EACH_MEMBER (cut) {
        live(member->volume)->last_pause_ns = pause;
    }
}

static bool poll_locked(struct cut *cut)
{
    cbt_store *store = store_of(cut);
    cbt_volume *late = cut->ended ? NULL : find_late(cut, false);
    if (!cut->ended &&
        (!late || gate_is_faulty(volume_gate(late)) || monotonic_ns() >= cut->deadline))
        end(cut, store, late);
    return cut->ended;
}

bool cut_try(struct cut *cut, bool wait)
{
    cbt_store *store = store_of(cut);
    cbt_volume *late = wait ? find_late(cut, true) : NULL;
    pthread_mutex_lock(lock_of(cut));
    if (wait)
        end(cut, store, late);
    bool ended = poll_locked(cut);
    pthread_mutex_unlock(lock_of(cut));
    return ended;
}

bool cut_retreat(struct cut *cut)
{
    pthread_mutex_lock(lock_of(cut));
    bool retreats = !poll_locked(cut);
    if (retreats) {
        cut->drained_ns += monotonic_ns() - cut->closed_at;
        cut->drained_ns = MIN(cut->drained_ns, cut->timeout_ms * NS_PER_MS);
        open_gates(cut);
    }
    pthread_mutex_unlock(lock_of(cut));
    return retreats;
}

void cut_nudge(cbt_volume *volume)
{
    pthread_mutex_t *lock = &live_store(volume->store)->cutting;
    pthread_mutex_lock(lock);
    if (live(volume)->cut && poll_locked(live(volume)->cut))
        events_want_work(volume->store->events);
    pthread_mutex_unlock(lock);
}
