#include "replica/jobs/server.h"

#include "base/error.h"
#include "replica/streams/transport.h"

#include <stdlib.h>

struct server {
    struct frame_reader reader;
    struct frame_writer writer;
    bool talking; /* between a preamble and FRAME_CLOSE */
    struct requests requests;
};

/* A reply is a code, then the answer or the error's message. */
static int send_reply(struct server *s, int rc, const struct encoder *answer)
{
    uint8_t bytes[MESSAGE_SIZE];
    struct encoder out = PAYLOAD_ENCODER(bytes);
    put_u32(&out, (uint32_t)rc);
    if (rc)
        put_bytes(&out, cbt_error_message(), strlen(cbt_error_message()));
    else if (answer)
        put_bytes(&out, answer->data, answer->length);
    return frame_write(&s->writer, FRAME_REPLY, &out);
}

/* Tells the sender, if it still listens, why the session is over. */
static int hang_up(struct server *s, int rc)
{
    struct saved_error saved;
    error_save(&saved, rc);
    if (rc == CBT_E_STREAM || rc == CBT_E_VERSION)
        (void)send_reply(s, rc == CBT_E_STREAM ? CBT_E_TRANSPORT : rc, NULL);
    return error_restore(&saved);
}

static int greet(struct server *s, bool *ended)
{
    uint8_t preamble[PREAMBLE_SIZE];
    TRY(transport_fill(s->reader.transport, preamble, sizeof preamble, ended));
    if (ended && *ended)
        return 0;
    TRY(frame_write_preamble(&s->writer, FRAMING_REPLIES));
    int rc = frame_accept_preamble(&s->reader, preamble, FRAMING_REQUESTS);
    s->talking = !rc;
    return rc ? hang_up(s, rc) : send_reply(s, 0, NULL);
}

/* A restore ends with a reply. A stream that fails can only be broken off. */
static int lend(struct server *s)
{
    struct requests *requests = &s->requests;
    int rc = loan_deliver(requests->volume, &requests->loan, s->writer.transport);
    bool broken = rc == CBT_E_TRANSPORT || rc == CBT_E_TIMEOUT;
    return requests->loan.type == FRAME_SEND || broken ? rc : send_reply(s, rc, NULL);
}

int server_turn(struct server *s, bool *ended)
{
    *ended = false;
    if (!s->talking)
        return greet(s, ended);
    struct frame frame;
    int rc = frame_read(&s->reader, &frame);
    if (rc)
        return hang_up(s, rc);
    rc = requests_handle(&s->requests, &frame);
    s->talking = frame.type != FRAME_CLOSE;
    if (frame.type == FRAME_PIECE || frame.type == FRAME_PATCH) {
        error_save(&s->requests.deferred, rc);
        return 0;
    }
    TRY(send_reply(s, rc, &s->requests.answer));
    return s->requests.loan.type ? lend(s) : 0;
}

bool server_can_turn(const struct server *s, const uint8_t *input, size_t length)
{
    if (!s->talking)
        return length >= PREAMBLE_SIZE;
    return length >= FRAME_HEADER_SIZE && length >= frame_size(input);
}

static int server_alloc(cbt_transport *transport, struct server **server)
{
    struct server *s = calloc(1, sizeof *s);
    if (!s)
        return fail_memory();
    s->reader.transport = transport;
    s->writer.transport = transport;
    int rc = piece_init(&s->requests.piece);
    if (rc)
        server_free(s);
    else
        *server = s;
    return rc;
}

int server_new(cbt_transport *transport, const cbt_serve_options *their_options,
               struct server **server)
{
    cbt_serve_options options;
    TRY(struct_read(&options, sizeof options, their_options, "cbt_serve_options"));
    TRY(flags_check(options.flags, 0, "cbt_serve_options"));
    if (!options.open)
        return fail(CBT_E_INVALID, "cbt_serve_options has no open callback");
    TRY(server_alloc(transport, server));
    (*server)->requests.options = options;
    return 0;
}

int server_borrow(cbt_transport *transport, struct borrowing *borrowing)
{
    struct server *server;
    uint64_t before = transport_traffic(transport);
    TRY(server_alloc(transport, &server));
    server->requests.borrowing = borrowing;
    int rc = greet(server, NULL);
    while (!rc && server->talking)
        rc = server_turn(server, &(bool){false});
    server_free(server);
    borrowing->result.stream_bytes = transport_traffic(transport) - before;
    return rc == CBT_E_STREAM ? CBT_E_TRANSPORT : rc;
}

void server_free(struct server *s)
{
    if (!s)
        return;
    requests_end(&s->requests);
    frame_reader_free(&s->reader);
    free(s);
}

int cbt_serve(cbt_transport *transport, const cbt_serve_options *options)
{
    struct server *server = NULL;
    if (!transport)
        return fail_null();
    TRY(server_new(transport, options, &server));
    server->requests.can_lend = true;
    int rc = 0;
    for (bool ended = false; !rc && !ended;)
        rc = server_turn(server, &ended);
    server_free(server);
    return rc;
}
