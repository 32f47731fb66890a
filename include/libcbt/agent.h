/*
 * libcbt-agent: lets cbtctl and backup programs reach a store while its host has it open. The agent
 * runs cbtctl's commands from the socket STORE/control, and serves checkpoints and their dirty
 * bitmaps over NBD on STORE/nbd. Only the process's user and root can use either.
 *
 * The rules in cbt.h hold here too. The agent has threads of its own, which block all signals. It
 * leaves the store's events and background work to the host, and never opens or closes a device of
 * the host's. Its threads do call those devices, and make control calls that wait for open writes:
 * a thread that has writes open must then make no control call itself.
 */
#ifndef LIBCBT_AGENT_H
#define LIBCBT_AGENT_H

#include <libcbt/cbt.h>

CBT_BEGIN_DECLS

typedef struct cbt_agent cbt_agent;
struct cbt_storage;

typedef struct cbt_agent_options {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    /* A host that has opened libcbt-storage on this store must give its handle. */
    struct cbt_storage *storage;
    /* Hears what no client is waiting for, on any thread. It must not call the agent. */
    void (*log)(void *user, const char *message);
    void *user;
} cbt_agent_options;

/*
 * Starts listening. Call it before the first write, since it also attaches the areas that
 * 'cbtctl add-area' has recorded. It points the store's link "runtime" at the runtime directory in
 * use, so that cbtctl recovers exactly after the host is killed.
 * Errors: CBT_E_BUSY (the store has an agent), CBT_E_PERMISSION, CBT_E_LIMIT (no descriptors).
 * Waits: metadata reads; a flush and a commit for each area.
 */
CBT_API int cbt_agent_start(cbt_store *store, const cbt_agent_options *options, cbt_agent **agent);

/*
 * Withdraws every volume, ends every client and frees the agent; NULL is ignored. It must come
 * before the store's close. After CBT_E_FORKED nothing has changed; after any other error the
 * handle is gone. Waits: as cbt_agent_withdraw().
 */
CBT_API int cbt_agent_stop(cbt_agent *agent);

/* Allows rollback, receive, import, abandon, restore, restore-replica, and being a replica. */
#define CBT_AGENT_ALLOW_REWRITE 0x1U
/* Allows resize. A rewrite can change the size too, if the device has that operation. */
#define CBT_AGENT_ALLOW_RESIZE 0x2U

typedef struct cbt_agent_volume_options {
    uint32_t struct_size;
    uint32_t flags;
    /* Up to 1023 bytes that tell an operator whose disk it is. Default: the program's name. */
    const char *description;
    /*
     * A raw file or block device that has the disk's bytes at the disk's offsets. cbtctl and the
     * nbdkit plugin open it while the host is stopped. By default they open nothing, and forget any
     * image that was on record.
     */
    const char *raw_image;
} cbt_agent_volume_options;

/*
 * Lets clients use an open volume of the store, which must stay open until it is withdrawn. Repeat
 * the call to change the options. Commands that they no longer allow are ended, and others go on.
 * Errors: CBT_E_MISMATCH (another store's volume), CBT_E_NOT_FOUND (the image), CBT_E_LIMIT.
 * Waits: commits, if the description or the image is not as recorded; for the commands that it
 * ends, as cbt_agent_withdraw(). Durable.
 */
CBT_API int cbt_agent_register(cbt_agent *agent, cbt_volume *volume,
                               const cbt_agent_volume_options *options);

/*
 * Ends the commands and NBD connections that use the named volume, and returns once the agent no
 * longer touches it. It also ends a reservation. An unknown name succeeds.
 * Waits: never for a client, but for the library calls that are running on its behalf. Those can
 * need the volume's device, or its open writes to end, so keep serving both meanwhile.
 */
CBT_API int cbt_agent_withdraw(cbt_agent *agent, const char *name);

/*
 * Commands that need no disk also work on a closed volume, and meanwhile the host's open of it
 * would give CBT_E_BUSY. So call this before opening a volume while the agent runs: it withdraws
 * the name, and keeps clients off it until it is registered or withdrawn.
 * Waits: as cbt_agent_withdraw().
 */
CBT_API int cbt_agent_reserve(cbt_agent *agent, const char *name);

/*
 * Also serves NBD on a listening stream socket, which it duplicates and makes non-blocking. Whoever
 * can connect to that can read every checkpoint. Errors: CBT_E_INVALID, CBT_E_LIMIT. Never waits.
 */
CBT_API int cbt_agent_listen(cbt_agent *agent, int socket);

CBT_END_DECLS

#endif
