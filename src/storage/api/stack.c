#include "storage/api/stack.h"

#include "storage/api/handle.h"
#include "storage/api/site.h"
#include "storage/api/template.h"
#include "storage/blocks/device.h"
#include "storage/log/device.h"
#include "storage/log/log.h"

#define NESTING_MAX 64

struct stack *stack_find(cbt_storage *storage, const char *name)
{
    struct stack *stack = storage->stacks;
    while (stack && strcmp(stack->name, name) != 0)
        stack = stack->next;
    return stack;
}

struct stack *stack_of(cbt_storage *storage, const cbt_volume *volume)
{
    pthread_mutex_lock(&storage->stacks_lock);
    struct stack *stack = storage->stacks;
    while (stack && stack->volume != volume)
        stack = stack->next;
    pthread_mutex_unlock(&storage->stacks_lock);
    return stack;
}

int stack_borrow(cbt_storage *storage, const char *name, uint32_t flags, struct loan *loan)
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

int stack_give_back(cbt_storage *storage, struct loan *loan)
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

static int close_template(cbt_storage *storage, struct stack *stack)
{
    cbt_device_close(stack->template_device);
    stack->template_device = NULL;
    return stack_give_back(storage, &stack->template_loan);
}

static int borrow_template(cbt_storage *storage, struct stack *stack, uint32_t flags)
{
    if (storage->nesting == NESTING_MAX)
        return fail(CBT_E_LIMIT, "templates are nested over %d deep", NESTING_MAX);
    storage->nesting++;
    int rc = stack_borrow(storage, stack->recipe.origin.volume, flags, &stack->template_loan);
    storage->nesting--;
    return rc;
}

int stack_open_template(cbt_storage *storage, struct stack *stack, uint32_t flags)
{
    const struct origin *origin = &stack->recipe.origin;
    struct saved_error outcome = {0};
    int rc = origin->kind == ORIGIN_STORE ? borrow_template(storage, stack, flags) : 0;
    error_note(&outcome, origin_blame(origin, rc ? rc : template_open(storage, stack)));
    if (outcome.code)
        close_template(storage, stack);
    return error_restore(&outcome);
}

static int open_object_device(cbt_storage *storage, struct stack *stack)
{
    const struct recipe *recipe = &stack->recipe;
    cbt_store_stats stats = {.struct_size = sizeof stats};
    TRY(cbt_store_get_stats(storage->store, &stats));
    struct volume_label label = {.kind = recipe->kind,
                                 .number = recipe->number,
                                 .block_size = recipe->block_size,
                                 .guid = recipe->guid,
                                 .store = stats.guid};
    memcpy(label.name, stack->name, sizeof label.name);
    template_describe(storage, stack, &label);
    return blocks_open_device(stack->site->blocks, &label, stack->template_device, &stack->device);
}

static int open_base(cbt_storage *storage, struct stack *stack, cbt_device *device)
{
    if ((stack->recipe.kind == CBT_STORAGE_DEVICE) != (device != NULL))
        return fail(CBT_E_INVALID, "volume '%s' %s a device from the host", stack->name,
                    device ? "does not take" : "needs");
    if (stack->recipe.kind == CBT_STORAGE_IMAGE)
        return cbt_device_open_file(stack->recipe.image, 0, &stack->device);
    if (!device)
        return open_object_device(storage, stack);
    stack->device = cbt_device_retain(device);
    return 0;
}

/* A replay must not write to a disk that the volume would refuse, so the volume sees it first. */
static int open_log(cbt_storage *storage, struct stack *stack, const struct tlog_config *config,
                    const cbt_volume_options *options, cbt_device **logged)
{
    struct saved_error outcome = {0};
    bool create = !(options->flags & CBT_VOLUME_EXISTING), replays = false;
    cbt_volume *trial = NULL;
    if (!create && !recipe_has_blocks(&stack->recipe))
        TRY(tlog_needs_replay(config, &replays));
    if (replays)
        TRY(cbt_volume_open(storage->store, stack->name, stack->base, options, &trial));
    error_note(&outcome, tlog_open(config, create, stack->base, &stack->log, logged));
    error_note(&outcome, cbt_volume_close(trial));
    return error_restore(&outcome);
}

