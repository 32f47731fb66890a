/* Reading a volume: look blocks up under the lock, then fetch and check them outside it. */
#ifndef STORAGE_BLOCKS_READ_H
#define STORAGE_BLOCKS_READ_H

#include "storage/blocks/state.h"

int disk_get_shape(struct disk *disk, uint64_t commit_id, struct shape *shape);
int disk_read(struct disk *disk, void *buffer, uint64_t length, uint64_t offset,
              uint64_t commit_id);
/* One whole block as it is now, even past the end, and the version that it came from. */
int disk_read_block(struct disk *disk, uint64_t block, void *buffer, struct version *version);
int disk_find_data(struct disk *disk, uint64_t offset, cbt_extent *found);
int disk_find_template_data(struct disk *disk, uint64_t offset, uint64_t end, cbt_extent *found);

#endif
