/* How an entry changes the index. Writes, moves and replay all come through here. */
#ifndef STORAGE_BLOCKS_APPLY_H
#define STORAGE_BLOCKS_APPLY_H

#include "storage/blocks/state.h"

/* These are called with the lock held. */
/* Appends entries and puts them in the index. Without a context, no older version is dropped. */
int blocks_append(struct blocks *blocks, struct item *items, size_t count,
                  const cbt_context *context);
int blocks_apply(struct blocks *blocks, const struct item *item, const cbt_context *context);
int blocks_drop_version(struct blocks *blocks, const struct version *version);
int blocks_get_shape(struct blocks *blocks, uint32_t volume, uint64_t commit_id,
                     struct shape *shape);

#endif
