#include "control/turns.h"

void turns_init(cbt_store *store)
{
    pthread_mutex_init(&control_store(store)->lock, NULL);
    pthread_mutex_init(&control_store(store)->queue_lock, NULL);
    control_store(store)->scans = control_store(store)->realm_waits = 1;
    cond_init(&control_store(store)->turn_ended);
}

void turns_lock(cbt_store *store)
{
    pthread_mutex_lock(&control_store(store)->lock);
}

bool turns_try_lock(cbt_store *store)
{
    control_store(store)->knocked = true;
    if (pthread_mutex_trylock(&control_store(store)->lock))
        return false;
    control_store(store)->knocked = false;
    return true;
}

void turns_unlock(cbt_store *store)
{
    pthread_mutex_unlock(&control_store(store)->lock);
    if (atomic_exchange(&control_store(store)->knocked, false))
        events_want_work(store->events);
}

void turn_take(cbt_volume *volume, struct creation *creation)
{
    control(volume)->taken = true;
    control(volume)->creation = creation;
}

static void call_back(cbt_store *store)
{
    struct control_store *turns = control_store(store);
    if (turns->passed_over && !turns->woken) {
        turns->passed_over = false;
        events_want_work(store->events);
    }
}

void turn_end(cbt_volume *volume)
{
    struct control_store *turns = control_store(volume->store);
    control(volume)->taken = false;
    control(volume)->creation = NULL;
    turns->woken = turns->waiting;
    pthread_cond_broadcast(&turns->turn_ended);
    call_back(volume->store);
}

void turn_pause(cbt_volume *volume)
{
    turn_take(volume, NULL);
    turns_unlock(volume->store);
}

int turn_resume(cbt_volume *volume, int rc)
{
    turns_lock(volume->store);
    turn_end(volume);
    return rc;
}

void turns_end_realm_wait(cbt_store *store)
{
    control_store(store)->realm_waits++;
    call_back(store);
}

void turns_wait(cbt_store *store)
{
    struct control_store *turns = control_store(store);
    turns->waiting++;
    pthread_cond_wait(&turns->turn_ended, &turns->lock);
    turns->waiting--;
    turns->woken -= turns->woken != 0;
    call_back(store);
}

bool turn_is_free(cbt_volume *volume, bool to_take)
{
    struct control_store *turns = control_store(volume->store);
    bool wanted = turns->woken || control(volume)->wanted_in_scan == turns->scans ||
                  control(volume)->wanted_in_wait == turns->realm_waits;
    bool free = !control(volume)->taken && !(to_take && wanted);
    turns->passed_over |= !free;
    return free;
}
