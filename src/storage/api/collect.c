#include "storage/api/collect.h"

#include "storage/api/handle.h"
#include "storage/api/site.h"
#include "storage/api/stack.h"
#include "storage/api/template.h"
#include "storage/blocks/collect.h"
#include "storage/blocks/compact.h"
#include "storage/log/trim.h"

/* What the store's recipes own. */
struct census {
    cbt_storage *storage;
    struct array names;  /* of all its volumes */
    struct array guids;  /* of those that have a recipe */
    struct array claims; /* one for each of those */
};

struct claim {
    size_t name;
    cbt_guid site;
    uint32_t number;
    bool needs_host; /* it cannot be opened without the host's device */
    bool has_work;
};

static const char *name_at(const struct census *census, size_t index)
{
    return (const char *)census->names.items + index * NAME_SIZE;
}

/*
 * A recipe that cannot be read fails this, as anything at all might belong to it. The host's
 * callbacks can create volumes, so nothing is deleted on the word of a census from before one ran.
 */
static int take_census(struct census *census)
{
    struct recipe recipe;
    census->names.count = census->guids.count = census->claims.count = 0;
    TRY(storage_list_names(census->storage, &census->names));
    for (size_t i = 0; i < census->names.count; i++) {
        int rc = recipe_load(census->storage->store, name_at(census, i), &recipe);
        if (rc == CBT_E_NOT_FOUND)
            continue;
        TRY(rc);
        struct claim claim = {i, recipe.site, recipe.number, recipe.kind == CBT_STORAGE_DEVICE,
                              recipe_has_blocks(&recipe) || recipe.log_retention_s};
        TRY(array_append(&census->claims, sizeof claim, &claim));
        TRY(array_append(&census->guids, sizeof recipe.guid, &recipe.guid));
    }
    return 0;
}

static void free_census(struct census *census)
{
    free(census->names.items);
    free(census->guids.items);
    free(census->claims.items);
}

/* With a NULL `number`, whether anything in the site is. */
static bool is_claimed(const struct census *census, const cbt_guid *site, const uint32_t *number)
{
    const struct claim *claims = census->claims.items;
    for (size_t i = 0; i < census->claims.count; i++)
        if (guid_equal(&claims[i].site, site) && (!number || claims[i].number == *number))
            return true;
    return false;
}

struct object_sweep {
    const struct census *census;
    struct objects *objects;
};

/* A volume's objects have its GUID after the site's. */
static int remove_if_orphan(void *user, const char *name)
{
    const struct object_sweep *sweep = user;
    const cbt_guid *living = sweep->census->guids.items;
    char text[CBT_GUID_TEXT_SIZE] = {0};
    cbt_guid owner;
    if (strlen(name) < 2 * CBT_GUID_TEXT_SIZE ||
        cbt_guid_parse(memcpy(text, name + CBT_GUID_TEXT_SIZE, sizeof text - 1), &owner))
        return 0;
    for (size_t i = 0; i < sweep->census->guids.count; i++)
        if (guid_equal(&living[i], &owner))
            return 0;
    return sweep->objects->ops->remove(sweep->objects, name);
}

static int sweep_objects(const struct census *census, const struct site *site,
                         struct objects *objects)
{
    char prefix[OBJECT_PREFIX_SIZE];
    site_prefix(prefix, &site->record.guid);
    TRY(objects->ops->list(objects, prefix, remove_if_orphan,
                           &(struct object_sweep){census, objects}));
    return objects->ops->settle(objects);
}

/* Manifests go before the blocks that they describe. */
static int sweep_site(const struct census *census, const struct site *site)
{
    TRY(sweep_objects(census, site, site->objects));
    if (objects_are_remote(site->objects))
        TRY(sweep_objects(census, site, site->objects->staging));
    for (uint32_t number = 1;; number++) {
        TRY(blocks_next_volume(site->blocks, &number));
        if (!number)
            return 0;
        if (!is_claimed(census, &site->record.guid, &number))
            TRY(blocks_purge_volume(site->blocks, number));
    }
}

/* Holds need no disk, so this works even if the volume's is lost. */
static int borrow_for_holds(cbt_storage *storage, const char *name, struct loan *loan)
{
    cbt_volume_options options = {.struct_size = sizeof options, .flags = CBT_VOLUME_EXISTING};
    int rc = cbt_volume_open(storage->store, name, NULL, &options, &loan->volume);
    loan->own = !rc;
    return rc == CBT_E_BUSY ? stack_borrow(storage, name, CBT_STORAGE_TEMPLATE_OPTIONAL, loan) : rc;
}

static int release_holds(const struct census *census, const char *name)
{
    struct saved_error outcome = {0};
    struct loan loan = {0};
    int rc = borrow_for_holds(census->storage, name, &loan);
    /* It is gone, or the host has it open and lends nothing, so it cannot be a template. */
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    error_note(&outcome, template_release_holds(loan.volume, &census->guids));
    error_note(&outcome, stack_give_back(census->storage, &loan));
    return error_restore(&outcome);
}

static int clear_remains(struct census *census, const struct recipe *recipe)
{
    cbt_storage *storage = census->storage;
    struct saved_error outcome = {0};
    struct site *site;
    TRY(take_census(census));
    if (recipe->origin.kind == ORIGIN_STORE)
        TRY(release_holds(census, recipe->origin.volume));
    if (!recipe_has_site(recipe))
        return 0;
    TRY(site_acquire(storage, &recipe->site, &site));
    error_note(&outcome, sweep_site(census, site));
    error_note(&outcome, site_release(storage, site));
    return error_restore(&outcome);
}

