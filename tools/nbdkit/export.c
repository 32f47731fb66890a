#include "export.h"

#include <stdio.h>
#include <stdlib.h>

/* nbdkit refuses a longer list. */
enum { LISTED_MAX = 10000 };

static pthread_mutex_t all_lock = PTHREAD_MUTEX_INITIALIZER;
static struct export *all;

static int note_only_volume(void *user, const cbt_volume_info *info)
{
    char *name = user;
    if (*name)
        return fail(CBT_E_INVALID, "the store has several volumes, so an export must name one");
    snprintf(name, CBT_NAME_MAX + 1, "%s", info->name);
    return 0;
}

static int choose_volume(struct host *host, char *name)
{
    int rc = *name ? 0 : cbt_volume_list(host_store(host), note_only_volume, name);
    return rc || *name ? rc : fail(CBT_E_NOT_FOUND, "the store has no volumes");
}

static int open_live(struct export *export)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    int rc = cbt_volume_get_info(export->handle, &info);
    if (!rc && info.unfinished)
        return fail(CBT_E_UNFINISHED,
                    "volume '%s' is part way through a rollback, receive or import: see "
                    "'cbtctl status'",
                    info.name);
    export->size = info.size;
    return rc;
}

static int open_checkpoint(struct export *export)
{
    const struct export_name *name = &export->name;
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    TRY(cbt_checkpoint_get_info(export->handle, name->high, &info));
    export->high_commit_id = info.commit_id;
    export->size = info.volume_size;
    if (name->view)
        return view_open(volume_views(export->volume), export->handle, &info, &export->view);
    if (info.type == CBT_CHECKPOINT_LIGHT)
        return 0;
    /* A diff to a checkpoint without data can still be mapped. */
    export->no_data = name->diff && !(info.flags & CBT_CHECKPOINT_HAS_DATA);
    return export->no_data ? 0
                           : cbt_checkpoint_open_view(export->handle, name->high, 0, &export->view);
}

static int commit_id_of(const struct export *export, const char *id, uint64_t *commit_id)
{
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    int rc = *id ? cbt_checkpoint_get_info(export->handle, id, &info) : 0;
    *commit_id = info.commit_id;
    return rc;
}

int export_check_ends(const struct export *export)
{
    uint64_t low = 0, high = 0;
    int rc = commit_id_of(export, export->name.low, &low);
    if (!rc)
        rc = commit_id_of(export, export->name.high, &high);
    if (!rc && (low != export->low_commit_id || high != export->high_commit_id))
        return fail(CBT_E_MISMATCH, "an end of the diff has been replaced since it was opened");
    return rc;
}

/* Ends that do not go together are refused now, not at the first request. */
static int open_diff(struct export *export)
{
    cbt_diff_options options = {.struct_size = sizeof options, .end = export->size ? 1 : 0};
    cbt_diff_result result = {.struct_size = sizeof result};
    TRY(commit_id_of(export, export->name.low, &export->low_commit_id));
    return cbt_changed_bytes(export->handle, export->name.low, export->name.high, &options,
                             &result);
}

static int open_named(struct host *host, struct export *export)
{
    struct export_name *name = &export->name;
    enum use use = *name->high ? USE_DISK : USE_LIVE;
    export->writable = !name->diff && (name->view || !*name->high);
    TRY(choose_volume(host, name->volume));
    TRY(volume_acquire(host, name->volume, use, NO_CLIENT, &export->volume));
    export->handle = volume_handle(export->volume);
    int rc = *name->high ? open_checkpoint(export) : open_live(export);
    return !rc && name->diff ? open_diff(export) : rc;
}

int export_open(struct host *host, const char *name, struct export **opened)
{
    struct export *export = calloc(1, sizeof *export);
    if (!export)
        return fail_memory();
    pthread_mutex_init(&export->lock, NULL);
    pthread_mutex_lock(&all_lock);
    export->next = all;
    all = export;
    pthread_mutex_unlock(&all_lock);
    struct saved_error failure = {0};
    error_note(&failure, export_name_parse(name, &export->name));
    if (!failure.code)
        error_note(&failure, open_named(host, export));
    if (failure.code)
        export_close(export);
    else
        *opened = export;
    return failure.code ? fail(failure.code, "export '%s': %s", name, failure.message) : 0;
}

void export_close(struct export *export)
{
    pthread_mutex_lock(&all_lock);
    struct export **link = &all;
    while (*link != export)
        link = &(*link)->next;
    *link = export->next;
    pthread_mutex_unlock(&all_lock);
    cbt_device_close(export->view);
    volume_release(export->volume);
    pthread_mutex_destroy(&export->lock);
    free(export);
}

void export_close_all(void)
{
    while (all)
        export_close(all);
}

struct listing {
    struct host *host;
    struct nbdkit_exports *exports;
    const char *volume;
    size_t count;
};

static int add_export(struct listing *listing, const char *id, const char *description)
{
    char name[EXPORT_NAME_SIZE];
    if (listing->count++ == LISTED_MAX)
        return 1;
    if (nbdkit_add_export(listing->exports, export_name_format(listing->volume, id, name),
                          description))
        return fail_memory();
    return 0;
}

static int list_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    bool light = info->type == CBT_CHECKPOINT_LIGHT;
    if (!light && !(info->flags & CBT_CHECKPOINT_HAS_DATA))
        return 0;
    return add_export(user, info->id,
                      light ? "light checkpoint: reads the live disk" : "checkpoint");
}

static int list_volume(void *user, const cbt_volume_info *info)
{
    struct listing *listing = user;
    struct volume *volume;
    /* Clients such as nbdinfo open all that is listed, and give up at the first failure. */
    if (!volume_is_at_hand(listing->host, info->name) ||
        volume_acquire(listing->host, info->name, USE_DISK, NO_CLIENT, &volume))
        return 0;
    listing->volume = info->name;
    int rc = info->unfinished ? 0 : add_export(listing, NULL, "live volume");
    if (!rc)
        rc = cbt_checkpoint_list(volume_handle(volume), list_checkpoint, listing);
    volume_release(volume);
    return rc;
}

int export_list(struct host *host, struct nbdkit_exports *exports)
{
    struct listing listing = {.host = host, .exports = exports};
    int rc = cbt_volume_list(host_store(host), list_volume, &listing);
    return rc > 0 ? 0 : rc;
}
