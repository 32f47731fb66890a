/* Finding volumes, and acquiring several at once. */
#include "agent/host/volumes.h"

#include <stdlib.h>
#include <string.h>

struct search {
    const char *name;
    cbt_volume_info *found;
};

static int match_volume(void *user, const cbt_volume_info *info)
{
    struct search *search = user;
    if (strcmp(info->name, search->name))
        return 0;
    *search->found = *info;
    return 1;
}

int volume_find(struct host *host, const char *name, cbt_volume_info *info)
{
    struct search search = {name, info};
    int rc = cbt_volume_list(host_store(host), match_volume, &search);
    if (!rc)
        return fail(CBT_E_NOT_FOUND, "the store has no volume '%s'", name);
    return rc < 0 ? rc : 0;
}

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
    int rc = volume_acquire(set->host, name, set->use, &grown[set->count]);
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
        volume_release(set->volumes[--set->count], set->use);
    free(set->volumes);
    set->volumes = NULL;
}
