/* The client's view of the checkpoints that a receiver lets it read. */
#ifndef CBT_REPLICA_SHELF_H
#define CBT_REPLICA_SHELF_H

#include "replica/jobs/client.h"

/* One volume's. Zeroed is empty. */
struct shelf {
    cbt_guid guid;
    cbt_guid source;          /* the volume that it last received from, or none */
    struct array checkpoints; /* of cbt_checkpoint_info, oldest first; all have their data */
};

/* Makes the volume the one that the conversation is about. `shelf` may be NULL. */
int shelf_select(struct client *client, const char *volume, struct shelf *shelf);
void shelf_free(struct shelf *shelf);

/* NULL if there is none. */
const cbt_checkpoint_info *shelf_find(const struct shelf *shelf, const char *id);

/* Reads the caller's options, and asks for the selected volume's checkpoint. */
int shelf_read_options(const cbt_transport *transport, const cbt_restore_options *theirs,
                       cbt_restore_options *options);
int shelf_borrow(struct client *client, uint32_t type, const cbt_checkpoint_info *checkpoint,
                 const cbt_restore_options *options);

#endif
