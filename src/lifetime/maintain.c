#include "lifetime/maintain.h"

#include "base/error.h"
#include "control/lock.h"
#include "lifetime/chores.h"
#include "lifetime/crew.h"
#include "live/parking.h"

#define BUSY_MS 10
#define PAUSE_NS 100000

/* Bounded, as others may go on parking writes. */
static void prepare_parked(cbt_store *store)
{
    bool found = true;
    for (unsigned batches = 0; found && batches < PARKED_MAX; batches++) {
        found = parking_work(store, crew_begin_work(store));
        crew_end_work(store);
    }
}

/* What waits for no device comes first, and the rest is offered to others before this can stall. */
static int work_for_host(cbt_store *store, uint64_t *due)
{
    struct saved_error failure = {0};
    bool device_work = false;
    if (turns_try_lock(store))
        error_save(&failure, control_leave(store, chores_step(store, due, &device_work)));
    if (device_work)
        events_want_work(store->events);
    prepare_parked(store);
    if (device_work && turns_try_lock(store)) {
        crew_begin_work(store);
        error_note(&failure, control_leave(store, chores_device_step(store)));
        crew_end_work(store);
        *due = failure.code ? *due : 0;
    }
    return error_restore(&failure);
}

static int finish_everything(cbt_store *store, uint64_t *due)
{
    bool device_work = false;
    turns_lock(store);
    int rc = chores_finish(store);
    if (!rc)
        rc = chores_step(store, due, &device_work);
    if (device_work)
        events_want_work(store->events);
    struct saved_error failure;
    error_save(&failure, control_leave(store, rc));
    /* Afterwards, or settling would undo it and the write be refused for ever. */
    for (unsigned batches = 0; batches < PARKED_MAX && parking_work(store, true); batches++)
        continue;
    return error_restore(&failure);
}

int cbt_store_maintain(cbt_store *store, uint32_t flags, uint32_t *wait_ms)
{
    TRY(store_check(store));
    TRY(flags_check(flags, CBT_MAINTAIN_ALL, __func__));
    uint64_t due = deadline_after(BUSY_MS);
    int rc = 0;
    if (flags & CBT_MAINTAIN_ALL) {
        rc = finish_everything(store, &due);
    } else if (whole_store(store)->threaded) {
        prepare_parked(store);
        due = deadline_after(whole_store(store)->settle_ns / NS_PER_MS);
    } else {
        rc = work_for_host(store, &due);
    }
    uint64_t now = monotonic_ns();
    if (wait_ms)
        *wait_ms = due ? (uint32_t)MIN((due - MIN(due, now)) / NS_PER_MS + 1, INT32_MAX) : 0;
    return rc;
}

static void report(cbt_store *store, int rc)
{
    cbt_event event;
    if (!rc)
        return;
    event_describe(&event, CBT_EVENT_ERROR, rc, NULL, NULL);
    events_post(store->events, &event);
}

/* It never waits for a device, so it keeps time for everything else. */
static void *run_chores(void *argument)
{
    cbt_store *store = argument;
    events_greet_thread(store->events, "cbt-chores");
    for (uint64_t seen = 0, due; !whole_store(store)->stopping;) {
        bool device_work;
        turns_lock(store);
        report(store, control_leave(store, chores_step(store, &due, &device_work)));
        if (device_work) {
            whole_store(store)->device_work = true;
            events_want_worker(store->events);
        }
        /* Even with more to do it pauses, or a control call could wait for all of it. */
        events_wait_for_work(store->events, &seen, due ? due : monotonic_ns() + PAUSE_NS);
    }
    return NULL;
}

static void *run_worker(void *argument)
{
    cbt_store *store = argument;
    events_greet_thread(store->events, "cbt-worker");
    while (events_wait_as_worker(store->events)) {
        bool spare = crew_begin_work(store);
        /* If no thread can be had, the work only waits longer. */
        crew_grow(store, run_worker);
        if (atomic_exchange(&whole_store(store)->device_work, false)) {
            events_want_worker(store->events); /* the call may have been for parked writes too */
            turns_lock(store);
            report(store, control_leave(store, chores_device_step(store)));
        } else {
            parking_work(store, spare);
        }
        crew_end_work(store);
    }
    return NULL;
}

int maintain_start(cbt_store *store)
{
    struct whole_store *all = whole_store(store);
    all->age_at = monotonic_ns() + all->settle_ns;
    if (!all->threaded)
        return 0;
    int rc = thread_start(&all->thread, "cbt-chores", run_chores, store);
    all->has_thread = !rc;
    if (!rc)
        rc = crew_grow(store, run_worker);
    if (rc)
        maintain_stop(store);
    return rc;
}

void maintain_stop(cbt_store *store)
{
    whole_store(store)->stopping = true;
    events_want_work(store->events);
    if (whole_store(store)->has_thread)
        pthread_join(whole_store(store)->thread, NULL);
    crew_stop(store);
}
