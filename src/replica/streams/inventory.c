#include "replica/streams/inventory.h"

#include "base/error.h"
#include "base/guid.h"
#include "control/hold.h"

int inventory_volume(cbt_volume *volume, cbt_volume_info *info)
{
    *info = (cbt_volume_info){.struct_size = sizeof *info};
    return cbt_volume_get_info(volume, info);
}

int inventory_get(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    *info = (cbt_checkpoint_info){.struct_size = sizeof *info};
    TRY(cbt_checkpoint_get_info(volume, id, info));
    if (info->type == CBT_CHECKPOINT_LIGHT)
        return fail(CBT_E_INVALID, "checkpoint '%s' is light, and cannot be replicated", id);
    return 0;
}

int inventory_lookup(cbt_volume *volume, const char *id, cbt_checkpoint_info *info)
{
    int rc = inventory_get(volume, id, info);
    if (rc != CBT_E_NOT_FOUND)
        return rc;
    *info = (cbt_checkpoint_info){0};
    return 0;
}

bool checkpoint_is_whole(const cbt_checkpoint_info *info)
{
    return (info->flags & CBT_CHECKPOINT_HAS_DATA) && !(info->flags & CBT_CHECKPOINT_PARTIAL);
}

static int usefulness(const cbt_checkpoint_info *info)
{
    if (!*info->id)
        return 0;
    if (info->flags & CBT_CHECKPOINT_BOOKMARK)
        return name_is_reserved(info->id) ? 1 : 2;
    return checkpoint_is_whole(info) ? 4 : 3;
}

struct search {
    cbt_guid guid;
    cbt_checkpoint_info *best;
};

static int visit_twin(void *user, const cbt_checkpoint_info *info)
{
    struct search *search = user;
    if (info->type != CBT_CHECKPOINT_LIGHT && guid_equal(&info->guid, &search->guid) &&
        usefulness(info) > usefulness(search->best))
        *search->best = *info;
    return 0;
}

int inventory_find(cbt_volume *volume, const cbt_guid *guid, cbt_checkpoint_info *info)
{
    struct search search = {*guid, info};
    *info = (cbt_checkpoint_info){0};
    return guid_is_none(&search.guid) ? 0 : cbt_checkpoint_list(volume, visit_twin, &search);
}

static int visit_newer(void *user, const cbt_checkpoint_info *info)
{
    cbt_checkpoint_info *newest = user;
    if (info->type != CBT_CHECKPOINT_LIGHT &&
        (info->commit_id > newest->commit_id || usefulness(info) > usefulness(newest)))
        *newest = *info;
    return 0;
}

int inventory_newest(cbt_volume *volume, cbt_checkpoint_info *info)
{
    *info = (cbt_checkpoint_info){0};
    return cbt_checkpoint_list(volume, visit_newer, info);
}

struct collection {
    uint64_t last_commit_id;
    struct array *guids;
};

static int visit_entry(void *user, const cbt_checkpoint_info *info)
{
    struct collection *collection = user;
    if (info->type == CBT_CHECKPOINT_LIGHT || info->commit_id > collection->last_commit_id)
        return 0;
    return array_append(collection->guids, sizeof info->guid, &info->guid);
}

int inventory_collect(cbt_volume *volume, uint64_t last_commit_id, struct array *guids)
{
    return cbt_checkpoint_list(volume, visit_entry, &(struct collection){last_commit_id, guids});
}

int inventory_hold(cbt_volume *volume, const cbt_checkpoint_info *info, const char *name)
{
    int rc = hold_create(volume, info->id, &info->guid, name, CBT_HOLD_DATA);
    return rc == CBT_E_NO_DATA ? hold_create(volume, info->id, &info->guid, name, 0) : rc;
}

struct hold_visit {
    cbt_volume *volume;
    struct hold_sweep sweep;
    char *newest;
};

static int visit_hold(void *user, const cbt_hold_info *hold)
{
    struct hold_visit *visit = user;
    const struct hold_sweep *sweep = &visit->sweep;
    if (strcmp(hold->name, sweep->name) != 0 || (hold->flags & sweep->flags) != sweep->flags)
        return 0;
    if (visit->newest) {
        name_copy(visit->newest, hold->id);
        return 0;
    }
    for (size_t i = 0; i < COUNT_OF(sweep->keep); i++)
        if (sweep->keep[i] && strcmp(sweep->keep[i], hold->id) == 0)
            return 0;
    return cbt_hold_release(visit->volume, hold->id, NULL, hold->name);
}

int inventory_newest_held(cbt_volume *volume, const char *name, uint32_t flags, char id[NAME_SIZE])
{
    *id = 0;
    struct hold_visit visit = {volume, {.name = name, .flags = flags}, id};
    return cbt_hold_list(volume, visit_hold, &visit);
}

int inventory_release(cbt_volume *volume, struct hold_sweep sweep)
{
    return cbt_hold_list(volume, visit_hold, &(struct hold_visit){volume, sweep, NULL});
}

int inventory_walk_diff(cbt_volume *volume, const char *low, const char *high, uint64_t offset,
                        uint64_t end, diff_page_fn visit, void *user)
{
    cbt_extent extents[DIFF_PAGE_SIZE];
    cbt_diff_options options = {.struct_size = sizeof options, .end = end};
    cbt_diff_result page = {.struct_size = sizeof page, .next_offset = offset};
    do {
        TRY(cbt_changed_extents(volume, low, high, page.next_offset, extents, DIFF_PAGE_SIZE,
                                &options, &page));
        TRY(visit(user, extents, (uint32_t)page.count, page.exact));
    } while (page.more);
    return 0;
}
