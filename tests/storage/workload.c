#include "workload.h"

#define CAPACITY (160 * KB)
#define UNIT 512
#define TEMPLATE_SIZE (CAPACITY - 9 * UNIT)

enum action { CREATE, WRITE, ZERO, FLUSH, CHECKPOINT, DELETE, RESIZE, COLLECT, TRIM, REOPEN };

struct step {
    enum action action;
    uint64_t offset;
    uint64_t length;
    unsigned deleted; /* CHECKPOINT: the step that deletes it, or 0. DELETE: the one it deletes. */
    /* The disk afterwards. */
    uint64_t size;
    uint8_t disk[CAPACITY];
};

struct workload {
    uint32_t kind;
    bool logged;
    bool templated;
    struct step steps[WORKLOAD_STEPS];
};

/* A few patterns, so that content is shared, given up and taken up again. */
static void plan_write(struct step *step, struct rng *rng)
{
    bool aligned = rng_one_in(rng, 2);
    uint64_t unit = aligned ? RIG_BLOCK : UNIT;
    step->length = unit * (1 + rng_below(rng, 48 * KB / unit));
    step->offset = unit * rng_below(rng, (step->size - step->length) / unit + 1);
    uint8_t *bytes = pattern(aligned ? rng_below(rng, 3) : rng_next(rng), step->length);
    if (step->action == ZERO)
        memset(bytes, 0, step->length);
    memcpy(step->disk + step->offset, bytes, step->length);
    free(bytes);
}

static void plan(struct workload *workload, unsigned n, struct rng *rng)
{
    static const enum action odds[] = {WRITE,      WRITE,  WRITE,  WRITE,   WRITE, WRITE,
                                       WRITE,      WRITE,  ZERO,   FLUSH,   FLUSH, CHECKPOINT,
                                       CHECKPOINT, DELETE, RESIZE, COLLECT, TRIM,  REOPEN};
    struct step *step = &workload->steps[n];
    *step = step[-1];
    step->action = odds[rng_below(rng, sizeof odds / sizeof *odds)];
    step->deleted = 0;
    for (unsigned i = 1; step->action == DELETE && !step->deleted && i < n; i++) {
        if (workload->steps[i].action == CHECKPOINT && !workload->steps[i].deleted) {
            workload->steps[i].deleted = n;
            step->deleted = i;
        }
    }
    if ((step->action == DELETE && !step->deleted) || (step->action == TRIM && !workload->logged))
        step->action = WRITE;
    if (step->action == WRITE || step->action == ZERO)
        plan_write(step, rng);
    if (step->action == RESIZE) {
        step->size = CAPACITY - UNIT * rng_below(rng, CAPACITY / 2 / UNIT);
        memset(step->disk + step->size, 0, CAPACITY - step->size);
        /* A resize to the same size does nothing, so it makes nothing durable. */
        if (step->size == step[-1].size)
            step->action = FLUSH;
    }
}

struct workload *workload_new(uint64_t seed, const struct variant *variant)
{
    struct workload *workload = test_zalloc(sizeof *workload);
    struct rng rng = {seed};
    workload->kind = variant->kind;
    workload->logged = variant->logged;
    workload->templated = variant->templated;
    if (variant->templated)
        rng_fill(&rng, workload->steps[0].disk, TEMPLATE_SIZE);
    workload->steps[0].size = CAPACITY;
    for (unsigned n = 1; n < WORKLOAD_STEPS; n++)
        plan(workload, n, &rng);
    return workload;
}

void workload_free(struct workload *workload)
{
    free(workload);
}

void workload_prepare(const struct workload *workload, struct rig *rig)
{
    char path[TEMP_PATH_SIZE];
    temp_file_create(temp_path(path, rig->dir, "v.img"), CAPACITY);
    rig_open(rig);
    if (workload->templated) {
        cbt_volume *gold = rig_create(rig, "gold", CBT_STORAGE_DEDUP, TEMPLATE_SIZE);
        assert_ok(cbt_write(gold, workload->steps[0].disk, TEMPLATE_SIZE, 0, 0));
        assert_ok(cbt_checkpoint_create(gold, "t", NULL));
    }
    rig_close(rig);
}

