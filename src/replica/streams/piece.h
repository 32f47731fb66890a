/* A piece is a bounded run of records with their data: the unit that is sent and applied. */
#ifndef CBT_REPLICA_PIECE_H
#define CBT_REPLICA_PIECE_H

#include "replica/streams/frame.h"

#define PIECE_RECORDS_MAX 4096U
#define PIECE_DATA_MAX (4 * MIB) /* what the format allows */
#define PIECE_DATA_SIZE MIB      /* what is made here */
#define PIECE_ZERO_GRAIN 4096U   /* zeros are looked for in aligned slices of this size */
#define PIECE_RECORD_SIZE 17
#define PIECE_TRAILER_SIZE 9

struct piece_record {
    uint64_t offset;
    uint64_t length;
    bool zero;
};

struct piece {
    struct piece_record *records; /* ascending */
    uint32_t count;
    const uint8_t *data; /* of the records that are not zero, end to end */
    size_t data_length;

    uint8_t *buffer; /* holds PIECE_DATA_SIZE, with room for a frame around it */
    uint8_t *packed; /* the same for compressed data; made when first needed */
    struct array unpacked;
    struct z_stream_s *deflater;
};

int piece_init(struct piece *piece);
/* A zeroed piece is ignored. */
void piece_free(struct piece *piece);
void piece_clear(struct piece *piece);

/* Where the next record's data goes, before it is added. */
uint8_t *piece_tail(struct piece *piece);
/* Adds a record, or extends the last one. The caller sees to it that there is room. */
void piece_add(struct piece *piece, uint64_t offset, uint64_t length, bool zero);
/* Adds the bytes that lie at the tail, as data and zeros. */
void piece_add_bytes(struct piece *piece, uint64_t offset, uint64_t length);
/* The offset after its last record. */
uint64_t piece_end(const struct piece *piece);

int piece_write(struct piece *piece, struct frame_writer *writer, uint32_t type, bool compress);

/* Takes records that lie in [start, end). The data may stay in the frame. */
int piece_decode(struct piece *piece, const struct frame *frame, uint64_t start, uint64_t end);

#endif
