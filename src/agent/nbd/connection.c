/*
 * Workers take turns to read a request, and each then serves its own. So a slow read holds up no
 * other, and a client that stops reading replies blocks nothing but its own workers.
 */
#include "agent/nbd/connection.h"

#include "agent/nbd/answer.h"
#include "agent/nbd/limits.h"
#include "agent/nbd/protocol.h"
#include "base/os.h"

#include <sys/socket.h>

struct connection {
    struct wire wire;
    struct terms terms;
    pthread_mutex_t writing;
    atomic_uint waiting; /* for their turn to read */

    pthread_mutex_t reading; /* the wire's input, and the rest */
    bool ended;
    size_t helpers;
    pthread_t threads[NBD_WORKERS_MAX - 1];
};

/* False at the end, and where the next request could not be found. */
static bool read_request(struct wire *wire, struct request *request)
{
    uint8_t header[28];
    if (!wire_read(wire, header, sizeof header))
        return false;
    struct decoder in = DECODER(header, sizeof header);
    bool in_step = get_be32(&in) == NBD_REQUEST_MAGIC;
    request->flags = get_be16(&in);
    request->type = get_be16(&in);
    request->cookie = get_be64(&in);
    request->offset = get_be64(&in);
    request->length = get_be32(&in);
    if (!in_step || request->type == NBD_CMD_DISC)
        return false;
    return request->type != NBD_CMD_WRITE ||
           (request->length <= NBD_PAYLOAD_MAX && wire_read(wire, NULL, request->length));
}

/* This also wakes whoever waits for the client. */
static bool hang_up(const struct connection *c)
{
    shutdown(c->wire.fd, SHUT_RDWR);
    return false;
}

static void *work(void *argument)
{
    struct connection *c = argument;
    struct answerer *answerer = answerer_new(&c->terms, &c->wire, &c->writing);
    for (bool going = answerer; going;) {
        struct request request;
        c->waiting++;
        pthread_mutex_lock(&c->reading);
        c->waiting--;
        going = !c->ended && read_request(&c->wire, &request);
        /* Clients map one range after another, and that is quicker than waking another thread. */
        while (going && request.type == NBD_CMD_BLOCK_STATUS && c->wire.taken == c->wire.filled)
            going =
                answer_request(answerer, &request) ? read_request(&c->wire, &request) : hang_up(c);
        c->ended = !going;
        if (going && !c->waiting && c->helpers < COUNT_OF(c->threads))
            c->helpers += !thread_start(&c->threads[c->helpers], "cbt-nbd", work, c);
        pthread_mutex_unlock(&c->reading);
        if (going && !answer_request(answerer, &request)) {
            hang_up(c);
            pthread_mutex_lock(&c->reading);
            c->ended = true;
            pthread_mutex_unlock(&c->reading);
        }
    }
    answerer_free(answerer);
    return NULL;
}

void nbd_connection_run(const struct nbd_host *host, int socket, const char *refusal)
{
    struct connection c = {.wire.fd = socket,
                           .writing = PTHREAD_MUTEX_INITIALIZER,
                           .reading = PTHREAD_MUTEX_INITIALIZER};
    if (handshake_run(host, &c.wire, refusal, &c.terms))
        work(&c);
    /* It has ended, so no more are started. */
    for (size_t i = 0; i < c.helpers; i++)
        pthread_join(c.threads[i], NULL);
    terms_clear(&c.terms);
    pthread_mutex_destroy(&c.reading);
    pthread_mutex_destroy(&c.writing);
}
