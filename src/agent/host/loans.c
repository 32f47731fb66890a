#include "agent/host/loans.h"

#include "agent/host/entries.h"

#include <sys/socket.h>

/* A command's caller is still to hear its status, but a stream may be stuck in a write. */
static void interrupt(int client)
{
    int type = SOCK_STREAM;
    getsockopt(client, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){sizeof type});
    shutdown(client, type == SOCK_STREAM ? SHUT_RDWR : SHUT_RD);
}

/* Tells all users to go, or those that are forbidden. False if there are none. */
static bool revoke_uses(struct entry *entry, bool all)
{
    bool any = false;
    for (struct volume *user = entry->users; user; user = user->next) {
        if (!all && !entry_forbids(entry, user->use))
            continue;
        user->revoked = all ? "has withdrawn" : "no longer allows this command on";
        interrupt(user->client);
        any = true;
    }
    return any;
}

static void end_uses(struct entry *entry, bool all)
{
    while (revoke_uses(entry, all))
        pthread_cond_wait(&entry->released, &entry->lock);
}

static int evict(struct entry *entry)
{
    entry->evictions++;
    end_uses(entry, true);
    entry->evictions--;
    return entry_detach(entry);
}

static void set_reserved(struct entry *entry, bool reserved)
{
    if (entry->reserved != reserved)
        entry_keep(entry, reserved);
    entry->reserved = reserved;
}

int loan_begin(struct host *host, const char *name, cbt_volume *handle, uint32_t allowed)
{
    struct entry *entry;
    TRY(entry_enter(host, name, &entry));
    int rc = 0;
    if (!entry->disk.handle) {
        entry->disk = (struct disk){.handle = handle, .on_loan = true};
        entry->problem.code = 0;
        entry_attach(entry);
    } else if (!entry->disk.on_loan) {
        rc = fail(CBT_E_INVALID, "volume '%s' must be open before it is registered", name);
    }
    entry->allowed = allowed;
    set_reserved(entry, false);
    /* A receive that is waiting for its input would overwrite the guest that starts next. */
    end_uses(entry, false);
    entry_leave(entry);
    return rc;
}

int loan_end(struct host *host, const char *name, bool reserve)
{
    struct entry *entry;
    TRY(entry_enter(host, name, &entry));
    int rc = evict(entry);
    set_reserved(entry, reserve && !rc);
    entry_leave(entry);
    return rc;
}
