#include "live/prepare.h"

#include "base/error.h"
#include "cow/preserve.h"
#include "live/loss.h"

#include <stdlib.h>

#define QUEUE_MAX 65536
#define BATCH 256

struct wanted_run {
    cbt_volume *volume;
    struct run blocks;
};

int volume_check_thawed(cbt_volume *volume)
{
    if (volume->mode == CBT_MODE_FROZEN && volume_is_guarded(volume))
        return fail(CBT_E_FROZEN,
                    "it is frozen while a checkpoint has data; delete that data first");
    return 0;
}

int volume_preserve(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice)
{
    cbt_store *store = volume->store;
    struct cow_source source = {volume_device(volume), volume_size(volume),
                                volume_commit_id(volume)};
    while (volume->mode == CBT_MODE_COPY_ON_WRITE && volume_is_guarded(volume)) {
        uint64_t epoch = loss_epoch(store);
        int rc = cow_preserve(volume_cow(volume), &source, runs, count);
        if (loss_is_in_doubt(store))
            TRY(loss_honour_doubt(store));
        else if (!rc)
            break;
        else if (rc == CBT_E_NO_SPACE)
            TRY(loss_make_room(volume, epoch, may_sacrifice));
        else if (!may_sacrifice)
            return rc;
        else
            TRY(loss_apply(
                store,
                &(struct loss){.volume = volume, .through = source.commit_id - 1, .reason = rc}));
    }
    return 0;
}

int volume_prepare(cbt_volume *volume, const struct run *runs, size_t count, bool may_sacrifice)
{
    TRY(tracker_cover(volume_tracker(volume), runs, count));
    if (!volume_is_guarded(volume) ||
        (count == 1 && tracker_has_marked(volume_tracker(volume), *runs)))
        return 0;
    return volume_preserve(volume, runs, count, may_sacrifice);
}

static bool is_ready(cbt_volume *volume, struct run blocks)
{
    if (!tracker_is_covered(volume_tracker(volume), blocks))
        return false;
    if (!volume_is_guarded(volume) || tracker_has_marked(volume_tracker(volume), blocks))
        return true;
    return cow_is_preserved(volume_cow(volume), volume_commit_id(volume), blocks) &&
           !loss_is_in_doubt(volume->store);
}

int prepare_later(cbt_volume *volume, struct run blocks)
{
    cbt_store *store = volume->store;
    if (is_ready(volume, blocks))
        return 0;
    int rc = atomic_exchange(&live(volume)->prepare_error, 0);
    if (rc)
        return fail(rc, "the store cannot be written (%s), so a write cannot be tracked",
                    cbt_error_name(rc));
    struct wanted_run wanted = {volume, blocks};
    pthread_mutex_lock(&live_store(store)->queue_lock);
    /* One that does not fit is asked for again after the event. */
    if (live_store(store)->wanted.count < QUEUE_MAX)
        array_append(&live_store(store)->wanted, sizeof wanted, &wanted);
    live_store(store)->writers_wait = true;
    pthread_mutex_unlock(&live_store(store)->queue_lock);
    events_want_work(store->events);
    return fail(CBT_E_AGAIN, "the write must wait for background work");
}

static int by_volume_and_start(const void *a, const void *b)
{
    const struct wanted_run *left = a;
    const struct wanted_run *right = b;
    if (left->volume != right->volume)
        return left->volume->number < right->volume->number ? -1 : 1;
    return (left->blocks.start > right->blocks.start) - (left->blocks.start < right->blocks.start);
}

/* Inside the gate. The volume may have shrunk since they were queued. */
static int prepare_sorted(cbt_volume *volume, const struct wanted_run *wanted, size_t count)
{
    uint64_t end = units_for(volume_size(volume), volume->block_shift);
    struct run runs[BATCH];
    size_t merged = 0;
    for (size_t i = 0; i < count && wanted[i].blocks.start < end; i++) {
        struct run run = {wanted[i].blocks.start, MIN(wanted[i].blocks.end, end)};
        if (merged && run.start <= runs[merged - 1].end)
            runs[merged - 1].end = MAX(runs[merged - 1].end, run.end);
        else
            runs[merged++] = run;
    }
    return volume_prepare(volume, runs, merged, true);
}

static void prepare_batch(cbt_volume *volume, const struct wanted_run *wanted, size_t count)
{
    struct gate *gate = volume_gate(volume);
    uint32_t shard;
    /* At a closed gate the retry is refused again, and then hears of the opening. */
    if (!gate_enter(gate, &shard))
        return;
    if (!volume_refusal(volume))
        live(volume)->prepare_error = prepare_sorted(volume, wanted, count);
    gate_cancel(gate, shard);
}

static bool writers_wait(cbt_store *store)
{
    pthread_mutex_lock(&live_store(store)->queue_lock);
    bool waiting = live_store(store)->writers_wait;
    pthread_mutex_unlock(&live_store(store)->queue_lock);
    return waiting;
}

void prepare_queued(cbt_store *store)
{
    if (!writers_wait(store))
        return;
    pthread_mutex_lock(&live_store(store)->preparing);
    pthread_mutex_lock(&live_store(store)->queue_lock);
    struct array queue = live_store(store)->wanted;
    live_store(store)->wanted = (struct array){0};
    live_store(store)->writers_wait = false;
    pthread_mutex_unlock(&live_store(store)->queue_lock);

    struct wanted_run *wanted = queue.items;
    if (wanted)
        qsort(wanted, queue.count, sizeof *wanted, by_volume_and_start);
    for (size_t first = 0, end = 1; wanted && first < queue.count; end++) {
        if (end < queue.count && end - first < BATCH && wanted[end].volume == wanted[first].volume)
            continue;
        prepare_batch(wanted[first].volume, wanted + first, end - first);
        first = end;
    }
    pthread_mutex_unlock(&live_store(store)->preparing);
    array_free(&queue);
    events_writable(store->events);
}

static void forget(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    size_t kept = 0;
    pthread_mutex_lock(&live_store(store)->queue_lock);
    struct wanted_run *wanted = live_store(store)->wanted.items;
    for (size_t i = 0; i < live_store(store)->wanted.count; i++)
        if (wanted[i].volume != volume)
            wanted[kept++] = wanted[i];
    live_store(store)->wanted.count = kept;
    pthread_mutex_unlock(&live_store(store)->queue_lock);
}

int prepare_shut(cbt_volume *volume)
{
    cbt_store *store = volume->store;
    int rc = 0;
    pthread_mutex_lock(&live_store(store)->preparing);
    volume_refuse(volume, REFUSE_CLOSED, REFUSE_CLOSED);
    if (!gate_is_idle(volume_gate(volume))) {
        volume_refuse(volume, REFUSE_CLOSED, 0);
        rc = fail(CBT_E_BUSY, "a write is still open");
    }
    if (!rc)
        forget(volume);
    pthread_mutex_unlock(&live_store(store)->preparing);
    return rc;
}

void prepare_discard(cbt_store *store)
{
    array_free(&live_store(store)->wanted);
}
