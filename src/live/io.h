/* The write path, and reads of the live disk. A transfer's own need its claim. */
#ifndef CBT_LIVE_IO_H
#define CBT_LIVE_IO_H

#include <libcbt/types.h>

/* Tracked I/O on an unfinished volume. A full pool fails the call and costs no checkpoint. */
int transfer_read(cbt_volume *volume, void *buffer, uint64_t length, uint64_t offset);
int transfer_write(cbt_volume *volume, const void *buffer, uint64_t length, uint64_t offset);
int transfer_zero(cbt_volume *volume, uint64_t length, uint64_t offset);

/* Readies ascending extents for writing, with one sync for all of them. */
int transfer_prepare(cbt_volume *volume, const cbt_extent *extents, uint32_t count);

#endif
