/*
 * Reading a checkpoint. Readers take no claim, so they never hold up a write: they read the live
 * disk, and then look again. A writer indexes its copy before it writes, so if there is still no
 * copy, what was read was old.
 */
#ifndef CBT_COW_READ_H
#define CBT_COW_READ_H

#include "cow/cow.h"

/* The caller pins the barrier, and checks it afterwards. */
int cow_read(struct cow *cow, cbt_device *device, uint64_t commit_id, void *buffer, uint64_t length,
             uint64_t offset);

#endif
