/* Parked writes overlap, and one volume's stalled device is no other volume's trouble. */
#include "support/helpers.h"
#include "support/probe.h"

#include <dirent.h>
#include <signal.h>

#define ASYNC SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC)
#define PARKED 64U
#define HOST_WORKERS 20U

/* With no threads of the library's, the host has some that do nothing but background work. */
static struct scene {
    struct fixture *f;
    struct probe sick, well;
    cbt_volume *stalled, *healthy;
    pthread_t workers[HOST_WORKERS];
    size_t worker_count;
    atomic_uint rounds;
    atomic_bool stop;
} scene;

static void *work(void *unused)
{
    for (bool first = true; !scene.stop; usleep(1000), first = false) {
        assert_ok(cbt_store_maintain(scene.f->store, 0, NULL));
        scene.rounds += first;
    }
    return unused;
}

static cbt_volume *add_probed(struct probe *probe)
{
    cbt_volume *volume = fixture_add(scene.f, probe_device_new(probe, FIXTURE_SIZE), NULL);
    put(volume, 1, 256, 0);
    create(volume, "a");
    return volume;
}

static void start(size_t host_workers)
{
    scene = (struct scene){.f = fixture_new(host_workers ? 0 : CBT_STORE_THREADS)};
    scene.stalled = add_probed(&scene.sick);
    scene.healthy = add_probed(&scene.well);
    for (; scene.worker_count < host_workers; scene.worker_count++)
        scene.workers[scene.worker_count] = start_thread(work, NULL);
    await(scene.rounds == host_workers);
}

static int with_threads(void **state)
{
    return (void)state, start(0), 0;
}

static int with_many_workers(void **state)
{
    return (void)state, start(HOST_WORKERS), 0;
}

static int with_few_workers(void **state)
{
    return (void)state, start(4), 0;
}

static int finish(void **state)
{
    (void)state;
    for (int op = 0; op < PROBE_OPS; op++)
        scene.sick.hang[op] = false;
    scene.stop = true;
    while (scene.worker_count)
        join_thread(scene.workers[--scene.worker_count]);
    maintain(scene.f);
    fixture_free(scene.f);
    return 0;
}

/* Tries every other block once more, and returns how many are still parked. */
static unsigned retry(cbt_volume *volume, bool written[PARKED])
{
    unsigned parked = 0;
    for (unsigned i = 0; i < PARKED; i++) {
        int rc = written[i] ? 0 : cbt_write(volume, "x", 1, 2 * i * BLOCK, CBT_NOWAIT);
        require(!rc || rc == CBT_E_AGAIN);
        written[i] = !rc;
        parked += !written[i];
    }
    return parked;
}

/* It retries only on the event, so a lost one would stop it. */
static void write_all(cbt_volume *volume, bool written[PARKED])
{
    cbt_event event = {.struct_size = sizeof event};
    while (retry(volume, written))
        await(!cbt_event_next(scene.f->store, &event) && event.type == CBT_EVENT_WRITABLE);
    assert_blocks(volume, "a", 1, 256, 0);
}

static void await_created(const char *volume)
{
    cbt_event event = {.struct_size = sizeof event};
    await(!cbt_event_next(scene.f->store, &event) && event.type == CBT_EVENT_CREATED);
    assert_ok(event.code);
    assert_string_equal(event.volume, volume);
}

static void do_everything_on_the_healthy_one(void)
{
    struct fixture *f = scene.f;
    write_all(scene.healthy, (bool[PARKED]){false});
    create(scene.healthy, "b");
    assert_ok(cbt_checkpoint_create(scene.healthy, "c", ASYNC));
    await_created("vdb");
    for (const char *id = "abc"; *id; id++)
        assert_ok(cbt_checkpoint_delete(scene.healthy, (char[]){*id, 0}, NULL));
    await(volume_info_of(scene.healthy).pool_bytes == 0);
    assert_ok(cbt_realm_create(f->store, "/vm"));
    assert_ok(cbt_realm_link(f->store, "/vm", "vdb", CBT_LINK_MOVE));
    assert_ok(cbt_realm_checkpoint_create(f->store, "/vm", "d", NULL));
    assert_ok(cbt_checkpoint_rollback(scene.healthy, "d", NULL));
    assert_ok(cbt_volume_close(scene.healthy));
    assert_ok(cbt_volume_open(f->store, "vdb", f->devices[1], NULL, &f->volumes[1]));
    assert_ok(cbt_volume_resize(fixture_add_memory(f, FIXTURE_SIZE, 0), 2 * FIXTURE_SIZE));
    require(scene.sick.hanging > 0);
}

