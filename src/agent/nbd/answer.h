/* Serving one request. */
#ifndef CBT_AGENT_NBD_ANSWER_H
#define CBT_AGENT_NBD_ANSWER_H

#include "agent/nbd/handshake.h"

#include <pthread.h>

struct request {
    uint16_t flags;
    uint16_t type;
    uint64_t cookie;
    uint64_t offset;
    uint32_t length;
};

/* One thread's buffers. Those of a connection share `writing`, which they hold for each message. */
struct answerer;
struct answerer *answerer_new(const struct terms *terms, const struct wire *wire,
                              pthread_mutex_t *writing);
void answerer_free(struct answerer *answerer);

/* False if the connection cannot go on. */
bool answer_request(struct answerer *answerer, const struct request *request);

#endif
