/* Strong checksums of ranges, by which a step leaves out what the receiver has. */
#ifndef CBT_REPLICA_SUMS_H
#define CBT_REPLICA_SUMS_H

#include "replica/streams/piece.h"

#define SUM_SIZE 16
#define SUM_KEY_SIZE 192
/* A range lies within one aligned grain. */
#define SUM_GRAIN (32 * KIB)
/* In one request. */
#define SUM_RANGES_MAX 256U

/* New for each transfer, so that no two blocks can be made, or happen, to collide every time. */
struct sum_key {
    uint8_t bytes[SUM_KEY_SIZE];
};

/* False in a build without xxHash, which then neither asks for sums nor gives any. */
bool sums_are_built(void);

int sum_key_generate(struct sum_key *key);
void sum_of(const struct sum_key *key, const void *data, size_t length, uint8_t sum[SUM_SIZE]);

/* How many of the ranges, from the first, can be read at once into a piece's buffer, and their
 * bytes. */
size_t sum_ranges_joined(const struct piece_record *ranges, size_t count, uint64_t *length);

#endif
