/* The driver's state, shared by its steps. */
#ifndef TESTS_MODEL_RUN_H
#define TESTS_MODEL_RUN_H

#include "model/driver.h"
#include "model/model.h"

#define RUN_CHECKPOINTS 7
#define RUN_REALMS 5
#define RUN_HISTORY 256

struct run_volume {
    char name[8];
    cbt_volume *volume;
    cbt_device *device;
    struct model *model;
    uint32_t mode;
    unsigned realms; /* bit i: it is linked into realm i */
    unsigned history_count;
    struct {
        uint32_t action;
        char id[MODEL_ID_SIZE];
    } history[RUN_HISTORY];
};

/* Realm 0 is the root. Realm i is named "r<i>", and its checkpoints "r<i>.<number>". */
struct run_realm {
    bool exists;
    unsigned parent;
};

struct run {
    struct driver_config config;
    struct fixture *fixture;
    struct rng rng;
    bool trace;
    unsigned ids;
    uint8_t *buffer; /* as large as a disk can be */
    struct run_volume volumes[DRIVER_VOLUMES_MAX];
    struct run_realm realms[RUN_REALMS];
};

__attribute__((format(printf, 2, 3))) void run_trace(const struct run *run, const char *format,
                                                     ...);
/* A range within `size` bytes: mostly short, aligned or not, and sometimes empty. */
cbt_extent run_pick_range(struct run *run, uint64_t size);
/* A random checkpoint that has all of these flags, or NULL. */
struct model_checkpoint *run_pick(struct run *run, const struct run_volume *v, uint32_t flags);
cbt_checkpoint_options run_pick_options(struct run *run);

/* These tell the model, and the expected history, of a call that succeeded. */
struct model_checkpoint *run_created(struct run_volume *v, const char *id,
                                     const cbt_checkpoint_options *options);
void run_deleted(struct run_volume *v, struct model_checkpoint *checkpoint, bool data_only);
void run_log(struct run_volume *v, uint32_t action, const char *id);

/* Finishes a create, which may be asynchronous, and returns its result. */
int run_await(struct run *run, const cbt_checkpoint_options *options, int rc);
/* The error that the model predicts. */
int run_expect_delete(const struct model_checkpoint *checkpoint, bool data_only);
/* Whether the headers say what a rollback to it does. */
bool run_can_roll_back(const struct run_volume *v, const struct model_checkpoint *checkpoint);

void run_compare_history(const struct run_volume *v);
void run_compare_realms(const struct run *run);

typedef void step_fn(struct run *run, struct run_volume *v);
step_fn step_write, step_zero, step_discard, step_mark, step_resize, step_reset, step_view;
step_fn step_create, step_repeat, step_delete, step_bookmark, step_hold, step_release, step_limit;
step_fn step_rollback, step_prune;
step_fn step_realm_shape, step_realm_link, step_realm_create, step_realm_act;

#endif
