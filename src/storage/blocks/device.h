/* An object volume as a cbt_device. */
#ifndef STORAGE_BLOCKS_DEVICE_H
#define STORAGE_BLOCKS_DEVICE_H

#include "storage/blocks/blocks.h"

/* A versioned device. It takes its own reference to the template, which is NULL if that is lost. */
int blocks_open_device(struct blocks *blocks, const struct volume_label *label,
                       cbt_device *template_device, cbt_device **device);

#endif
