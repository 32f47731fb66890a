/*
 * The sender's side of a transfer that leaves out what the receiver has. It sends checksums of the
 * ranges in doubt, some requests ahead, and then the ranges whose checksums the receiver lacks.
 */
#ifndef CBT_REPLICA_RESYNC_H
#define CBT_REPLICA_RESYNC_H

#include "replica/jobs/client.h"
#include "replica/jobs/sums.h"
#include "replica/streams/source.h"

struct resync {
    /* The caller sets these in a zeroed one. The receiver has accepted the source's stream. */
    struct client *client;
    struct source *source;
    bool compress;

    struct sum_key key;
    uint64_t doubtful_bytes;
    uint64_t matched_bytes; /* of those, what was not sent */
};

/* Not *agreed if the receiver has nothing to compare, or cannot: send the plain stream then. */
int resync_propose(struct resync *resync, bool *agreed);

/*
 * Sends the pieces, and counts them in the source's totals. For a full stream, `common` may be a
 * checkpoint that both sides have: only what either has changed since is then in doubt.
 */
int resync_run(struct resync *resync, const cbt_checkpoint_info *common,
               const cbt_checkpoint_info *high);

#endif
