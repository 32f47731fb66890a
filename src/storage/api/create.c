#include "storage/api/create.h"

#include "storage/api/collect.h"
#include "storage/api/handle.h"
#include "storage/api/site.h"
#include "storage/api/stack.h"
#include "storage/api/template.h"

#define CREATING_KEY "libcbt-storage.creating"
#define BLOCK_SIZE_DEFAULT (16U << 10)

struct probe {
    const char *name;
    bool exists;
    uint64_t checkpoints;
};

static int note_if_named(void *user, const cbt_volume_info *info)
{
    struct probe *probe = user;
    if (strcmp(info->name, probe->name) == 0)
        *probe = (struct probe){probe->name, true, info->checkpoints};
    return 0;
}

static int count_attribute(void *count, const char *key, const void *value, size_t length)
{
    (void)key;
    (void)value;
    (void)length;
    ++*(unsigned *)count;
    return 0;
}

/* Removes a volume that was added to the store but never got its recipe. */
int storage_undo_create(cbt_storage *storage)
{
    char name[NAME_SIZE] = {0};
    struct probe probe = {.name = name};
    unsigned attributes = 0;
    size_t length;
    int rc = cbt_attribute_get(storage->store, NULL, CREATING_KEY, name, CBT_NAME_MAX, &length);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    TRY(cbt_volume_list(storage->store, note_if_named, &probe));
    if (probe.exists)
        TRY(cbt_attribute_list(storage->store, name, count_attribute, &attributes));
    if (probe.exists && !probe.checkpoints && !attributes)
        TRY(cbt_volume_remove(storage->store, name));
    return cbt_attribute_set(storage->store, NULL, CREATING_KEY, NULL, 0);
}

static int check_spec(const cbt_storage_spec *spec)
{
    bool blocks = spec->kind == CBT_STORAGE_DEDUP || spec->kind == CBT_STORAGE_PLAIN;
    bool log = spec->flags & CBT_STORAGE_LOG;
    const char *fault = NULL;
    TRY(flags_check(spec->flags, CBT_STORAGE_LOG, "cbt_storage_spec"));
    if (spec->kind < CBT_STORAGE_DEDUP || spec->kind > CBT_STORAGE_DEVICE)
        fault = "the kind is not one of CBT_STORAGE_DEDUP, PLAIN, IMAGE and DEVICE";
    else if (!blocks && (spec->size || spec->storage_block_size || spec->template_source))
        fault = "only dedup and plain volumes take a size, a storage block size or a template";
    else if ((spec->kind == CBT_STORAGE_IMAGE) != (spec->image != NULL))
        fault = "a path goes with CBT_STORAGE_IMAGE, and with nothing else";
    else if (!log && spec->log_retention_s)
        fault = "a retention needs a log";
    else if (!log && !blocks && spec->location)
        fault = "a location needs blocks or a log to keep";
    else if (blocks && !spec->size && !spec->template_source)
        fault = "it needs a size or a template";
    else if (spec->storage_block_size &&
             !st_power_of_two_in(spec->storage_block_size, BLOCK_SIZE_MIN, BLOCK_SIZE_MAX))
        fault = "the storage block size must be a power of two from 512 B to 1 MiB";
    if (fault)
        return fail(CBT_E_INVALID, "%s", fault);
    if (spec->size > INT64_MAX)
        return fail(CBT_E_LIMIT, "%" PRIu64 " bytes are too many", spec->size);
    return 0;
}

static int draft_recipe(struct recipe *recipe, const cbt_storage_spec *spec)
{
    TRY(check_spec(spec));
    recipe->kind = (uint8_t)spec->kind;
    recipe->flags = spec->flags;
    recipe->log_retention_s = spec->log_retention_s;
    if (recipe_has_blocks(recipe))
        recipe->block_size =
            spec->storage_block_size ? spec->storage_block_size : BLOCK_SIZE_DEFAULT;
    TRY(st_copy_path(recipe->image, spec->image, "image's path"));
    TRY(origin_import(&recipe->origin, spec->template_source));
    return guid_generate(&recipe->guid);
}

static int choose_site(cbt_storage *storage, struct stack *stack, const cbt_storage_spec *spec)
{
    struct place place;
    TRY(place_import(&place, spec->location));
    if (*place.directory)
        return fail(CBT_E_INVALID, "embedded objects go in the storage's own directory");
    TRY(site_acquire_at(storage, &place, &stack->site));
    stack->recipe.site = stack->site->record.guid;
    uint32_t object_size = stack->site->record.place.object_size;
    if (stack->recipe.block_size > object_size)
        return fail(CBT_E_INVALID, "the storage block size is above the object size, %u",
                    object_size);
    return 0;
}

