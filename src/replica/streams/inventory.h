/* Looking through a volume's checkpoints, holds and diffs. Light checkpoints are passed over. */
#ifndef CBT_REPLICA_INVENTORY_H
#define CBT_REPLICA_INVENTORY_H

#include "base/args.h"
#include "base/util.h"

#include <libcbt/cbt.h>

int inventory_volume(cbt_volume *volume, cbt_volume_info *info);

/* By id; a light checkpoint is an error. */
int inventory_get(cbt_volume *volume, const char *id, cbt_checkpoint_info *info);

/* These give an empty id where there is none. Of twins, one with data is best, a bookmark last. */
int inventory_find(cbt_volume *volume, const cbt_guid *guid, cbt_checkpoint_info *info);
int inventory_lookup(cbt_volume *volume, const char *id, cbt_checkpoint_info *info);
int inventory_newest(cbt_volume *volume, cbt_checkpoint_info *info);

/* Whether all of it can be read. */
bool checkpoint_is_whole(const cbt_checkpoint_info *info);

/* Appends the GUID of each checkpoint and bookmark up to a commit id, oldest first. */
int inventory_collect(cbt_volume *volume, uint64_t last_commit_id, struct array *guids);

/* Holds a checkpoint, with its data if it has any. */
int inventory_hold(cbt_volume *volume, const cbt_checkpoint_info *info, const char *name);

/* The newest checkpoint under a hold with this name and these flags, or an empty id. */
int inventory_newest_held(cbt_volume *volume, const char *name, uint32_t flags, char id[NAME_SIZE]);

struct hold_sweep {
    const char *name;
    uint32_t flags;      /* only holds that have these */
    const char *keep[2]; /* ids, or NULL */
};

int inventory_release(cbt_volume *volume, struct hold_sweep sweep);

/* Visits a diff from `offset` to `end` (0: all the rest), a page at a time, an empty one too. */
typedef int (*diff_page_fn)(void *user, const cbt_extent *extents, uint32_t count, bool exact);
#define DIFF_PAGE_SIZE 512U
int inventory_walk_diff(cbt_volume *volume, const char *low, const char *high, uint64_t offset,
                        uint64_t end, diff_page_fn visit, void *user);

#endif
