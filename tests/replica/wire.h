/* Transports for tests: one that keeps a stream in memory, and one that breaks another. */
#ifndef TESTS_REPLICA_WIRE_H
#define TESTS_REPLICA_WIRE_H

#include "host.h"

/* A stream. Zeroed is empty. */
struct wire {
    uint8_t *bytes;
    size_t length;
    size_t capacity;
    size_t position;
};

void wire_append(struct wire *wire, const void *bytes, size_t length);
void wire_free(struct wire *wire);
/* Writes append. Reads start from the beginning, and are often short. */
cbt_transport *wire_open(struct wire *wire);

struct wire wire_send(cbt_volume *volume, const char *low, const char *high,
                      cbt_send_options options);
struct wire wire_export(cbt_volume *volume);
/* These read the stream, and leave it whole. */
int wire_receive(struct wire wire, cbt_volume *volume, uint32_t flags);
int wire_import(struct wire wire, cbt_volume *volume);
int wire_serve(struct wire requests, struct host *host, struct wire *replies);
struct wire wire_cut(struct wire wire, size_t length);

/* Sends from the source and receives into the replica. */
int copy_over(struct pair *pair, const char *low, const char *high, uint32_t flags);

struct wire wire_load(const char *path);
void wire_save(struct wire wire, const char *path);

/* Where each frame starts, and then the end. It parses the format on its own. */
size_t wire_frames(struct wire wire, size_t *offsets, size_t capacity);
/* Makes every checksum and link right again after an edit, as far as the lengths make sense. */
void wire_reseal(struct wire wire);

/* A receiver on a thread of its own, at the far end of a socket with buffers of this size. */
cbt_transport *wire_connect(cbt_serve_options options, int buffer_size);

enum breakage {
    BREAK_NEVER,
    BREAK_BEFORE,  /* the operation does nothing */
    BREAK_HALFWAY, /* half of it gets through */
    BREAK_AFTER,   /* all of it gets through, and it fails all the same */
    BREAK_FLIP,    /* a bit changes, and the link stays up */
    BREAKAGES
};

struct breaker {
    enum breakage how;
    unsigned at; /* reads and writes to let through first */
    /* Or break once this many bytes have been written. */
    uint64_t at_byte;
    void (*before_each)(void *user);
    void *user;
    struct wire *copy;  /* if set, gets all that is written */
    struct wire *heard; /* and all that is read */

    bool hit;
    unsigned operations;
    uint64_t written;
    cbt_transport *inner;
};

/* Takes over `inner`. */
cbt_transport *breaker_open(struct breaker *breaker, cbt_transport *inner);

#endif