static const char *id_of(char id[16], unsigned step)
{
    snprintf(id, 16, "c%u", step);
    return id;
}

static int create(const struct workload *workload, struct rig *rig, cbt_volume **volume)
{
    cbt_storage_spec spec = rig_spec(rig, workload->kind, CAPACITY);
    char path[TEMP_PATH_SIZE];
    cbt_storage_source gold = {.struct_size = sizeof gold, .volume = "gold", .id = "t"};
    spec.template_source = workload->templated ? &gold : NULL;
    spec.flags = workload->logged ? CBT_STORAGE_LOG : 0;
    if (workload->kind == CBT_STORAGE_IMAGE) {
        spec.image = temp_path(path, rig->dir, "v.img");
        spec.size = spec.storage_block_size = 0;
    }
    return cbt_storage_create(rig->storage, "v", &spec, volume);
}

int workload_step(const struct workload *workload, unsigned n, struct rig *rig, cbt_volume **volume)
{
    const struct step *step = &workload->steps[n];
    char id[16];
    int rc;
    switch (step->action) {
    case CREATE:
        return create(workload, rig, volume);
    case WRITE:
        return cbt_write(*volume, step->disk + step->offset, step->length, step->offset, 0);
    case ZERO:
        return cbt_zero(*volume, step->length, step->offset, 0);
    case FLUSH:
        return cbt_flush(*volume);
    case CHECKPOINT:
        return cbt_checkpoint_create(*volume, id_of(id, n), NULL);
    case DELETE:
        rc = cbt_checkpoint_delete(*volume, id_of(id, step->deleted), NULL);
        return rc ? rc : cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL);
    case RESIZE:
        return cbt_volume_resize(*volume, step->size);
    case COLLECT:
        return cbt_storage_collect(rig->storage, NULL, NULL);
    case TRIM:
        return cbt_log_trim(rig->storage, *volume, NULL, INT64_MAX);
    default:
        rc = cbt_storage_close_volume(rig->storage, *volume);
        *volume = NULL;
        return rc ? rc : cbt_storage_open_volume(rig->storage, "v", NULL, volume);
    }
}

struct survivor {
    const struct workload *workload;
    struct rig *rig;
    cbt_volume *volume;
    unsigned done;
    unsigned oldest; /* the disk is made of the states from this step */
    unsigned newest; /* to this one */
    uint64_t size;
    uint8_t disk[CAPACITY];
};

static void check_disk(const struct survivor *survivor)
{
    const struct step *steps = survivor->workload->steps;
    bool size_known = false;
    for (unsigned n = survivor->oldest; n <= survivor->newest; n++)
        size_known |= steps[n].size == survivor->size;
    require(size_known);
    for (uint64_t at = 0; at < survivor->size; at += UNIT) {
        bool known = false;
        for (unsigned n = survivor->oldest; n <= survivor->newest; n++)
            known |= steps[n].size == survivor->size &&
                     memcmp(steps[n].disk + at, survivor->disk + at, UNIT) == 0;
        if (!known)
            fail_test("offset %llu is from none of steps %u to %u", (unsigned long long)at,
                      survivor->oldest, survivor->newest);
    }
}

static void check_diff(const struct survivor *survivor, const struct step *step, const char *id)
{
    uint64_t blocks = (survivor->size + 4095) / 4096;
    cbt_diff_result result = {.struct_size = sizeof result};
    uint8_t bits[CAPACITY / 4096 / 8];
    assert_ok(cbt_changed_bitmask(survivor->volume, id, NULL, 0, bits, blocks, NULL, &result));
    for (uint64_t at = 0; at < survivor->size; at += UNIT)
        if (memcmp(step->disk + at, survivor->disk + at, UNIT) != 0)
            require(bits[at / 4096 / 8] >> (at / 4096 % 8) & 1);
}

