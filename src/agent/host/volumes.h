/* Uses of the host's volumes, by commands and NBD connections. */
#ifndef CBT_AGENT_VOLUMES_H
#define CBT_AGENT_VOLUMES_H

#include "agent/host/entries.h"

enum { NO_CLIENT = -1 };

/*
 * Opens an existing volume if need be, and keeps it open until this use is released. `client` is a
 * socket that stays open as long. It is shut down if the volume is withdrawn, and the user must
 * then release it soon.
 */
int volume_acquire(struct host *host, const char *name, enum use use, int client,
                   struct volume **acquired);

/* Leaves the thread's message as it is. NULL is ignored. */
void volume_release(struct volume *volume);

/* The same for a user that has kept only the handle. */
void volume_release_handle(struct host *host, cbt_volume *handle, enum use use, int client);

/* These stay the same while the volume is acquired. See struct disk. */
cbt_volume *volume_handle(const struct volume *volume);
cbt_device *volume_image(const struct volume *volume);
const char *volume_name(const struct volume *volume);
struct view_list *volume_views(struct volume *volume);
struct health *volume_health(struct volume *volume);

/* Why it was opened without its disk, as a code and the thread's message; otherwise 0. */
int volume_problem(const struct volume *volume);

/* Fails, with the reason, if the disk cannot be read or written now. */
int volume_check(struct volume *volume);

/* NULL, or why this use must end, as the words between the program's name and "volume". */
const char *volume_revocation(const struct volume *volume);

/* False if acquiring it could mean a long wait for a network. */
bool volume_is_at_hand(struct host *host, const char *name);

/* NBD connections to the live disk. */
unsigned volume_clients(struct volume *volume);

/*
 * Runs `change` while the volume, which need not exist, is closed and nobody can acquire it. It
 * fails if the volume is in use, or the disks are another program's. `change` may open it, into
 * `disk`.
 */
typedef int (*volume_change_fn)(void *user, struct disk *disk);
int volume_change(struct host *host, const char *name, volume_change_fn change, void *user);

/* Forgets a volume that is not in use. */
int volume_remove(struct host *host, const char *name);

#endif
