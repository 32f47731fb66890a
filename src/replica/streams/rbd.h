/* Ceph's "rbd diff v1". */
#ifndef CBT_REPLICA_RBD_H
#define CBT_REPLICA_RBD_H

#include "replica/streams/source.h"

int rbd_write(struct source *source, cbt_transport *transport);

/* An upper bound on the length of what rbd_write() writes. */
uint64_t rbd_size(const struct stream_head *head, const struct stream_totals *totals);

/* Whether the input claims to be an rbd diff of any version. */
bool rbd_recognise(const uint8_t preamble[PREAMBLE_SIZE]);

struct rbd_reader {
    cbt_transport *transport;
    uint64_t size;
    uint8_t tag;              /* read and not yet acted on, or 0 */
    struct piece_record rest; /* of the record being read */
};

/* Reads the metadata. It sets the ids of `head`, either of which may be empty, and any size. */
int rbd_read_head(struct rbd_reader *reader, const uint8_t preamble[PREAMBLE_SIZE],
                  struct stream_head *head);

/* Fills a piece, which at the end has no records. Pieces come in any order. */
int rbd_read_piece(struct rbd_reader *reader, struct piece *piece);

#endif