static void sixteen_reads_are_in_flight(void **state)
{
    (void)state;
    bool written[PARKED] = {false};
    /* Reads that were fast a while ago say nothing of these. */
    for (uint64_t block = 200; block < 256; block++)
        await(!cbt_write(scene.stalled, "x", 1, block * BLOCK, CBT_NOWAIT));
    usleep(20000);
    scene.sick.hang[PROBE_READ] = true;
    require(retry(scene.stalled, written) == PARKED);
    await(scene.sick.hanging == 16);
    unsigned reads = scene.sick.calls[PROBE_READ];
    scene.sick.hang[PROBE_READ] = false;
    while (retry(scene.stalled, written))
        usleep(100);
    require(scene.sick.calls[PROBE_READ] == reads + PARKED - 16);
    assert_blocks(scene.stalled, "a", 1, 256, 0);
}

static void stalled_reads_hold_up_no_other_volume(void **state)
{
    (void)state;
    bool written[PARKED] = {false};
    scene.sick.hang[PROBE_READ] = true;
    require(retry(scene.stalled, written) == PARKED);
    probe_await_hang(&scene.sick);
    usleep(20000);
    do_everything_on_the_healthy_one();
    scene.sick.hang[PROBE_READ] = false;
    write_all(scene.stalled, written);
}

static void a_stalled_asynchronous_create_holds_up_no_other_volume(void **state)
{
    (void)state;
    scene.sick.hang[PROBE_FLUSH] = true;
    assert_ok(cbt_checkpoint_create(scene.stalled, "b", ASYNC));
    assert_ok(cbt_checkpoint_create(scene.stalled, "c", ASYNC));
    probe_await_hang(&scene.sick);
    do_everything_on_the_healthy_one();
    scene.sick.hang[PROBE_FLUSH] = false;
    await_created("vda");
    await_created("vda");
    assert_string_equal(checkpoint_ids(scene.stalled), "a b c");
    require(checkpoint_info_of(scene.stalled, "c").commit_id >
            checkpoint_info_of(scene.f->volumes[1], "d").commit_id);
}

static void *create_b(void *volume)
{
    create(volume, "b");
    return NULL;
}

static void *roll_back(void *volume)
{
    assert_ok(cbt_checkpoint_rollback(volume, "a", NULL));
    return NULL;
}

static void *reopen(void *volume)
{
    assert_ok(cbt_volume_close(volume));
    assert_ok(cbt_volume_open(scene.f->store, "vda", scene.f->devices[0], NULL, &scene.f->volume));
    return NULL;
}

static void a_stalled_control_call_holds_up_no_other_volume(void **state)
{
    void *(*const calls[])(void *) = {create_b, roll_back, reopen};
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        scene.sick.hang[PROBE_FLUSH] = true;
        pthread_t thread = start_thread(calls[i], scene.stalled);
        probe_await_hang(&scene.sick);
        do_everything_on_the_healthy_one();
        scene.sick.hang[PROBE_FLUSH] = false;
        join_thread(thread);
        finish(state);
        with_threads(state);
    }
}

static void a_write_that_stays_open_holds_up_no_other_volume(void **state)
{
    (void)state;
    cbt_ticket ticket;
    assert_ok(cbt_write_begin(scene.stalled, 1, 0, 0, &ticket));
    assert_ok(cbt_checkpoint_create(
        scene.stalled, "b",
        SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC, .drain_timeout_ms = 600000)));
    scene.sick.hanging++;
    do_everything_on_the_healthy_one();
    scene.sick.hanging--;
    assert_ok(cbt_write_end(scene.stalled, &ticket));
    await_created("vda");
    require(checkpoint_info_of(scene.stalled, "b").commit_id >
            checkpoint_info_of(scene.f->volumes[1], "d").commit_id);
}

static void *create_on_root(void *done)
{
    assert_ok(cbt_realm_checkpoint_create(scene.f->store, "/", "both", NULL));
    *(atomic_bool *)done = true;
    return NULL;
}

