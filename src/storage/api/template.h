/* Reaching and protecting the checkpoints that volumes start from. */
#ifndef STORAGE_API_TEMPLATE_H
#define STORAGE_API_TEMPLATE_H

#include "storage/api/state.h"

/* One in this store must have been borrowed. */
int template_open(cbt_storage *storage, struct stack *stack);
int template_hold(struct stack *stack);
/* How a host that has only the pool can reach the template. */
void template_describe(cbt_storage *storage, const struct stack *stack, struct volume_label *label);
/* Releases the holds on a volume's checkpoints that belong to none of the GUIDs in `living`. */
int template_release_holds(cbt_volume *volume, const struct array *living);

#endif
