/* Many clients, slow ones, and the sockets that they come through. */
#include "agent/nbd/limits.h"
#include "rig.h"

#include <netinet/in.h>
#include <poll.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

static uint8_t block[BLOCK];

/* A disk of zeros whose first block is read only with leave. */
static sem_t arrived, may_go;

static int gated_size(void *self, uint64_t *size)
{
    (void)self;
    *size = FIXTURE_SIZE;
    return 0;
}

static int gated_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    (void)self;
    if (!offset)
        require(!sem_post(&arrived) && !sem_wait(&may_go));
    memset(buffer, 0, length);
    return 0;
}

static void pipelined_reads_overtake_slow_ones_and_outlast_a_disconnect(void **state)
{
    (void)state;
    cbt_device_ops ops = {.struct_size = sizeof ops, .size = gated_size, .read = gated_read};
    cbt_device *device = NULL;
    require(!sem_init(&arrived, 0, 0) && !sem_init(&may_go, 0, 0));
    assert_ok(cbt_device_new(&ops, NULL, &device));
    struct rig *rig = rig_new(device, (cbt_volume_options){0});
    assert_ok(cbt_checkpoint_create(rig->volume, "a", NULL));
    rig_listen(rig);
    struct client c;
    struct command slow = {.cookie = 5, .length = BLOCK};
    rig_open(rig, &c, "vda@a", NULL);
    for (int i = 1; i < NBD_WORKERS_MAX; i++) {
        bytes_put_command(&c.out, slow);
        client_send(&c);
        require(!sem_wait(&arrived));
    }
    assert_int_equal(client_ask(&c, (struct command){.offset = BLOCK, .length = BLOCK}, block), 0);
    bytes_put_command(&c.out, (struct command){.type = CMD_DISC});
    for (int i = 1; i < NBD_WORKERS_MAX; i++) {
        client_send(&c);
        require(!sem_post(&may_go));
        assert_int_equal(client_await(&c, slow, block), 0);
    }
    require(client_is_closed(&c));
    client_leave(&c);
    rig_free(rig);
}

static void stalled_clients_hold_up_no_write_no_checkpoint_and_no_stop(void **state)
{
    struct rig *rig = *state;
    struct client reader, halfway, haggler, other;
    rig_open(rig, &reader, "vda@c", NULL);
    for (int i = 0; i < 200; i++)
        bytes_put_command(&reader.out,
                          (struct command){.flags = i % 2 ? FLAG_DF : 0, .length = FIXTURE_SIZE});
    client_send(&reader);
    require(poll(&(struct pollfd){reader.fd, POLLIN, 0}, 1, -1) == 1);
    rig_open(rig, &halfway, "vda@c", NULL);
    bytes_put_command(&halfway.out, (struct command){.type = CMD_WRITE, .length = BLOCK});
    client_send(&halfway);
    rig_greet(rig, &haggler);
    assert_int_equal(client_meta(&haggler, OPT_SET_META, "vda@c", QUERIES(BITMAP("a"))), REP_ACK);

    assert_ok(write_fill(rig->volume, 9, FIXTURE_SIZE, 0));
    assert_ok(cbt_checkpoint_create(rig->volume, "d", NULL));
    assert_ok(cbt_checkpoint_delete(rig->volume, "c", NULL));
    rig_open(rig, &other, "vda@d", NULL);
    assert_int_equal(client_ask(&other, (struct command){.length = BLOCK}, block), 0);
    assert_int_equal(block[0], 9);
    nbd_server_stop(rig->server);
    rig->server = NULL;
    assert_int_equal(rig->leases, 0);
    require(client_is_closed(&other) && client_is_closed(&halfway) && client_is_closed(&haggler));
    client_leave(&reader);
    client_leave(&halfway);
    client_leave(&haggler);
    client_leave(&other);
}

static void a_client_too_many_is_told_so(void **state)
{
    enum { ALL = NBD_CONNECTIONS_MAX + NBD_REFUSALS_MAX };
    struct client *clients = test_zalloc(ALL * sizeof *clients), late;
    for (size_t i = 0; i < NBD_CONNECTIONS_MAX; i++)
        rig_open(*state, &clients[i], "vda@a", NULL);
    for (size_t i = NBD_CONNECTIONS_MAX; i < ALL; i++) {
        require(client_greet(&clients[i], rig_connect(*state), 3));
        assert_int_equal(client_go(&clients[i], OPT_GO, "vda@a"), REP_POLICY);
        require(strstr(clients[i].message, "too many"));
    }
    require(!client_greet(&late, rig_connect(*state), 3));
    client_leave(&late);
    bytes_put_command(&clients[0].out, (struct command){.type = CMD_DISC});
    require(client_is_closed(&clients[0]));
    rig_open(*state, &late, "vda@a", NULL);
    client_leave(&late);
    for (size_t i = 0; i < ALL; i++)
        client_leave(&clients[i]);
    free(clients);
}

static void an_idle_handshake_is_ended_and_an_idle_export_is_not(void **state)
{
    struct client open, silent, halfway;
    rig_open(*state, &open, "vda@a", NULL);
    require(client_greet(&silent, rig_connect(*state), 3));
    silent.out.count = 0;
    rig_greet(*state, &halfway);
    bytes_put_data(&halfway.out, "IHAVEOPT\0\0\0\7\0\0\0\7abc", 19);
    require(client_is_closed(&halfway) && client_is_closed(&silent));
    assert_int_equal(client_ask(&open, (struct command){.length = BLOCK}, block), 0);
    client_leave(&open);
    client_leave(&silent);
    client_leave(&halfway);
}

static void any_listening_stream_socket_serves(void **state)
{
    struct rig *rig = *state;
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    require(fd >= 0 && !bind(fd, (struct sockaddr *)&address, sizeof address));
    assert_code(CBT_E_INVALID, nbd_server_listen(rig->server, fd));
    assert_code(CBT_E_INVALID, nbd_server_listen(rig->server, -1));
    require(!listen(fd, 1) &&
            !getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}));
    for (int i = 1; i < NBD_LISTENERS_MAX; i++)
        assert_ok(nbd_server_listen(rig->server, fd));
    assert_code(CBT_E_LIMIT, nbd_server_listen(rig->server, fd));
    close(fd);

    struct client c;
    fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    require(fd >= 0 && !connect(fd, (struct sockaddr *)&address, sizeof address));
    require(client_greet(&c, fd, 3) && client_go(&c, OPT_GO, "vda@a") == REP_ACK);
    assert_int_equal(client_ask(&c, (struct command){.length = BLOCK}, block), 0);
    assert_int_equal(block[0], 1);
    client_leave(&c);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(pipelined_reads_overtake_slow_ones_and_outlast_a_disconnect),
        rig_test(stalled_clients_hold_up_no_write_no_checkpoint_and_no_stop),
        rig_test(a_client_too_many_is_told_so),
        rig_test(an_idle_handshake_is_ended_and_an_idle_export_is_not),
        rig_test(any_listening_stream_socket_serves),
    };
    return run_tests_matching(tests, argc, argv);
}
