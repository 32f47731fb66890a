/*
 * The replication step over a socket: a full copy, then an incremental one whose connection breaks
 * and which resumes. The receiver is a thread here, and would usually be on another host.
 *
 *     replicate EMPTY_DIRECTORY
 */
#include "../example.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdbool.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define MIB (UINT64_C(1) << 20)
#define SIZE (4 * MIB)

struct side {
    cbt_store *store;
    cbt_volume *volume;
    int socket;
};

static struct side open_side(const char *path)
{
    struct side side = {.store = example_new_store(path, 0)};
    cbt_device *device;
    CHECK(cbt_device_open_memory(SIZE, &device));
    CHECK(cbt_volume_open(side.store, "vda", device, NULL, &side.volume));
    cbt_device_close(device);
    return side;
}

static void close_side(const struct side *side)
{
    CHECK(cbt_volume_close(side->volume));
    CHECK(cbt_store_close(side->store));
}

/* The receiver decides which volumes a sender may write. */
static int find_volume(void *user, const cbt_volume_info *source, cbt_volume **volume)
{
    if (strcmp(source->name, "vda") != 0)
        return cbt_error_set(CBT_E_NOT_FOUND, "only vda is replicated here");
    *volume = ((struct side *)user)->volume;
    return 0;
}

static void *serve(void *user)
{
    struct side *receiver = user;
    cbt_serve_options options = {.struct_size = sizeof options, .open = find_volume, .user = user};
    cbt_transport *transport;
    CHECK(cbt_transport_open_fds(receiver->socket, receiver->socket, 0, &transport));
    int rc = cbt_serve(transport, &options);
    if (rc != CBT_E_TRANSPORT)
        CHECK(rc);
    cbt_transport_close(transport);
    close(receiver->socket);
    return NULL;
}

/* Both ends are still held here: the place to record the copy in a catalogue. */
static int report(void *user, const cbt_step_report *step)
{
    (void)user;
    printf("%s: %" PRIu64 " bytes", step->stream->id, step->stream->data_bytes);
    if (step->full_message)
        printf(" (%s)", step->full_message);
    if (step->stream->resumed_at)
        printf(", resumed at %" PRIu64, step->stream->resumed_at);
    printf("\n");
    return 0;
}

static int pull_the_cable(void *user, uint64_t done, uint64_t total)
{
    return done >= total / 2 ? shutdown(((struct side *)user)->socket, SHUT_WR) : 0;
}

/* One connection and one step. With no low end given, the library finds the newest common one. */
static int step(struct side *sender, struct side *receiver, const char *high, bool unlucky)
{
    int sockets[2];
    pthread_t thread;
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets) == 0);
    sender->socket = sockets[0];
    receiver->socket = sockets[1];
    REQUIRE(pthread_create(&thread, NULL, serve, receiver) == 0);

    cbt_job_options options = {.struct_size = sizeof options,
                               .received = report,
                               .progress = unlucky ? pull_the_cable : NULL,
                               .user = sender};
    cbt_transport *transport;
    CHECK(cbt_transport_open_fds(sender->socket, sender->socket, 0, &transport));
    int rc = cbt_replica_step(sender->volume, "offsite", NULL, high, transport, &options);
    cbt_transport_close(transport);
    close(sender->socket);
    REQUIRE(pthread_join(thread, NULL) == 0);
    return rc;
}

int main(int argc, char **argv)
{
    static char disk[SIZE], copy[SIZE];
    if (argc != 2 || chdir(argv[1]) != 0) {
        fputs("usage: replicate EMPTY_DIRECTORY\n", stderr);
        return 2;
    }
    struct side sender = open_side("sender.cbt");
    struct side receiver = open_side("receiver.cbt");

    memset(disk, 'm', SIZE);
    CHECK(cbt_write(sender.volume, disk, SIZE, 0, 0));
    CHECK(cbt_checkpoint_create(sender.volume, "mon", NULL));
    CHECK(step(&sender, &receiver, "mon", false));
    /* The job's cursor stands in for it from now on. */
    CHECK(cbt_checkpoint_delete(sender.volume, "mon", NULL));

    memset(disk, 't', 3 * MIB);
    CHECK(cbt_write(sender.volume, disk, 3 * MIB, 0, 0));
    CHECK(cbt_checkpoint_create(sender.volume, "tue", NULL));
    REQUIRE(cbt_error_is_retryable(step(&sender, &receiver, "tue", true)));
    puts("tue: the connection broke; a retry can help");
    CHECK(step(&sender, &receiver, "tue", false));

    CHECK(cbt_checkpoint_read(receiver.volume, "tue", copy, SIZE, 0));
    REQUIRE(memcmp(disk, copy, SIZE) == 0);
    puts("the replica is identical");
    close_side(&sender);
    close_side(&receiver);
    return 0;
}
