/* A bitmap record: deflate, then portable Roaring. CRoaring must agree with what it accepts. */
#include "fuzz.h"

#include "support/rng.h"
#include "track/tile_record.h"

#include <roaring/roaring.h>
#include <zlib.h>

enum { PLAIN, DEFLATED };

static void seed_with(const struct tile *tile)
{
    static uint8_t plain[1 + CONTAINER_SIZE_MAX] = {PLAIN}, packed[2 * sizeof plain] = {DEFLATED};
    size_t length = 0;
    uLongf packed_length = sizeof packed - 1;
    assert_ok(tile_serialize(tile, plain + 1, &length));
    require(compress(packed + 1, &packed_length, plain + 1, length) == Z_OK);
    fuzz_seed(plain, 1 + length);
    fuzz_seed(packed, 1 + packed_length);
}

/* An array, runs and a bitset. */
void fuzz_prepare(void)
{
    struct tile tile = {{0x8421, 0, 1}};
    seed_with(&tile);
    bits_assign(tile.words, 500, 9000, true);
    bits_assign(tile.words, TILE_BITS - 70, TILE_BITS, true);
    seed_with(&tile);
    rng_fill(&(struct rng){1}, &tile, sizeof tile);
    seed_with(&tile);
}

static void compare_runs(const struct container *container, const struct tile *tile)
{
    struct tile listed = {0};
    for (uint32_t index = container_seek(container, 0); index < container->count;) {
        struct run runs[7];
        size_t count = container_runs(container, &index, 0, runs, COUNT_OF(runs));
        for (size_t i = 0; i < count; i++)
            bits_assign(listed.words, runs[i].start, runs[i].end, true);
    }
    require(memcmp(&listed, tile, sizeof listed) == 0);
}

static bool clear_bit(uint32_t bit, void *user)
{
    struct tile *tile = user;
    require(bit < TILE_BITS && bits_test(tile->words, bit));
    tile->words[bit / 64] &= ~BIT(bit % 64);
    return true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t scratch[CONTAINER_SIZE_MAX];
    struct container container;
    int code = tile_value_parse(DECODER(data, size), scratch, &container);
    if (code) {
        assert_code(CBT_E_CORRUPT, code);
        return 0;
    }
    struct tile tile = {0};
    container_add_to(&container, &tile);
    if (container.kind != CONTAINER_BITSET)
        compare_runs(&container, &tile);

    const void *portable = data[0] == PLAIN ? data + 1 : scratch;
    roaring_bitmap_t *reference = roaring_bitmap_portable_deserialize_safe(
        portable, data[0] == PLAIN ? size - 1 : sizeof scratch);
    require(reference);
    roaring_iterate(reference, clear_bit, &tile);
    roaring_bitmap_free(reference);
    require(is_zero(&tile, sizeof tile));
    return 0;
}
