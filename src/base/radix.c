#include "base/radix.h"

#include "base/error.h"
#include "base/util.h"

#include <stdlib.h>

#define BITS 6U
#define FANOUT (1U << BITS)

struct radix_node {
    uint64_t present;
    void *slots[FANOUT];
};

static unsigned slot_of(uint64_t key, unsigned height)
{
    return (unsigned)(key >> (height - 1) * BITS) % FANOUT;
}

static bool reaches(const struct radix *tree, uint64_t key)
{
    return tree->root && !(key >> tree->height * BITS);
}

static void fill(struct radix_node *node, unsigned slot, void *value)
{
    node->slots[slot] = value;
    node->present |= BIT(slot);
}

void *radix_get(const struct radix *tree, uint64_t key)
{
    void *at = reaches(tree, key) ? tree->root : NULL;
    for (unsigned height = tree->height; at && height; height--)
        at = ((struct radix_node *)at)->slots[slot_of(key, height)];
    return at;
}

int radix_set(struct radix *tree, uint64_t key, void *value)
{
    while (!reaches(tree, key)) {
        struct radix_node *root = calloc(1, sizeof *root);
        if (!root)
            return fail_memory();
        if (tree->root)
            fill(root, 0, tree->root);
        tree->height = tree->root ? tree->height + 1 : log2_of(key | 1) / BITS + 1;
        tree->root = root;
    }
    struct radix_node *node = tree->root;
    for (unsigned height = tree->height; height > 1; height--) {
        unsigned slot = slot_of(key, height);
        if (!node->slots[slot]) {
            struct radix_node *child = calloc(1, sizeof *child);
            if (!child)
                return fail_memory();
            fill(node, slot, child);
        }
        node = node->slots[slot];
    }
    fill(node, slot_of(key, 1), value);
    return 0;
}

static void remove_below(struct radix_node *node, unsigned height, uint64_t key)
{
    unsigned slot = slot_of(key, height);
    struct radix_node *child = node->slots[slot];
    if (child && height > 1) {
        remove_below(child, height - 1, key);
        if (child->present)
            return;
        free(child);
    }
    node->slots[slot] = NULL;
    node->present &= ~BIT(slot);
}

void radix_remove(struct radix *tree, uint64_t key)
{
    if (reaches(tree, key))
        remove_below(tree->root, tree->height, key);
}

static void *next_below(const struct radix_node *node, unsigned height, uint64_t *key)
{
    unsigned shift = (height - 1) * BITS;
    unsigned first = slot_of(*key, height);
    uint64_t base = *key >> shift >> BITS << BITS;
    for (uint64_t left = node->present >> first << first; left; left &= left - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(left);
        if (slot != first)
            *key = (base + slot) << shift;
        void *value = node->slots[slot];
        if (height > 1)
            value = next_below(value, height - 1, key);
        if (value)
            return value;
    }
    return NULL;
}

void *radix_next(const struct radix *tree, uint64_t *key)
{
    return reaches(tree, *key) ? next_below(tree->root, tree->height, key) : NULL;
}

static void clear_below(struct radix_node *node, unsigned height, void (*free_value)(void *))
{
    for (uint64_t left = node->present; left; left &= left - 1) {
        void *child = node->slots[__builtin_ctzll(left)];
        if (height > 1)
            clear_below(child, height - 1, free_value);
        else
            free_value(child);
    }
    free(node);
}

void radix_clear(struct radix *tree, void (*free_value)(void *))
{
    if (tree->root)
        clear_below(tree->root, tree->height, free_value);
    *tree = (struct radix){0};
}
