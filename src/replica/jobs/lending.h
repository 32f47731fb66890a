/* The requests by which a client reads from a receiver. */
#ifndef CBT_REPLICA_LENDING_H
#define CBT_REPLICA_LENDING_H

#include "replica/jobs/protocol.h"

#include <libcbt/replica.h>

/* A checkpoint that a client has asked for, with FRAME_SEND or FRAME_RESTORE. */
struct loan {
    uint32_t type; /* 0: none */
    uint32_t flags;
    cbt_checkpoint_info checkpoint;
};

int lend_volume_names(cbt_store *store, struct frame *frame, struct encoder *answer);
int lend_identity(cbt_volume *volume, struct encoder *answer);
int lend_checkpoint_list(cbt_volume *volume, struct frame *frame, struct encoder *answer);

/* Checks the request. Once that is answered, the loan has the transport to itself. */
int loan_prepare(cbt_volume *volume, struct frame *frame, struct loan *loan);
int loan_deliver(cbt_volume *volume, const struct loan *loan, cbt_transport *transport);

#endif
