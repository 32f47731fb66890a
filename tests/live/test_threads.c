/*
 * Writers on several threads against create, delete, read and query.
 *
 * Each writer owns every WRITERS-th pair of blocks, and fills a pair with the number of that write.
 * Its choices depend on that number alone, so a checkpoint must equal some prefix of each writer's
 * work, and a diff is exactly the pairs whose numbers differ.
 */
#include "support/helpers.h"
#include "support/probe.h"
#include "support/versioned.h"

#define WRITERS 3
#define PAIRS (WRITERS * 16)
#define PAIR_WORDS (2 * BLOCK / 8)
#define DISK_SIZE (PAIRS * 2 * BLOCK)

struct race {
    struct fixture *f;
    uint64_t seed;
    atomic_bool stop;
    atomic_uint next_writer;
    atomic_uint newest; /* the number of the newest checkpoint */
    atomic_uint_least64_t done[WRITERS];
};

/* The numbers on all disks at one checkpoint. */
struct state {
    uint64_t numbers[2][PAIRS];
};

static void place_of(const struct race *race, unsigned writer, uint64_t number, unsigned *disk,
                     uint64_t *pair)
{
    struct rng rng = {race->seed + number * WRITERS + writer};
    *pair = rng_below(&rng, PAIRS / WRITERS) * WRITERS + writer;
    *disk = (unsigned)rng_below(&rng, race->f->count);
}

static void *run_writer(void *user)
{
    struct race *race = user;
    unsigned writer = race->next_writer++;
    uint64_t words[PAIR_WORDS];
    for (uint64_t number = 1; !race->stop; number++) {
        unsigned disk;
        uint64_t pair;
        int rc;
        place_of(race, writer, number, &disk, &pair);
        for (size_t i = 0; i < PAIR_WORDS; i++)
            words[i] = number;
        uint32_t flags = writer ? 0 : CBT_NOWAIT;
        while ((rc = cbt_write(race->f->volumes[disk], words, sizeof words, pair * sizeof words,
                               flags)) == CBT_E_AGAIN &&
               !race->stop)
            usleep(50);
        if (rc == CBT_E_AGAIN)
            break;
        assert_ok(rc);
        race->done[writer] = number;
        if (number % 8 == 0)
            usleep(1);
    }
    return NULL;
}

static char *id_of(unsigned number, char id[16])
{
    snprintf(id, 16, "c%u", number);
    return id;
}

/* Creates the round's light checkpoint, and writes the id of the one before it. */
static void create_light(cbt_store *store, unsigned round, char previous[16])
{
    const cbt_checkpoint_options *options =
        SIZED(cbt_checkpoint_options, .type = LIGHT, .drain_timeout_ms = 60000);
    snprintf(previous, 16, "l%u", round + 1);
    assert_ok(cbt_realm_checkpoint_create(store, "/", previous, options));
    snprintf(previous, 16, "l%u", round);
}

static int read_state(const struct race *race, const char *id, struct state *state)
{
    uint64_t words[PAIR_WORDS];
    memset(state, 0, sizeof *state);
    for (unsigned disk = 0; disk < race->f->count; disk++) {
        for (uint64_t pair = 0; pair < PAIRS; pair++) {
            int rc = cbt_checkpoint_read(race->f->volumes[disk], id, words, sizeof words,
                                         pair * sizeof words);
            if (rc)
                return rc;
            require(memcmp(words, words + 1, sizeof words - 8) == 0);
            state->numbers[disk][pair] = words[0];
        }
    }
    return 0;
}

