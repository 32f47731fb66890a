/* cbtctl takes checkpoints of a host whose one thread always has writes of its own in flight. */
#include "agent/rig.h"
#include "support/rng.h"

#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>

enum { DEPTH = 16, BLOCKS = DISK_SIZE / BLOCK, CHECKPOINTS = 8, PATIENCE_MS = 60000 };

struct request {
    enum { IDLE, PARKED, IN_FLIGHT } state;
    uint64_t block;
    cbt_ticket ticket;
};

struct written {
    uint64_t commit_id, block;
};

struct loop {
    struct rig *rig;
    bool has_threads;
    struct rng rng;
    struct request requests[DEPTH];
    struct written *log; /* a write's data starts with its place here, plus 1 */
    size_t count, capacity, parkings;
};

static void submit(struct loop *loop, struct request *request)
{
    int rc = cbt_write_begin(loop->rig->volumes[0], BLOCK, request->block * BLOCK, CBT_NOWAIT,
                             &request->ticket);
    if (rc != CBT_E_AGAIN)
        assert_ok(rc);
    request->state = rc ? PARKED : IN_FLIGHT;
    loop->parkings += rc != 0;
}

static void complete(struct loop *loop, struct request *request)
{
    if (loop->count == loop->capacity) {
        loop->capacity = 2 * loop->capacity + 1024;
        loop->log = reallocarray(loop->log, loop->capacity, sizeof *loop->log);
        require(loop->log);
    }
    loop->log[loop->count++] = (struct written){request->ticket.commit_id, request->block};
    uint64_t data[BLOCK / sizeof(uint64_t)] = {loop->count};
    assert_ok(
        cbt_device_write(loop->rig->devices[0], data, BLOCK, request->block * BLOCK, 0, NULL));
    assert_ok(cbt_write_end(loop->rig->volumes[0], &request->ticket));
    request->state = IDLE;
}

static size_t count_in(const struct loop *loop, unsigned state)
{
    size_t count = 0;
    for (size_t i = 0; i < DEPTH; i++)
        count += loop->requests[i].state == state;
    return count;
}

/* A parked write is retried only on its event, so one that the agent took would hang the loop. */
static void take_events(struct loop *loop)
{
    cbt_store *store = loop->rig->store;
    struct pollfd events = {.events = POLLIN};
    uint32_t wait_ms = PATIENCE_MS;
    if (!loop->has_threads)
        assert_ok(cbt_store_maintain(store, 0, &wait_ms));
    assert_ok(cbt_event_get_fd(store, &events.fd));
    if (count_in(loop, PARKED) == DEPTH)
        require(poll(&events, 1, (int)wait_ms) || !loop->has_threads);
    cbt_event event = {.struct_size = sizeof event};
    while (!cbt_event_next(store, &event))
        for (size_t i = 0; event.type == CBT_EVENT_WRITABLE && i < DEPTH; i++)
            if (loop->requests[i].state == PARKED)
                submit(loop, &loop->requests[i]);
}

/* Each request has blocks of its own, so that no two in flight overlap. */
static void turn(struct loop *loop, bool submitting)
{
    size_t index = rng_below(&loop->rng, DEPTH);
    struct request *request = &loop->requests[index];
    if (request->state == IN_FLIGHT)
        complete(loop, request);
    if (request->state == IDLE && submitting) {
        request->block = rng_below(&loop->rng, BLOCKS / DEPTH) * DEPTH + index;
        submit(loop, request);
    }
    take_events(loop);
    if (rng_one_in(&loop->rng, 8))
        poll(NULL, 0, 1);
}

static void check_checkpoint(const struct loop *loop, const char *low, const char *id)
{
    cbt_volume *volume = loop->rig->volumes[0];
    cbt_checkpoint_info from = {.struct_size = sizeof from}, to = from;
    cbt_diff_result diff = {.struct_size = sizeof diff};
    uint64_t newest[BLOCKS] = {0}, data;
    uint8_t expected[BLOCKS / 8] = {0}, changed[BLOCKS / 8];
    assert_ok(cbt_checkpoint_get_info(volume, low, &from));
    assert_ok(cbt_checkpoint_get_info(volume, id, &to));
    for (size_t i = 0; i < loop->count; i++) {
        struct written written = loop->log[i];
        if (written.commit_id <= to.commit_id)
            newest[written.block] = i + 1;
        if (written.commit_id <= to.commit_id && written.commit_id > from.commit_id)
            expected[written.block / 8] |= (uint8_t)(1 << written.block % 8);
    }
    assert_ok(cbt_changed_bitmask(volume, low, id, 0, changed, BLOCKS, NULL, &diff));
    assert_memory_equal(changed, expected, sizeof changed);
    for (uint64_t block = 0; block < BLOCKS; block++) {
        assert_ok(cbt_checkpoint_read(volume, id, &data, sizeof data, block * BLOCK));
        assert_int_equal(data, newest[block] ? newest[block] : UINT64_C(0x0101010101010101));
    }
}

static void back_up_under_load(struct rig *rig, uint32_t flags)
{
    struct loop loop = {.rig = rig, .has_threads = flags, .rng = {test_seed()}};
    char command[256], low[16], id[16];
    int status;
    rig_open(rig, flags);
    snprintf(
        command, sizeof command,
        "set -e; cbtctl init t --runtime-dir .; for i in $(seq %d); do cbtctl checkpoint s / c$i; "
        "cbtctl replicate s v --job j --into t --verify; cbtctl status s; done >out 2>&1",
        CHECKPOINTS);
    pid_t shell = shell_start(command);
    while (!waitpid(shell, &status, WNOHANG))
        turn(&loop, true);
    while (count_in(&loop, IDLE) < DEPTH)
        turn(&loop, false);
    if (status)
        assert_shell(0, "no error", "cat out");
    require(loop.parkings);
    for (int i = 1; i < CHECKPOINTS; i++) {
        snprintf(low, sizeof low, "c%d", i);
        snprintf(id, sizeof id, "c%d", i + 1);
        check_checkpoint(&loop, low, id);
    }
    free(loop.log);
}

static void with_the_librarys_threads(void **state)
{
    back_up_under_load(*state, CBT_STORE_THREADS);
}

static void with_background_work_on_the_loop(void **state)
{
    back_up_under_load(*state, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(with_the_librarys_threads),
        rig_test(with_background_work_on_the_loop),
    };
    return run_tests_matching(tests, argc, argv);
}
