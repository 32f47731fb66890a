/* Writers, readers, checkpoints and collection, all at once. */
#include "rig.h"

#include <pthread.h>
#include <stdatomic.h>

#define WRITERS 4
#define SIZE (128 * KB)
#define SLICE 100

struct race {
    struct rig *rig;
    cbt_volume *volumes[WRITERS];
    unsigned rounds;
    atomic_uint next_writer;
    atomic_uint running;
};

static void run_race(struct race *race, void *(*writer)(void *), void (*meanwhile)(struct race *))
{
    pthread_t threads[WRITERS];
    race->next_writer = 0;
    race->running = WRITERS;
    for (int i = 0; i < WRITERS; i++)
        require(pthread_create(&threads[i], NULL, writer, race) == 0);
    do
        meanwhile(race);
    while (race->running);
    for (int i = 0; i < WRITERS; i++)
        pthread_join(threads[i], NULL);
}

static void collect(struct race *race)
{
    rig_collect(race->rig);
}

/* Each owns every fourth slice, so all of them merge into the same blocks. */
static void *write_slices(void *user)
{
    struct race *race = user;
    unsigned me = race->next_writer++;
    uint8_t bytes[SLICE], back[SLICE];
    for (unsigned round = 1; round <= race->rounds; round++) {
        for (uint64_t at = me * SLICE; at + SLICE <= 2 * RIG_BLOCK; at += WRITERS * SLICE) {
            memset(bytes, (int)(round - 1) % 256, SLICE);
            assert_ok(cbt_read(race->volumes[0], back, SLICE, at));
            require(memcmp(back, bytes, SLICE) == 0);
            memset(bytes, (int)round % 256, SLICE);
            assert_ok(cbt_write(race->volumes[0], bytes, SLICE, at, at % 7 ? 0 : CBT_FUA));
        }
    }
    race->running--;
    return NULL;
}

static void writes_to_parts_of_one_block_all_survive(void **state)
{
    struct race race = {.rig = *state, .rounds = test_amount(rig_uses_rados() ? 4 : 40, 6)};
    uint8_t expected[2 * RIG_BLOCK] = {0};
    memset(expected, (int)race.rounds % 256, sizeof expected / SLICE * SLICE);
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_IMAGE; kind++) {
        race.volumes[0] = kind == CBT_STORAGE_IMAGE
                              ? rig_create_logged(race.rig, "v", kind, sizeof expected)
                              : rig_create(race.rig, "v", kind, sizeof expected);
        run_race(&race, write_slices, collect);
        assert_reads(race.volumes[0], NULL, expected, sizeof expected);
        rig_empty(race.rig);
    }
}

/* The volumes keep giving up and taking up the same few contents. */
static void *churn_content(void *user)
{
    struct race *race = user;
    unsigned me = race->next_writer++;
    struct rng rng = {me};
    uint8_t *disk = test_zalloc(SIZE);
    for (unsigned round = 0; round < race->rounds; round++) {
        write_pattern(race->volumes[me], disk, rng_below(&rng, 8), SIZE, 0);
        assert_reads(race->volumes[me], NULL, disk, SIZE);
    }
    free(disk);
    race->running--;
    return NULL;
}

static void content_is_never_freed_under_a_write_of_it(void **state)
{
    struct race race = {.rig = *state, .rounds = test_amount(rig_uses_rados() ? 40 : 200, 20)};
    char name[] = "a";
    for (int i = 0; i < WRITERS; i++, name[0]++)
        race.volumes[i] = rig_create(race.rig, name, CBT_STORAGE_DEDUP, SIZE);
    run_race(&race, churn_content, collect);
}

#define PART (SIZE / WRITERS - 24)

/* Each write fills the writer's part with one value, and a checkpoint must have all of it. */
static void *fill_parts(void *user)
{
    struct race *race = user;
    unsigned me = race->next_writer++;
    uint8_t *bytes = test_zalloc(PART);
    for (unsigned round = 0; round < race->rounds; round++)
        assert_ok(cbt_write(race->volumes[0], memset(bytes, round % 3 ? (int)round % 256 : 0, PART),
                            PART, me * PART, 0));
    free(bytes);
    race->running--;
    return NULL;
}

static void take_and_check(struct race *race)
{
    static uint8_t seen[SIZE];
    static unsigned taken;
    cbt_volume *volume = race->volumes[0];
    cbt_checkpoint_options patient = {.struct_size = sizeof patient, .drain_timeout_ms = 100000};
    cbt_device *device;
    char id[16];
    snprintf(id, sizeof id, "c%u", taken++);
    assert_ok(cbt_checkpoint_create(volume, id, &patient));
    assert_ok(cbt_checkpoint_read(volume, id, seen, SIZE, 0));
    for (size_t i = 0; i < WRITERS; i++)
        require(memcmp(seen + i * PART, seen + i * PART + 1, PART - 1) == 0);
    rig_collect(race->rig);
    assert_reads(volume, id, seen, SIZE);
    assert_ok(cbt_storage_verify(race->rig->storage, NULL));
    /* An owner that rewrites its whole pool many times a second can outrun a reader. */
    int rc = rig_open_from_pool(race->rig, volume, id, &device);
    if (rc != CBT_E_BUSY) {
        uint8_t *far = test_zalloc(SIZE);
        assert_ok(rc);
        rc = cbt_device_read(device, far, SIZE, 0);
        require(rc == CBT_E_BUSY || (rc == 0 && memcmp(far, seen, SIZE) == 0));
        cbt_device_close(device);
        free(far);
    }
    assert_ok(cbt_checkpoint_delete(volume, id, NULL));
    assert_ok(cbt_store_maintain(race->rig->store, CBT_MAINTAIN_ALL, NULL));
    /* With no checkpoint, this drops the zeros under the writers. */
    rig_collect(race->rig);
}

static void checkpoints_stay_whole_while_writes_and_collection_go_on(void **state)
{
    struct race race = {.rig = *state, .rounds = test_amount(rig_uses_rados() ? 100 : 600, 60)};
    race.rig->options.cache_size = MB;
    rig_reopen(race.rig);
    race.volumes[0] = rig_create(race.rig, "v", CBT_STORAGE_PLAIN, SIZE);
    run_race(&race, fill_parts, take_and_check);
    race.volumes[0] = rig_create_logged(race.rig, "logged", CBT_STORAGE_DEDUP, SIZE);
    run_race(&race, fill_parts, take_and_check);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(writes_to_parts_of_one_block_all_survive),
        rig_test(content_is_never_freed_under_a_write_of_it),
        rig_test(checkpoints_stay_whole_while_writes_and_collection_go_on),
    };
    return run_tests_matching(tests, argc, argv);
}
