/* What a client reads: one checkpoint, and the bitmaps that lead up to it. */
#ifndef CBT_AGENT_NBD_EXPORT_H
#define CBT_AGENT_NBD_EXPORT_H

#include "agent/nbd/ends.h"
#include "agent/nbd/host.h"

#include <stdatomic.h>

struct nbd_export {
    const struct nbd_host *host;
    struct published entry; /* a name that is not published stands for itself */
    void *lease;
    cbt_volume *volume;
    cbt_volume_info volume_info;
    struct ends ends;
    cbt_device *view; /* NULL if the checkpoint has no data: a diff can still be mapped */
    atomic_bool has_logged;
};

/* Takes a published name, VOL@ID or VOL@LOW..HIGH. `socket` is the client's, or -1. */
int nbd_export_open(const struct nbd_host *host, int socket, const char *name,
                    struct nbd_export **opened);
/* It keeps the thread's message. NULL is ignored. */
void nbd_export_close(struct nbd_export *export);

/* Visits the names that can be opened, but not those of diffs. */
typedef int (*nbd_name_fn)(void *user, const char *name);
int nbd_export_list(const struct nbd_host *host, int socket, nbd_name_fn visit, void *user);

/* Visits the bitmaps' names, oldest first. */
int nbd_export_list_bitmaps(const struct nbd_export *export, nbd_name_fn visit, void *user);
int nbd_export_find_bitmap(const struct nbd_export *export, const char *name,
                           cbt_checkpoint_info *low);

int nbd_export_read(const struct nbd_export *export, void *buffer, uint64_t length,
                    uint64_t offset);
int nbd_export_trim(const struct nbd_export *export, uint64_t length, uint64_t offset);

/* Logs the thread's message and what was done about it, unless the export has logged before. */
void nbd_export_log(struct nbd_export *export, const char *outcome);

#endif
