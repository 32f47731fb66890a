#include "base/sync_group.h"

#include "base/error.h"

void sync_group_init(struct sync_group *group)
{
    *group = (struct sync_group){.lock = PTHREAD_MUTEX_INITIALIZER};
    cond_init(&group->changed);
}

void sync_group_destroy(struct sync_group *group)
{
    pthread_cond_destroy(&group->changed);
    pthread_mutex_destroy(&group->lock);
}

static int lead(struct sync_group *group, int (*sync)(void *), void *argument)
{
    group->started++;
    pthread_mutex_unlock(&group->lock);
    int rc = sync(argument);
    pthread_mutex_lock(&group->lock);
    group->finished++;
    if (rc) {
        group->last_failed = group->finished;
        group->code = rc;
    }
    pthread_cond_broadcast(&group->changed);
    return rc;
}

int sync_group_run(struct sync_group *group, int (*sync)(void *), void *argument, uint64_t deadline)
{
    int rc = 0;
    pthread_mutex_lock(&group->lock);
    uint64_t round = group->started + 1;
    while (!rc && group->finished < round) {
        if (group->started == group->finished)
            rc = lead(group, sync, argument);
        else if (!cond_wait_until(&group->changed, &group->lock, deadline))
            rc = fail(CBT_E_TIMEOUT, "a sync has stalled");
    }
    if (!rc && group->last_failed >= round)
        rc = fail(group->code, "a shared sync failed with %s", cbt_error_name(group->code));
    pthread_mutex_unlock(&group->lock);
    return rc;
}
