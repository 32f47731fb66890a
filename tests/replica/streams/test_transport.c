#include "replica/wire.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define BULK (2 * MIB)

static uint8_t bulk[BULK];

/* ends[0] reads what ends[1] writes. */
static cbt_transport *open_ends(bool socket, int flags, uint32_t timeout_ms, int ends[2])
{
    cbt_transport *transport = NULL;
    require(socket ? !socketpair(AF_UNIX, SOCK_STREAM | flags, 0, ends) : !pipe2(ends, flags));
    assert_ok(cbt_transport_open_fds(ends[0], ends[1], timeout_ms, &transport));
    return transport;
}

static void a_closed_peer_is_an_error_and_not_a_signal(void **state)
{
    (void)state;
    require(signal(SIGPIPE, SIG_DFL) != SIG_ERR);
    for (int socket = 0; socket < 2; socket++) {
        int ends[2];
        cbt_transport *transport = open_ends(socket, 0, 0, ends);
        close(ends[0]);
        assert_code(CBT_E_TRANSPORT, cbt_transport_write(transport, "x", 1));
        sigset_t set;
        require(!sigpending(&set) && !sigismember(&set, SIGPIPE));
        require(!pthread_sigmask(SIG_BLOCK, NULL, &set) && !sigismember(&set, SIGPIPE));
        cbt_transport_close(transport);
        require(close(ends[1]) == 0);
    }
}

static void a_silent_peer_times_out(void **state)
{
    (void)state;
    for (int socket = 0; socket < 2; socket++) {
        int ends[2];
        size_t length;
        cbt_transport *transport = open_ends(socket, 0, 20, ends);
        assert_code(CBT_E_TIMEOUT, cbt_transport_read(transport, bulk, 1, &length));
        assert_code(CBT_E_TIMEOUT, cbt_transport_write(transport, bulk, BULK));
        assert_message("silent for 20 ms");
        cbt_transport_close(transport);
        require(!close(ends[0]) && !close(ends[1]));
    }
}

static void *write_bulk(void *fd)
{
    cbt_transport *transport = NULL;
    assert_ok(cbt_transport_open_fds(-1, *(int *)fd, 0, &transport));
    assert_ok(cbt_transport_write(transport, bulk, BULK));
    cbt_transport_close(transport);
    require(close(*(int *)fd) == 0);
    return NULL;
}

static void descriptors_that_do_not_block_carry_everything(void **state)
{
    (void)state;
    uint8_t *copy = test_zalloc(BULK + 1);
    rng_fill(&(struct rng){test_seed()}, bulk, BULK);
    for (int socket = 0; socket < 2; socket++) {
        int ends[2];
        pthread_t writer;
        size_t total = 0, length;
        cbt_transport *transport = open_ends(socket, O_NONBLOCK, 0, ends);
        require(!pthread_create(&writer, NULL, write_bulk, &ends[1]));
        do {
            assert_ok(cbt_transport_read(transport, copy + total, BULK + 1 - total, &length));
            total += length;
        } while (length);
        require(!pthread_join(writer, NULL) && !close(ends[0]));
        require(total == BULK && !memcmp(copy, bulk, BULK));
        cbt_transport_close(transport);
    }
    free(copy);
}

static int write_badly(void *self, const void *buffer, size_t length)
{
    (void)self, (void)buffer, (void)length;
    return 7;
}

static void misuse_is_named(void **state)
{
    (void)state;
    cbt_transport *transport = NULL;
    size_t length;
    assert_code(CBT_E_INVALID, cbt_transport_open_fds(-1, -1, 0, &transport));
    assert_code(CBT_E_INVALID, cbt_transport_open_fds(-2, 1, 0, &transport));
    assert_code(CBT_E_INVALID, cbt_transport_open_local(NULL, &transport));
    cbt_transport_ops ops = {.struct_size = sizeof ops, .write = write_badly};
    assert_ok(cbt_transport_new(&ops, NULL, &transport));
    assert_code(CBT_E_INVALID, cbt_transport_read(transport, bulk, 1, &length));
    assert_message("cannot read");
    assert_code(CBT_E_TRANSPORT, cbt_transport_write(transport, bulk, 1));
    cbt_transport_close(transport);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_closed_peer_is_an_error_and_not_a_signal),
        cmocka_unit_test(a_silent_peer_times_out),
        cmocka_unit_test(descriptors_that_do_not_block_carry_everything),
        cmocka_unit_test(misuse_is_named),
    };
    return run_tests_matching(tests, argc, argv);
}
