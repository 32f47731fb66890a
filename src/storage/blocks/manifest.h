/* A manifest is the small object that describes one checkpoint to a host that has only the pool. */
#ifndef STORAGE_BLOCKS_MANIFEST_H
#define STORAGE_BLOCKS_MANIFEST_H

#include "storage/blocks/blocks.h"
#include "storage/blocks/records.h"

#define MANIFEST_KIND 'c'

struct manifest {
    cbt_guid site;
    uint32_t object_size;
    struct volume_label label;
    cbt_checkpoint_info info;
    struct shape shape;
};

extern const struct document_type manifest_type;

void manifest_name(char name[OBJECT_NAME_SIZE], const struct manifest *manifest);

typedef int (*manifest_fn)(void *user, const struct manifest *manifest);

/*
 * Visits those of every site, in the order of their names. If some are damaged or too new, it
 * visits the rest and then fails with CBT_E_CORRUPT or CBT_E_VERSION.
 */
int manifest_list(struct objects *objects, manifest_fn visit, void *user);

#endif
