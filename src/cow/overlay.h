/* The blocks written to a view, kept in pool slots until it closes. Not thread-safe. */
#ifndef CBT_COW_OVERLAY_H
#define CBT_COW_OVERLAY_H

#include "base/radix.h"
#include "cow/pool_io.h"

/* Zeroed, with all but `blocks` filled in, is empty. */
struct overlay {
    struct pool *pool;
    unsigned shift;
    uint64_t size;
    int (*read_base)(void *user, void *buffer, uint64_t length, uint64_t offset);
    void *user;
    struct radix blocks;
};

void overlay_clear(struct overlay *overlay);
bool overlay_has(const struct overlay *overlay, uint64_t block);
int overlay_read(const struct overlay *overlay, void *buffer, uint64_t length, uint64_t offset);

/* A NULL buffer writes zeros. */
int overlay_write(struct overlay *overlay, const void *buffer, uint64_t length, uint64_t offset);

#endif
