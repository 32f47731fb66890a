/*
 * The framing that every stream and session shares: a preamble, then checksummed frames, each
 * linked to the one before. docs/stream-format.md has the bytes.
 */
#ifndef CBT_REPLICA_FRAME_H
#define CBT_REPLICA_FRAME_H

#include "base/codec.h"
#include "base/util.h"

#include <libcbt/transport.h>

#define PREAMBLE_SIZE 12
#define FRAME_HEADER_SIZE 20
#define FRAME_PAYLOAD_MAX (4 * MIB + 128 * KIB)

enum framing { FRAMING_DISK, FRAMING_CHAIN, FRAMING_REQUESTS, FRAMING_REPLIES };

enum frame_type {
    FRAME_BEGIN = 1,
    FRAME_PIECE = 2,
    FRAME_END = 3,

    FRAME_CHAIN_BEGIN = 16,
    FRAME_CHAIN_EXTENTS = 17,
    FRAME_CHAIN_CHECKPOINT = 18,
    FRAME_CHAIN_HOLD = 19,
    FRAME_CHAIN_END = 20,

    FRAME_REPLY = 32,
    FRAME_OPEN = 33,
    FRAME_CLOSE = 34,
    FRAME_FIND = 35,
    FRAME_RECEIVE = 36,
    FRAME_PING = 37,
    FRAME_KEEP = 38,
    FRAME_PRUNE = 39,
    FRAME_COMPARE = 40,
    FRAME_DIGESTS = 41,
    FRAME_REPAIR = 42,
    FRAME_PATCH = 43,
    FRAME_SEAL = 44,
    FRAME_INSPECT = 45,
    FRAME_RESYNC = 46,
    FRAME_CHANGES = 47,
    FRAME_SUMS = 48,

    FRAME_VOLUMES = 49,
    FRAME_SELECT = 50,
    FRAME_LIST = 51,
    FRAME_SEND = 52,
    FRAME_RESTORE = 53
};

struct frame_writer {
    cbt_transport *transport;
    uint32_t link; /* the last header's checksum */
};

/* An encoder for a payload that leaves the room for a header at the start of the array. */
#define PAYLOAD_ENCODER(array)                                                                     \
    ((struct encoder){.data = (array) + FRAME_HEADER_SIZE,                                         \
                      .capacity = sizeof(array) - FRAME_HEADER_SIZE})

int frame_write_preamble(struct frame_writer *writer, enum framing framing);

/* The header goes into the FRAME_HEADER_SIZE bytes before the payload, to save a copy. */
int frame_write(struct frame_writer *writer, uint32_t type, const struct encoder *payload);

struct frame_reader {
    cbt_transport *transport;
    uint32_t link;
    uint64_t count;
    struct array buffer;
};

struct frame {
    uint32_t type;
    struct decoder payload; /* lasts until the next read */
};

/* Starts a sequence of frames, from a preamble that has been read already or is read here. */
int frame_accept_preamble(struct frame_reader *reader, const uint8_t preamble[PREAMBLE_SIZE],
                          enum framing framing);
int frame_read_preamble(struct frame_reader *reader, enum framing framing);

/* Gives only a frame that is whole, intact and in its place. */
int frame_read(struct frame_reader *reader, struct frame *frame);
void frame_reader_free(struct frame_reader *reader);

/* How many bytes frame_read() takes when it meets this header. */
size_t frame_size(const uint8_t header[FRAME_HEADER_SIZE]);

/* Fails unless the payload was read to its end. */
int frame_check_done(const struct frame *frame);
int frame_refuse(const struct frame *frame);

static inline void put_guid(struct encoder *out, const cbt_guid *guid)
{
    put_bytes(out, guid->bytes, sizeof guid->bytes);
}

static inline void get_guid(struct decoder *in, cbt_guid *guid)
{
    get_bytes(in, guid->bytes, sizeof guid->bytes);
}

#endif
