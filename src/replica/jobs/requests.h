/* What a receiver does for each request of a session. */
#ifndef CBT_REPLICA_REQUESTS_H
#define CBT_REPLICA_REQUESTS_H

#include "base/error.h"
#include "replica/jobs/protocol.h"
#include "replica/jobs/sums.h"
#include "replica/streams/intake.h"
#include "replica/streams/repair.h"

/* The caller sets `options` in a zeroed one, and starts `piece`. */
struct requests {
    cbt_serve_options options;
    cbt_volume *volume;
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
