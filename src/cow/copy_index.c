#include "cow/copy_index.h"

#include "base/error.h"

#include <stdlib.h>

#define BUCKETS_MIN 64
#define SCAN_BUCKETS 256

static struct copy_node **bucket_of(const struct copy_index *index, unsigned level,
                                    uint64_t stretch)
{
    /* Neighbours stay together in groups, which keeps sequential look-ups in the cache. */
    uint64_t hash = ((stretch >> 3) + ((uint64_t)level << 40)) * UINT64_C(0x9e3779b97f4a7c15);
    return &index->buckets[((hash >> 24) + stretch) & (index->bucket_count - 1)];
}

/* The link to the newest copy of a stretch, or to the NULL that ends its bucket. */
static struct copy_node **link_to(const struct copy_index *index, unsigned level, uint64_t stretch)
{
    struct copy_node **link = bucket_of(index, level, stretch);
    while (*link && ((*link)->copy.index != stretch || (*link)->copy.level != level))
        link = &(*link)->next;
    return link;
}

static const struct copy_node *newest(const struct copy_index *index, unsigned level,
                                      uint64_t chunk)
{
    if (!index->level_counts[level])
        return NULL;
    return *link_to(index, level, chunk >> level * COPY_LEVEL_SHIFT);
}

void copy_index_clear(struct copy_index *index)
{
    for (size_t i = 0; i < index->bucket_count; i++) {
        for (struct copy_node *head = index->buckets[i], *next; head; head = next) {
            next = head->next;
            for (struct copy_node *node = head, *older; node; node = older) {
                older = node->older;
                free(node);
            }
        }
    }
    free(index->buckets);
    *index = (struct copy_index){0};
}

static bool grow(struct copy_index *index)
{
    struct copy_index old = *index;
    size_t count = MAX(BUCKETS_MIN, old.bucket_count * 2);
    struct copy_node **buckets = calloc(count, sizeof(struct copy_node *));
    if (!buckets)
        return false;
    index->buckets = buckets;
    index->bucket_count = count;
    for (size_t i = 0; i < old.bucket_count; i++) {
        for (struct copy_node *node = old.buckets[i], *next; node; node = next) {
            struct copy_node **bucket = bucket_of(index, node->copy.level, node->copy.index);
            next = node->next;
            node->next = *bucket;
            *bucket = node;
        }
    }
    free(old.buckets);
    return true;
}

int copy_index_prepare(struct copy_index *index)
{
    return index->buckets || grow(index) ? 0 : fail_memory();
}

void copy_index_insert(struct copy_index *index, struct copy_node *node)
{
    /* If it cannot grow, the chains only get longer. */
    if (index->count >= index->bucket_count)
        grow(index);
    struct copy_node **link = link_to(index, node->copy.level, node->copy.index);
    node->next = *link ? (*link)->next : NULL;
    /* Recovery can find the entries of a failed append after newer ones. */
    while (*link && (*link)->copy.died > node->copy.died)
        link = &(*link)->older;
    node->older = *link;
    *link = node;
    index->count++;
    index->level_counts[node->copy.level]++;
    index->newest_death = MAX(index->newest_death, node->copy.died);
}

void copy_index_remove(struct copy_index *index, struct copy_node *node)
{
    struct copy_node **link = link_to(index, node->copy.level, node->copy.index);
    if (*link == node && node->older)
        node->older->next = node->next;
    struct copy_node *successor = *link == node && !node->older ? node->next : node->older;
    while (*link && *link != node)
        link = &(*link)->older;
    *link = successor;
    index->count--;
    index->level_counts[node->copy.level]--;
    free(node);
}

uint64_t copy_index_last_death(const struct copy_index *index, uint64_t chunk, unsigned level)
{
    uint64_t last = 0;
    for (; level < COPY_LEVELS; level++) {
        const struct copy_node *node = newest(index, level, chunk);
        if (node)
            last = MAX(last, node->copy.died);
    }
    return last;
}

const struct copy *copy_index_find(const struct copy_index *index, uint64_t chunk,
                                   uint64_t commit_id)
{
    const struct copy *best = NULL;
    for (unsigned level = 0; level < COPY_LEVELS; level++)
        for (const struct copy_node *node = newest(index, level, chunk);
             node && node->copy.died > commit_id; node = node->older)
            if (!best || node->copy.died < best->died)
                best = &node->copy;
    return best;
}

bool copy_index_scan(const struct copy_index *index, size_t *cursor,
                     void (*visit)(void *user, struct copy_node *node), void *user)
{
    for (size_t end = MIN(index->bucket_count, *cursor + SCAN_BUCKETS); *cursor < end; ++*cursor)
        for (struct copy_node *head = index->buckets[*cursor]; head; head = head->next)
            for (struct copy_node *node = head; node; node = node->older)
                visit(user, node);
    return *cursor < index->bucket_count;
}
