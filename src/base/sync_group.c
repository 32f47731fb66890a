#include "base/sync_group.h"

#include "base/error.h"

void sync_group_init(struct sync_group *group)
{
    *group = (struct sync_group){.lock = PTHREAD_MUTEX_INITIALIZER};
    cond_init(&group->changed[0]);
    cond_init(&group->changed[1]);
}

void sync_group_destroy(struct sync_group *group)
{
    pthread_cond_destroy(&group->changed[0]);
    pthread_cond_destroy(&group->changed[1]);
    pthread_mutex_destroy(&group->lock);
}

/* With the lock held, which it gives up. */
static int lead(struct sync_group *group, int (*sync)(void *), void *argument)
{
    uint64_t round = ++group->started;
    pthread_mutex_unlock(&group->lock);
    int rc = sync(argument);
    pthread_mutex_lock(&group->lock);
    group->finished = round;
    if (rc) {
        group->last_failed = round;
        group->code = rc;
    }
    pthread_mutex_unlock(&group->lock);
    pthread_cond_signal(&group->changed[(round + 1) % 2]); /* the next leader */
    pthread_cond_broadcast(&group->changed[round % 2]);
    return rc;
}

int sync_group_run(struct sync_group *group, int (*sync)(void *), void *argument, uint64_t deadline)
{
    int rc = 0;
    pthread_mutex_lock(&group->lock);
    uint64_t round = group->started + 1;
    for (bool in_time = true; !rc && group->finished < round;) {
        if (group->started == group->finished)
            return lead(group, sync, argument);
        if (in_time)
            in_time = cond_wait_until(&group->changed[round % 2], &group->lock, deadline);
        else
            rc = fail(CBT_E_TIMEOUT, "a sync has stalled");
    }
    if (!rc && group->last_failed >= round)
        rc = fail(group->code, "a shared sync failed with %s", cbt_error_name(group->code));
    pthread_mutex_unlock(&group->lock);
    return rc;
}
