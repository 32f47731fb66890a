/* The file device's vectors, older stamps and locks, and opening from descriptors. */
#include "base/codec.h"
#include "cow/rig.h"

#include <fcntl.h>
#include <sys/stat.h>

#define VECTORS_MAX 2500U /* more than the kernel takes at once */

/* Cuts a buffer into random pieces, some of them empty, and returns their length. */
static size_t cut_up(struct rng *rng, uint8_t *buffer, size_t unit, struct iovec *vectors,
                     uint32_t count)
{
    size_t length = 0;
    for (uint32_t i = 0; i < count; i++) {
        size_t piece = unit * rng_below(rng, 1 + FIXTURE_SIZE / 2 / count / unit);
        vectors[count - 1 - i] = (struct iovec){piece ? buffer + length : NULL, piece};
        length += piece;
    }
    return length;
}

/* Compares with a plain array, through calls that take no vectors. */
static void exercise_vectors(cbt_volume *volume, size_t unit)
{
    static _Alignas(4096) uint8_t buffer[FIXTURE_SIZE];
    static uint8_t model[FIXTURE_SIZE];
    static struct iovec vectors[VECTORS_MAX];
    struct rng rng = {test_seed()};
    assert_ok(cbt_read(volume, model, FIXTURE_SIZE, 0));
    for (unsigned round = 0; round < 24; round++) {
        uint32_t count = round % 8 < 2 ? VECTORS_MAX : 2 + (uint32_t)rng_below(&rng, 60);
        size_t length = cut_up(&rng, buffer, unit, vectors, count);
        size_t offset = unit * rng_below(&rng, (FIXTURE_SIZE - length) / unit + 1);
        rng_fill(&rng, buffer, length);
        assert_ok(round % 2 ? cbt_readv(volume, vectors, count, offset)
                            : cbt_writev(volume, vectors, count, offset, 0));
        for (uint32_t i = 0; i < count; offset += vectors[i++].iov_len) {
            if (vectors[i].iov_len && round % 2)
                assert_memory_equal(vectors[i].iov_base, model + offset, vectors[i].iov_len);
            else if (vectors[i].iov_len)
                memcpy(model + offset, vectors[i].iov_base, vectors[i].iov_len);
        }
    }
    assert_ok(cbt_read(volume, buffer, FIXTURE_SIZE, 0));
    assert_memory_equal(buffer, model, FIXTURE_SIZE);
}

static void many_vectors_are_one_system_call(void **state)
{
    struct rig *rig = *state;
    static uint8_t buffer[256][512];
    struct iovec vectors[256];
    cbt_volume *volume = rig_open(rig);
    for (size_t i = 0; i < 256; i++)
        vectors[i] = (struct iovec){buffer[255 - i], 512};
    int calls = sim_arm(rig->sim, (struct sim_fault){SIM_COUNT, SIM_READ | SIM_WRITE, "/disk",
                                                     .count = SIM_FOREVER});
    assert_ok(cbt_writev(volume, vectors, 256, 100, 0));
    assert_ok(cbt_readv(volume, vectors, 256, 100));
    assert_int_equal(sim_disarm(rig->sim, calls), 2);
}

static void vectors_survive_short_transfers_and_signals(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_open(rig);
    create(volume, "a");
    exercise_vectors(volume, 1);
    sim_arm(rig->sim, (struct sim_fault){SIM_SHORT, SIM_READ | SIM_WRITE, "/disk", .count = 3000});
    exercise_vectors(volume, 1);
    assert_blocks(volume, "a", 1, 256, 0);
}

static int open_image(const char *directory, uint64_t size, int flags)
{
    char path[TEMP_PATH_SIZE];
    if (access(temp_path(path, directory, "image"), F_OK))
        temp_file_create(path, size);
    return open(path, flags | O_CLOEXEC);
}

static void a_direct_descriptor_takes_any_vectors(void **state)
{
    struct fixture *f = *state;
    char directory[TEMP_PATH_SIZE];
    cbt_device *device;
    temp_dir_create_on_disk(directory);
    int fd = open_image(directory, FIXTURE_SIZE + 100, O_RDWR | O_DIRECT);
    if (fd < 0) {
        print_message("%s has no O_DIRECT\n", directory);
        skip();
    }
    assert_ok(cbt_device_open_fd(fd, 0, &device));
    close(fd);
    exercise_vectors(fixture_add(f, device, NULL), 4096);
    exercise_vectors(f->volume, 1);
    assert_ok(write_fill(f->volume, 9, 100, FIXTURE_SIZE));
    assert_filled(f->volume, NULL, 9, 100, FIXTURE_SIZE);
}

static void expect_refusal(int fd, uint32_t flags, int code, const char *text)
{
    cbt_device *device;
    assert_code(code, cbt_device_open_fd(fd, flags, &device));
    assert_message(text);
    require(fd < 0 || !close(fd));
}

