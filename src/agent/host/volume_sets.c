#include "agent/host/volume_sets.h"

#include <stdlib.h>

bool volume_set_has(const struct volume_set *set, const char *name)
{
    for (size_t i = 0; i < set->count; i++)
        if (!strcmp(volume_name(set->volumes[i]), name))
            return true;
    return false;
}

int volume_set_add(struct volume_set *set, const char *name)
{
    if (volume_set_has(set, name))
        return 0;
    struct volume **grown = reallocarray(set->volumes, set->count + 1, sizeof(struct volume *));
    if (!grown)
        return fail_memory();
    set->volumes = grown;
    int rc = volume_acquire(set->host, name, set->use, set->client, &grown[set->count]);
    set->count += !rc;
    return rc;
}

static int add_entry(void *user, const cbt_realm_entry *entry)
{
    return entry->volume ? volume_set_add(user, entry->volume) : 0;
}

int volume_set_add_realm(struct volume_set *set, const char *path)
{
    return cbt_realm_list(host_store(set->host), path, add_entry, set);
}

void volume_set_release(struct volume_set *set)
{
    while (set->count)
        volume_release(set->volumes[--set->count]);
    free(set->volumes);
    set->volumes = NULL;
}