/* The log must lead from a checkpoint to just the disk that survived, unless it was trimmed. */
static void check_restore(const struct survivor *survivor, const char *id)
{
    cbt_log_info info = {.struct_size = sizeof info};
    cbt_log_restore_options options = {.struct_size = sizeof options, .base = id};
    assert_ok(cbt_log_get_info(survivor->rig->storage, survivor->volume, &info));
    options.sequence = info.last_sequence;
    assert_ok(cbt_device_open_memory(0, &options.target));
    int rc = cbt_log_restore(survivor->rig->storage, survivor->volume, &options);
    if (rc != CBT_E_NO_DATA || info.first_sequence == 1) {
        assert_ok(rc);
        assert_device_reads(options.target, survivor->disk, survivor->size);
    }
    cbt_device_close(options.target);
}

static void check_checkpoints(const struct survivor *survivor, bool thorough)
{
    const struct workload *workload = survivor->workload;
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    cbt_device *device;
    char id[16];
    for (unsigned n = survivor->newest; n; n--) {
        const struct step *step = &workload->steps[n];
        if (step->action != CHECKPOINT)
            continue;
        bool exists = cbt_checkpoint_get_info(survivor->volume, id_of(id, n), &info) == 0;
        if (n < survivor->done && step->deleted != survivor->done)
            require(exists == (!step->deleted || step->deleted > survivor->done));
        if (!exists)
            continue;
        assert_reads(survivor->volume, id, step->disk, step->size);
        check_diff(survivor, step, id);
        if (thorough && workload->logged)
            check_restore(survivor, id);
        if (thorough && workload->kind != CBT_STORAGE_IMAGE) {
            assert_ok(rig_open_from_pool(survivor->rig, survivor->volume, id, &device));
            assert_device_reads(device, step->disk, step->size);
            cbt_device_close(device);
        }
        thorough = false;
    }
}

static bool is_durable(enum action action)
{
    return action == CREATE || action == FLUSH || action == CHECKPOINT || action == RESIZE ||
           action == REOPEN;
}

static void check_survivor(struct survivor *survivor)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    cbt_device *device;
    assert_ok(cbt_volume_get_info(survivor->volume, &info));
    require(info.size <= CAPACITY);
    survivor->size = info.size;
    assert_ok(cbt_read(survivor->volume, survivor->disk, info.size, 0));
    check_disk(survivor);
    check_checkpoints(survivor, true);

    write_pattern(survivor->volume, survivor->disk, 1, 3 * RIG_BLOCK, RIG_BLOCK);
    assert_ok(cbt_checkpoint_create(survivor->volume, "after", NULL));
    if (survivor->workload->kind != CBT_STORAGE_IMAGE) {
        assert_ok(rig_open_from_pool(survivor->rig, survivor->volume, "after", &device));
        assert_device_reads(device, survivor->disk, survivor->size);
        cbt_device_close(device);
    }
    rig_collect(survivor->rig);
    assert_ok(cbt_storage_verify(survivor->rig->storage, NULL));
    assert_reads(survivor->volume, NULL, survivor->disk, survivor->size);
    check_checkpoints(survivor, false);
}

void workload_check(const struct workload *workload, unsigned done, bool power_lost,
                    struct rig *rig)
{
    struct survivor *survivor = test_zalloc(sizeof *survivor);
    survivor->workload = workload;
    survivor->rig = rig;
    survivor->done = done;
    survivor->oldest = done ? done - 1 : 0;
    survivor->newest = done < WORKLOAD_STEPS ? done : done - 1;
    while (power_lost && !is_durable(workload->steps[survivor->oldest].action))
        survivor->oldest--;
    rig_open(rig);
    int rc = cbt_storage_open_volume(rig->storage, "v", NULL, &survivor->volume);
    if (rc == CBT_E_NOT_FOUND && !done)
        rc = create(workload, rig, &survivor->volume);
    assert_ok(rc);
    check_survivor(survivor);
    rig_empty(rig);
    rig_close(rig);
    free(survivor);
}
