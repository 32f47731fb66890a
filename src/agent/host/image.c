#include "agent/host/image.h"

#include "agent/host/areas.h"
#include "agent/host/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { HEADER_SIZE = 512, SCAN_SIZE = 1 << 20 };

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
    static const char *const files[] = {"meta.mdb", "meta.mdb-lock", "state", "pool"};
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

int image_check_unused(struct host *host, const char *path, const char *volume, const char *area)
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

int image_open(const char *path, uint32_t flags, cbt_device **device)
{
    int rc = cbt_device_open_file(path, flags, device);
    if (rc == CBT_E_BUSY)
        return fail(rc,
                    "%s is in use by another program, such as QEMU or another store's server: "
                    "stop that, and from then on reach the disk through nbdkit alone",
                    path);
    return rc;
}

int image_create(const char *path, uint64_t size)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (fd < 0)
        return fail_errno(errno, "cannot create %s", path);
    int rc =
        ftruncate(fd, (off_t)size) || fsync(fd) ? fail_errno(errno, "%s", path) : sync_parent(path);
    close(fd);
    if (rc)
        unlink(path);
    return rc;
}

int sync_parent(const char *path)
{
    char copy[PATH_MAX];
    snprintf(copy, sizeof copy, "%s", path);
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int rc = fd < 0 || fsync(fd) ? fail_errno(errno, "cannot sync the directory of %s", path) : 0;
    if (fd >= 0)
        close(fd);
    return rc;
}

int image_check_raw(cbt_device *device, const char *path)
{
    static const struct {
        const char *format;
        size_t offset;
        const char *magic;
    } formats[] = {
        {"qcow2", 0, "QFI\xfb"},
        {"VMDK", 0, "KDMV"},
        {"VMDK", 0, "COWD"},
        {"VMDK", 0, "# Disk DescriptorFile"},
        {"VHDX", 0, "vhdxfile"},
        {"VHD", 0, "conectix"},
        {"VDI", 64, "\x7f\x10\xda\xbe"},
    };
    char header[HEADER_SIZE] = {0};
    uint64_t size = 0;
    int rc = cbt_device_get_size(device, &size);
    if (!rc && size)
        rc = cbt_device_read(device, header, MIN(size, sizeof header), 0);
    for (size_t i = 0; !rc && i < COUNT_OF(formats); i++)
        if (!memcmp(header + formats[i].offset, formats[i].magic, strlen(formats[i].magic)))
            rc = fail(CBT_E_INVALID,
                      "%s is a %s file, and only raw images can be tracked: convert it with "
                      "'qemu-img convert -O raw', or pass --raw if the guest wrote that header",
                      path, formats[i].format);
    return rc;
}

/* Visits the next allocated piece unless it is zeros, and moves *offset past it. */
static int scan_piece(const struct image_scan *scan, char *buffer, uint64_t *offset)
{
    cbt_extent data;
    int rc = cbt_device_find_data(scan->device, *offset, &data);
    if (rc || !data.length) {
        *offset = UINT64_MAX;
        return rc;
    }
    size_t length = (size_t)MIN(data.length, SCAN_SIZE);
    *offset = data.offset + length;
    rc = cbt_device_read(scan->device, buffer, length, data.offset);
    if (rc || is_zero(buffer, length))
        return rc;
    if (scan->copy)
        return cbt_device_write(scan->copy, buffer, length, data.offset, 0, NULL);
    return fail(CBT_E_EXISTS, "it has data from byte %" PRIu64 " on", data.offset);
}

int image_scan(const struct image_scan *scan)
{
    uint64_t size = 0;
    char *buffer = malloc(SCAN_SIZE);
    int rc = buffer ? cbt_device_get_size(scan->device, &size) : fail_memory();
    for (uint64_t offset = 0; !rc && offset < size;)
        rc = scan->progress(scan->user, offset, size) ? fail(CBT_E_CANCELLED, "cancelled")
                                                      : scan_piece(scan, buffer, &offset);
    free(buffer);
    return rc;
}
