/* First overwrites from one thread that never waits in the library. */
#include "bench.h"

#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define IMAGE "parked.img"
#define DEPTH 64
#define SLOW_READ_US 10000

struct request {
    enum { IDLE, PARKED, SUBMITTED } state;
    uint64_t index;
    cbt_ticket ticket;
};

struct loop {
    struct rig *rig;
    struct io_uring *ring;
    int fd;
    uint64_t blocks, count, begun, ended;
    double *latencies;
    struct request requests[DEPTH];
};

static void submit(struct loop *loop, bool writable)
{
    static const char data[BLOCK] = {1};
    for (struct request *request = loop->requests; request < loop->requests + DEPTH; request++) {
        if (request->state == IDLE && loop->begun < loop->count) {
            request->index = loop->begun++;
            loop->latencies[request->index] = seconds();
        } else if (request->state != PARKED || !writable) {
            continue;
        }
        uint64_t offset = scattered_offset(request->index, loop->blocks);
        int rc = cbt_write_begin(loop->rig->volume, BLOCK, offset, CBT_NOWAIT, &request->ticket);
        request->state = rc == CBT_E_AGAIN ? PARKED : SUBMITTED;
        if (rc == CBT_E_AGAIN)
            continue;
        CHECK(rc);
        struct io_uring_sqe *entry = io_uring_get_sqe(loop->ring);
        io_uring_prep_write(entry, loop->fd, data, BLOCK, offset);
        io_uring_sqe_set_data(entry, request);
    }
    REQUIRE(io_uring_submit(loop->ring) >= 0);
}

static void reap(struct loop *loop)
{
    for (struct io_uring_cqe *completion; !io_uring_peek_cqe(loop->ring, &completion);) {
        struct request *request = io_uring_cqe_get_data(completion);
        REQUIRE(completion->res == BLOCK);
        CHECK(cbt_write_end(loop->rig->volume, &request->ticket));
        io_uring_cqe_seen(loop->ring, completion);
        loop->latencies[request->index] = seconds() - loop->latencies[request->index];
        request->state = IDLE;
        loop->ended++;
    }
}

/* Waits for a completion, unless `ring` is -1, or for an event. True if writes may be retried. */
static bool await_turn(cbt_store *store, int ring)
{
    struct pollfd sources[2] = {{.events = POLLIN}, {.fd = ring, .events = POLLIN}};
    cbt_event event = {.struct_size = sizeof event};
    bool writable = false;
    CHECK(cbt_event_get_fd(store, &sources[0].fd));
    REQUIRE(poll(sources, 2, -1) > 0 || errno == EINTR);
    while (sources[0].revents && !cbt_event_next(store, &event))
        writable |= event.type == CBT_EVENT_WRITABLE;
    return writable;
}

static void run_loop(struct loop *loop)
{
    REQUIRE((loop->latencies = calloc(loop->count, sizeof(double))) != NULL);
    double start = seconds();
    for (bool writable = false; loop->ended < loop->count; reap(loop)) {
        submit(loop, writable);
        writable = await_turn(loop->rig->store, loop->ring->ring_fd);
    }
    sample("uring", "libcbt", (double)loop->count / (seconds() - start), "IOPS");
    sample("uring_p99", "libcbt", percentile(loop->latencies, loop->count, 99) * 1e6, "us");
    free(loop->latencies);
}

void bench_uring(void)
{
    uint64_t blocks = (quick ? 16 * MIB : GIB) / BLOCK;
    struct io_uring ring;
    struct rig rig;
    int error = io_uring_queue_init(DEPTH, &ring, 0);
    if (error) {
        fprintf(stderr, "skipped: io_uring is not available: %s\n", strerror(-error));
        return;
    }
    rig_open_threaded(&rig, make_image(IMAGE, blocks * BLOCK));
    int fd = open(IMAGE, O_WRONLY | O_CLOEXEC);
    REQUIRE(fd >= 0);
    for (unsigned round = 0; round < rounds; round++) {
        sample_fdatasync("uring", fd, blocks);
        rig_checkpoint(&rig, CBT_CHECKPOINT_NORMAL, 0);
        run_loop(&(struct loop){&rig, &ring, fd, blocks, .count = blocks / 4});
        rig_delete(&rig, round);
        CHECK(cbt_store_maintain(rig.store, CBT_MAINTAIN_ALL, NULL));
        REQUIRE(!syncfs(fd));
    }
    io_uring_queue_exit(&ring);
    close(fd);
    rig_close(&rig);
    unlink(IMAGE);
}

static int slow_size(void *self, uint64_t *size)
{
    return (void)self, *size = GIB, 0;
}

static int slow_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    return (void)self, (void)offset, memset(buffer, 1, length), usleep(SLOW_READ_US), 0;
}

static int slow_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    return (void)self, (void)buffer, (void)length, (void)offset, (void)flags, (void)context, 0;
}

static int slow_flush(void *self)
{
    return (void)self, 0;
}

/* Over a disk with slow reads, against the same writes made one after another. */
void bench_parked(void)
{
    static const cbt_device_ops ops = {sizeof ops, .size = slow_size, .read = slow_read,
                                       .write = slow_write, .flush = slow_flush};
    cbt_device *device;
    struct rig rig;
    CHECK(cbt_device_new(&ops, NULL, &device));
    rig_open_threaded(&rig, device);
    for (unsigned turn = 0; turn < 2 * rounds; turn++) {
        bool written[DEPTH] = {false};
        rig_checkpoint(&rig, CBT_CHECKPOINT_NORMAL, 0);
        double start = seconds();
        for (unsigned left = DEPTH; left;) {
            for (unsigned i = 0; i < DEPTH; i++) {
                int rc = written[i] ? CBT_E_AGAIN
                                    : cbt_write(rig.volume, "x", 1, i * MIB, turn % 2 * CBT_NOWAIT);
                CHECK(rc == CBT_E_AGAIN ? 0 : rc);
                written[i] |= !rc;
                left -= !rc;
            }
            while (left && !await_turn(rig.store, -1))
                continue;
        }
        sample("parked", turn % 2 ? "libcbt" : "in_turn", (seconds() - start) * 1e3, "ms");
    }
    rig_close(&rig);
}
