/* Reading what a checkpoint holds. */
#ifndef CBT_QUERY_CHECKPOINT_H
#define CBT_QUERY_CHECKPOINT_H

#include <libcbt/checkpoint.h>

/* Describes a checkpoint that can be read: a light one, or one with data, on an attached volume. */
int checkpoint_find_readable(cbt_volume *volume, const char *id, cbt_checkpoint_info *info);

/* With a NULL buffer, only checks that the range could be read. Not for light checkpoints. */
int checkpoint_read(cbt_volume *volume, const cbt_checkpoint_info *info, void *buffer,
                    uint64_t length, uint64_t offset);

#endif
