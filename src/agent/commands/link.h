/*
 * A link is a transport on the caller's descriptors. The job's cancellation interrupts it, and so
 * does a command that takes its volume over.
 */
#ifndef CBT_AGENT_LINK_H
#define CBT_AGENT_LINK_H

#include "agent/run/options.h"

#include <stdatomic.h>

struct link {
    struct job *job;
    struct channel in, out;
    cbt_transport *transport;
    int ahead;     /* a byte that was read and not yet passed on, or -1 */
    int eviction;  /* an eventfd */
    int interrupt; /* readable with that, or with the job's cancellation */
    atomic_bool evicted;
    _Atomic int64_t waiting_since_ms; /* for the other side; 0 while we are at work */

    /* While it occupies a volume. Under a lock in link.c. */
    struct link *next;
    cbt_volume *volume;
    cbt_guid source;                /* none unless it is a session */
    char job_name[CBT_JOB_MAX + 1]; /* empty until a session receives */
};

/* `in` and `out` index job->fds, or are -1. A terminal is refused. Close it even if this fails. */
int link_open(struct job *job, int in, int out, struct link *link);
void link_close(struct link *link);

/* Closes a link that has read from a receiver, and adds the way on to a refusal. */
int link_finish_reading(struct link *link, int rc);

/* After a stream: skips padding, and tells whether other input follows. */
int link_find_more(struct link *link, bool *more);

/* Says that the link feeds this volume, until it vacates it or closes. `source` may be NULL. */
void link_occupy(struct link *link, cbt_volume *volume, const cbt_guid *source);
void link_vacate(struct link *link);

/*
 * Breaks the other links to this one's volume whose senders are gone, and waits for their commands
 * to let go. One that is alive stays, and the library then refuses the newcomer.
 */
int link_take_over(struct link *link, const char *job_name);

/*
 * For a cbt_overwrite_fn. It asks if standard error and job->fds[also] are terminals, and otherwise
 * warns.
 */
int confirm_overwrite(struct job *job, const char *volume, int also);

#endif
