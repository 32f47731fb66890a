/* Arithmetic and array helpers. */
#ifndef CBT_BASE_UTIL_H
#define CBT_BASE_UTIL_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define BIT(n) (UINT64_C(1) << (n))
#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (KIB * MIB)
#define LIKELY(x) __builtin_expect(!!(x), 1)
#define ALWAYS_INLINE __attribute__((always_inline)) inline
#define UNLIKELY(x) __builtin_expect(!!(x), 0)

static inline bool is_power_of_two(uint64_t value)
{
    return value && !(value & (value - 1));
}

/* Rounds down; `value` is not 0. */
static inline unsigned log2_of(uint64_t value)
{
    return 63U - (unsigned)__builtin_clzll(value);
}

static inline unsigned bit_count(uint64_t value)
{
    return (unsigned)__builtin_popcountll(value);
}

/* How many units of 2^shift it takes to hold `value`. */
static inline uint64_t units_for(uint64_t value, unsigned shift)
{
    return (value >> shift) + ((value & (BIT(shift) - 1)) != 0);
}

static inline bool is_zero(const void *data, size_t length)
{
    const uint8_t *bytes = data;
    return !length || (!bytes[0] && memcmp(bytes, bytes + 1, length - 1) == 0);
}

static inline void raise_to(_Atomic uint64_t *value, uint64_t least)
{
    uint64_t seen = atomic_load(value);
    while (seen < least && !atomic_compare_exchange_weak(value, &seen, least))
        continue;
}

/* A growing array of items of one size. Zeroed is empty. */
struct array {
    void *items;
    size_t count;
    size_t capacity;
};

/* Makes room for `extra` more items, so that adding them cannot fail. */
int array_reserve(struct array *array, size_t item_size, size_t extra);
int array_insert(struct array *array, size_t item_size, size_t index, const void *item);
int array_append(struct array *array, size_t item_size, const void *item);
void array_remove(struct array *array, size_t item_size, size_t index);
void array_free(struct array *array);

/* The same for arrays of pointers. */
static inline void *pointer_at(const struct array *array, size_t index)
{
    return ((void **)array->items)[index];
}

static inline int pointer_append(struct array *array, void *pointer)
{
    return array_append(array, sizeof pointer, &pointer);
}

/* In a sorted array, how many items come before `key`. */
static inline size_t pointer_rank(const struct array *array,
                                  bool (*is_before)(const void *item, const void *key),
                                  const void *key)
{
    size_t low = 0;
    for (size_t high = array->count; low < high;) {
        size_t middle = (low + high) / 2;
        if (is_before(pointer_at(array, middle), key))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

#endif
