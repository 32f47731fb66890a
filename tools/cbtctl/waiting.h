/* Waiting for a store whose owner does not answer. */
#ifndef CBTCTL_WAITING_H
#define CBTCTL_WAITING_H

#include "agent/run/job.h"

/* Start with all zeros. */
struct waiting {
    int64_t waited_ms;
    int64_t unannounced_ms; /* the part of it when the owner gave no sign */
    bool told;
};

/* Pauses before the next try, or fails if it is time to give up. */
int waiting_pause(struct waiting *waiting, const struct job *job);

#endif
