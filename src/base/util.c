#include "base/util.h"

#include "base/error.h"

#include <stdlib.h>

int array_reserve(struct array *array, size_t item_size, size_t extra)
{
    if (extra <= array->capacity - array->count)
        return 0;
    size_t capacity = MAX(array->count + extra, array->capacity * 2);
    if (capacity > SIZE_MAX / item_size)
        return fail_memory();
    void *items = realloc(array->items, capacity * item_size);
    if (!items)
        return fail_memory();
    array->items = items;
    array->capacity = capacity;
    return 0;
}

int array_insert(struct array *array, size_t item_size, size_t index, const void *item)
{
    TRY(array_reserve(array, item_size, 1));
    uint8_t *place = (uint8_t *)array->items + index * item_size;
    memmove(place + item_size, place, (array->count - index) * item_size);
    memcpy(place, item, item_size);
    array->count++;
    return 0;
}

int array_append(struct array *array, size_t item_size, const void *item)
{
    return array_insert(array, item_size, array->count, item);
}

void array_remove(struct array *array, size_t item_size, size_t index)
{
    uint8_t *place = (uint8_t *)array->items + index * item_size;
    array->count--;
    memmove(place, place + item_size, (array->count - index) * item_size);
}

void array_free(struct array *array)
{
    free(array->items);
    *array = (struct array){0};
}
