#include "cow/workers.h"

#include "base/error.h"
#include "base/os.h"
#include "base/util.h"
#include "device/io.h"

#include <stdlib.h>

#define THREADS 4

struct job {
    struct job *next;
    void *buffer;
    uint64_t length;
    uint64_t offset;
    bool done;
    bool abandoned; /* then the worker frees it */
    struct saved_error result;
};

struct workers {
    pthread_mutex_t lock;
    pthread_cond_t queued;
    pthread_cond_t finished;
    cbt_device *device;
    struct events *events;
    struct job *head;
    struct job **tail;
    bool stopping;
    size_t count;
    pthread_t threads[THREADS];
};

static void free_job(struct job *job)
{
    free(job->buffer);
    free(job);
}

static void perform(struct workers *workers, struct job *job)
{
    pthread_mutex_unlock(&workers->lock);
    error_save(&job->result, job->buffer ? device_write(workers->device, job->buffer, job->length,
                                                        job->offset, 0, NULL)
                                         : cbt_device_flush(workers->device));
    pthread_mutex_lock(&workers->lock);
}

static void *work(void *argument)
{
    struct workers *workers = argument;
    events_greet_thread(workers->events, "cbt-area");
    pthread_mutex_lock(&workers->lock);
    while (workers->head || !workers->stopping) {
        struct job *job = workers->head;
        if (!job) {
            pthread_cond_wait(&workers->queued, &workers->lock);
            continue;
        }
        workers->head = job->next;
        if (!workers->head)
            workers->tail = &workers->head;
        if (!job->abandoned)
            perform(workers, job);
        job->done = true;
        if (job->abandoned)
            free_job(job);
        pthread_cond_broadcast(&workers->finished);
    }
    pthread_mutex_unlock(&workers->lock);
    return NULL;
}

int workers_new(cbt_device *device, struct events *events, struct workers **workers)
{
    struct workers *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    *made = (struct workers){
        .lock = PTHREAD_MUTEX_INITIALIZER, .device = device, .events = events, .tail = &made->head};
    cond_init(&made->queued);
    cond_init(&made->finished);
    for (; made->count < THREADS; made->count++) {
        int rc = thread_start(&made->threads[made->count], "cbt-area", work, made);
        if (rc) {
            workers_free(made);
            return rc;
        }
    }
    *workers = made;
    return 0;
}

void workers_free(struct workers *workers)
{
    if (!workers)
        return;
    pthread_mutex_lock(&workers->lock);
    workers->stopping = true;
    pthread_cond_broadcast(&workers->queued);
    pthread_mutex_unlock(&workers->lock);
    for (size_t i = 0; i < workers->count; i++)
        pthread_join(workers->threads[i], NULL);
    pthread_cond_destroy(&workers->queued);
    pthread_cond_destroy(&workers->finished);
    free(workers);
}

int workers_run(struct workers *workers, const void *buffer, uint64_t length, uint64_t offset,
                uint64_t deadline)
{
    struct job *job = malloc(sizeof *job);
    void *copy = buffer ? buffer_alloc(length) : NULL;
    if (!job || (buffer && !copy)) {
        free(job);
        free(copy);
        return fail_memory();
    }
    if (buffer)
        memcpy(copy, buffer, length);
    *job = (struct job){.buffer = copy, .length = length, .offset = offset};

    pthread_mutex_lock(&workers->lock);
    *workers->tail = job;
    workers->tail = &job->next;
    pthread_cond_signal(&workers->queued);
    while (!job->done && cond_wait_until(&workers->finished, &workers->lock, deadline))
        continue;
    bool done = job->done;
    job->abandoned = !done;
    pthread_mutex_unlock(&workers->lock);
    if (!done)
        return fail(CBT_E_TIMEOUT, "the device has stalled");
    int rc = error_restore(&job->result);
    free_job(job);
    return rc;
}
