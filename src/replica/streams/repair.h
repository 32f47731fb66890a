/* The receiver's side of comparing a checkpoint with its source, and of repairing it. */
#ifndef CBT_REPLICA_REPAIR_H
#define CBT_REPLICA_REPAIR_H

#include "replica/streams/target.h"

#define RANGE_SIZE (64 * KIB)

/* CRC-32 and Adler-32: the first alone is blind to a page that ends in its own CRC-32. */
uint64_t range_digest(const uint8_t *data, size_t length);

/* target_claim(), which also completes a repair that was interrupted after its last write. */
int repair_claim(struct target *target, cbt_volume *volume);
/* The same without keeping the claim. */
int repair_complete(cbt_volume *volume);

struct repair {
    struct target target;
    cbt_checkpoint_info checkpoint;
    cbt_guid source;
    uint64_t live_size;
    bool latest;  /* the live disk should equal the checkpoint */
    bool writing; /* since repair_begin() */
    cbt_device *view;
    uint8_t *buffer;
};

/* With no GUID, it opens the checkpoint that was received last. */
int repair_open(struct repair *repair, cbt_volume *volume, const cbt_guid *guid);
/* A zeroed repair is ignored. */
void repair_close(struct repair *repair);

/* Compares the range that starts at `offset`, a multiple of RANGE_SIZE inside the checkpoint. */
int repair_compare(struct repair *repair, uint64_t offset, uint64_t digest, bool *differs);

/* `partial` says that the source cannot supply every range. Patches follow, then the seal. */
int repair_begin(struct repair *repair, bool partial);
int repair_seal(struct repair *repair);

#endif
