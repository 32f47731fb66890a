/* Generated loads on 1 TiB. */
#include "load.h"

#include <math.h>

#define BLOCKS (UINT64_C(1) << 28) /* of 1 TiB */

static uint64_t below(uint64_t *seed, uint64_t end)
{
    return next_random(seed) % end;
}

static cbt_extent scattered(uint64_t *seed, uint64_t index)
{
    (void)index;
    return (cbt_extent){below(seed, BLOCKS) * BLOCK, BLOCK};
}

/* A block of rank r is written in proportion to 1/r, and the ranks are spread over the disk. */
static cbt_extent zipf(uint64_t *seed, uint64_t index)
{
    (void)index;
    uint64_t rank = (uint64_t)pow((double)BLOCKS, (double)below(seed, BLOCKS) / (double)BLOCKS);
    return (cbt_extent){rank * UINT64_C(2654435761) % BLOCKS * BLOCK, BLOCK};
}

/* As a file system that fills 64 directories: a journal, and inodes and data in 64 places. */
static cbt_extent small_files(uint64_t *seed, uint64_t index)
{
    uint64_t group = below(seed, 64) * (TIB / 64);
    if (index % 3 == 0)
        return (cbt_extent){TIB / 2 + GIB + index * BLOCK % GIB, 3 * BLOCK};
    if (index % 3 == 1)
        return (cbt_extent){group + index / 3072 * BLOCK, BLOCK};
    return (cbt_extent){group + 32 * MIB + index / 48 * BLOCK, BLOCK};
}

/* Random pages of a table of 6 GiB. */
static cbt_extent database(uint64_t *seed, uint64_t index)
{
    (void)index;
    return (cbt_extent){100 * GIB + below(seed, 6 * GIB / 8192) * 8192, 8192};
}

static cbt_extent stream(uint64_t *seed, uint64_t index)
{
    (void)seed;
    return (cbt_extent){7 * GIB + index * MIB, MIB};
}

static const struct {
    const char *name;
    cbt_extent (*next)(uint64_t *seed, uint64_t index);
} patterns[] = {{"scattered", scattered},
                {"zipf", zipf},
                {"small_files", small_files},
                {"database", database},
                {"stream", stream}};

bool load_pattern(size_t index, struct load *load)
{
    enum { A_SECOND = 200 };
    uint64_t seed = 1;
    if (index >= sizeof patterns / sizeof *patterns)
        return false;
    *load = (struct load){.name = patterns[index].name, .size = TIB};
    for (uint64_t i = 0; i < (quick ? 2U : 300U) * A_SECOND; i++) {
        cbt_extent range = patterns[index].next(&seed, i);
        load_add(load, i * (1000000 / A_SECOND), range.offset, range.length);
    }
    return true;
}
