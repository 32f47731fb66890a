#include "cow/cow.h"

#include "base/os.h"

#include <stdlib.h>

/* 2 MiB at most: exact for 64 GiB in chunks of 4 KiB, and beyond that stretches share bits. */
#define FILTER_BITS (UINT64_C(1) << 24)
#define FILTER_LEVEL_STEP (FILTER_BITS - FILTER_BITS / 11)
#define FILTERS_MAX 16U

void cow_env_init(struct cow_env *env, struct meta *meta, int directory)
{
    *env = (struct cow_env){.meta = meta, .rewriting = PTHREAD_MUTEX_INITIALIZER};
    segment_file_init(&env->segments, directory);
}

void cow_env_destroy(struct cow_env *env)
{
    journal_free(env->journal);
    pool_close(env->pool);
    if (env->meta)
        segment_file_destroy(&env->segments);
}

void cow_init(struct cow *cow, struct cow_env *env, struct barriers *barriers, uint32_t volume,
              unsigned block_shift, unsigned chunk_shift)
{
    *cow = (struct cow){.collecting = PTHREAD_MUTEX_INITIALIZER,
                        .lock = PTHREAD_MUTEX_INITIALIZER,
                        .env = env,
                        .barriers = barriers,
                        .volume = volume,
                        .block_shift = block_shift,
                        .chunk_shift = chunk_shift};
    cond_init(&cow->unclaimed);
}

void cow_destroy(struct cow *cow)
{
    cow_set_shelf(cow, NULL);
    cow->env->resident -= cow->index.count;
    copy_index_clear(&cow->index);
    free(cow->memo);
    pthread_cond_destroy(&cow->unclaimed);
}

enum need cow_need(struct cow *cow, const struct copy *copy)
{
    struct run chunks = copy_chunks(copy);
    unsigned shift = cow->chunk_shift - cow->block_shift;
    return barriers_need(cow->barriers, copy->born, copy->died,
                         (struct run){chunks.start << shift, chunks.end << shift});
}

void cow_insert(struct cow *cow, struct copy_node *node)
{
    copy_index_insert(&cow->index, node);
    cow->pool_bytes += copy_bytes(&node->copy);
    cow->env->resident++;
}

static uint64_t filter_bit(uint64_t index, unsigned level)
{
    return (index + level * FILTER_LEVEL_STEP) % FILTER_BITS;
}

static bool filter_has_any(const struct cow *cow, struct run chunks, unsigned level)
{
    unsigned shift = level * COPY_LEVEL_SHIFT;
    for (uint64_t index = chunks.start >> shift; index <= (chunks.end - 1) >> shift; index++)
        if (bits_test(cow->filter, filter_bit(index, level)))
            return true;
    return false;
}

struct shelf *cow_consult(struct cow *cow, struct shelf_query *query)
{
    struct shelf *shelf = cow->shelf;
    query->likely = 0;
    if (!shelf || shelf->newest_death <= query->after)
        return NULL;
    for (unsigned level = 0; cow->filter && level < COPY_LEVELS; level++)
        if (query->levels & shelf->levels & BIT(level) && filter_has_any(cow, query->chunks, level))
            query->likely |= 1U << level;
    return query->likely || !shelf->all_filtered ? shelf_retain(shelf) : NULL;
}

/* Only a volume with many copies gets one, and only so many volumes. */
bool cow_filter(struct cow *cow, const struct copy *copies, size_t count)
{
    uint64_t *filter = cow->filter;
    if (!filter && count >= segment_capacity() / 2 && cow->env->filters < FILTERS_MAX) {
        filter = scratch_alloc(FILTER_BITS / 8);
        cow->env->filters += filter != NULL;
        pthread_mutex_lock(&cow->lock);
        cow->filter = filter;
        pthread_mutex_unlock(&cow->lock);
    }
    for (size_t i = 0; filter && i < count;) {
        pthread_mutex_lock(&cow->lock);
        for (size_t end = MIN(count, i + 1024); i < end; i++) {
            uint64_t bit = filter_bit(copies[i].index, copies[i].level);
            filter[bit / 64] |= BIT(bit % 64);
        }
        pthread_mutex_unlock(&cow->lock);
    }
    return filter != NULL;
}

void cow_set_shelf(struct cow *cow, struct shelf *shelf)
{
    pthread_mutex_lock(&cow->lock);
    struct shelf *old = cow->shelf;
    uint64_t *unused = shelf ? NULL : cow->filter;
    cow->shelf = shelf;
    cow->shelves++;
    cow->filter = shelf ? cow->filter : NULL;
    pthread_mutex_unlock(&cow->lock);
    cow->env->filters -= unused != NULL;
    scratch_free(unused, FILTER_BITS / 8);
    shelf_release(old);
}

bool cow_may_pin(struct cow *cow, uint64_t commit_id)
{
    pthread_mutex_lock(&cow->lock);
    uint64_t newest = MAX(cow->index.newest_death, cow->shelf ? cow->shelf->newest_death : 0);
    bool pins = cow->pool_bytes && newest > commit_id;
    pthread_mutex_unlock(&cow->lock);
    return pins;
}

void cow_count(struct cow *cow, uint64_t *copied_bytes, uint64_t *pool_bytes)
{
    pthread_mutex_lock(&cow->lock);
    *copied_bytes = cow->copied_bytes;
    *pool_bytes = cow->pool_bytes;
    pthread_mutex_unlock(&cow->lock);
}
