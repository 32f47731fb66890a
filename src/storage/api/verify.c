/* Checking the storage: all of it by reading, or one volume by what is already known. */
#include "storage/blocks/verify.h"

#include "storage/api/handle.h"
#include "storage/api/site.h"
#include "storage/api/stack.h"
#include "storage/blocks/reader.h"
#include "storage/log/history.h"
#include "storage/log/log.h"
#include "storage/log/restore.h"

#define READ_STEP MIB

struct checked_site {
    struct site *site;
    struct segment_check check;
};

struct verifier {
    cbt_storage *storage;
    cbt_verify_options options;
    struct array sites; /* those that could be opened, which stay open */
    uint64_t problems;
    struct saved_error first;

    /* The volume being checked. */
    struct stack *stack;
    const struct array *damaged;
};

static struct disk *disk_of(const struct stack *stack)
{
    cbt_device_ops ops = {.struct_size = sizeof ops};
    void *self = NULL;
    cbt_device_get_ops(stack->base, &ops, &self);
    return self;
}

/* Reports a failure and goes on, since what could not be checked is not known to be sound. */
static int judge(struct verifier *job, int rc)
{
    struct saved_error problem;
    if (!rc || rc == CBT_E_CANCELLED || rc == CBT_E_NO_MEMORY)
        return rc;
    error_save(&problem, rc == CBT_E_IO || rc == CBT_E_TEMPLATE ? CBT_E_CORRUPT : rc);
    if (!job->problems++ || (problem.code == CBT_E_CORRUPT && job->first.code != CBT_E_CORRUPT))
        job->first = problem;
    if (job->options.problem)
        job->options.problem(job->options.user, problem.message);
    return 0;
}

static int check_cancelled(const struct verifier *job)
{
    return progress_report(job->options.progress, job->options.user, 1, 1);
}

static int verify_site(struct verifier *job, const cbt_guid *guid)
{
    struct checked_site checked = {.check = {job->options.progress, job->options.user, {0}}};
    char name[OBJECT_NAME_SIZE];
    TRY(array_reserve(&job->sites, sizeof checked, 1));
    TRY(storage_enter(job->storage));
    TRY(storage_leave(job->storage, site_acquire(job->storage, guid, &checked.site)));
    int rc = blocks_verify(checked.site->blocks, &checked.check);
    const struct array *damaged = &checked.check.damaged;
    array_append(&job->sites, sizeof checked, &checked);
    if (rc || !damaged->count)
        return rc;
    object_name(name, checked.site->blocks->layout.prefix, *(uint64_t *)damaged->items);
    return fail(CBT_E_CORRUPT, "objects that are damaged or lost: %zu, of which the first is '%s'",
                damaged->count, name);
}

static int verify_blocks(const struct verifier *job, uint64_t commit_id)
{
    cbt_extent lost;
    TRY(check_cancelled(job));
    TRY(disk_find_damage(disk_of(job->stack), commit_id, job->damaged, &lost));
    if (!lost.length)
        return 0;
    return fail(CBT_E_CORRUPT, "%" PRIu64 " bytes cannot be read, the first at offset %" PRIu64,
                lost.length, lost.offset);
}

/* The index can still find blocks whose slots are lost, but a host with only the pool cannot. */
static int verify_map(const struct verifier *job, const cbt_checkpoint_info *info)
{
    cbt_device *device = NULL;
    struct origin *origin = calloc(1, sizeof *origin);
    if (!origin)
        return fail_memory();
    origin->guid = info->guid;
    origin->place = job->stack->site->record.place;
    memcpy(origin->volume, job->stack->name, sizeof origin->volume);
    memcpy(origin->place.directory, job->storage->directory, sizeof origin->place.directory);
    int rc = pool_open_checkpoint(origin, &device);
    cbt_device_close(device);
    free(origin);
    return rc == CBT_E_CORRUPT ? fail_within(rc, "it can be read, but not fetched") : 0;
}

static int verify_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    struct verifier *job = user;
    const struct stack *stack = job->stack;
    if (info->type != CBT_CHECKPOINT_NORMAL || !(info->flags & CBT_CHECKPOINT_HAS_DATA) ||
        cbt_barrier_acquire(stack->volume, info->commit_id))
        return 0;
    int rc = verify_blocks(job, info->commit_id);
    if (!rc)
        rc = disk_verify_manifest(disk_of(stack), info->commit_id);
    if (!rc && job->damaged->count)
        rc = verify_map(job, info);
    rc = judge(job, rc ? fail_within(rc, "checkpoint '%s@%s'", stack->name, info->id) : 0);
    cbt_barrier_release(stack->volume, info->commit_id);
    return rc;
}

static int read_template(const struct verifier *job, void *buffer)
{
    cbt_device *device = job->stack->template_device;
    uint64_t size, step;
    TRY(cbt_device_get_size(device, &size));
    for (uint64_t at = 0; at < size; at += step) {
        cbt_extent data;
        TRY(check_cancelled(job));
        TRY(cbt_device_find_data(device, at, &data));
        if (!data.length)
            break;
        at = MAX(at, data.offset);
        step = MIN(READ_STEP, size - at);
        TRY(cbt_device_read(device, buffer, step, at));
    }
    return 0;
}

static int check_template_is_open(const struct stack *stack)
{
    if (stack->template_device || !stack->recipe.origin.kind)
        return 0;
    return origin_blame(&stack->recipe.origin, fail(CBT_E_TEMPLATE, "it could not be opened"));
}

