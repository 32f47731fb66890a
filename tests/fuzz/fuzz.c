/* Hands a target's generated seeds to libFuzzer or, in an ordinary build, just tries them. */
#include "fuzz/fuzz.h"

#include "base/util.h"
#include "support/rng.h"
#include "support/temp.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

static char seeds[TEMP_PATH_SIZE];
static unsigned seed_count;

static FILE *open_seed(unsigned index, const char *mode)
{
    char name[16], path[TEMP_PATH_SIZE];
    snprintf(name, sizeof name, "%u", index);
    FILE *file = fopen(temp_path(path, seeds, name), mode);
    require(file);
    return file;
}

void fuzz_seed(const void *data, size_t size)
{
    FILE *file = open_seed(seed_count++, "we");
    require(fwrite(data, 1, size, file) == size);
    require(fclose(file) == 0);
}

static void make_seeds(void)
{
    /* libFuzzer keeps the input only if a failed check ends in a signal. */
    setenv("CMOCKA_TEST_ABORT", "1", 1);
    temp_dir_create(seeds);
    fuzz_prepare();
    require(seed_count > 0);
}

#if WITH_LIBFUZZER

static uint64_t setting(const char *name, uint64_t fallback)
{
    return getenv(name) ? strtoull(getenv(name), NULL, 10) : fallback;
}

int LLVMFuzzerInitialize(int *argc, char ***argv);

/* Puts the defaults before the caller's options, and the seeds after any corpus of the caller's. */
int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    static char *arguments[64], seed[32], limit[48], length[32];
    require(*argc < (int)COUNT_OF(arguments) - 4);
    make_seeds();
    uint64_t seconds = setting("CBT_FUZZ_SECONDS", 0);
    snprintf(seed, sizeof seed, "-seed=%" PRIu64, test_seed());
    snprintf(limit, sizeof limit, seconds ? "-max_total_time=%" PRIu64 : "-runs=%" PRIu64,
             seconds ? seconds : setting("CBT_FUZZ_RUNS", 20000));
    snprintf(length, sizeof length, "-max_len=%" PRIu64, setting("CBT_FUZZ_MAX_LEN", 16384));
    int count = 0;
    bool replays = false;
    for (int i = 0; i < *argc; i++) {
        struct stat status;
        replays |= i && stat((*argv)[i], &status) == 0 && S_ISREG(status.st_mode);
    }
    arguments[count++] = (*argv)[0];
    if (!replays) {
        arguments[count++] = seed;
        arguments[count++] = limit;
        arguments[count++] = length;
    }
    for (int i = 1; i < *argc; i++)
        arguments[count++] = (*argv)[i];
    if (!replays)
        arguments[count++] = seeds;
    *argc = count;
    *argv = arguments;
    return 0;
}

#else

static void try_file(FILE *file)
{
    struct stat status;
    require(file && fstat(fileno(file), &status) == 0);
    size_t size = (size_t)status.st_size;
    uint8_t *data = test_zalloc(size);
    require(fread(data, 1, size, file) == size);
    fclose(file);
    LLVMFuzzerTestOneInput(data, size);
    free(data);
}

/* Tries the seeds, then any files that are named. */
int main(int argc, char **argv)
{
    make_seeds();
    for (unsigned i = 0; i < seed_count; i++)
        try_file(open_seed(i, "re"));
    for (int i = 1; i < argc; i++)
        try_file(fopen(argv[i], "re"));
    printf("tried %u seeds\n", seed_count);
    return 0;
}

#endif
