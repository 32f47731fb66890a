#include "lifetime/crew.h"

#include "base/error.h"

static uint32_t most(const struct crew *crew)
{
    return crew->limit ? crew->limit : WORKERS_DEFAULT;
}

/* One is always idle, so that whoever calls for a worker only has to wake it. */
int crew_grow(cbt_store *store, void *(*run)(void *))
{
    struct crew *crew = &whole_store(store)->crew;
    int rc = 0;
    pthread_mutex_lock(&crew->lock);
    if (!crew->stopping && crew->working >= crew->threads.count &&
        crew->threads.count < most(crew)) {
        pthread_t thread;
        rc = array_reserve(&crew->threads, sizeof thread, 1);
        if (!rc && !(rc = thread_start(&thread, "cbt-worker", run, store)))
            array_append(&crew->threads, sizeof thread, &thread);
    }
    pthread_mutex_unlock(&crew->lock);
    return rc;
}

void crew_stop(cbt_store *store)
{
    struct crew *crew = &whole_store(store)->crew;
    pthread_mutex_lock(&crew->lock);
    crew->stopping = true;
    pthread_mutex_unlock(&crew->lock);
    events_dismiss_workers(store->events);
    for (size_t i = 0; whole_store(store)->threaded && i < crew->threads.count; i++)
        pthread_join(((pthread_t *)crew->threads.items)[i], NULL);
    array_free(&crew->threads);
}

/* A host that does not say how many workers it has is taken to have those that were seen. */
static uint32_t count_hosts_workers(struct crew *crew)
{
    pthread_t self = pthread_self();
    size_t i = 0;
    while (i < crew->threads.count && !pthread_equal(((pthread_t *)crew->threads.items)[i], self))
        i++;
    if (i == crew->threads.count && i < WORKERS_DEFAULT)
        array_append(&crew->threads, sizeof self, &self);
    return (uint32_t)crew->threads.count;
}

/* Two are kept for each other volume, up to a quarter of all. */
bool crew_begin_work(cbt_store *store)
{
    struct crew *crew = &whole_store(store)->crew;
    pthread_mutex_lock(&crew->lock);
    uint32_t size =
        whole_store(store)->threaded || crew->limit ? most(crew) : count_hosts_workers(crew);
    uint32_t devices = crew->devices;
    bool spare = ++crew->working + MIN(2 * (MAX(devices, 1) - 1), (size + 3) / 4) <= size;
    pthread_mutex_unlock(&crew->lock);
    return spare;
}

void crew_end_work(cbt_store *store)
{
    struct crew *crew = &whole_store(store)->crew;
    pthread_mutex_lock(&crew->lock);
    crew->working--;
    pthread_mutex_unlock(&crew->lock);
}
