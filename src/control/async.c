#include "control/async.h"

#include "base/error.h"
#include "base/os.h"
#include "catalog/realm.h"
#include "control/turns.h"

#include <stdlib.h>

int async_submit(const struct creation *request)
{
    cbt_store *store = request->store;
    size_t id_size = strlen(request->id) + 1;
    size_t path_size = request->path ? strlen(request->path) + 1 : 0;
    struct creation *job = malloc(sizeof *job + id_size + path_size);
    struct event_node *event = malloc(sizeof *event);
    if (!job || !event) {
        free(job);
        free(event);
        return fail_memory();
    }
    *job = *request;
    job->event = event;
    job->id = memcpy(job + 1, request->id, id_size);
    if (request->path)
        job->path = memcpy((char *)(job + 1) + id_size, request->path, path_size);
    if (job->volume)
        volume_pin(job->volume);

    pthread_mutex_lock(&control_store(store)->queue_lock);
    struct creation **link = &control_store(store)->creations;
    while (*link)
        link = &(*link)->next;
    *link = job;
    pthread_mutex_unlock(&control_store(store)->queue_lock);
    events_want_work(store->events);
    return 0;
}

/* The first one after NULL. */
static struct creation *job_after(cbt_store *store, const struct creation *job)
{
    pthread_mutex_lock(&control_store(store)->queue_lock);
    struct creation *next = job ? job->next : control_store(store)->creations;
    pthread_mutex_unlock(&control_store(store)->queue_lock);
    return next;
}

/* Right after its last stage, while this thread's message is still that of its failure. */
static void report(struct creation *job)
{
    cbt_store *store = job->store;
    event_describe(&job->event->event, CBT_EVENT_CREATED, job->rc,
                   job->volume ? job->volume->name : NULL, job->id);
    job->event->event.tag = job->options.tag;
    pthread_mutex_lock(&control_store(store)->queue_lock);
    struct creation **link = &control_store(store)->creations;
    while (*link != job)
        link = &(*link)->next;
    *link = job->next;
    bool more = control_store(store)->creations != NULL;
    pthread_mutex_unlock(&control_store(store)->queue_lock);
    if (job->volume)
        volume_unpin(job->volume);
    events_post_node(store->events, job->event);
    free(job);
    if (more)
        events_want_work(store->events);
}

/* Whether no earlier job of this scan, and nobody else, has or wants the volume. */
static bool want(cbt_volume *volume, uint64_t scan)
{
    bool free = turn_is_free(volume, true);
    control(volume)->wanted_in_scan = scan;
    return free;
}

static bool may_begin(const struct creation *job, uint64_t scan)
{
    struct realm *realm;
    if (job->volume || realm_find(job->store, job->path, &realm))
        return !job->volume || want(job->volume, scan);
    bool free = true;
    for (size_t i = 0; i < store_volume_count(job->store); i++)
        if (realm_covers(realm, store_volume_at(job->store, i)))
            free &= want(store_volume_at(job->store, i), scan);
    return free;
}

/* A program built for release 1.0 was promised one order for the whole store. */
static bool waits_for_all(const struct creation *job)
{
    return job->options.struct_size <= offsetof(cbt_checkpoint_options, reserved);
}

static uint64_t advance(cbt_store *store, bool *unfinished, bool *ended)
{
    uint64_t scan = ++control_store(store)->scans;
    uint64_t due = NO_DEADLINE;
    *unfinished = *ended = false;
    for (struct creation *last = NULL, *job; (job = job_after(store, last));) {
        if (job->stage == CREATION_NEW && may_begin(job, scan) && !(last && waits_for_all(job)))
            creation_begin(job, true);
        if (job->stage == CREATION_DRAINING)
            creation_cut(job, false);
        if (job->stage == CREATION_DRAINING)
            due = MIN(due, job->cut.deadline);
        *unfinished |= job->stage == CREATION_CUT;
        *ended |= job->stage == CREATION_DONE;
        if (job->stage == CREATION_DONE)
            report(job);
        else
            last = job;
    }
    return due;
}

uint64_t async_advance(cbt_store *store, bool *unfinished)
{
    uint64_t due = NO_DEADLINE;
    /* One that has ended no longer stands in the way of those behind it. */
    for (bool ended = true; ended;)
        due = advance(store, unfinished, &ended);
    return due;
}

bool async_finish(cbt_store *store)
{
    struct creation *job = job_after(store, NULL);
    while (job && job->stage != CREATION_CUT)
        job = job_after(store, job);
    /* So that another worker gets the next while this one waits for its devices. */
    if (job)
        events_want_work(store->events);
    return async_step_aside(job);
}

bool async_step_aside(struct creation *job)
{
    if (!job || !job->event || job->stage == CREATION_FINISHING)
        return false;
    /* The caller may be the very thread that has the writes open. */
    if (job->stage == CREATION_DRAINING && creation_retreat(job)) {
        events_want_work(job->store->events);
        return true;
    }
    creation_run(job);
    report(job);
    return true;
}

void async_discard(cbt_store *store)
{
    for (struct creation *job; (job = control_store(store)->creations);) {
        control_store(store)->creations = job->next;
        free(job->event);
        free(job);
    }
}
