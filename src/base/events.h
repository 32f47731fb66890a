/* A store's event queue, and the bell that calls for background work. Its lock is a leaf. */
#ifndef CBT_BASE_EVENTS_H
#define CBT_BASE_EVENTS_H

#include <libcbt/event.h>
#include <stdbool.h>

struct events;

/* Room for an event that must not be dropped. It comes from malloc(), and posting takes it over. */
struct event_node {
    struct event_node *next;
    cbt_event event;
};

/* With `threaded`, calls for work wake events_wait_for_work() and are not queued. */
int events_new(bool threaded, struct events **events);
void events_free(struct events *events);
int events_fd(const struct events *events);

/* Fills an event with the names, either of which may be NULL, and this thread's error message. */
void event_describe(cbt_event *event, uint32_t type, int code, const char *volume,
                    const char *checkpoint);
void events_post(struct events *events, const cbt_event *event);
void events_post_node(struct events *events, struct event_node *node);

/* Reports a raised CBT_STATS_* flag, with this thread's error message as the cause. */
void events_degraded(struct events *events, uint32_t flag, int code);

/* Repeats of these two are merged, and neither allocates. */
void events_want_work(struct events *events);
void events_writable(struct events *events);

/* Waits until work was called for after *seen, or the deadline. */
void events_wait_for_work(struct events *events, uint64_t *seen, uint64_t deadline);

bool events_take(struct events *events, cbt_event *event);

#endif