static int add_blocks(struct stack *stack, const cbt_storage_spec *spec)
{
    uint64_t template_size = 0;
    if (stack->template_device)
        TRY(cbt_device_get_size(stack->template_device, &template_size));
    return blocks_add_volume(stack->site->blocks, spec->size ? spec->size : template_size,
                             template_size, &stack->recipe.number);
}

static int prepare(cbt_storage *storage, struct stack *stack, const char *name,
                   const cbt_storage_spec *spec)
{
    struct probe probe = {.name = stack->name};
    if (!name || !*name)
        return fail(CBT_E_INVALID, "its name is empty");
    TRY(st_copy_text(stack->name, sizeof stack->name, name, "name"));
    TRY(draft_recipe(&stack->recipe, spec));
    TRY(storage_undo_create(storage));
    TRY(cbt_volume_list(storage->store, note_if_named, &probe));
    if (probe.exists)
        return fail(CBT_E_EXISTS, "the store has a volume of that name");
    TRY(stack_open_template(storage, stack, 0));
    return recipe_has_site(&stack->recipe) ? choose_site(storage, stack, spec) : 0;
}

static int build(cbt_storage *storage, struct stack *stack, const cbt_storage_spec *spec)
{
    TRY(template_hold(stack));
    if (recipe_has_blocks(&stack->recipe))
        TRY(add_blocks(stack, spec));
    TRY(cbt_attribute_set(storage->store, NULL, CREATING_KEY, stack->name, strlen(stack->name)));
    TRY(stack_assemble(storage, stack, true, spec->device, spec->volume_options));
    return recipe_save(storage->store, stack->name, &stack->recipe);
}

/* As far as it can: the failure may not have passed. */
static void abandon(cbt_storage *storage, struct stack *stack, int failure)
{
    struct recipe recipe = stack->recipe;
    if (stack->volume)
        stack_release(storage, stack);
    else
        stack_free(storage, stack);
    /* Another thread took the name meanwhile, and its volume must stay. */
    if (failure == CBT_E_EXISTS)
        cbt_attribute_set(storage->store, NULL, CREATING_KEY, NULL, 0);
    if (!storage_undo_create(storage))
        storage_clear_remains(storage, &recipe);
}

static int create(cbt_storage *storage, const char *name, const cbt_storage_spec *given,
                  cbt_volume **volume)
{
    struct saved_error outcome = {0};
    cbt_storage_spec spec;
    TRY(struct_read(&spec, sizeof spec, given, "cbt_storage_spec"));
    struct stack *stack = calloc(1, sizeof *stack);
    if (!stack)
        return fail_memory();
    error_note(&outcome, prepare(storage, stack, name, &spec));
    if (outcome.code) {
        stack_free(storage, stack);
        return error_restore(&outcome);
    }
    error_note(&outcome, build(storage, stack, &spec));
    if (outcome.code) {
        abandon(storage, stack, outcome.code);
        return error_restore(&outcome);
    }
    /* The volume is whole now. If the note stays, the next open finds nothing to undo. */
    cbt_attribute_set(storage->store, NULL, CREATING_KEY, NULL, 0);
    if (!volume)
        return stack_release(storage, stack);
    stack->host_opens = 1;
    *volume = stack->volume;
    return 0;
}

int cbt_storage_create(cbt_storage *storage, const char *name, const cbt_storage_spec *spec,
                       cbt_volume **volume)
{
    TRY(storage_enter(storage));
    int rc = storage_leave(storage, create(storage, name, spec, volume));
    return rc ? fail_within(rc, "cannot create volume '%.255s'", name ? name : "") : 0;
}

static int remove_volume(cbt_storage *storage, const char *name)
{
    struct recipe recipe;
    int rc = recipe_load(storage->store, name, &recipe);
    if (rc && rc != CBT_E_NOT_FOUND)
        return rc;
    TRY(cbt_volume_remove(storage->store, name));
    if (rc)
        return 0;
    rc = storage_clear_remains(storage, &recipe);
    return rc ? fail_within(rc, "volume '%s' is removed, and collection will free the rest", name)
              : 0;
}

int cbt_storage_remove(cbt_storage *storage, const char *name)
{
    TRY(storage_enter(storage));
    return storage_leave(storage, remove_volume(storage, name));
}
