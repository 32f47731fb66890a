/* The host's open volumes, shared by commands and NBD connections. */
#ifndef CBT_AGENT_VOLUMES_H
#define CBT_AGENT_VOLUMES_H

#include "agent/host/health.h"
#include "agent/host/views.h"

struct volume;

enum use {
    USE_RECORDS, /* checkpoints and diffs: it works while the disk is missing */
    USE_DISK,
    USE_LIVE,   /* an NBD client of the live disk */
    USE_REWRITE /* replaces the disk's contents, so it shuts out USE_LIVE */
};

/* Opens an existing volume if need be, and keeps it open until the same use is released. */
int volume_acquire(struct host *host, const char *name, enum use use, struct volume **acquired);

/* Leaves the thread's message as it is. NULL is ignored. */
void volume_release(struct volume *volume, enum use use);
void volume_release_handle(struct host *host, cbt_volume *handle, enum use use);

/* These stay the same while the volume is acquired. See struct disk. */
cbt_volume *volume_handle(const struct volume *volume);
cbt_device *volume_image(const struct volume *volume);
const char *volume_name(const struct volume *volume);

/* Why it was opened without its disk, as a code and the thread's message; otherwise 0. */
int volume_problem(const struct volume *volume);

struct view_list *volume_views(struct volume *volume);
struct health *volume_health(struct volume *volume);

/* Fails, with the reason, if the disk cannot be read or written now. */
int volume_check(struct volume *volume);

/* False if acquiring it could mean a long wait for a network. */
bool volume_is_at_hand(struct host *host, const char *name);

/* NBD connections to the live disk. */
unsigned volume_clients(struct volume *volume);

/*
 * Runs `change` while the volume, which need not exist, is closed and nobody can acquire it. It
 * fails if the volume is in use. `change` may open it, into `disk`.
 */
typedef int (*volume_change_fn)(void *user, struct disk *disk);
int volume_change(struct host *host, const char *name, volume_change_fn change, void *user);

/* Forgets the views whose checkpoints no longer have data. */
void volumes_sweep_views(struct host *host);

struct volume_table *volume_table_new(struct host *host);
int volume_table_close(struct volume_table *table);
bool volume_table_is_full(struct volume_table *table);

#endif