static void a_descriptor_that_cannot_serve_is_refused(void **state)
{
    struct fixture *f = *state;
    cbt_device *device;
    expect_refusal(-1, 0, CBT_E_INVALID, "not open");
    expect_refusal(open(f->dir, O_RDONLY | O_CLOEXEC), 0, CBT_E_UNSUPPORTED, "regular file");
    expect_refusal(open_image(f->dir, BLOCK, O_RDWR | O_APPEND), 0, CBT_E_INVALID, "O_APPEND");
    expect_refusal(open_image(f->dir, BLOCK, O_WRONLY), 0, CBT_E_INVALID, "reading");
    expect_refusal(open_image(f->dir, BLOCK, O_RDONLY), 0, CBT_E_READ_ONLY, "CBT_FILE_READ_ONLY");
    expect_refusal(open_image(f->dir, BLOCK, O_RDWR), CBT_FILE_DIRECT, CBT_E_INVALID, "O_DIRECT");

    int fd = open_image(f->dir, BLOCK, O_RDWR);
    assert_ok(cbt_device_open_fd(fd, 0, &device));
    expect_refusal(open_image(f->dir, BLOCK, O_RDWR), 0, CBT_E_BUSY, "in use");
    cbt_device_close(device);
    /* The caller's descriptor is still open, and no longer locked. */
    int other = open_image(f->dir, BLOCK, O_RDWR);
    assert_ok(cbt_device_open_fd(other, 0, &device));
    cbt_device_close(device);
    require(!close(fd) && !close(other));
}

static void a_store_is_the_same_by_descriptor_and_by_path(void **state)
{
    struct fixture *f = *state;
    cbt_store *store;
    cbt_guid guid = store_stats_of(f).guid;
    int directory = open(f->path, O_RDONLY | O_CLOEXEC);
    int file = open_image(f->dir, BLOCK, O_RDONLY);
    assert_code(CBT_E_BUSY, cbt_store_open_fd(directory, -1, &f->options, &store));
    fixture_close(f);
    assert_code(CBT_E_INVALID, cbt_store_open_fd(-1, -1, &f->options, &store));
    assert_code(CBT_E_INVALID, cbt_store_open_fd(file, -1, &f->options, &store));
    assert_code(CBT_E_INVALID, cbt_store_open_fd(directory, file, NULL, &store));
    assert_code(CBT_E_INVALID, cbt_store_open_fd(directory, directory, &f->options, &store));

    assert_ok(cbt_store_open_fd(directory, -1, &f->options, &f->store));
    assert_code(CBT_E_BUSY, cbt_store_open_fd(directory, -1, &f->options, &store));
    require(!close(directory) && !close(file));
    assert_code(CBT_E_BUSY, cbt_store_open(f->path, &f->options, &store));
    cbt_store_stats stats = store_stats_of(f);
    assert_memory_equal(&guid, &stats.guid, sizeof guid);
}

static struct stat stamped;

static int stamp_as_release_1_0(void *self, uint8_t stamp[CBT_STAMP_SIZE])
{
    struct encoder out = {.data = stamp, .capacity = CBT_STAMP_SIZE};
    (void)self;
    put_u64(&out, (uint64_t)stamped.st_size);
    put_u64(&out, (uint64_t)stamped.st_mtim.tv_sec);
    put_u32(&out, (uint32_t)stamped.st_mtim.tv_nsec);
    put_u8(&out, 1);
    return 0;
}

static void a_stamp_of_release_1_0_still_matches_and_still_notices(void **state)
{
    struct fixture *f = *state;
    cbt_device_ops ops = {.struct_size = sizeof ops};
    cbt_device *file, *older;
    cbt_volume *volume;
    void *self;
    int fd = open_image(f->dir, FIXTURE_SIZE, O_RDWR);
    assert_ok(cbt_device_open_fd(fd, 0, &file));
    assert_ok(cbt_device_get_ops(file, &ops, &self));
    ops.stamp = stamp_as_release_1_0;
    ops.close = NULL;
    assert_ok(cbt_device_new(&ops, self, &older));
    require(!fstat(fd, &stamped));
    for (int i = 0; i < 2; i++) {
        assert_ok(cbt_volume_open(f->store, i ? "touched" : "kept", older, NULL, &volume));
        assert_ok(cbt_volume_close(volume));
    }
    assert_ok(cbt_volume_open(f->store, "kept", file, NULL, &volume));
    assert_ok(cbt_volume_close(volume));
    require(pwrite(fd, "x", 1, 0) == 1 && !close(fd));
    assert_code(CBT_E_STAMP, cbt_volume_open(f->store, "touched", file, NULL, &volume));
    cbt_device_close(older);
    cbt_device_close(file);
}

static void a_reader_shares_with_one_of_release_1_0(void **state)
{
    struct fixture *f = *state;
    cbt_device *device;
    int older = open_image(f->dir, BLOCK, O_RDONLY);
    int fd = open_image(f->dir, BLOCK, O_RDWR);
    require(!fcntl(older, F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK}));
    assert_ok(cbt_device_open_fd(fd, CBT_FILE_READ_ONLY, &device));
    cbt_device_close(device);
    expect_refusal(fd, 0, CBT_E_BUSY, "in use");
    require(!close(older));
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(many_vectors_are_one_system_call),
        rig_test(vectors_survive_short_transfers_and_signals),
        store_test(a_direct_descriptor_takes_any_vectors),
        store_test(a_descriptor_that_cannot_serve_is_refused),
        store_test(a_stamp_of_release_1_0_still_matches_and_still_notices),
        store_test(a_reader_shares_with_one_of_release_1_0),
        store_test(a_store_is_the_same_by_descriptor_and_by_path),
    };
    return run_tests_matching(tests, argc, argv);
}
