#include "host/disk.h"

#include "host/image.h"
#include "host/volumes.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define KEY_IMAGE "cbtctl.image"
#define KEY_DIRECT "cbtctl.direct"

/* An image inside the store is recorded relative to it, so that it moves and is copied with it. */
static int record_image(struct host *host, const char *volume, const char *path)
{
    size_t length = strlen(host_path(host));
    bool inside = !strncmp(path, host_path(host), length) && path[length] == '/';
    return attribute_write(host, volume, KEY_IMAGE, inside ? path + length + 1 : path);
}

static int resolve_image(struct host *host, const char *recorded, cbt_storage_info *info)
{
    bool inside = *recorded != '/';
    info->kind = CBT_STORAGE_IMAGE;
    if (snprintf(info->image, sizeof info->image, "%s%s%s", inside ? host_path(host) : "",
                 inside ? "/" : "", recorded) < (int)sizeof info->image)
        return 0;
    return fail(CBT_E_LIMIT, "the store's path is too long for its image %s", recorded);
}

int disk_check_is_image(struct host *host, const char *volume)
{
    char *path;
    int rc = attribute_read(host, volume, KEY_IMAGE, &path);
    if (!rc && !path)
        rc = fail(CBT_E_NOT_FOUND, "the store has no image volume '%s'", volume);
    free(path);
    return rc;
}

/* libcbt-storage holds its lock while it borrows an image volume, so those must not wait for it. */
int disk_describe(struct host *host, const char *volume, cbt_storage_info *info)
{
    char *path;
    *info = (cbt_storage_info){.struct_size = sizeof *info};
    int rc = attribute_read(host, volume, KEY_IMAGE, &path);
    if (path)
        rc = resolve_image(host, path, info);
    else if (!rc)
        rc = cbt_storage_get_info(host_storage(host), volume, info);
    free(path);
    return rc == CBT_E_NOT_FOUND ? 0 : rc;
}

static bool is_in_storage(const cbt_storage_info *info)
{
    return info->kind && (info->kind != CBT_STORAGE_IMAGE || (info->flags & CBT_STORAGE_LOG));
}

static int open_on_image(struct host *host, const char *volume, cbt_device *image,
                         const cbt_volume_options *options, struct disk *disk)
{
    int rc = cbt_volume_open(host_store(host), volume, image, options, &disk->handle);
    if (!rc)
        disk->image = cbt_device_retain(image);
    return rc;
}

static int open_image(struct host *host, const char *volume, const char *path,
                      const cbt_volume_options *options, struct disk *disk)
{
    char *direct;
    cbt_device *image = NULL;
    int rc = attribute_read(host, volume, KEY_DIRECT, &direct);
    if (!rc)
        rc = image_open(path, direct ? CBT_FILE_DIRECT : 0, &image);
    free(direct);
    if (rc == CBT_E_NOT_FOUND)
        return fail(CBT_E_NO_DEVICE,
                    "volume '%s': its image %s is missing; if it has moved, say where with "
                    "'cbtctl relocate'",
                    volume, path);
    if (rc)
        return fail(rc, "volume '%s': %s", volume, cbt_error_message());
    rc = open_on_image(host, volume, image, options, disk);
    cbt_device_close(image);
    return rc;
}

/* Undoes an opening that could not be recorded. */
static int abandon(struct host *host, struct disk *disk, int code)
{
    struct failure failure = {0};
    failure_note(&failure, code);
    disk_close(host, disk);
    return failure_return(&failure);
}

static int open_described(struct host *host, const char *volume, const cbt_storage_info *info,
                          const cbt_volume_options *options, const char *moved_to,
                          struct disk *disk)
{
    if (is_in_storage(info)) {
        cbt_storage_open_options open = {
            .struct_size = sizeof open, .volume_options = options, .image = moved_to};
        if (moved_to && info->kind != CBT_STORAGE_IMAGE)
            return fail(CBT_E_UNSUPPORTED, "volume '%s' has no image that can move", volume);
        int rc = cbt_storage_open_volume(host_storage(host), volume, &open, &disk->handle);
        disk->in_storage = !rc;
        return rc;
    }
    cbt_volume_info exists;
    int rc = info->kind ? 0 : volume_find(host, volume, &exists);
    if (!rc && !info->kind && !moved_to)
        rc = fail(CBT_E_NO_DEVICE,
                  "volume '%s' has no image on record: name it with 'cbtctl relocate'", volume);
    if (!rc)
        rc = open_image(host, volume, moved_to ? moved_to : info->image, options, disk);
    if (rc || !moved_to)
        return rc;
    rc = record_image(host, volume, moved_to);
    return rc ? abandon(host, disk, rc) : 0;
}

int disk_open(struct host *host, const char *volume, uint32_t flags, const char *moved_to,
              struct disk *disk)
{
    cbt_volume_options options = {.struct_size = sizeof options,
                                  .flags = flags | CBT_VOLUME_EXISTING};
    cbt_storage_info info;
    int rc = disk_describe(host, volume, &info);
    if (!rc)
        rc = open_described(host, volume, &info, &options, moved_to, disk);
    if (rc != CBT_E_STAMP)
        return rc;
    return fail(rc,
                "volume '%s': its image changed while it was not being tracked; if the contents "
                "are as they were, trust the disk with %s, and otherwise reset tracking with %s",
                volume, moved_to ? "--trust" : "'cbtctl trust'",
                moved_to ? "--reset" : "'cbtctl reset'");
}

int disk_add_image(struct host *host, const char *volume, cbt_device *image, const char *path,
                   bool direct, const cbt_volume_options *options, struct disk *disk)
{
    int rc = open_on_image(host, volume, image, options, disk);
    if (rc)
        return rc;
    if (direct)
        rc = attribute_write(host, volume, KEY_DIRECT, "1");
    if (!rc)
        rc = record_image(host, volume, path);
    if (!rc)
        return 0;
    struct failure failure = {0};
    failure_note(&failure, abandon(host, disk, rc));
    cbt_volume_remove(host_store(host), volume);
    return failure_return(&failure);
}

int disk_close(struct host *host, struct disk *disk)
{
    int rc = disk->in_storage ? cbt_storage_close_volume(host_storage(host), disk->handle)
                              : cbt_volume_close(disk->handle);
    if (rc != CBT_E_BUSY) {
        cbt_device_close(disk->image);
        *disk = (struct disk){0};
    }
    return rc;
}

int disk_remove(struct host *host, const char *volume)
{
    cbt_storage_info info;
    int rc = disk_describe(host, volume, &info);
    if (rc)
        return rc;
    return is_in_storage(&info) ? cbt_storage_remove(host_storage(host), volume)
                                : cbt_volume_remove(host_store(host), volume);
}
