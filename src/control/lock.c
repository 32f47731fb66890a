#include "control/lock.h"

#include "control/async.h"
#include "control/parts.h"

void control_enter(cbt_store *store)
{
    pthread_mutex_lock(&control(store)->lock);
    async_step_aside(store);
}

bool control_enter_background(cbt_store *store, bool wait)
{
    return !(wait ? pthread_mutex_lock : pthread_mutex_trylock)(&control(store)->lock);
}

int control_leave(cbt_store *store, int rc)
{
    pthread_mutex_unlock(&control(store)->lock);
    return rc;
}
