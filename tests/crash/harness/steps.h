/* The steps of a script. Each makes its calls and puts them in the ledger. */
#ifndef TESTS_CRASH_STEPS_H
#define TESTS_CRASH_STEPS_H

#include "world.h"

/* Writers that run at once own a lane each: the same few cells of every window. */
#define LANES 4U
#define EVERY_LANE LANES

unsigned pick_volume(const struct world *world, struct rng *rng);

/* An entry with a range of cells on the volume, which is `size` bytes long. */
struct entry pick_range(struct rng *rng, unsigned volume, uint64_t size, unsigned lane);

/* `how` is the script's letter. */
void step_write(struct world *world, struct rng *rng, char how, unsigned lane);
void step_flush(struct world *world);
void step_mark(struct world *world);
void step_resize(struct world *world, bool grow);
void step_reset(struct world *world);
void step_maintain(struct world *world, uint32_t flags);

void step_create(struct world *world, char how);
void step_delete(struct world *world, bool data_only);
void step_hold(struct world *world, bool release);
void step_release(struct world *world);
void step_limit(struct world *world);
void step_view_write(struct world *world);
void step_rollback(struct world *world);
void roll_back_to(struct world *world, unsigned mark);

#endif
