#include "agent/host/image.h"

#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum { HEADER_SIZE = 512, SCAN_SIZE = 1 << 20 };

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

int path_resolve(const char *directory, const char *given, char path[PATH_MAX])
{
    char joined[PATH_MAX], parent[PATH_MAX];
    if (!*given)
        return fail(CBT_E_INVALID, "a path is empty");
    if (*given != '/' && !*directory)
        return fail(CBT_E_INVALID, "the working directory is gone: give %s in full", given);
    int length = snprintf(joined, PATH_MAX, "%s/%s", *given == '/' ? "/" : directory, given);
    if (length < PATH_MAX) {
        while (length > 2 && joined[length - 1] == '/')
            joined[--length] = 0;
        char *last = strrchr(joined, '/');
        *last = 0;
        if (!realpath(joined, parent))
            return fail_errno(errno, "%s", given);
        length = snprintf(path, PATH_MAX, "%s/%s", parent[1] ? parent : "", last + 1);
    }
    return length < PATH_MAX ? 0 : fail(CBT_E_LIMIT, "a path is over %d bytes", PATH_MAX - 1);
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
