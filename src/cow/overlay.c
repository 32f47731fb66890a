#include "cow/overlay.h"

#include "base/error.h"
#include "base/os.h"
#include "cow/copy.h"

#include <stdlib.h>

struct slot {
    uint64_t location; /* or COPY_ZERO */
    uint32_t crc;
};

void overlay_clear(struct overlay *overlay)
{
    struct slot *slot;
    for (uint64_t block = 0; (slot = radix_next(&overlay->blocks, &block)); block++)
        pool_give(overlay->pool, overlay->shift, slot->location, 1);
    if (overlay->blocks.root)
        pool_note_collected(overlay->pool);
    radix_clear(&overlay->blocks, free);
}

bool overlay_has(const struct overlay *overlay, uint64_t block)
{
    return radix_get(&overlay->blocks, block) != NULL;
}

static int read_block(const struct overlay *overlay, uint64_t block, uint8_t *data)
{
    const struct slot *slot = radix_get(&overlay->blocks, block);
    uint64_t offset = block << overlay->shift;
    if (slot && slot->location != COPY_ZERO)
        return pool_read_chunk(overlay->pool, data, overlay->shift, slot->location, slot->crc);
    memset(data, 0, BIT(overlay->shift));
    if (slot)
        return 0;
    return overlay->read_base(overlay->user, data, MIN(BIT(overlay->shift), overlay->size - offset),
                              offset);
}

int overlay_read(const struct overlay *overlay, void *buffer, uint64_t length, uint64_t offset)
{
    uint64_t block_size = BIT(overlay->shift);
    uint8_t *data = NULL;
    int rc = 0;
    for (uint64_t done = 0, piece; !rc && done < length; done += piece) {
        uint64_t at = offset + done;
        uint64_t block = at >> overlay->shift;
        uint64_t next = radix_next(&overlay->blocks, &block) ? block << overlay->shift : UINT64_MAX;
        if (next > at) {
            piece = MIN(length - done, next - at);
            rc = overlay->read_base(overlay->user, (uint8_t *)buffer + done, piece, at);
            continue;
        }
        piece = MIN(length - done, block_size - at % block_size);
        data = data ? data : buffer_alloc(block_size);
        rc = data ? read_block(overlay, block, data) : fail_memory();
        if (!rc)
            memcpy((uint8_t *)buffer + done, data + at % block_size, piece);
    }
    free(data);
    return rc;
}

/* Into a fresh slot, so that a failure leaves the block as it was. */
static int store_block(struct overlay *overlay, uint64_t block, const uint8_t *data)
{
    uint64_t block_size = BIT(overlay->shift);
    struct slot *slot = malloc(sizeof *slot);
    if (!slot)
        return fail_memory();
    *slot = (struct slot){COPY_ZERO, checksum(0, data, block_size)};
    int rc = 0;
    if (!is_zero(data, block_size)) {
        uint64_t location;
        rc = pool_take(overlay->pool, overlay->shift, &location);
        if (!rc) {
            slot->location = location;
            rc = pool_write(overlay->pool, data, block_size, location);
        }
    }
    struct slot *old = radix_get(&overlay->blocks, block);
    if (!rc)
        rc = radix_set(&overlay->blocks, block, slot);
    struct slot *unused = rc ? slot : old;
    if (unused)
        pool_give(overlay->pool, overlay->shift, unused->location, 1);
    free(unused);
    return rc;
}

int overlay_write(struct overlay *overlay, const void *buffer, uint64_t length, uint64_t offset)
{
    uint64_t block_size = BIT(overlay->shift);
    uint8_t *data = buffer_alloc(block_size);
    int rc = data ? 0 : fail_memory();
    for (uint64_t done = 0, piece; !rc && done < length; done += piece) {
        uint64_t at = offset + done;
        piece = MIN(length - done, block_size - at % block_size);
        if (piece < block_size && (rc = read_block(overlay, at >> overlay->shift, data)))
            break;
        if (buffer)
            memcpy(data + at % block_size, (const uint8_t *)buffer + done, piece);
        else
            memset(data + at % block_size, 0, piece);
        rc = store_block(overlay, at >> overlay->shift, data);
    }
    free(data);
    return rc;
}
