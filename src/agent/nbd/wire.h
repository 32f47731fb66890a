/* A client's socket, and big-endian integers. */
#ifndef CBT_AGENT_NBD_WIRE_H
#define CBT_AGENT_NBD_WIRE_H

#include "base/codec.h"

#include <sys/uio.h>

/* One thread may read while another writes. */
struct wire {
    int fd;            /* it blocks */
    uint64_t deadline; /* in monotonic_ns(), or NO_DEADLINE */
    size_t taken, filled;
    uint8_t input[4096]; /* so that pipelined requests share a system call */
};

/* These return false once the client has gone, or the deadline has passed. */

/* A NULL buffer skips the bytes. */
bool wire_read(struct wire *wire, void *buffer, size_t length);
/* It uses up the vectors. */
bool wire_write(const struct wire *wire, struct iovec *vectors, size_t count);

static inline void put_be16(struct encoder *out, uint16_t value)
{
    put_bytes(out, (uint8_t[]){(uint8_t)(value >> 8), (uint8_t)value}, 2);
}

static inline void put_be64(struct encoder *out, uint64_t value)
{
    put_be32(out, (uint32_t)(value >> 32));
    put_be32(out, (uint32_t)value);
}

static inline uint16_t get_be16(struct decoder *in)
{
    unsigned high = get_u8(in);
    return (uint16_t)(high << 8 | get_u8(in));
}

#endif