int storage_clear_remains(cbt_storage *storage, const struct recipe *recipe)
{
    struct census census = {.storage = storage};
    int rc = clear_remains(&census, recipe);
    free_census(&census);
    return rc;
}

struct collection {
    struct census census;
    cbt_storage_collect_options options;
    cbt_storage_usage usage;
    /* One lost pool or volume must not keep the space of the others. */
    struct saved_error outcome;
};

/* Notes a failure, and passes on only a cancellation. */
static int carry_on(struct collection *collection, int code)
{
    error_note(&collection->outcome, code);
    return code == CBT_E_CANCELLED ? code : 0;
}

static int collect_versions(struct collection *collection, struct stack *stack, uint64_t *barriers,
                            uint32_t capacity)
{
    cbt_context context = {.struct_size = sizeof context};
    cbt_device_ops ops = {.struct_size = sizeof ops};
    void *self;
    TRY(cbt_device_get_ops(stack->device, &ops, &self));
    /* A pass that background work began may have had older barriers, and then another follows. */
    for (uint32_t more = 1; more;) {
        TRY(progress_report(collection->options.progress, collection->options.user, 0, 1));
        TRY(cbt_volume_get_context(stack->volume, barriers, capacity, &context));
        TRY(ops.collect(self, &context, &more));
    }
    return 0;
}

static int collect_stack(struct collection *collection, struct stack *stack)
{
    /* Deleted checkpoints that readers still hold are barriers too. */
    const uint32_t capacity = 2 * CBT_CHECKPOINTS_MAX;
    if (stack->log)
        TRY(tlog_apply_retention(stack->log));
    if (!recipe_has_blocks(&stack->recipe))
        return 0;
    uint64_t *barriers = malloc(capacity * sizeof *barriers);
    int rc = barriers ? collect_versions(collection, stack, barriers, capacity) : fail_memory();
    free(barriers);
    return rc;
}

static int collect_volume(struct collection *collection, const struct claim *claim)
{
    cbt_storage *storage = collection->census.storage;
    cbt_storage_open_options options = {.flags = CBT_STORAGE_TEMPLATE_OPTIONAL};
    const char *name = name_at(&collection->census, claim->name);
    struct stack *stack;
    if (!claim->has_work || (claim->needs_host && !stack_find(storage, name)))
        return 0;
    TRY(stack_acquire(storage, name, &options, &stack));
    int rc = carry_on(collection, collect_stack(collection, stack));
    carry_on(collection, stack_release(storage, stack));
    return rc;
}

static int compact_site(struct collection *collection, struct site *site)
{
    TRY(take_census(&collection->census));
    const struct claim *claims = collection->census.claims.items;
    cbt_storage_usage *usage = &collection->usage;
    uint64_t before = usage->stored_bytes + blocks_stored_bytes(site->blocks);
    TRY(sweep_site(&collection->census, site));
    for (size_t i = 0; i < collection->census.claims.count; i++)
        if (guid_equal(&claims[i].site, &site->record.guid))
            TRY(carry_on(collection, collect_volume(collection, &claims[i])));
    TRY(blocks_compact(site->blocks, collection->options.progress, collection->options.user,
                       usage));
    usage->freed_bytes += before - MIN(before, usage->stored_bytes);
    return 0;
}

static int collect_site(struct collection *collection, const cbt_guid *guid)
{
    cbt_storage *storage = collection->census.storage;
    struct saved_error outcome = {0};
    struct site *site;
    TRY(site_acquire(storage, guid, &site));
    error_note(&outcome, compact_site(collection, site));
    if (!outcome.code)
        error_note(&outcome, take_census(&collection->census));
    bool unused = site->users == 1 && !is_claimed(&collection->census, guid, NULL) &&
                  !blocks_stored_bytes(site->blocks);
    error_note(&outcome, site_release(storage, site));
    if (outcome.code || !unused)
        return error_restore(&outcome);
    /* The store then no longer depends on that pool. */
    TRY(site_record_remove(storage->store, guid));
    return blocks_destroy(storage->directory, guid);
}

static int collect_all(struct collection *collection, struct array *sites)
{
    struct census *census = &collection->census;
    cbt_storage *storage = census->storage;
    TRY(take_census(census));
    TRY(site_record_list(storage->store, sites));
    for (size_t i = 0; sites->count && i < census->names.count; i++)
        carry_on(collection, release_holds(census, name_at(census, i)));
    for (size_t i = 0; i < sites->count; i++)
        TRY(carry_on(collection, collect_site(collection, (cbt_guid *)sites->items + i)));
    return error_restore(&collection->outcome);
}

int cbt_storage_collect(cbt_storage *storage, const cbt_storage_collect_options *options,
                        cbt_storage_usage *usage)
{
    struct collection collection = {.census.storage = storage};
    struct array sites = {0};
    TRY(struct_read(&collection.options, sizeof collection.options, options,
                    "cbt_storage_collect_options"));
    TRY(flags_check(collection.options.flags, 0, "cbt_storage_collect_options"));
    if (usage)
        TRY(st_export(usage, &collection.usage, sizeof collection.usage, "cbt_storage_usage"));
    TRY(storage_enter(storage));
    int rc = storage_leave(storage, collect_all(&collection, &sites));
    free(sites.items);
    free_census(&collection.census);
    if (usage)
        st_export(usage, &collection.usage, sizeof collection.usage, "cbt_storage_usage");
    return rc;
}
