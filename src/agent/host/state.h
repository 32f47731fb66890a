/* For host.c and lifetime.c. Only `recovery` changes once the host is open. */
#ifndef CBT_AGENT_STATE_H
#define CBT_AGENT_STATE_H

#include "agent/host/host.h"

struct host {
    cbt_store *store;
    cbt_storage *storage;
    struct entry_table *entries;
    bool owns_store, owns_storage;
    int directory;   /* the store's own descriptor */
    host_log_fn log; /* may be NULL */
    void *log_user;
    uint32_t recovery;
    char path[PATH_MAX];
};

#endif
