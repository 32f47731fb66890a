#include "control/async.h"

#include "base/error.h"
#include "base/os.h"
#include "control/parts.h"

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

    pthread_mutex_lock(&control(store)->queue_lock);
    struct creation **link = &control(store)->creations;
    while (*link)
        link = &(*link)->next;
    *link = job;
    pthread_mutex_unlock(&control(store)->queue_lock);
    events_want_work(store->events);
    return 0;
}

static struct creation *first_job(cbt_store *store)
{
    pthread_mutex_lock(&control(store)->queue_lock);
    struct creation *job = control(store)->creations;
    pthread_mutex_unlock(&control(store)->queue_lock);
    return job;
}

/* Right after its last stage, while this thread's message is still that of its failure. */
static void report_if_done(struct creation *job)
{
    cbt_store *store = job->store;
    if (job->stage != CREATION_DONE)
        return;
    event_describe(&job->event->event, CBT_EVENT_CREATED, job->rc,
                   job->volume ? job->volume->name : NULL, job->id);
    job->event->event.tag = job->options.tag;
    pthread_mutex_lock(&control(store)->queue_lock);
    control(store)->creations = job->next;
    bool more = job->next != NULL;
    pthread_mutex_unlock(&control(store)->queue_lock);
    if (job->volume)
        volume_unpin(job->volume);
    events_post_node(store->events, job->event);
    free(job);
    if (more)
        events_want_work(store->events);
}

uint64_t async_advance(cbt_store *store)
{
    struct creation *job = first_job(store);
    if (!job)
        return NO_DEADLINE;
    if (job->stage == CREATION_NEW)
        creation_begin(job, true);
    if (job->stage == CREATION_DRAINING)
        creation_cut(job, false);
    if (job->stage == CREATION_DRAINING)
        return job->cut.deadline;
    creation_run(job);
    report_if_done(job);
    return 0;
}

void async_step_aside(cbt_store *store)
{
    struct creation *job = first_job(store);
    if (!job || job->stage == CREATION_NEW)
        return;
    /* The caller may be the very thread that has the writes open. */
    if (creation_retreat(job)) {
        events_want_work(store->events);
        return;
    }
    creation_run(job);
    report_if_done(job);
}

void async_discard(cbt_store *store)
{
    for (struct creation *job; (job = control(store)->creations);) {
        control(store)->creations = job->next;
        free(job->event);
        free(job);
    }
}
