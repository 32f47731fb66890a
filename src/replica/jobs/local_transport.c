/* A transport with a server inside it. */
#include "base/error.h"
#include "base/util.h"
#include "replica/jobs/server.h"

#include <stdlib.h>

struct queue {
    struct array bytes;
    size_t taken;
};

static size_t queue_length(const struct queue *queue)
{
    return queue->bytes.count - queue->taken;
}

static const uint8_t *queue_front(const struct queue *queue)
{
    return (const uint8_t *)queue->bytes.items + queue->taken;
}

static int queue_push(struct queue *queue, const void *bytes, size_t length)
{
    if (queue->taken) {
        memmove(queue->bytes.items, queue_front(queue), queue_length(queue));
        queue->bytes.count -= queue->taken;
        queue->taken = 0;
    }
    TRY(array_reserve(&queue->bytes, 1, length));
    memcpy((uint8_t *)queue->bytes.items + queue->bytes.count, bytes, length);
    queue->bytes.count += length;
    return 0;
}

static int queue_pop(struct queue *queue, void *bytes, size_t capacity, size_t *length)
{
    *length = MIN(capacity, queue_length(queue));
    if (*length)
        memcpy(bytes, queue_front(queue), *length);
    queue->taken += *length;
    return 0;
}

struct local {
    struct server *server; /* NULL once it has hung up */
    cbt_transport *far_end;
    struct queue requests;
    struct queue replies;
};

static int far_read(void *self, void *buffer, size_t capacity, size_t *length)
{
    return queue_pop(&((struct local *)self)->requests, buffer, capacity, length);
}

static int far_write(void *self, const void *buffer, size_t length)
{
    return queue_push(&((struct local *)self)->replies, buffer, length);
}

static int near_read(void *self, void *buffer, size_t capacity, size_t *length)
{
    return queue_pop(&((struct local *)self)->replies, buffer, capacity, length);
}

/* The server runs here, as soon as it has a whole frame, so it never has to wait. */
static int near_write(void *self, const void *buffer, size_t length)
{
    struct local *local = self;
    struct queue *requests = &local->requests;
    if (!local->server)
        return fail(CBT_E_TRANSPORT, "the receiver has hung up");
    int rc = queue_push(requests, buffer, length);
    bool ended;
    while (!rc && server_can_turn(local->server, queue_front(requests), queue_length(requests)))
        rc = server_turn(local->server, &ended);
    if (rc) {
        server_free(local->server);
        local->server = NULL;
    }
    return rc == CBT_E_STREAM ? CBT_E_TRANSPORT : rc;
}

static void local_close(void *self)
{
    struct local *local = self;
    server_free(local->server);
    cbt_transport_close(local->far_end);
    array_free(&local->requests.bytes);
    array_free(&local->replies.bytes);
    free(local);
}

int cbt_transport_open_local(const cbt_serve_options *options, cbt_transport **transport)
{
    static const cbt_transport_ops far_ops = {
        .struct_size = sizeof far_ops, .read = far_read, .write = far_write};
    static const cbt_transport_ops near_ops = {.struct_size = sizeof near_ops,
                                               .read = near_read,
                                               .write = near_write,
                                               .close = local_close};
    struct local *local = calloc(1, sizeof *local);
    if (!local)
        return fail_memory();
    int rc = cbt_transport_new(&far_ops, local, &local->far_end);
    if (!rc)
        rc = server_new(local->far_end, options, &local->server);
    if (!rc)
        rc = cbt_transport_new(&near_ops, local, transport);
    if (rc)
        local_close(local);
    return rc;
}
