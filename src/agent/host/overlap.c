#include "agent/host/overlap.h"

#include "agent/host/areas.h"
#include "agent/host/disk.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

struct candidate {
    struct host *host;
    const char *path;
    const char *volume;
    const char *area;
    struct stat status;
};

static bool is_candidate(const struct candidate *candidate, const char *path)
{
    const struct stat *ours = &candidate->status;
    struct stat other;
    if (!path || stat(path, &other))
        return false;
    if (S_ISBLK(ours->st_mode))
        return S_ISBLK(other.st_mode) && other.st_rdev == ours->st_rdev;
    return other.st_dev == ours->st_dev && other.st_ino == ours->st_ino;
}

static int check_volume(void *user, const cbt_volume_info *info)
{
    const struct candidate *candidate = user;
    if (candidate->volume && !strcmp(candidate->volume, info->name))
        return 0;
    cbt_storage_info disk;
    int rc = disk_describe(candidate->host, info->name, &disk);
    if (!rc && is_candidate(candidate, disk.image))
        rc = fail(CBT_E_BUSY,
                  "%s is in use as the image of volume '%s': use that volume, or forget it first "
                  "with 'cbtctl remove'",
                  candidate->path, info->name);
    return rc;
}

static int check_area(void *user, const cbt_area_info *info)
{
    const struct candidate *candidate = user;
    if (candidate->area && !strcmp(candidate->area, info->name))
        return 0;
    char *path;
    int rc = area_path(candidate->host, info->name, &path);
    if (!rc && is_candidate(candidate, path))
        rc = fail(CBT_E_BUSY,
                  "%s is in use as the pool's area '%s': choose another file, or free it with "
                  "'cbtctl remove-area'",
                  candidate->path, info->name);
    free(path);
    return rc;
}

static int check_not_in_store(const struct candidate *candidate)
{
    static const char *const files[] = {"meta.mdb", "meta.mdb-lock", "state", "pool",
                                        "intent",   "index",         "lock"};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        char path[PATH_MAX + 16];
        snprintf(path, sizeof path, "%s/%s", host_path(candidate->host), files[i]);
        if (is_candidate(candidate, path))
            return fail(CBT_E_INVALID, "%s is one of the store's own files", candidate->path);
    }
    return 0;
}

static int check_not_mounted(const char *path)
{
    int fd = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (fd >= 0)
        close(fd);
    else if (errno == EBUSY)
        return fail(CBT_E_BUSY, "%s is in use by the kernel: unmount or deactivate it first", path);
    return 0;
}

int overlap_check(struct host *host, const char *path, const char *volume, const char *area)
{
    struct candidate candidate = {.host = host, .path = path, .volume = volume, .area = area};
    if (stat(path, &candidate.status))
        return fail_errno(errno, "%s", path);
    if (!S_ISREG(candidate.status.st_mode) && !S_ISBLK(candidate.status.st_mode))
        return fail(CBT_E_INVALID, "%s is not a regular file or a block device", path);
    int rc = check_not_in_store(&candidate);
    if (!rc)
        rc = cbt_volume_list(host_store(host), check_volume, &candidate);
    if (!rc)
        rc = cbt_pool_list_areas(host_store(host), check_area, &candidate);
    return !rc && S_ISBLK(candidate.status.st_mode) ? check_not_mounted(path) : rc;
}
