#include "track/grants.h"

#include "base/error.h"

#define GRANTS_MAX 16384U

/* The first that ends at or after `block`. */
static size_t rank_of(const struct grants *grants, uint64_t block)
{
    const struct run *runs = grants->runs.items;
    size_t low = 0;
    for (size_t high = grants->runs.count; low < high;) {
        size_t middle = (low + high) / 2;
        if (runs[middle].end < block)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

bool grants_have(const struct grants *grants, uint64_t layer, struct run blocks)
{
    size_t index = rank_of(grants, blocks.end);
    return layer == grants->layer && index < grants->runs.count &&
           ((const struct run *)grants->runs.items)[index].start <= blocks.start;
}

int grants_add(struct grants *grants, uint64_t layer, struct run blocks)
{
    if (layer != grants->layer || grants->runs.count == GRANTS_MAX)
        grants_clear(grants);
    TRY(array_reserve(&grants->runs, sizeof blocks, 1));
    const struct run *runs = grants->runs.items;
    size_t index = rank_of(grants, blocks.start);
    while (index < grants->runs.count && runs[index].start <= blocks.end) {
        blocks =
            (struct run){MIN(blocks.start, runs[index].start), MAX(blocks.end, runs[index].end)};
        array_remove(&grants->runs, sizeof blocks, index);
    }
    grants->layer = layer;
    grants->any = true;
    return array_insert(&grants->runs, sizeof blocks, index, &blocks);
}

void grants_clear(struct grants *grants)
{
    grants->any = false;
    array_free(&grants->runs);
}
