/*
 * One thread keeps 64 io_uring writes in flight while it takes checkpoints. It never waits for a
 * write inside the library: writes begin with CBT_NOWAIT, and checkpoints are asynchronous.
 *
 * Each write fills a block with its own commit id, so the end can check that every checkpoint holds
 * exactly the writes at or below its id.
 */
#include "../example.h"

#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <poll.h>
#include <stdbool.h>
#include <string.h>
#include <unistd.h>

#define DEPTH 64
#define BLOCK 4096
#define BLOCKS 2048
#define CHECKPOINTS 5
#define WRITES_BETWEEN 1000
#define WRITES (WRITES_BETWEEN * (CHECKPOINTS + 1))
#define EXIT_SKIPPED 77

struct logged {
    uint64_t block;
    uint64_t commit_id;
};

struct request {
    bool in_flight;
    uint64_t block;
    cbt_ticket ticket;
    uint64_t words[BLOCK / 8];
};

static struct {
    cbt_store *store;
    cbt_volume *volume;
    int image;
    struct io_uring ring;
    struct request requests[DEPTH];
    unsigned seed;
    unsigned in_flight;
    unsigned submitted;
    unsigned requested;
    unsigned created;
    struct logged log[WRITES];
} loop;

/* CBT_E_AGAIN leaves the request as it is; CBT_EVENT_WRITABLE will wake the loop for a retry. */
static void submit_write(struct request *request)
{
    uint64_t offset = request->block * BLOCK;
    int rc = cbt_write_begin(loop.volume, BLOCK, offset, CBT_NOWAIT, &request->ticket);
    if (rc == CBT_E_AGAIN)
        return;
    CHECK(rc);
    request->in_flight = true;
    loop.in_flight++;
    loop.log[loop.submitted++] = (struct logged){request->block, request->ticket.commit_id};
    for (size_t i = 0; i < BLOCK / 8; i++)
        request->words[i] = request->ticket.commit_id;

    struct io_uring_sqe *entry = io_uring_get_sqe(&loop.ring);
    REQUIRE(entry);
    io_uring_prep_write(entry, loop.image, request->words, BLOCK, offset);
    io_uring_sqe_set_data(entry, request);
}

/* Trying them all lets the library copy the old data of many under one sync. */
static void submit_writes(void)
{
    for (unsigned i = 0; i < DEPTH && loop.submitted < WRITES; i++) {
        if (!loop.requests[i].in_flight)
            submit_write(&loop.requests[i]);
    }
    REQUIRE(io_uring_submit(&loop.ring) >= 0);
}

static void reap_writes(void)
{
    struct io_uring_cqe *completion;
    while (io_uring_peek_cqe(&loop.ring, &completion) == 0) {
        struct request *request = io_uring_cqe_get_data(completion);
        CHECK(cbt_write_end(loop.volume, &request->ticket));
        if (completion->res != BLOCK)
            example_fail("write", completion->res < 0 ? strerror(-completion->res) : "short");
        io_uring_cqe_seen(&loop.ring, completion);
        loop.in_flight--;
        request->in_flight = false;
        request->block = (uint64_t)rand_r(&loop.seed) % BLOCKS;
    }
}

static void request_checkpoint(void)
{
    const cbt_checkpoint_options options = {
        .struct_size = sizeof options, .flags = CBT_CHECKPOINT_ASYNC | CBT_CHECKPOINT_TRANSIENT};
    char id[16];
    snprintf(id, sizeof id, "c%u", ++loop.requested);
    CHECK(cbt_checkpoint_create(loop.volume, id, &options));
    printf("%s requested with %u writes in flight\n", id, loop.in_flight);
}

/* CBT_EVENT_WORK and CBT_EVENT_WRITABLE need only wake the loop, which does both jobs each turn. */
static void take_events(void)
{
    cbt_event event = {.struct_size = sizeof event};
    int rc;
    while ((rc = cbt_event_next(loop.store, &event)) == 0) {
        if (event.code)
            example_fail(cbt_error_name(event.code), event.message);
        loop.created += event.type == CBT_EVENT_CREATED;
    }
    if (rc != CBT_E_AGAIN)
        CHECK(rc);
}

static void run_loop(void)
{
    struct pollfd sources[2] = {{.fd = loop.ring.ring_fd, .events = POLLIN}, {.events = POLLIN}};
    CHECK(cbt_event_get_fd(loop.store, &sources[1].fd));
    while (loop.submitted < WRITES || loop.in_flight || loop.created < CHECKPOINTS) {
        uint32_t wait_ms;
        submit_writes();
        if (loop.requested < CHECKPOINTS && loop.submitted / WRITES_BETWEEN > loop.requested)
            request_checkpoint();
        CHECK(cbt_store_maintain(loop.store, 0, &wait_ms));
        REQUIRE(poll(sources, 2, wait_ms < 1000 ? (int)wait_ms : 1000) >= 0 || errno == EINTR);
        reap_writes();
        take_events();
    }
}

static int check_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    uint64_t expected[BLOCKS] = {0};
    uint64_t words[BLOCK / 8];
    unsigned held = 0;
    (void)user;
    for (; held < WRITES && loop.log[held].commit_id <= info->commit_id; held++)
        expected[loop.log[held].block] = loop.log[held].commit_id;
    for (uint64_t block = 0; block < BLOCKS; block++) {
        CHECK(cbt_checkpoint_read(loop.volume, info->id, words, BLOCK, block * BLOCK));
        for (size_t i = 0; i < BLOCK / 8; i++)
            REQUIRE(words[i] == expected[block]);
    }
    printf("%s holds exactly the first %u writes\n", info->id, held);
    return 0;
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        fprintf(stderr, "usage: %s NEW-STORE NEW-IMAGE\n", argv[0]);
        return 2;
    }
    int rc = io_uring_queue_init(DEPTH, &loop.ring, 0);
    if (rc) {
        fprintf(stderr, "io_uring is not available here: %s\n", strerror(-rc));
        return EXIT_SKIPPED;
    }

    /* The library needs the image as a device too, to read old data before it is overwritten. */
    cbt_device *device;
    loop.image = open(argv[2], O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (loop.image < 0 || ftruncate(loop.image, BLOCKS * BLOCK) != 0)
        example_fail(argv[2], strerror(errno));
    loop.store = example_new_store(argv[1], 0);
    CHECK(cbt_device_open_file(argv[2], 0, &device));
    CHECK(cbt_volume_open(loop.store, "vda", device, NULL, &loop.volume));

    run_loop();
    CHECK(cbt_checkpoint_list(loop.volume, check_checkpoint, NULL));

    io_uring_queue_exit(&loop.ring);
    REQUIRE(close(loop.image) == 0);
    CHECK(cbt_volume_close(loop.volume));
    CHECK(cbt_store_close(loop.store));
    cbt_device_close(device);
    return 0;
}
