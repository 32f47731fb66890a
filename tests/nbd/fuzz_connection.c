/*
 * All that a client sends, over a socket. With AFTER_HANDSHAKE the input follows a valid handshake,
 * whose form its first byte picks. The replies must be well framed, and the volume given back.
 */
#include "agent/nbd/connection.h"
#include "fuzz/fuzz.h"
#include "rig.h"

#include <pthread.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

static struct rig *rig;

static void put_handshake(struct array *bytes, unsigned form)
{
    static const char *const names[] = {"vda@c", "vda@a..b", "trimmed", "vda@b..bare"};
    const char *name = names[form / 2 % COUNT_OF(names)];
    bytes_put(bytes, 3, 4);
    if (form % 2) {
        bytes_put_option(bytes, OPT_STRUCTURED, NULL, 0);
        bytes_put_meta(bytes, OPT_SET_META, name,
                       QUERIES(ALLOCATION, form & 4 ? BITMAP("b") : BITMAP("a")));
    }
    bytes_put_go(bytes, OPT_GO, name);
}

static void put_requests(struct array *bytes)
{
    for (uint16_t type = 0; type <= (uint16_t)CMD_STATUS; type++) {
        if (type != CMD_DISC)
            bytes_put_command(bytes, (struct command){type, 0, type, BLOCK - 1,
                                                      type == CMD_WRITE ? 0 : 3 * BLOCK});
    }
    bytes_put_command(bytes, (struct command){CMD_READ, FLAG_DF, 8, 1, FIXTURE_SIZE / 2});
    bytes_put_command(bytes, (struct command){CMD_STATUS, FLAG_ONE, 9, 0, FIXTURE_SIZE});
    bytes_put_command(bytes, (struct command){.type = CMD_DISC});
}

static void clean_up(void)
{
    rig_free(rig);
}

void fuzz_prepare(void)
{
    rig = rig_new(memory_device_new(FIXTURE_SIZE), (cbt_volume_options){.flags = CBT_VOLUME_EMPTY});
    rig_fill(rig);
    assert_ok(create_typed(rig->volume, "bare", CBT_CHECKPOINT_NO_DATA));
    assert_ok(cbt_checkpoint_create(rig->volume, "spare", NULL));
    rig_publish(rig, "trimmed", "vda@b..spare", "fixed", true);
    require(!atexit(clean_up));
    for (unsigned form = 0; form < 8; form++) {
        struct array bytes = {0};
        if (AFTER_HANDSHAKE) {
            bytes_put(&bytes, form, 1);
            put_requests(&bytes);
        } else if (form < 4) {
            put_handshake(&bytes, 2 * form + 1);
        } else {
            bytes_put(&bytes, form % 4, 4);
            bytes_put_option(&bytes, OPT_LIST, NULL, 0);
            bytes_put_go(&bytes, OPT_INFO, "@a%2E..b@rw");
            bytes_put_meta(&bytes, OPT_LIST_META, "vda@c",
                           form % 2 ? NULL : QUERIES("base:", BITMAP("%ff")));
            bytes_put_option(&bytes, form % 2 ? OPT_ABORT : OPT_EXPORT_NAME, "vda@a", 5);
        }
        fuzz_seed(bytes.items, bytes.count);
        array_free(&bytes);
    }
}

static void *serve(void *socket)
{
    nbd_connection_run(&rig->host, *(int *)socket, NULL);
    shutdown(*(int *)socket, SHUT_RDWR);
    return NULL;
}

static uint32_t load_be32(const uint8_t *bytes)
{
    return (uint32_t)bytes[0] << 24 | (uint32_t)bytes[1] << 16 | (uint32_t)bytes[2] << 8 | bytes[3];
}

/* Option replies and chunks both have 20 bytes that end with a length. Nothing else can be framed.
 */
static void check_replies(struct client *client)
{
    static uint8_t payload[FIXTURE_SIZE + 8];
    uint8_t header[20];
    while (client_receive(client, header, sizeof header)) {
        uint32_t magic = load_be32(header), length = load_be32(header + 16);
        if (magic != 0x3e889 && magic != 0x668e33ef) {
            require(magic == 0x67446698 || magic == 0); /* a simple reply, or the old way's size */
            while (client_receive(client, payload, sizeof payload))
                continue;
            return;
        }
        require(length <= sizeof payload && client_receive(client, payload, length));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    int ends[2];
    pthread_t thread;
    struct client client;
    size_t skipped = AFTER_HANDSHAKE && size;
    require(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends));
    client = (struct client){.fd = ends[0]};
    if (skipped)
        put_handshake(&client.out, data[0]);
    bytes_put_data(&client.out, data + skipped, size - skipped);
    client_send(&client);
    shutdown(ends[0], SHUT_WR);
    require(!pthread_create(&thread, NULL, serve, &ends[1]));
    require(client_receive(&client, (uint8_t[18]){0}, 18));
    check_replies(&client);
    require(!pthread_join(thread, NULL) && !rig->leases);
    client_leave(&client);
    close(ends[1]);
    return 0;
}
