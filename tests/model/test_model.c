/* The library against the model, at several geometries and in each data mode. */
#include "model/driver.h"

#include <stdlib.h>

static cbt_device *open_image(void *user, const char *dir, const char *name, uint64_t size,
                              bool create)
{
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    (void)user;
    temp_path(path, dir, name);
    if (create)
        temp_file_create(path, size);
    assert_ok(cbt_device_open_file(path, 0, &device));
    return device;
}

static void matches_the_model(void **state)
{
    struct driver_config config = *(const struct driver_config *)*state;
    uint64_t seed = test_seed();
    config.steps = getenv("CBT_TEST_QUICK") ? 400 : 1000;
    for (unsigned i = 0; i < test_amount(5, 1); i++) {
        config.seed = seed + i;
        driver_run(&config);
    }
}

#define model_test(title, ...)                                                                     \
    {                                                                                              \
        .name = #title "_matches_the_model", .test_func = matches_the_model,                       \
        .initial_state = &(struct driver_config){__VA_ARGS__},                                     \
    }

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        model_test(default_volume, .volumes = 1),
        model_test(small_blocks, .block_size = 512, .blocks = 700),
        model_test(large_blocks, .block_size = 65536, .blocks = 9),
        model_test(large_chunks, .block_size = 512, .chunk_size = 8192, .blocks = 200),
        model_test(three_volumes, .volumes = 3, .block_size = 1024),
        model_test(image_files, .volumes = 2, .blocks = 48, .open = open_image),
        model_test(library_threads, .volumes = 2, .block_size = 512,
                   .store_flags = CBT_STORE_THREADS),
        model_test(versioned_mode, .volumes = 2, .block_size = 2048, .mode = CBT_MODE_VERSIONED),
        model_test(frozen_mode, .volumes = 2, .block_size = 512, .mode = CBT_MODE_FROZEN),
    };
    return run_tests_matching(tests, argc, argv);
}
