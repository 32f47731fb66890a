/* The sender's side of one conversation with a receiver, about one volume. */
#ifndef CBT_REPLICA_CLIENT_H
#define CBT_REPLICA_CLIENT_H

#include "replica/jobs/protocol.h"
#include "replica/streams/stream.h"

#include <libcbt/replica.h>

struct client {
    /* The receiving volume, as it was at the start. */
    uint64_t checkpoints;
    struct token token;

    struct encoder request; /* fill it, then call */
    struct frame reply;     /* lasts until the next call */

    struct frame_writer writer;
    struct frame_reader reader;
    bool talking;     /* the transport is in step, so that the conversation can be closed */
    unsigned awaited; /* replies that are on their way */
    uint64_t unconfirmed_bytes;
    uint8_t buffer[MESSAGE_SIZE];
};

/* Close the client even if these fail. The second also names the volume; `target` may be NULL. */
int client_hello(struct client *client, cbt_transport *transport);
int client_open(struct client *client, cbt_transport *transport, cbt_volume *volume,
                const char *target);

/* Returns `rc` with its message, or if that is 0, how the conversation ended. */
int client_close(struct client *client, int rc);

/* Sends `request` and waits for `reply`. */
int client_call(struct client *client, uint32_t type);

/* The two halves of that. Replies come in order, and a call drops those that were not collected. */
int client_post(struct client *client, uint32_t type);
int client_collect(struct client *client);

/* Sends a piece without waiting for it. Its failure comes from a later call. */
int client_send_piece(struct client *client, uint32_t type, struct piece *piece, bool compress);
/* The same for a caller whose own requests would bring that failure in time. */
int client_post_piece(struct client *client, uint32_t type, struct piece *piece, bool compress);

#endif
