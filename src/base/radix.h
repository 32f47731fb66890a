/* A sparse, ordered map from integers to non-NULL pointers. Zeroed is empty. Not thread-safe. */
#ifndef CBT_BASE_RADIX_H
#define CBT_BASE_RADIX_H

#include <stdint.h>

/* Keys are below 2^60. */
struct radix {
    struct radix_node *root;
    unsigned height;
};

void *radix_get(const struct radix *tree, uint64_t key);
int radix_set(struct radix *tree, uint64_t key, void *value);
void radix_remove(struct radix *tree, uint64_t key);

/* The value with the lowest key at or above *key, which is updated; or NULL. */
void *radix_next(const struct radix *tree, uint64_t *key);

void radix_clear(struct radix *tree, void (*free_value)(void *));

#endif
