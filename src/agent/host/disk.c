#include "agent/host/disk.h"

#include "agent/host/homes.h"
#include "agent/host/image.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define KEY_IMAGE "cbtctl.image"
#define KEY_HOME "cbtctl.home"
#define KEY_POOL_HOME "cbtctl.pool-home"
#define KEY_LENDER "cbtctl.registered-by"
#define KEY_DIRECT "cbtctl.direct"

/* An image inside the store is recorded relative to it, so that it moves and is copied with it. */
static int record_image(struct host *host, const char *volume, const char *path)
{
    size_t skipped = host_contains(host, path) ? strlen(host_path(host)) + 1 : 0;
    return attribute_write(host, volume, KEY_IMAGE, path + skipped);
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

enum reach disk_reach(struct host *host, const char *volume)
{
    cbt_storage_info info;
    if (disk_describe(host, volume, &info) || !is_in_storage(&info))
        return REACH_IMAGE;
    cbt_storage_info template = {0};
    /* The description does not say where a template from outside the store is. */
    bool is_far = *info.template_id && (disk_describe(host, info.template_volume, &template) ||
                                        !template.kind || *template.pool);
    return *info.pool || is_far ? REACH_NETWORK : REACH_STORAGE;
}

/* The record of a home only guards against mistakes, so a full store is served without it. */
void disk_settle(struct host *host, const char *volume, struct disk *disk)
{
    cbt_storage_info info;
    int rc = disk_describe(host, volume, &info);
    if (!rc && *info.image) {
        disk->path = stat(info.image, &disk->status) ? NULL : strdup(info.image);
        rc = home_record(host, &(struct homed_file){volume, KEY_HOME, info.image});
    }
    if (!rc && *info.pool)
        rc = home_record(host, &(struct homed_file){volume, KEY_POOL_HOME, ""});
    if (rc)
        host_log(host, "volume '%s': %s", volume, cbt_error_message());
}

int disk_record_lender(struct host *host, const char *volume, const char *lender, const char *image)
{
    char path[PATH_MAX], here[PATH_MAX];
    cbt_storage_info info;
    TRY(disk_describe(host, volume, &info));
    if (image && (access(image, F_OK) || (*image != '/' && !getcwd(here, sizeof here))))
        return fail_errno(errno, "the image '%s' of volume '%s'", image, volume);
    if (image)
        TRY(path_resolve(here, image, path));
    TRY(attribute_write(host, volume, KEY_LENDER, lender));
    if (is_in_storage(&info))
        return 0;
    if (!image)
        return attribute_write(host, volume, KEY_IMAGE, NULL);
    TRY(record_image(host, volume, path));
    return home_record(host, &(struct homed_file){volume, KEY_HOME, path});
}

int disk_lender(struct host *host, const char *volume, char **lender)
{
    return attribute_read(host, volume, KEY_LENDER, lender);
}

int disk_check_image(const struct disk *disk)
{
    const struct stat *then = &disk->status;
    struct stat now;
    struct statvfs space;
    if (!disk->path)
        return 0;
    bool is_file = S_ISREG(then->st_mode);
    if (stat(disk->path, &now) ||
        (is_file ? now.st_ino != then->st_ino || now.st_dev != then->st_dev
                 : now.st_rdev != then->st_rdev))
        return fail(CBT_E_NO_DEVICE,
                    "its image is no longer at %s: if it was renamed, use 'cbtctl relocate'; if it "
                    "was deleted, back the volume up before the server stops",
                    disk->path);
    cbt_volume_info info = {.struct_size = sizeof info};
    int rc = cbt_volume_get_info(disk->handle, &info);
    if (rc || !is_file)
        return rc;
    if ((uint64_t)now.st_size < info.size)
        return fail(CBT_E_IO, "something has cut its image %s short: restore it", disk->path);
    if (statvfs(disk->path, &space) || (space.f_flag & ST_RDONLY))
        return fail(CBT_E_READ_ONLY, "the file system of %s has failed or is read-only",
                    disk->path);
    if (space.f_blocks && !space.f_bavail && now.st_blocks * 512 < now.st_size)
        return fail(CBT_E_NO_SPACE, "the file system of its sparse image %s is full", disk->path);
    return 0;
}

/* Leaves `path` empty for a volume without an image. */
static int find_image(struct host *host, const char *volume, const cbt_storage_info *info,
                      char path[PATH_MAX])
{
    *path = 0;
    int rc = *info->image
                 ? home_find(host, &(struct homed_file){volume, KEY_HOME, info->image}, path)
                 : 0;
    if (rc != CBT_E_MISMATCH)
        return rc;
    return fail(rc, "volume '%s': %s; say which image is its own with 'cbtctl relocate'%s%s",
                volume, cbt_error_message(), *path ? ", probably " : "", path);
}

static int check_pool(struct host *host, const char *volume, const cbt_storage_info *info)
{
    int rc = *info->pool ? home_check_alone(host, volume, KEY_POOL_HOME) : 0;
    if (rc != CBT_E_MISMATCH)
        return rc;
    return fail(rc, "volume '%s': %s; use that store, or delete it if this one replaces it", volume,
                cbt_error_message());
}

int disk_check_home(struct host *host, const char *volume)
{
    char path[PATH_MAX];
    cbt_storage_info info;
    int rc = disk_describe(host, volume, &info);
    if (!rc)
        rc = check_pool(host, volume, &info);
    return rc || !is_in_storage(&info) ? rc : find_image(host, volume, &info, path);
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
    if (rc)
        return fail_within(rc, "volume '%s'", volume);
    rc = open_on_image(host, volume, image, options, disk);
    cbt_device_close(image);
    return rc;
}

/* Undoes an opening that could not be recorded. */
static int abandon(struct host *host, struct disk *disk, int code)
{
    struct saved_error failure = {0};
    error_note(&failure, code);
    disk_close(host, disk);
    return error_restore(&failure);
}

static int explain_no_image(struct host *host, const char *volume)
{
    char *lender;
    TRY(disk_lender(host, volume, &lender));
    if (!lender)
        return fail(CBT_E_NO_DEVICE,
                    "volume '%s' has no image on record: name it with 'cbtctl relocate'", volume);
    error_format(
        "volume '%s': only the program that registered it can reach its disk, so start that (%s)",
        volume, lender);
    free(lender);
    return CBT_E_NO_DEVICE;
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
        rc = explain_no_image(host, volume);
    if (!rc)
        rc = open_image(host, volume, moved_to ? moved_to : info->image, options, disk);
    if (rc || !moved_to)
        return rc;
    rc = record_image(host, volume, moved_to);
    if (!rc && !info->kind)
        rc = attribute_write(host, volume, KEY_LENDER, NULL);
    return rc ? abandon(host, disk, rc) : 0;
}

/* The library says what it found, and then the ways on in terms of its own flags. */
static int explain_stamp(bool relocating)
{
    const char *found = cbt_error_message(), *end = strrchr(found, ';');
    const char *first = !end || relocating ? ""
                        : strstr(end, "CBT_VOLUME_GROWN")
                            ? "if it has only grown, give 'cbtctl resize' its new size; "
                        : strstr(end, "right disk")
                            ? "name the right one with 'cbtctl relocate'; or "
                            : "";
    return fail(CBT_E_STAMP,
                "%.*s; %sif the contents are as they were, trust the disk with %s, and otherwise "
                "reset tracking with %s",
                (int)(end ? (size_t)(end - found) : strlen(found)), found, first,
                relocating ? "--trust" : "'cbtctl trust'",
                relocating ? "--reset" : "'cbtctl reset'");
}

int disk_open(struct host *host, const char *volume, uint32_t flags, const char *moved_to,
              struct disk *disk)
{
    cbt_volume_options options = {.struct_size = sizeof options,
                                  .flags = flags | CBT_VOLUME_EXISTING};
    char found[PATH_MAX];
    cbt_storage_info info;
    TRY(disk_describe(host, volume, &info));
    TRY(check_pool(host, volume, &info));
    if (!moved_to)
        TRY(find_image(host, volume, &info, found));
    const char *path = moved_to ? moved_to : found;
    if (*path && access(path, F_OK) && errno == ENOENT)
        return fail(CBT_E_NO_DEVICE,
                    "volume '%s': its image %s is missing; if it has moved, say where with "
                    "'cbtctl relocate'",
                    volume, path);
    int rc =
        open_described(host, volume, &info, &options, strcmp(path, info.image) ? path : NULL, disk);
    if (!rc)
        disk_settle(host, volume, disk);
    return rc == CBT_E_STAMP ? explain_stamp(moved_to) : rc;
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
    if (!rc) {
        disk_settle(host, volume, disk);
        return 0;
    }
    struct saved_error failure = {0};
    error_note(&failure, abandon(host, disk, rc));
    cbt_volume_remove(host_store(host), volume);
    return error_restore(&failure);
}

int disk_close(struct host *host, struct disk *disk)
{
    int rc = disk->on_loan      ? 0
             : disk->in_storage ? cbt_storage_close_volume(host_storage(host), disk->handle)
                                : cbt_volume_close(disk->handle);
    if (rc != CBT_E_BUSY) {
        cbt_device_close(disk->image);
        free(disk->path);
        *disk = (struct disk){0};
    }
    return rc;
}

int disk_remove(struct host *host, const char *volume)
{
    cbt_storage_info info;
    TRY(disk_describe(host, volume, &info));
    TRY(check_pool(host, volume, &info));
    return is_in_storage(&info) ? cbt_storage_remove(host_storage(host), volume)
                                : cbt_volume_remove(host_store(host), volume);
}
