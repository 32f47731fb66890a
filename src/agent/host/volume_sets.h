/* Several volumes, acquired for one use. */
#ifndef CBT_AGENT_VOLUME_SETS_H
#define CBT_AGENT_VOLUME_SETS_H

#include "agent/host/volumes.h"

/* Start with all zeros but `host`, `use` and `client`. */
struct volume_set {
    struct host *host;
    enum use use;
    int client;
    size_t count;
    struct volume **volumes;
};
bool volume_set_has(const struct volume_set *set, const char *name);
int volume_set_add(struct volume_set *set, const char *name);
int volume_set_add_realm(struct volume_set *set, const char *path);
void volume_set_release(struct volume_set *set);

#endif
