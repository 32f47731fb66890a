/* A store's event queue, and the bells that call for background work. Its lock is a leaf. */
#ifndef CBT_BASE_EVENTS_H
#define CBT_BASE_EVENTS_H

#include <libcbt/event.h>
#include <libcbt/store.h>
#include <stdbool.h>

struct events;

/* Room for an event that must not be dropped. It comes from malloc(), and posting takes it over. */
struct event_node {
    struct event_node *next;
    cbt_event event;
};

/* With CBT_STORE_THREADS, calls for work wake those threads and are not queued. */
int events_new(const cbt_store_options *options, struct events **events);
void events_free(struct events *events);
int events_fd(const struct events *events);

/* Fills an event with the names, either of which may be NULL, and this thread's error message. */
void event_describe(cbt_event *event, uint32_t type, int code, const char *volume,
                    const char *checkpoint);
void events_post(struct events *events, const cbt_event *event);
void events_post_node(struct events *events, struct event_node *node);

/* Reports a raised CBT_STATS_* flag, with this thread's error message as the cause. */
void events_degraded(struct events *events, uint32_t flag, int code);

/* Repeats of these are merged, and none allocates. A worker is for what may wait on a device. */
void events_want_work(struct events *events);
void events_want_worker(struct events *events);
void events_writable(struct events *events);

/* Waits until work was called for after *seen, or the deadline. */
void events_wait_for_work(struct events *events, uint64_t *seen, uint64_t deadline);

/* Waits for a call for a worker, which goes to one. False once they are dismissed. */
bool events_wait_as_worker(struct events *events);
void events_dismiss_workers(struct events *events);

/* Each of the store's threads calls this first, so that the host can place it. */
void events_greet_thread(struct events *events, const char *name);

bool events_take(struct events *events, cbt_event *event);

#endif
