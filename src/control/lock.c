#include "control/lock.h"

#include "catalog/realm.h"
#include "control/async.h"

bool control_await(cbt_volume *volume)
{
    if (!volume || !control(volume)->taken)
        return false;
    if (!async_step_aside(control(volume)->creation))
        turns_wait(volume->store);
    return true;
}

void control_enter(cbt_volume *volume)
{
    control_enter_members(&(struct member){volume, NULL}, 1);
}

void control_enter_members(const struct member *members, size_t count)
{
    turns_lock(members->volume->store);
    for (size_t i = 0; i < count;)
        i = control_await(members[i].volume) ? 0 : i + 1;
}

void control_enter_named(cbt_store *store, const char *name)
{
    turns_lock(store);
    while (name && control_await(store_find_volume(store, name, NULL)))
        continue;
}

/* A volume that has left the realm may still have a share of its checkpoint. */
static cbt_volume *want_realm(cbt_store *store, const char *path, const char *id)
{
    struct realm *realm;
    cbt_volume *taken = NULL;
    if (realm_find(store, path, &realm))
        return NULL;
    for (size_t i = 0; i < store_volume_count(store); i++) {
        cbt_volume *volume = store_volume_at(store, i);
        const struct checkpoint *share =
            id ? checkpoints_find(volume_checkpoints(volume), id) : NULL;
        if (!realm_covers(realm, volume) && !(share && share->realm == realm_number(realm)))
            continue;
        control(volume)->wanted_in_wait = control_store(store)->realm_waits;
        taken = control(volume)->taken ? volume : taken;
    }
    return taken;
}

void control_enter_realm(cbt_store *store, const char *path, const char *id)
{
    turns_lock(store);
    while (control_await(want_realm(store, path, id)))
        continue;
    turns_end_realm_wait(store);
}

int control_leave(cbt_store *store, int rc)
{
    turns_unlock(store);
    return rc;
}