/* One in this store has been read already, so this only adds who else its damage hurts. */
static int verify_template(const struct verifier *job)
{
    const struct origin *origin = &job->stack->recipe.origin;
    TRY(check_template_is_open(job->stack));
    if (!origin->kind || (origin->kind == ORIGIN_STORE && !job->problems))
        return 0;
    void *buffer = malloc(READ_STEP);
    int rc = buffer ? read_template(job, buffer) : fail_memory();
    free(buffer);
    return origin_blame(origin, rc);
}

static int verify_log(struct tlog *log)
{
    struct tlog_span span;
    TRY(tlog_pin(log, &span));
    int rc = tlog_check_records(log, span);
    tlog_unpin(log);
    if (rc == CBT_E_CORRUPT)
        return fail_within(
            rc, "a restore cannot pass the damage to its log; trim that to a later checkpoint");
    return rc ? rc : tlog_check_state(log);
}

static int judge_volume(struct verifier *job, const char *name, int rc)
{
    return judge(job, rc ? fail_within(rc, "volume '%s'", name) : 0);
}

static int verify_stack(struct verifier *job)
{
    const struct checked_site *sites = job->sites.items;
    const struct stack *stack = job->stack;
    static const struct array none;
    job->damaged = &none;
    for (size_t i = 0; i < job->sites.count; i++)
        if (sites[i].site == stack->site)
            job->damaged = &sites[i].check.damaged;
    if (recipe_has_blocks(&stack->recipe)) {
        TRY(judge_volume(job, stack->name, verify_blocks(job, NEWEST)));
        TRY(cbt_checkpoint_list(stack->volume, verify_checkpoint, job));
        TRY(judge_volume(job, stack->name, verify_template(job)));
    }
    return stack->log ? judge_volume(job, stack->name, verify_log(stack->log)) : 0;
}

/* Leaves job->stack NULL if the volume has nothing that can be checked. */
static int acquire(struct verifier *job, const char *name)
{
    cbt_storage *storage = job->storage;
    cbt_storage_open_options options = {.flags = CBT_STORAGE_TEMPLATE_OPTIONAL};
    struct recipe recipe;
    int rc = recipe_load(storage->store, name, &recipe);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    if (!recipe_has_site(&recipe) ||
        (recipe.kind == CBT_STORAGE_DEVICE && !stack_find(storage, name)))
        return 0;
    rc = stack_acquire(storage, name, &options, &job->stack);
    return rc ? fail_within(rc, "it does not open") : 0;
}

static int verify_volume(struct verifier *job, const char *name)
{
    cbt_storage *storage = job->storage;
    job->stack = NULL;
    TRY(check_cancelled(job));
    TRY(storage_enter(storage));
    TRY(judge_volume(job, name, storage_leave(storage, acquire(job, name))));
    if (!job->stack)
        return 0;
    struct saved_error outcome = {0};
    error_note(&outcome, verify_stack(job));
    TRY(storage_enter(storage));
    error_note(&outcome,
               judge_volume(job, name, storage_leave(storage, stack_release(storage, job->stack))));
    return error_restore(&outcome);
}

static int verify_all(struct verifier *job, struct array *guids, struct array *names)
{
    TRY(site_record_list(job->storage->store, guids));
    for (size_t i = 0; i < guids->count; i++)
        TRY(judge(job, verify_site(job, (cbt_guid *)guids->items + i)));
    TRY(storage_list_names(job->storage, names));
    for (size_t i = 0; i < names->count; i++)
        TRY(verify_volume(job, (char *)names->items + i * NAME_SIZE));
    int rc = error_restore(&job->first);
    return rc ? fail_within(rc, "faults in the storage: %" PRIu64 ", among them", job->problems)
              : 0;
}

int cbt_storage_verify(cbt_storage *storage, const cbt_verify_options *options)
{
    struct verifier job = {.storage = storage};
    struct array guids = {0}, names = {0};
    struct saved_error outcome = {0};
    TRY(storage_check(storage));
    TRY(struct_read(&job.options, sizeof job.options, options, "cbt_verify_options"));
    TRY(flags_check(job.options.flags, 0, "cbt_verify_options"));
    error_note(&outcome, verify_all(&job, &guids, &names));
    struct checked_site *sites = job.sites.items;
    for (size_t i = 0; i < job.sites.count && !storage_enter(storage); i++) {
        error_note(&outcome, storage_leave(storage, site_release(storage, sites[i].site)));
        free(sites[i].check.damaged.items);
    }
    free(sites);
    free(guids.items);
    free(names.items);
    return error_restore(&outcome);
}

static int check_stack(cbt_storage *storage, const struct stack *stack)
{
    TRY(check_template_is_open(stack));
    if (recipe_has_blocks(&stack->recipe))
        TRY(disk_check(disk_of(stack)));
    if (!stack->log)
        return 0;
    TRY(tlog_check_below(stack->log));
    TRY(spool_check(stack->log->spool));
    TRY(trouble_check(&stack->log->trouble));
    return tlog_check_restorable(stack->log, storage->store, stack->name);
}

int cbt_storage_check_volume(cbt_storage *storage, cbt_volume *volume)
{
    TRY(storage_check(storage));
    if (!volume)
        return fail_null();
    const struct stack *stack = stack_of(storage, volume);
    int rc = stack ? check_stack(storage, stack) : 0;
    return rc ? fail_within(rc, "volume '%s'", stack->name) : 0;
}
