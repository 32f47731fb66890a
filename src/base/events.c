#include "base/events.h"

#include "base/args.h"
#include "base/error.h"
#include "base/os.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define QUEUE_MAX 8192

struct events {
    pthread_mutex_t lock;
    pthread_cond_t bell;
    pthread_cond_t worker_bell;
    void (*thread_started)(void *user, const char *name);
    void *user;
    int fd;
    bool threaded;
    bool readable; /* what the descriptor shows */
    bool work;
    bool writable;
    bool worker_wanted;
    bool dismissed;
    uint64_t rings;
    uint64_t dropped;
    size_t count;
    struct event_node *head;
    struct event_node **tail;
};

int events_new(const cbt_store_options *options, struct events **events)
{
    struct events *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    *made = (struct events){.lock = PTHREAD_MUTEX_INITIALIZER,
                            .fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
                            .threaded = options->flags & CBT_STORE_THREADS,
                            .thread_started = options->thread_started,
                            .user = options->user,
                            .tail = &made->head};
    if (made->fd < 0) {
        int rc = fail_errno(errno, "cannot make the event descriptor");
        free(made);
        return rc;
    }
    cond_init(&made->bell);
    cond_init(&made->worker_bell);
    *events = made;
    return 0;
}

void events_free(struct events *events)
{
    if (!events)
        return;
    while (events->head) {
        struct event_node *node = events->head;
        events->head = node->next;
        free(node);
    }
    close(events->fd);
    pthread_cond_destroy(&events->bell);
    pthread_cond_destroy(&events->worker_bell);
    free(events);
}

int events_fd(const struct events *events)
{
    return events->fd;
}

/* Makes the descriptor agree with the queue, then unlocks. */
static void publish(struct events *events)
{
    bool readable = events->head || events->work || events->writable || events->dropped;
    eventfd_t ignored;
    if (readable && !events->readable)
        eventfd_write(events->fd, 1);
    else if (!readable && events->readable)
        eventfd_read(events->fd, &ignored);
    events->readable = readable;
    pthread_mutex_unlock(&events->lock);
}

void event_describe(cbt_event *event, uint32_t type, int code, const char *volume,
                    const char *checkpoint)
{
    *event = (cbt_event){.type = type, .code = code};
    name_copy(event->volume, volume ? volume : "");
    name_copy(event->checkpoint, checkpoint ? checkpoint : "");
    const char *message = code ? cbt_error_message() : "";
    size_t length = strnlen(message, sizeof event->message - 1);
    while (length && ((uint8_t)message[length] & 0xc0) == 0x80) /* not inside a character */
        length--;
    memcpy(event->message, message, length);
}

static void enqueue(struct events *events, struct event_node *node)
{
    node->next = NULL;
    *events->tail = node;
    events->tail = &node->next;
    events->count++;
}

void events_post(struct events *events, const cbt_event *event)
{
    pthread_mutex_lock(&events->lock);
    struct event_node *node = events->count < QUEUE_MAX ? malloc(sizeof *node) : NULL;
    if (node) {
        node->event = *event;
        enqueue(events, node);
    } else {
        events->dropped++;
    }
    publish(events);
}

void events_post_node(struct events *events, struct event_node *node)
{
    pthread_mutex_lock(&events->lock);
    enqueue(events, node);
    publish(events);
}

void events_degraded(struct events *events, uint32_t flag, int code)
{
    cbt_event event;
    event_describe(&event, CBT_EVENT_DEGRADED, code, NULL, NULL);
    event.value = flag;
    events_post(events, &event);
}

void events_want_worker(struct events *events)
{
    mutex_lock_soon(&events->lock);
    bool wake = events->threaded && !events->worker_wanted;
    events->work = !events->threaded;
    events->worker_wanted = true;
    publish(events);
    if (wake)
        pthread_cond_signal(&events->worker_bell);
}

bool events_wait_as_worker(struct events *events)
{
    pthread_mutex_lock(&events->lock);
    while (!events->worker_wanted && !events->dismissed)
        pthread_cond_wait(&events->worker_bell, &events->lock);
    events->worker_wanted = false;
    bool wanted = !events->dismissed;
    pthread_mutex_unlock(&events->lock);
    return wanted;
}

void events_dismiss_workers(struct events *events)
{
    pthread_mutex_lock(&events->lock);
    events->dismissed = true;
    pthread_cond_broadcast(&events->worker_bell);
    pthread_mutex_unlock(&events->lock);
}

void events_greet_thread(struct events *events, const char *name)
{
    if (events->thread_started)
        events->thread_started(events->user, name);
}

void events_want_work(struct events *events)
{
    mutex_lock_soon(&events->lock);
    events->work = !events->threaded;
    events->rings++;
    pthread_cond_broadcast(&events->bell);
    publish(events);
}

void events_writable(struct events *events)
{
    pthread_mutex_lock(&events->lock);
    events->writable = true;
    publish(events);
}

void events_wait_for_work(struct events *events, uint64_t *seen, uint64_t deadline)
{
    pthread_mutex_lock(&events->lock);
    while (events->rings == *seen && cond_wait_until(&events->bell, &events->lock, deadline))
        continue;
    *seen = events->rings;
    pthread_mutex_unlock(&events->lock);
}

bool events_take(struct events *events, cbt_event *event)
{
    pthread_mutex_lock(&events->lock);
    struct event_node *node = events->head;
    *event = (cbt_event){0};
    if (node) {
        *event = node->event;
        events->head = node->next;
        if (!--events->count)
            events->tail = &events->head;
        free(node);
    } else if (events->dropped) {
        *event = (cbt_event){.type = CBT_EVENT_DROPPED, .value = events->dropped};
        events->dropped = 0;
    } else if (events->writable) {
        event->type = CBT_EVENT_WRITABLE;
        events->writable = false;
    } else if (events->work) {
        event->type = CBT_EVENT_WORK;
        events->work = false;
    }
    publish(events);
    return event->type != 0;
}
