/*
 * Lets threads share syncs. One runs at a time, which also means that no thread can see a success
 * while another is still learning of a failure.
 */
#ifndef CBT_BASE_SYNC_GROUP_H
#define CBT_BASE_SYNC_GROUP_H

#include "base/os.h"

struct sync_group {
    pthread_mutex_t lock;
    pthread_cond_t changed[2]; /* by the parity of the round waited for, so few wake for nothing */
    uint64_t started;          /* rounds */
    uint64_t finished;
    uint64_t last_failed;
    int code; /* of that round */
};

void sync_group_init(struct sync_group *group);
void sync_group_destroy(struct sync_group *group);

/* Returns after a run of `sync` that began after this call did, or CBT_E_TIMEOUT. */
int sync_group_run(struct sync_group *group, int (*sync)(void *), void *argument,
                   uint64_t deadline);

#endif