static int add_log(cbt_storage *storage, struct stack *stack, const cbt_volume_options *options)
{
    const struct site_record *site = &stack->site->record;
    struct tlog_config config = {.objects = stack->site->objects,
                                 .object_size = site->place.object_size,
                                 .depth = site->place.depth,
                                 .cache_size = storage->options.cache_size,
                                 .retention_s = stack->recipe.log_retention_s};
    cbt_device *logged = NULL;
    volume_prefix(config.prefix, &site->guid, &stack->recipe.guid, TLOG_KIND);
    int rc = open_log(storage, stack, &config, options, &logged);
    if (logged) {
        cbt_device_close(stack->device);
        stack->device = logged;
    }
    return rc && rc != CBT_E_STAMP ? fail_within(rc, "the log of volume '%s'", stack->name) : rc;
}

struct generation {
    const char *name;
    cbt_guid guid;
};

static int note_generation(void *user, const cbt_volume_info *info)
{
    struct generation *generation = user;
    if (strcmp(info->name, generation->name) == 0)
        generation->guid = info->generation;
    return 0;
}

int stack_assemble(cbt_storage *storage, struct stack *stack, bool create, cbt_device *device,
                   const cbt_volume_options *options)
{
    cbt_volume_options own;
    struct generation before = {.name = stack->name};
    TRY(struct_read(&own, sizeof own, options, "cbt_volume_options"));
    own.struct_size = sizeof own;
    own.flags |= create ? CBT_VOLUME_EXCLUSIVE : CBT_VOLUME_EXISTING;
    if (create && recipe_has_blocks(&stack->recipe))
        own.flags |= CBT_VOLUME_EMPTY;
    if (own.flags & CBT_VOLUME_RESET)
        TRY(cbt_volume_list(storage->store, note_generation, &before));
    TRY(open_base(storage, stack, device));
    stack->base = stack->device;
    if (stack->recipe.flags & CBT_STORAGE_LOG)
        TRY(add_log(storage, stack, &own));
    TRY(cbt_volume_open(storage->store, stack->name, stack->device, &own, &stack->volume));
    stack->users = 1;
    pthread_mutex_lock(&storage->stacks_lock);
    stack->next = storage->stacks;
    storage->stacks = stack;
    pthread_mutex_unlock(&storage->stacks_lock);
    if (!stack->log)
        return 0;
    cbt_volume_info info = {.struct_size = sizeof info};
    TRY(cbt_volume_get_info(stack->volume, &info));
    return tlog_attach(stack->log, stack->volume,
                       !guid_is_none(&before.guid) && !guid_equal(&before.guid, &info.generation));
}

int stack_free(cbt_storage *storage, struct stack *stack)
{
    struct saved_error outcome = {0};
    cbt_device_close(stack->device);
    error_note(&outcome, close_template(storage, stack));
    error_note(&outcome, site_release(storage, stack->site));
    free(stack);
    return error_restore(&outcome);
}

static int reopen(cbt_storage *storage, struct stack *stack,
                  const cbt_storage_open_options *options)
{
    struct recipe *recipe = &stack->recipe;
    TRY(recipe_load(storage->store, stack->name, recipe));
    if (options->image && recipe->kind != CBT_STORAGE_IMAGE)
        return fail(CBT_E_INVALID, "volume '%s' is not kept in an image", stack->name);
    if (options->image)
        TRY(st_copy_path(recipe->image, options->image, "image's path"));
    if (recipe_has_site(recipe))
        TRY(site_acquire(storage, &recipe->site, &stack->site));
    int rc = stack_open_template(storage, stack, options->flags);
    if (rc && !(options->flags & CBT_STORAGE_TEMPLATE_OPTIONAL))
        return fail_within(rc, "volume '%s'", stack->name);
    TRY(stack_assemble(storage, stack, false, options->device, options->volume_options));
    return options->image ? recipe_save(storage->store, stack->name, recipe) : 0;
}

