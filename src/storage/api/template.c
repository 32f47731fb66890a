/* Reaching and protecting the checkpoints that volumes start from. */
#include "storage/api/state.h"

#include <stdio.h>

#define HOLD_PREFIX "template:"
#define NESTING_MAX 64

static int borrow(cbt_storage *storage, const char *name, uint32_t flags, struct loan *loan)
{
    const cbt_storage_options *host = &storage->options;
    cbt_storage_open_options options = {.flags = flags};
    struct recipe *recipe = malloc(sizeof *recipe);
    int rc = recipe ? recipe_load(storage->store, name, recipe) : fail_memory();
    free(recipe);
    if (rc == CBT_E_NOT_FOUND && host->borrow_volume)
        return host->borrow_volume(host->user, name, &loan->volume);
    TRY(rc);
    TRY(stack_acquire(storage, name, &options, &loan->stack));
    loan->volume = loan->stack->volume;
    return 0;
}

/* Holds need no disk, so this works even if the volume's is lost. */
static int borrow_for_holds(cbt_storage *storage, const char *name, struct loan *loan)
{
    cbt_volume_options options = {.struct_size = sizeof options, .flags = CBT_VOLUME_EXISTING};
    int rc = cbt_volume_open(storage->store, name, NULL, &options, &loan->volume);
    loan->own = !rc;
    return rc == CBT_E_BUSY ? borrow(storage, name, CBT_STORAGE_TEMPLATE_OPTIONAL, loan) : rc;
}

static int give_back(cbt_storage *storage, struct loan *loan)
{
    struct loan ended = *loan;
    *loan = (struct loan){0};
    if (ended.stack)
        return stack_release(storage, ended.stack);
    if (ended.own)
        return cbt_volume_close(ended.volume);
    if (ended.volume && storage->options.return_volume)
        storage->options.return_volume(storage->options.user, ended.volume);
    return 0;
}

static int check_identity(struct origin *origin, const cbt_guid *found)
{
    if (!guid_is_none(&origin->guid) && !guid_equal(&origin->guid, found))
        return fail(CBT_E_MISMATCH, "another checkpoint has taken its place");
    origin->guid = *found;
    return 0;
}

static int open_in_store(cbt_storage *storage, struct stack *stack, uint32_t flags)
{
    struct origin *origin = &stack->recipe.origin;
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    if (storage->nesting == NESTING_MAX)
        return fail(CBT_E_LIMIT, "templates are nested over %d deep", NESTING_MAX);
    storage->nesting++;
    int rc = borrow(storage, origin->volume, flags, &stack->template_loan);
    storage->nesting--;
    TRY(rc);
    TRY(cbt_checkpoint_get_info(stack->template_loan.volume, origin->id, &info));
    TRY(check_identity(origin, &info.guid));
    if (info.type != CBT_CHECKPOINT_NORMAL || info.flags & CBT_CHECKPOINT_PARTIAL)
        return fail(CBT_E_NO_DATA, "it does not keep all of its data");
    return cbt_checkpoint_open_view(stack->template_loan.volume, origin->id, 0,
                                    &stack->template_device);
}

static int open_external(cbt_storage *storage, struct stack *stack)
{
    const cbt_storage_options *host = &storage->options;
    struct origin *origin = &stack->recipe.origin;
    cbt_guid guid = {0};
    if (!host->open_external)
        return fail(CBT_E_UNSUPPORTED, "this host cannot open external templates");
    TRY(host->open_external(host->user, origin->external, &guid, &stack->template_device));
    return check_identity(origin, &guid);
}

int template_close(cbt_storage *storage, struct stack *stack)
{
    cbt_device_close(stack->template_device);
    stack->template_device = NULL;
    return give_back(storage, &stack->template_loan);
}

int template_open(cbt_storage *storage, struct stack *stack, uint32_t flags)
{
    struct origin *origin = &stack->recipe.origin;
    struct saved_error outcome = {0};
    int rc = 0;
    if (origin->kind == ORIGIN_STORE)
        rc = open_in_store(storage, stack, flags);
    else if (origin->kind == ORIGIN_POOL)
        rc = pool_open_checkpoint(origin, &stack->template_device);
    else if (origin->kind == ORIGIN_EXTERNAL)
        rc = open_external(storage, stack);
    error_note(&outcome, origin_blame(origin, rc));
    if (rc)
        template_close(storage, stack);
    return error_restore(&outcome);
}

int template_hold(struct stack *stack)
{
    const struct origin *origin = &stack->recipe.origin;
    char guid[CBT_GUID_TEXT_SIZE], name[NAME_SIZE];
    if (origin->kind != ORIGIN_STORE)
        return 0;
    cbt_guid_format(&stack->recipe.guid, guid);
    snprintf(name, sizeof name, HOLD_PREFIX "%s", guid);
    return origin_blame(origin, cbt_hold_create(stack->template_loan.volume, origin->id,
                                                &origin->guid, name, CBT_HOLD_DATA));
}

void template_describe(cbt_storage *storage, const struct stack *stack, struct volume_label *label)
{
    const struct place *here = &stack->site->record.place;
    const struct stack *parent = stack->template_loan.stack;
    struct origin *origin = &label->origin;
    *origin = stack->recipe.origin;
    if (parent && recipe_has_blocks(&parent->recipe)) {
        origin->kind = ORIGIN_POOL;
        origin->place = parent->site->record.place;
        if (!*origin->place.pool)
            memcpy(origin->place.directory, storage->directory, sizeof origin->place.directory);
    }
    if (origin->kind != ORIGIN_POOL)
        return;
    const struct place *there = &origin->place;
    label->origin_is_near = *here->pool ? *there->pool && !strcmp(here->config, there->config)
                                        : !strcmp(there->directory, storage->directory);
    if (label->origin_is_near)
        *origin->place.directory = *origin->place.config = 0;
}

struct hold_sweep {
    cbt_volume *volume;
    const struct array *living;
};

static int release_if_orphan(void *user, const cbt_hold_info *hold)
{
    const struct hold_sweep *sweep = user;
    const cbt_guid *living = sweep->living->items;
    cbt_guid owner;
    if (strncmp(hold->name, HOLD_PREFIX, strlen(HOLD_PREFIX)) != 0 ||
        cbt_guid_parse(hold->name + strlen(HOLD_PREFIX), &owner))
        return 0;
    for (size_t i = 0; i < sweep->living->count; i++)
        if (guid_equal(&living[i], &owner))
            return 0;
    return cbt_hold_release(sweep->volume, hold->id, &hold->guid, hold->name);
}

int template_release_holds(cbt_storage *storage, const char *name, const struct array *living)
{
    struct saved_error outcome = {0};
    struct loan loan = {0};
    int rc = borrow_for_holds(storage, name, &loan);
    /* It is gone, or the host has it open and lends nothing, so it cannot be a template. */
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    error_note(&outcome, cbt_hold_list(loan.volume, release_if_orphan,
                                       &(struct hold_sweep){loan.volume, living}));
    error_note(&outcome, give_back(storage, &loan));
    return error_restore(&outcome);
}
