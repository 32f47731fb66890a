/*
 * Values that the sender and the receiver of a session share. docs/stream-format.md has the rest.
 */
#ifndef CBT_REPLICA_PROTOCOL_H
#define CBT_REPLICA_PROTOCOL_H

#include "replica/streams/frame.h"

/* The most GUIDs in a FRAME_FIND, and digests in a FRAME_DIGESTS. */
#define BATCH_MAX 256U
/* The most extents in the answer to a FRAME_CHANGES. */
#define CHANGES_MAX 480U
/* Any frame that carries no disk data fits, with its header. */
#define MESSAGE_SIZE (8 * KIB)

/* What the receiver has of a GUID. Each level implies those before it. */
enum holding { HAS_NOTHING = 0, HAS_BOOKMARK = 1, HAS_CHECKPOINT = 2, HAS_DATA = 3 };

#endif
