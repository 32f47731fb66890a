/* Building a volume's devices from its recipe, and counting its users. */
#ifndef STORAGE_API_STACK_H
#define STORAGE_API_STACK_H

#include "storage/api/state.h"

struct stack *stack_find(cbt_storage *storage, const char *name);
struct stack *stack_of(cbt_storage *storage, const cbt_volume *volume);
/* The name, the recipe, the site and the template must be set. It then has one user. */
int stack_assemble(cbt_storage *storage, struct stack *stack, bool create, cbt_device *device,
                   const cbt_volume_options *options);
int stack_acquire(cbt_storage *storage, const char *name, const cbt_storage_open_options *options,
                  struct stack **result);
int stack_release(cbt_storage *storage, struct stack *stack);
/* Frees one whose volume is not open. */
int stack_free(cbt_storage *storage, struct stack *stack);

/* Any volume of this store, whether it has a recipe or the host lends it. */
int stack_borrow(cbt_storage *storage, const char *name, uint32_t flags, struct loan *loan);
int stack_give_back(cbt_storage *storage, struct loan *loan);
/* Fills in the origin's GUID if it is zero, and otherwise checks it. */
int stack_open_template(cbt_storage *storage, struct stack *stack, uint32_t flags);

#endif
