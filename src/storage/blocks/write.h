/* Writing, zeroing and resizing a volume. */
#ifndef STORAGE_BLOCKS_WRITE_H
#define STORAGE_BLOCKS_WRITE_H

#include "storage/blocks/state.h"

int disk_write(struct disk *disk, const void *buffer, uint64_t length, uint64_t offset,
               const cbt_context *context);
/* A discard leaves partial blocks and the template's blocks as they are. */
int disk_zero(struct disk *disk, uint64_t length, uint64_t offset, bool discard,
              const cbt_context *context);
int disk_resize(struct disk *disk, uint64_t size, const cbt_context *context);

#endif
