#include "bitmap/container.h"

#include "base/codec.h"

#define COOKIE_PLAIN 12346U
#define COOKIE_RUNS 12347U

static struct run run_at(const struct container *container, size_t index)
{
    if (container->kind == CONTAINER_ARRAY) {
        uint64_t value = load_u16(container->data + 2 * index);
        return (struct run){value, value + 1};
    }
    uint64_t start = load_u16(container->data + 4 * index);
    return (struct run){start, start + load_u16(container->data + 4 * index + 2) + 1};
}

/* The number of bits, or 0 if values or runs are out of order or overflow. */
static uint64_t checked_cardinality(const struct container *container)
{
    uint64_t total = 0;
    if (container->kind == CONTAINER_BITSET) {
        for (size_t i = 0; i < TILE_WORDS; i++)
            total += (uint64_t)__builtin_popcountll(load_u64(container->data + 8 * i));
        return total;
    }
    if (container->kind == CONTAINER_ARRAY) {
        bool sorted = true;
        for (size_t i = 1; i < container->count; i++)
            sorted &= load_u16(container->data + 2 * i - 2) < load_u16(container->data + 2 * i);
        return sorted ? container->count : 0;
    }
    uint64_t end = 0;
    for (size_t i = 0; i < container->count; i++) {
        struct run run = run_at(container, i);
        if (run.start < end || run.end > TILE_BITS)
            return 0;
        total += run.end - run.start;
        end = run.end;
    }
    return total;
}

bool container_parse(const uint8_t *bytes, size_t length, struct container *container)
{
    struct decoder in = DECODER(bytes, length);
    uint32_t cookie = get_u32(&in);
    bool runs = cookie == COOKIE_RUNS;
    if (runs ? get_u8(&in) != 1 : cookie != COOKIE_PLAIN || get_u32(&in) != 1)
        return false;
    if (get_u16(&in) != 0)
        return false;
    uint32_t cardinality = get_u16(&in) + 1U;
    if (!runs && get_u32(&in) != 16)
        return false;

    if (runs) {
        uint32_t count = get_u16(&in);
        *container = (struct container){CONTAINER_RUNS, count, get_span(&in, 4 * (size_t)count)};
    } else if (cardinality <= CONTAINER_ARRAY_MAX) {
        *container = (struct container){CONTAINER_ARRAY, cardinality,
                                        get_span(&in, 2 * (size_t)cardinality)};
    } else {
        *container = (struct container){CONTAINER_BITSET, 0, get_span(&in, sizeof(struct tile))};
    }
    return decoder_done(&in) && checked_cardinality(container) == cardinality;
}

void container_add_to(const struct container *container, struct tile *tile)
{
    if (container->kind == CONTAINER_BITSET)
        for (size_t i = 0; i < TILE_WORDS; i++)
            tile->words[i] |= load_u64(container->data + 8 * i);
    for (size_t i = 0; i < container->count; i++) {
        struct run run = run_at(container, i);
        if (container->kind == CONTAINER_ARRAY)
            tile->words[run.start / 64] |= BIT(run.start % 64);
        else
            bits_assign(tile->words, run.start, run.end, true);
    }
}

uint32_t container_seek(const struct container *container, uint32_t bit)
{
    uint32_t low = 0;
    for (uint32_t high = bit ? container->count : 0; low < high;) {
        uint32_t middle = (low + high) / 2;
        if (run_at(container, middle).end <= bit)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

size_t container_runs(const struct container *container, uint32_t *index, uint64_t base,
                      struct run *runs, size_t capacity)
{
    const struct container copy = *container; /* so that stores to `runs` cannot alias it */
    size_t first = *index;
    size_t count = MIN(capacity, copy.count - first);
    for (size_t i = 0; i < count; i++) {
        struct run run = run_at(&copy, first + i);
        runs[i] = (struct run){base + run.start, base + run.end};
    }
    *index += (uint32_t)count;
    return count;
}