/* Checks that the writer's pairs, on all disks, are as after some write, and returns its number. */
static uint64_t check_prefix(const struct race *race, const struct state *state, unsigned writer)
{
    struct state expected = {0};
    uint64_t last = 0;
    unsigned missing = 0;
    for (unsigned disk = 0; disk < race->f->count; disk++) {
        for (uint64_t pair = writer; pair < PAIRS; pair += WRITERS, missing++)
            last = MAX(last, state->numbers[disk][pair]);
    }
    for (uint64_t number = last; number && missing; number--) {
        unsigned disk;
        uint64_t pair;
        place_of(race, writer, number, &disk, &pair);
        if (!expected.numbers[disk][pair]) {
            expected.numbers[disk][pair] = number;
            require(state->numbers[disk][pair] == number);
            missing--;
        }
    }
    return last;
}

/* Races with deletion, so it may be refused; but what it gets must be right. */
static void *run_reader(void *user)
{
    struct race *race = user;
    while (!race->stop) {
        char id[16];
        struct state state;
        int rc = read_state(race, id_of(race->newest, id), &state);
        require(rc == 0 || rc == CBT_E_NOT_FOUND || rc == CBT_E_NO_DATA);
        for (unsigned writer = 0; writer < WRITERS && !rc; writer++)
            check_prefix(race, &state, writer);
        cbt_diff_result result = {.struct_size = sizeof result};
        rc = cbt_changed_bytes(race->f->volume, id, NULL, NULL, &result);
        require(rc == CBT_E_NOT_FOUND || (rc == 0 && result.exact));
        usleep(100);
    }
    return NULL;
}

static void *run_maintenance(void *user)
{
    struct race *race = user;
    while (!race->stop) {
        assert_ok(cbt_store_maintain(race->f->store, 0, NULL));
        count_events(race->f, 0);
        usleep(100);
    }
    return NULL;
}

/* The diffs up to now, from `low` and from an earlier light checkpoint, must have them too. */
static void check_diff(const struct race *race, const char *low, const char *high,
                       const char *light, const struct state *before, const struct state *after)
{
    for (unsigned disk = 0; disk < race->f->count; disk++) {
        cbt_volume *volume = race->f->volumes[disk];
        uint8_t closed[PAIRS / 4];
        uint8_t open[PAIRS / 4];
        uint8_t since_light[PAIRS / 4];
        cbt_diff_result result = {.struct_size = sizeof result};
        assert_ok(cbt_changed_bitmask(volume, low, NULL, 0, open, 2 * PAIRS, NULL, &result));
        assert_ok(cbt_changed_bitmask(volume, low, high, 0, closed, 2 * PAIRS, NULL, &result));
        require(result.exact);
        assert_ok(
            cbt_changed_bitmask(volume, light, NULL, 0, since_light, 2 * PAIRS, NULL, &result));
        require(result.exact);
        for (unsigned block = 0; block < 2 * PAIRS; block++) {
            bool changed = before->numbers[disk][block / 2] != after->numbers[disk][block / 2];
            require((closed[block / 8] >> block % 8 & 1) == changed);
            require((open[block / 8] >> block % 8 & 1) >= changed);
            require((since_light[block / 8] >> block % 8 & 1) >= changed);
        }
    }
}

static void run_round(struct race *race, unsigned round, struct state *previous)
{
    cbt_store *store = race->f->store;
    char low[16];
    char high[16];
    char light[16];
    uint64_t finished[WRITERS];
    struct state state;
    for (unsigned writer = 0; writer < WRITERS; writer++)
        finished[writer] = race->done[writer];
    create_light(store, round, light);
    assert_ok(cbt_realm_checkpoint_create(store, "/", id_of(round, high),
                                          SIZED(cbt_checkpoint_options,
                                                .flags = round % 3 ? 0 : CBT_CHECKPOINT_TRANSIENT,
                                                .drain_timeout_ms = 60000)));
    assert_ok(read_state(race, high, &state));
    for (unsigned writer = 0; writer < WRITERS; writer++)
        require(check_prefix(race, &state, writer) >= finished[writer]);
    check_diff(race, id_of(round - 1, low), high, light, previous, &state);
    *previous = state;

    race->newest = round - 1;
    if (round % 2)
        assert_ok(cbt_realm_checkpoint_delete_data(store, "/", low));
    assert_ok(cbt_realm_checkpoint_delete(store, "/", low, NULL));
    race->newest = round;
    await(race->done[round % WRITERS] > finished[round % WRITERS]);
}

