/* A sparse device in RAM. */
#include "base/args.h"
#include "base/error.h"
#include "base/os.h"
#include "base/radix.h"
#include "base/util.h"

#include <libcbt/device.h>

#include <stdlib.h>

#define PAGE_SHIFT 12
#define PAGE_BYTES BIT(PAGE_SHIFT)
#define FIND_PAGES_MAX 65536 /* bounds how long find_data keeps the lock */

struct memory {
    pthread_rwlock_t lock;
    struct radix pages; /* bytes past `size` are zero */
    uint64_t size;
};

static int unlock(struct memory *memory, int rc)
{
    pthread_rwlock_unlock(&memory->lock);
    return rc;
}

static int memory_size(void *self, uint64_t *size)
{
    struct memory *memory = self;
    pthread_rwlock_rdlock(&memory->lock);
    *size = memory->size;
    return unlock(memory, 0);
}

static int memory_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    struct memory *memory = self;
    pthread_rwlock_rdlock(&memory->lock);
    int rc = range_check(length, offset, memory->size);
    for (uint64_t done = 0, piece; !rc && done < length; done += piece) {
        uint64_t within = (offset + done) % PAGE_BYTES;
        const uint8_t *page = radix_get(&memory->pages, (offset + done) >> PAGE_SHIFT);
        piece = MIN(length - done, PAGE_BYTES - within);
        if (page)
            memcpy((uint8_t *)buffer + done, page + within, piece);
        else
            memset((uint8_t *)buffer + done, 0, piece);
    }
    return unlock(memory, rc);
}

static int write_page(struct memory *memory, const uint8_t *bytes, uint64_t length, uint64_t offset)
{
    uint8_t *page = radix_get(&memory->pages, offset >> PAGE_SHIFT);
    if (!page) {
        page = calloc(1, PAGE_BYTES);
        if (!page || radix_set(&memory->pages, offset >> PAGE_SHIFT, page)) {
            free(page);
            return fail_memory();
        }
    }
    memcpy(page + offset % PAGE_BYTES, bytes, length);
    return 0;
}

static int memory_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                        uint32_t flags, const cbt_context *context)
{
    (void)flags, (void)context;
    struct memory *memory = self;
    pthread_rwlock_wrlock(&memory->lock);
    int rc = range_check(length, offset, memory->size);
    for (uint64_t done = 0, piece; !rc && done < length; done += piece) {
        piece = MIN(length - done, PAGE_BYTES - (offset + done) % PAGE_BYTES);
        rc = write_page(memory, (const uint8_t *)buffer + done, piece, offset + done);
    }
    return unlock(memory, rc);
}

static int memory_flush(void *self)
{
    (void)self;
    return 0;
}

static void clear(struct memory *memory, uint64_t start, uint64_t end)
{
    uint64_t last = (end - 1) >> PAGE_SHIFT;
    uint8_t *page;
    for (uint64_t index = start >> PAGE_SHIFT;
         start < end && (page = radix_next(&memory->pages, &index)) && index <= last; index++) {
        uint64_t base = index << PAGE_SHIFT;
        uint64_t from = MAX(start, base) - base;
        uint64_t to = MIN(end - base, PAGE_BYTES);
        if (to - from < PAGE_BYTES) {
            memset(page + from, 0, to - from);
        } else {
            radix_remove(&memory->pages, index);
            free(page);
        }
    }
}

static int memory_zero(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                       const cbt_context *context)
{
    (void)flags, (void)context;
    struct memory *memory = self;
    pthread_rwlock_wrlock(&memory->lock);
    clear(memory, offset, offset + length);
    return unlock(memory, 0);
}

static int memory_resize(void *self, uint64_t size, const cbt_context *context)
{
    (void)context;
    struct memory *memory = self;
    pthread_rwlock_wrlock(&memory->lock);
    clear(memory, size, UINT64_MAX);
    memory->size = size;
    return unlock(memory, 0);
}

static int memory_find_data(void *self, uint64_t offset, cbt_extent *found)
{
    struct memory *memory = self;
    uint64_t first = offset >> PAGE_SHIFT;
    uint64_t count = 0;
    pthread_rwlock_rdlock(&memory->lock);
    if (radix_next(&memory->pages, &first))
        while (count < FIND_PAGES_MAX && radix_get(&memory->pages, first + count))
            count++;
    *found = (cbt_extent){first << PAGE_SHIFT, count << PAGE_SHIFT};
    return unlock(memory, 0);
}

static void memory_close(void *self)
{
    struct memory *memory = self;
    radix_clear(&memory->pages, free);
    pthread_rwlock_destroy(&memory->lock);
    free(memory);
}

int cbt_device_open_memory(uint64_t size, cbt_device **device)
{
    static const cbt_device_ops ops = {
        .struct_size = sizeof ops,
        .size = memory_size,
        .read = memory_read,
        .write = memory_write,
        .flush = memory_flush,
        .close = memory_close,
        .zero = memory_zero,
        .discard = memory_zero,
        .resize = memory_resize,
        .find_data = memory_find_data,
    };
    if (!device)
        return fail_null();
    struct memory *memory = calloc(1, sizeof *memory);
    if (!memory)
        return fail_memory();
    rwlock_init(&memory->lock);
    memory->size = size;
    int rc = cbt_device_new(&ops, memory, device);
    if (rc)
        memory_close(memory);
    return rc;
}
