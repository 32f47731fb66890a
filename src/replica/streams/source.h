/* Turns the diff between two checkpoints into pieces, in bounded memory. */
#ifndef CBT_REPLICA_SOURCE_H
#define CBT_REPLICA_SOURCE_H

#include "replica/streams/inventory.h"
#include "replica/streams/stream.h"

struct source {
    struct stream_head head;
    struct stream_totals totals;
    struct piece piece; /* the latest */
    uint64_t position;
    bool dry; /* read nothing, and take what is allocated for data */
    cbt_progress_fn progress;
    /* Optional. Can replace the next extent by an earlier one that also ends after `position`. */
    int (*widen)(void *user, uint64_t position, cbt_extent *extent);
    void *user;

    cbt_volume *volume;
    cbt_device *view;
    uint64_t base_commit_id;
    uint64_t commit_id;
    cbt_extent extents[DIFF_PAGE_SIZE];
    uint32_t next_extent;
    cbt_diff_result page;
    uint64_t hole_end; /* from the position to here is known to be zero, */
    uint64_t data_end; /* and from there to here to be allocated */
};

/* `low` has an empty id for a full stream. */
int source_describe(cbt_volume *volume, const cbt_checkpoint_info *low,
                    const cbt_checkpoint_info *high, uint64_t start, struct stream_head *head);
int source_open(cbt_volume *volume, const cbt_checkpoint_info *low, const cbt_checkpoint_info *high,
                uint64_t start, struct source **source);

/* Fills `piece`, which at the end has no records. */
int source_next(struct source *source);
/* Instead: steps over the next zeros, or data within one aligned grain. At the end, it has length
 * 0. */
int source_plan(struct source *source, uint64_t grain, struct piece_record *range);
void source_close(struct source *source);

/* Opens a view of exactly this checkpoint. */
int source_open_view(cbt_volume *volume, const cbt_checkpoint_info *info, cbt_device **view);

/* Fails if the id no longer means that commit. A diff is asked by name, so ask this after it. */
int source_check_end(cbt_volume *volume, const char *id, uint64_t commit_id);

#endif