static void run_race(struct fixture *f)
{
    struct race race = {.f = f, .seed = test_seed()};
    struct state state = {0};
    pthread_t threads[WRITERS + 2];
    unsigned count = 0;
    f->options.settle_ms = 1;
    fixture_reopen(f);
    create_light(f->store, 0, (char[16]){0});
    assert_ok(cbt_realm_checkpoint_create(f->store, "/", "c0", NULL));
    while (count < WRITERS)
        threads[count++] = start_thread(run_writer, &race);
    threads[count++] = start_thread(run_reader, &race);
    if (!(f->options.flags & CBT_STORE_THREADS))
        threads[count++] = start_thread(run_maintenance, &race);
    for (unsigned round = 1; round <= test_amount(200, 40); round++)
        run_round(&race, round, &state);
    race.stop = true;
    while (count)
        join_thread(threads[--count]);
}

static void checkpoints_and_diffs_are_exact_under_writers(void **state)
{
    struct fixture *f = *state;
    fixture_add_memory(f, DISK_SIZE, 0);
    run_race(f);
}

static void a_realm_never_holds_a_write_without_the_ones_before_it(void **state)
{
    struct fixture *f = *state;
    f->options.flags |= CBT_STORE_THREADS;
    fixture_add_memory(f, DISK_SIZE, 0);
    fixture_add(f, memory_device_new(DISK_SIZE), SIZED(cbt_volume_options, .chunk_size = 65536));
    run_race(f);
}

static void the_same_holds_with_a_versioned_device(void **state)
{
    struct fixture *f = *state;
    fixture_add(f, versioned_device_new(DISK_SIZE), NULL);
    fixture_add_memory(f, DISK_SIZE, CBT_VOLUME_EMPTY);
    run_race(f);
}

/* Neighbouring writers then read, change and write back the same aligned unit. */
static void the_same_holds_when_writers_share_a_unit_of_alignment(void **state)
{
    struct fixture *f = *state;
    static struct probe probe = {.alignment = 32768};
    fixture_add(f, probe_device_new(&probe, DISK_SIZE), NULL);
    run_race(f);
}

static void *overwrite_share(void *user)
{
    struct race *race = user;
    for (uint64_t block = race->next_writer++; block < 256; block += WRITERS)
        put(race->f->volume, 2, 1, block);
    return NULL;
}

static void overflow_under_parallel_writes_costs_only_the_checkpoints_data(void **state)
{
    struct fixture *f = *state;
    struct race race = {.f = f};
    pthread_t threads[WRITERS];
    limit_pool(f, 100 * BLOCK);
    put(f->volume, 1, 256, 0);
    create(f->volume, "a");
    for (unsigned i = 0; i < WRITERS; i++)
        threads[i] = start_thread(overwrite_share, &race);
    for (unsigned i = 0; i < WRITERS; i++)
        join_thread(threads[i]);
    assert_int_equal(count_events(f, CBT_EVENT_DATA_LOST), 1);
    fixture_reopen(f);
    assert_code(CBT_E_NO_DATA, read_block(f->volume, "a", 0));
    assert_blocks(f->volume, NULL, 2, 256, 0);
    assert_diff(f->volume, "a", NULL, "0-255");
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        store_test(checkpoints_and_diffs_are_exact_under_writers),
        store_test(a_realm_never_holds_a_write_without_the_ones_before_it),
        store_test(the_same_holds_with_a_versioned_device),
        store_test(the_same_holds_when_writers_share_a_unit_of_alignment),
        volume_test(overflow_under_parallel_writes_costs_only_the_checkpoints_data),
    };
    return run_tests_matching(tests, argc, argv);
}
