/*
 * Refusing what would change a tracked disk, or take the guest off it, without a write through the
 * filter. QEMU's permissions stop other writers; these stop the rest.
 */
#ifndef QCBT_GUARD_H
#define QCBT_GUARD_H

struct qcbt_guard;

/* Fixes the graph below the filter until the guard is freed. */
struct qcbt_guard *qcbt_guard_new(BlockDriverState *filter, Error **errp);
void qcbt_guard_free(struct qcbt_guard *guard);

/* Fails if a node above the filter would lead the guest's writes elsewhere. */
int qcbt_guard_check_parents(BlockDriverState *filter, Error **errp);

#endif
