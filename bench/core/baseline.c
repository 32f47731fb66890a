#include "bench.h"

#include <pthread.h>
#include <roaring/roaring.h>
#include <stdlib.h>

struct baseline {
    pthread_mutex_t lock;
    roaring_bitmap_t *bitmap;
};

struct baseline *baseline_new(void)
{
    struct baseline *baseline = malloc(sizeof *baseline);
    if (!baseline)
        abort();
    *baseline = (struct baseline){PTHREAD_MUTEX_INITIALIZER, roaring_bitmap_create()};
    return baseline;
}

void baseline_mark_random(struct baseline *baseline, uint64_t blocks, uint64_t count, uint64_t seed)
{
    while (count--) {
        pthread_mutex_lock(&baseline->lock);
        roaring_bitmap_add(baseline->bitmap, (uint32_t)(next_random(&seed) & (blocks - 1)));
        pthread_mutex_unlock(&baseline->lock);
    }
}

void baseline_mark_all(struct baseline *baseline, uint64_t blocks)
{
    roaring_bitmap_add_range_closed(baseline->bitmap, 0, (uint32_t)blocks - 1);
}

static bool count_value(uint32_t value, void *count)
{
    (void)value;
    ++*(uint64_t *)count;
    return true;
}

uint64_t baseline_iterate(const struct baseline *baseline)
{
    uint64_t count = 0;
    roaring_iterate(baseline->bitmap, count_value, &count);
    return count;
}

void baseline_free(struct baseline *baseline)
{
    roaring_bitmap_free(baseline->bitmap);
    free(baseline);
}
