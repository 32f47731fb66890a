#include "agent/nbd/export.h"

#include "base/error.h"
#include "base/util.h"

#include <stdio.h>
#include <stdlib.h>

static int note_only_volume(void *user, const cbt_volume_info *info)
{
    char *name = user;
    if (*name)
        return fail(CBT_E_INVALID, "the store has several volumes, so an export must name one");
    name_copy(name, info->name);
    return 0;
}

static int resolve(cbt_store *store, const char *name, struct published *entry)
{
    struct export_name *target = &entry->target;
    int rc =
        strchr(name, '@') ? export_name_parse(name, target) : published_get(store, name, entry);
    if (rc == CBT_E_NOT_FOUND || (!rc && (!*target->high || target->view)))
        return fail(CBT_E_NOT_FOUND, "this socket serves checkpoints, read-only: ask for VOL@ID, "
                                     "VOL@LOW..HIGH or a name from 'cbtctl publish'");
    TRY(rc);
    if (!*target->volume)
        TRY(cbt_volume_list(store, note_only_volume, target->volume));
    return *target->volume ? 0 : fail(CBT_E_NOT_FOUND, "the store has no volumes");
}

static int open_named(struct nbd_export *export, int socket, const char *name)
{
    const struct nbd_host *host = export->host;
    const struct export_name *target = &export->entry.target;
    cbt_volume *volume = NULL;
    TRY(resolve(host->store, name, &export->entry));
    TRY(host->acquire(host->user, target->volume, socket, &volume, &export->lease));
    export->volume = volume;
    export->volume_info.struct_size = sizeof export->volume_info;
    TRY(cbt_volume_get_info(volume, &export->volume_info));
    TRY(ends_find(volume, &export->entry, &export->ends));
    if (!end_is_readable(&export->ends.high))
        return 0;
    TRY(cbt_checkpoint_open_view(volume, target->high, 0, &export->view));
    return end_check(export->volume, &export->ends.high);
}

int nbd_export_open(const struct nbd_host *host, int socket, const char *name,
                    struct nbd_export **opened)
{
    struct nbd_export *export = calloc(1, sizeof *export);
    if (!export)
        return fail_memory();
    export->host = host;
    int rc = open_named(export, socket, name);
    if (rc) {
        nbd_export_close(export);
        return fail_within(rc, "export '%.255s'", name);
    }
    *opened = export;
    return 0;
}

void nbd_export_close(struct nbd_export *export)
{
    if (!export)
        return;
    struct saved_error saved;
    error_save(&saved, CBT_E_INVALID);
    cbt_device_close(export->view);
    if (export->volume)
        export->host->release(export->host->user, export->lease);
    free(export);
    (void)error_restore(&saved);
}

struct listing {
    const struct nbd_host *host;
    int socket;
    const struct nbd_export *export;
    const char *volume;
    nbd_name_fn visit;
    void *user;
};

/* Clients such as nbdinfo open all that is listed, and give up at the first failure. */
static int list_published(void *user, const struct published *entry)
{
    const struct listing *listing = user;
    struct nbd_export *export = NULL;
    if (nbd_export_open(listing->host, listing->socket, entry->name, &export))
        return 0;
    nbd_export_close(export);
    return listing->visit(listing->user, entry->name);
}

static int list_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    const struct listing *listing = user;
    char name[EXPORT_NAME_SIZE];
    if (!end_is_readable(info))
        return 0;
    return listing->visit(listing->user, export_name_format(listing->volume, info->id, name));
}

static int list_volume(void *user, const cbt_volume_info *info)
{
    struct listing *listing = user;
    const struct nbd_host *host = listing->host;
    cbt_volume *volume;
    void *lease;
    if (!info->checkpoints ||
        host->acquire(host->user, info->name, listing->socket, &volume, &lease))
        return 0;
    listing->volume = info->name;
    int rc = cbt_checkpoint_list(volume, list_checkpoint, listing);
    host->release(host->user, lease);
    return rc;
}

int nbd_export_list(const struct nbd_host *host, int socket, nbd_name_fn visit, void *user)
{
    struct listing listing = {.host = host, .socket = socket, .visit = visit, .user = user};
    TRY(published_list(host->store, list_published, &listing));
    return cbt_volume_list(host->store, list_volume, &listing);
}

/* As in QEMU, a bitmap's name is not escaped. But it must be UTF-8, and an id need not be. */
static int visit_bitmap(const struct listing *listing, const char *id)
{
    char name[EXPORT_NAME_SIZE];
    return listing->visit(listing->user,
                          text_is_utf8(id) ? id : export_name_format(id, NULL, name));
}

static int list_earlier(void *user, const cbt_checkpoint_info *info)
{
    const struct listing *listing = user;
    const cbt_checkpoint_info *high = &listing->export->ends.high;
    bool alike = (info->type == CBT_CHECKPOINT_LIGHT) == (high->type == CBT_CHECKPOINT_LIGHT);
    if (!alike || info->commit_id >= high->commit_id || name_is_reserved(info->id))
        return 0;
    return visit_bitmap(listing, info->id);
}

int nbd_export_list_bitmaps(const struct nbd_export *export, nbd_name_fn visit, void *user)
{
    struct listing listing = {.export = export, .visit = visit, .user = user};
    if (!export->entry.target.diff)
        return cbt_checkpoint_list(export->volume, list_earlier, &listing);
    if (*export->entry.bitmap)
        return visit(user, export->entry.bitmap);
    return *export->ends.low.id ? visit_bitmap(&listing, export->ends.low.id) : 0;
}

static int find_by_id(const struct nbd_export *export, const char *id, cbt_checkpoint_info *low)
{
    if (!export->entry.target.diff)
        return ends_find_low(export->volume, &export->ends.high, id, low);
    *low = export->ends.low;
    return *low->id && !strcmp(id, low->id) ? 0
                                            : fail(CBT_E_NOT_FOUND, "its name does not offer it");
}

int nbd_export_find_bitmap(const struct nbd_export *export, const char *name,
                           cbt_checkpoint_info *low)
{
    struct export_name escaped;
    const char *id = name;
    if (*export->entry.bitmap && !strcmp(name, export->entry.bitmap))
        id = export->ends.low.id;
    else if (!strchr(name, '@') && !export_name_parse(name, &escaped) &&
             !text_is_utf8(escaped.volume) && find_by_id(export, name, low))
        id = escaped.volume;
    int rc = find_by_id(export, id, low);
    return rc ? fail_within(rc, "the export has no bitmap '%.255s'", name) : 0;
}

int nbd_export_read(const struct nbd_export *export, void *buffer, uint64_t length, uint64_t offset)
{
    if (!export->view)
        return fail(CBT_E_NO_DATA, "checkpoint '%s' has no data", export->ends.high.id);
    return cbt_device_read(export->view, buffer, length, offset);
}

int nbd_export_trim(const struct nbd_export *export, uint64_t length, uint64_t offset)
{
    TRY(end_check(export->volume, &export->ends.high));
    int rc = cbt_checkpoint_release_data(export->volume, export->ends.high.id, length, offset);
    return rc == CBT_E_NO_DATA ? 0 : rc;
}

void nbd_export_log(struct nbd_export *export, const char *outcome)
{
    if (atomic_exchange(&export->has_logged, true))
        return;
    char text[ERROR_MESSAGE_SIZE + 128];
    snprintf(text, sizeof text, "NBD: %s; %s", cbt_error_message(), outcome);
    export->host->log(export->host->user, text);
}