static void a_realms_checkpoint_waits_its_turn_without_holding_the_others(void **state)
{
    (void)state;
    atomic_bool done = false;
    scene.sick.hang[PROBE_FLUSH] = true;
    pthread_t first = start_thread(create_b, scene.stalled);
    probe_await_hang(&scene.sick);
    pthread_t second = start_thread(create_on_root, &done);
    usleep(20000);
    create(scene.healthy, "b");
    require(!done);
    scene.sick.hang[PROBE_FLUSH] = false;
    join_thread(first);
    join_thread(second);
    assert_string_equal(checkpoint_ids(scene.stalled), "a b both");
    assert_string_equal(checkpoint_ids(scene.healthy), "a b both");
}

static unsigned count_threads(const char *prefix)
{
    unsigned count = 0;
    DIR *tasks = opendir("/proc/self/task");
    require(tasks);
    for (const struct dirent *task; (task = readdir(tasks));) {
        char text[300];
        snprintf(text, sizeof text, "/proc/self/task/%s/comm", task->d_name);
        FILE *file = fopen(text, "re");
        count += file && fgets(text, sizeof text, file) && !strncmp(text, prefix, strlen(prefix));
        if (file)
            fclose(file);
    }
    closedir(tasks);
    return count;
}

static void note_thread(void *count, const char *name)
{
    sigset_t blocked;
    require(!pthread_sigmask(SIG_SETMASK, NULL, &blocked) && sigismember(&blocked, SIGTERM));
    require(!strncmp(name, "cbt-", 4));
    ++*(atomic_uint *)count;
}

static void threads_are_named_placed_and_bounded(void **state)
{
    (void)state;
    enum { VOLUMES = 100, WORKERS = 12 };
    static struct probe probes[VOLUMES];
    static cbt_volume *volumes[VOLUMES];
    atomic_uint started = 0;
    struct fixture *f = fixture_new(CBT_STORE_THREADS);
    fixture_close(f);
    f->options.workers = WORKERS;
    f->options.thread_started = note_thread;
    f->options.user = &started;
    fixture_open(f);
    for (unsigned i = 0; i < VOLUMES; i++) {
        char name[16];
        cbt_device *device = probe_device_new(&probes[i], FIXTURE_SIZE);
        snprintf(name, sizeof name, "v%u", i);
        assert_ok(cbt_volume_open(f->store, name, device, NULL, &volumes[i]));
        cbt_device_close(device);
    }
    assert_ok(cbt_realm_checkpoint_create(f->store, "/", "a", NULL));
    for (unsigned i = 0; i < VOLUMES; i++) {
        probes[i].hang[PROBE_READ] = true;
        assert_code(CBT_E_AGAIN, cbt_write(volumes[i], "x", 1, 0, CBT_NOWAIT));
    }
    await(started == WORKERS + 1 && count_threads("cbt-worker") == WORKERS);
    usleep(20000);
    require(count_threads("cbt-") == WORKERS + 1 && count_threads("cbt-chores") == 1);
    for (unsigned i = 0; i < VOLUMES; i++)
        probes[i].hang[PROBE_READ] = false;
    for (unsigned i = 0; i < VOLUMES; i++) {
        await(!cbt_write(volumes[i], "x", 1, 0, CBT_NOWAIT));
        assert_ok(cbt_volume_close(volumes[i]));
    }
    fixture_free(f);
    await(count_threads("cbt-") == 0);
}

#define on(name, host)                                                                             \
    {                                                                                              \
#name " " #host, name, host, finish, NULL                                                  \
    }

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        on(sixteen_reads_are_in_flight, with_threads),
        on(sixteen_reads_are_in_flight, with_many_workers),
        on(stalled_reads_hold_up_no_other_volume, with_threads),
        on(stalled_reads_hold_up_no_other_volume, with_few_workers),
        on(a_stalled_asynchronous_create_holds_up_no_other_volume, with_threads),
        on(a_stalled_asynchronous_create_holds_up_no_other_volume, with_few_workers),
        on(a_stalled_control_call_holds_up_no_other_volume, with_threads),
        on(a_write_that_stays_open_holds_up_no_other_volume, with_threads),
        on(a_write_that_stays_open_holds_up_no_other_volume, with_few_workers),
        on(a_realms_checkpoint_waits_its_turn_without_holding_the_others, with_threads),
        cmocka_unit_test(threads_are_named_placed_and_bounded),
    };
    return run_tests_matching(tests, argc, argv);
}
