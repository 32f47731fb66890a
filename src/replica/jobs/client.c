#include "replica/jobs/client.h"

#include "base/error.h"
#include "replica/streams/inventory.h"

/*
 * The sender asks how things stand after this much, and waits for the answer only before it asks
 * again. So the link stays busy, and less than 16 MiB follows a piece that failed.
 */
#define PING_INTERVAL (6 * MIB)

/* After a failure of the transport, nothing more is tried on it. Damage in transit may pass. */
static int lose_step(struct client *client, int rc)
{
    if (rc)
        client->talking = false;
    return rc == CBT_E_STREAM ? CBT_E_TRANSPORT : rc;
}

static int read_reply(struct client *client)
{
    struct frame *reply = &client->reply;
    int rc = lose_step(client, frame_read(&client->reader, reply));
    if (rc)
        return fail_within(rc, "no answer from the receiver");
    rc = (int)get_u32(&reply->payload);
    if (reply->type != FRAME_REPLY || reply->payload.failed || rc > 0)
        return lose_step(client, frame_refuse(reply));
    if (!rc)
        return 0;
    if (rc == CBT_E_TRANSPORT)
        client->talking = false;
    return fail(rc, "on the receiver: %.*s", (int)reply->payload.left,
                (const char *)reply->payload.data);
}

int client_collect(struct client *client)
{
    client->awaited--;
    return read_reply(client);
}

int client_post(struct client *client, uint32_t type)
{
    struct encoder request = client->request;
    client->request = PAYLOAD_ENCODER(client->buffer);
    client->unconfirmed_bytes = 0;
    client->awaited++;
    return lose_step(client, frame_write(&client->writer, type, &request));
}

static int post_alone(struct client *client, uint32_t type)
{
    int rc = 0;
    while (!rc && client->awaited)
        rc = client_collect(client);
    if (rc)
        client->request = PAYLOAD_ENCODER(client->buffer);
    return rc ? rc : client_post(client, type);
}

int client_call(struct client *client, uint32_t type)
{
    TRY(post_alone(client, type));
    return client_collect(client);
}

int client_post_piece(struct client *client, uint32_t type, struct piece *piece, bool compress)
{
    return lose_step(client, piece_write(piece, &client->writer, type, compress));
}

int client_send_piece(struct client *client, uint32_t type, struct piece *piece, bool compress)
{
    TRY(client_post_piece(client, type, piece, compress));
    client->unconfirmed_bytes += piece->data_length + piece->count * PIECE_RECORD_SIZE;
    return client->unconfirmed_bytes < PING_INTERVAL ? 0 : post_alone(client, FRAME_PING);
}

int client_hello(struct client *client, cbt_transport *transport)
{
    *client = (struct client){.writer.transport = transport, .reader.transport = transport};
    client->request = PAYLOAD_ENCODER(client->buffer);
    TRY(frame_write_preamble(&client->writer, FRAMING_REQUESTS));
    int rc = frame_read_preamble(&client->reader, FRAMING_REPLIES);
    if (rc)
        return fail_within(rc, "no greeting from the receiver");
    TRY(read_reply(client));
    client->talking = true;
    return 0;
}

int client_open(struct client *client, cbt_transport *transport, cbt_volume *volume,
                const char *target)
{
    cbt_volume_info info;
    TRY(client_hello(client, transport));
    TRY(inventory_volume(volume, &info));
    put_guid(&client->request, &info.guid);
    put_u64(&client->request, info.size);
    put_u32(&client->request, info.block_size);
    put_name(&client->request, target ? target : info.name);
    TRY(client_call(client, FRAME_OPEN));
    client->checkpoints = get_u64(&client->reply.payload);
    token_get(&client->reply.payload, &client->token);
    return frame_check_done(&client->reply);
}

int client_close(struct client *client, int rc)
{
    struct saved_error saved;
    error_save(&saved, rc);
    client->request = PAYLOAD_ENCODER(client->buffer);
    while (client->talking && client->awaited)
        (void)client_collect(client);
    int closed = client->talking ? client_call(client, FRAME_CLOSE) : 0;
    frame_reader_free(&client->reader);
    return rc ? error_restore(&saved) : closed;
}
