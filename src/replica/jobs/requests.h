/* What a receiver does for each request of a session. */
#ifndef CBT_REPLICA_REQUESTS_H
#define CBT_REPLICA_REQUESTS_H

#include "base/error.h"
#include "replica/jobs/lending.h"
#include "replica/jobs/sums.h"
#include "replica/streams/intake.h"
#include "replica/streams/repair.h"

/* For a session in which a volume of ours is restored. It takes that checkpoint and nothing else.
 */
struct borrowing {
    cbt_volume *volume;
    cbt_guid guid;
    bool among_several;
    cbt_progress_fn progress;
    void *user;

    bool done;
    cbt_stream_result result;
    struct saved_error failure; /* of the last request to fail by itself */
};

/* The caller sets `options` in a zeroed one, and starts `piece`. */
struct requests {
    cbt_serve_options options;
    struct borrowing *borrowing; /* or NULL */
    bool can_lend;               /* the transport can carry a loan */
    cbt_volume *volume;
    bool reading; /* the volume was given only for that */
    struct loan loan;
    struct encoder answer; /* to the request in hand */
    uint8_t answer_bytes[8 + CHANGES_MAX * sizeof(cbt_extent)];

    bool receiving;
    struct intake intake;
    struct stream_parser parser;
    struct sum_key key; /* once the parser is resyncing */
    struct repair repair;
    struct piece piece;
    /* Pieces get no reply, so their failure waits for the next request. */
    struct saved_error deferred;
};

int requests_handle(struct requests *requests, struct frame *frame);

/* It keeps the thread's error message. */
void requests_end(struct requests *requests);

#endif
