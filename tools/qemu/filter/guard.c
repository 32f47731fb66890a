#include "qemu/osdep.h"

#include "block/block_int.h"
#include "block/dirty-bitmap.h"
#include "migration/blocker.h"
#include "qapi/error.h"

#include "guard.h"

#define COARSEST (UINT32_C(1) << 31)

struct qcbt_guard {
    Error *below;     /* blocks operations on the nodes */
    Error *migration; /* NULL until it is registered */
    GSList *links;
    GSList *bitmaps;
};

/* How many guards have frozen each link: two disks can share a backing chain. */
static GHashTable *frozen;

static const BlockOpType blocked[] = {BLOCK_OP_TYPE_BACKUP_TARGET,
                                      BLOCK_OP_TYPE_CHANGE,
                                      BLOCK_OP_TYPE_COMMIT_SOURCE,
                                      BLOCK_OP_TYPE_COMMIT_TARGET,
                                      BLOCK_OP_TYPE_EXTERNAL_SNAPSHOT,
                                      BLOCK_OP_TYPE_MIRROR_SOURCE,
                                      BLOCK_OP_TYPE_MIRROR_TARGET,
                                      BLOCK_OP_TYPE_REPLACE,
                                      BLOCK_OP_TYPE_RESIZE,
                                      BLOCK_OP_TYPE_STREAM};

static void count_freeze(BdrvChild *link, int change)
{
    int count = GPOINTER_TO_INT(g_hash_table_lookup(frozen, link)) + change;
    link->frozen = count > 0;
    if (count)
        g_hash_table_insert(frozen, link, GINT_TO_POINTER(count));
    else
        g_hash_table_remove(frozen, link);
}

static bool guard_link(struct qcbt_guard *guard, BdrvChild *link, Error **errp)
{
    BlockDriverState *bs = link->bs;
    BdrvChild *child;
    if (bs->never_freeze || (link->frozen && !g_hash_table_contains(frozen, link))) {
        error_setg(errp, "a block job is changing node '%s': let it end first", bs->node_name);
        return false;
    }
    count_freeze(link, 1);
    guard->links = g_slist_prepend(guard->links, link);
    for (size_t i = 0; i < G_N_ELEMENTS(blocked); i++)
        bdrv_op_block(bs, blocked[i], guard->below);
    /* No permission or blocker covers a revert to a snapshot, but a node with a bitmap refuses. */
    if (bdrv_can_snapshot(bs)) {
        BdrvDirtyBitmap *bitmap = bdrv_create_dirty_bitmap(bs, COARSEST, NULL, errp);
        if (!bitmap)
            return false;
        bdrv_disable_dirty_bitmap(bitmap);
        guard->bitmaps = g_slist_prepend(guard->bitmaps, bitmap);
    }
    QLIST_FOREACH (child, &bs->children, next)
        if (!guard_link(guard, child, errp))
            return false;
    return true;
}

static bool block_migration(struct qcbt_guard *guard, const char *node, Error **errp)
{
    error_setg(
        &guard->migration,
        "node '%s' is tracked by the cbt filter, whose checkpoints cannot follow a migration "
        "or a saved state: stop the guest, and move the store with the disk",
        node);
    if (!migrate_add_blocker(guard->migration, errp))
        return true;
    g_clear_pointer(&guard->migration, error_free);
    return false;
}

struct qcbt_guard *qcbt_guard_new(BlockDriverState *filter, Error **errp)
{
    struct qcbt_guard *guard = g_new0(struct qcbt_guard, 1);
    if (!frozen)
        frozen = g_hash_table_new(NULL, NULL);
    error_setg(&guard->below, "it is tracked by the cbt filter '%s'", filter->node_name);
    if (guard_link(guard, filter->file, errp) && block_migration(guard, filter->node_name, errp))
        return guard;
    qcbt_guard_free(guard);
    return NULL;
}

void qcbt_guard_free(struct qcbt_guard *guard)
{
    for (GSList *next = guard->links; next; next = next->next) {
        BdrvChild *link = next->data;
        count_freeze(link, -1);
        bdrv_op_unblock_all(link->bs, guard->below);
    }
    g_slist_free(guard->links);
    g_slist_free_full(guard->bitmaps, (GDestroyNotify)bdrv_release_dirty_bitmap);
    if (guard->migration)
        migrate_del_blocker(guard->migration);
    error_free(guard->migration);
    error_free(guard->below);
    g_free(guard);
}

/* An overlay takes the guest's writes at once, and these two jobs when they end. */
static const char *find_diversion(BlockDriverState *bs)
{
    BdrvChild *link;
    QLIST_FOREACH (link, &bs->parents, next_parent) {
        BlockDriverState *parent = link->klass->parent_is_bds ? link->opaque : NULL;
        if (!parent || !parent->drv)
            continue;
        if (link->role & BDRV_CHILD_COW)
            return "an overlay";
        if (parent->drv->filtered_child_is_backing)
            return "a mirror or commit job";
        const char *above = find_diversion(parent);
        if (above)
            return above;
    }
    return NULL;
}

/* A node cannot block operations on itself, as QEMU deletes none that has a blocker. */
int qcbt_guard_check_parents(BlockDriverState *filter, Error **errp)
{
    const char *diversion = find_diversion(filter);
    if (!diversion)
        return 0;
    error_setg(errp, "%s would take the guest's writes away from the cbt filter '%s'", diversion,
               filter->node_name);
    return -EPERM;
}
