#include "storage/api/template.h"

#include "storage/blocks/reader.h"

#include <stdio.h>

#define HOLD_PREFIX "template:"

static int check_identity(struct origin *origin, const cbt_guid *found)
{
    if (!guid_is_none(&origin->guid) && !guid_equal(&origin->guid, found))
        return fail(CBT_E_MISMATCH, "another checkpoint has taken its place");
    origin->guid = *found;
    return 0;
}

static int open_in_store(struct stack *stack)
{
    struct origin *origin = &stack->recipe.origin;
    cbt_checkpoint_info info = {.struct_size = sizeof info};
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

int template_open(cbt_storage *storage, struct stack *stack)
{
    struct origin *origin = &stack->recipe.origin;
    if (origin->kind == ORIGIN_STORE)
        return open_in_store(stack);
    if (origin->kind == ORIGIN_POOL)
        return pool_open_checkpoint(origin, &stack->template_device);
    return origin->kind == ORIGIN_EXTERNAL ? open_external(storage, stack) : 0;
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

int template_release_holds(cbt_volume *volume, const struct array *living)
{
    return cbt_hold_list(volume, release_if_orphan, &(struct hold_sweep){volume, living});
}