int stack_acquire(cbt_storage *storage, const char *name, const cbt_storage_open_options *options,
                  struct stack **result)
{
    struct saved_error outcome = {0};
    struct stack *stack = stack_find(storage, name);
    if (stack) {
        if (options->image)
            return fail(CBT_E_BUSY, "volume '%s' is open, so its image cannot move", name);
        if (options->device && options->device != stack->base)
            return fail(CBT_E_BUSY, "volume '%s' is open, and not on that device", name);
        stack->users++;
        *result = stack;
        return 0;
    }
    stack = calloc(1, sizeof *stack);
    if (!stack)
        return fail_memory();
    error_note(&outcome, st_copy_text(stack->name, sizeof stack->name, name, "volume's name"));
    if (!outcome.code)
        error_note(&outcome, reopen(storage, stack, options));
    if (!outcome.code)
        *result = stack;
    else if (stack->volume)
        stack_release(storage, stack);
    else
        stack_free(storage, stack);
    return error_restore(&outcome);
}

int stack_release(cbt_storage *storage, struct stack *stack)
{
    struct saved_error outcome = {0};
    if (stack->users > 1) {
        stack->users--;
        return 0;
    }
    error_note(&outcome, cbt_volume_close(stack->volume));
    if (outcome.code == CBT_E_BUSY)
        return outcome.code;
    pthread_mutex_lock(&storage->stacks_lock);
    struct stack **link = &storage->stacks;
    while (*link != stack)
        link = &(*link)->next;
    *link = stack->next;
    pthread_mutex_unlock(&storage->stacks_lock);
    int rc = stack_free(storage, stack);
    /* CBT_E_BUSY would say that this volume is still open. */
    error_note(&outcome, rc == CBT_E_BUSY ? 0 : rc);
    return error_restore(&outcome);
}

static int open_for_host(cbt_storage *storage, const char *name,
                         const cbt_storage_open_options *options, cbt_volume **volume)
{
    cbt_storage_open_options own;
    struct stack *stack;
    TRY(struct_read(&own, sizeof own, options, "cbt_storage_open_options"));
    TRY(flags_check(own.flags, CBT_STORAGE_TEMPLATE_OPTIONAL, "cbt_storage_open_options"));
    if (!name || !volume)
        return fail(CBT_E_INVALID, "the volume's name or its result is NULL");
    TRY(stack_acquire(storage, name, &own, &stack));
    stack->host_opens++;
    *volume = stack->volume;
    return 0;
}

int cbt_storage_open_volume(cbt_storage *storage, const char *name,
                            const cbt_storage_open_options *options, cbt_volume **volume)
{
    struct dial dial = {0};
    TRY(storage_check(storage));
    TRY(site_dial(storage, name, &dial));
    TRY(storage_enter(storage));
    struct dial *outer = storage->dial;
    storage->dial = &dial;
    int rc = open_for_host(storage, name, options, volume);
    storage->dial = outer;
    storage_leave(storage, 0);
    objects_close(dial.objects);
    return rc;
}

static int close_for_host(cbt_storage *storage, cbt_volume *volume)
{
    struct stack *stack = stack_of(storage, volume);
    if (!stack || !stack->host_opens)
        return fail(CBT_E_INVALID, "that volume was not opened through this storage");
    stack->host_opens--;
    int rc = stack_release(storage, stack);
    if (rc == CBT_E_BUSY)
        stack_of(storage, volume)->host_opens++;
    return rc;
}

int cbt_storage_close_volume(cbt_storage *storage, cbt_volume *volume)
{
    if (!volume)
        return 0;
    TRY(storage_enter(storage));
    return storage_leave(storage, close_for_host(storage, volume));
}
