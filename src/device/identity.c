#include "device/identity.h"

#include "base/codec.h"
#include "base/os.h"
#include "base/util.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/loop.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#define LUKS_UUID_LENGTH (sizeof "CRYPT-LUKS2-" - 1 + 32)

static uint32_t hash_bytes(const void *bytes, size_t length)
{
    return length ? MAX(checksum(0, bytes, length), 1U) : 0;
}

static uint32_t hash_numbers(uint64_t first, uint64_t second)
{
    uint8_t bytes[16];
    struct encoder out = ENCODER(bytes);
    put_u64(&out, first);
    put_u64(&out, second);
    return hash_bytes(bytes, sizeof bytes);
}

bool identity_is_local(int fd)
{
    struct statfs system;
    uint32_t type = fstatfs(fd, &system) ? 0 : (uint32_t)system.f_type;
    return type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC ||
           type == TMPFS_MAGIC;
}

struct identity identity_of_file(int fd)
{
    struct identity identity = {0};
    struct stat status;
    if (!identity_is_local(fd) || fstat(fd, &status))
        return identity;
    identity.traits[TRAIT_NAME] = hash_numbers(status.st_ino, 0);
#ifdef STATX_BTIME
    /* A new file often gets the number of one that was just removed. */
    struct statx more;
    if (!statx(fd, "", AT_EMPTY_PATH, STATX_BTIME, &more) && (more.stx_mask & STATX_BTIME)) {
        uint64_t born = (uint64_t)more.stx_btime.tv_sec * NS_PER_S + more.stx_btime.tv_nsec;
        identity.born_ns = (int64_t)born;
        identity.traits[TRAIT_SERIAL] = hash_numbers(born, 0);
    }
#endif
    return identity;
}

/* An attribute of a block device in sysfs, without the line's end. Empty if there is none. */
static size_t read_attribute(dev_t device, const char *folder, const char *name,
                             char text[PATH_MAX])
{
    snprintf(text, PATH_MAX, "/sys/dev/block/%u:%u/%s/%s", major(device), minor(device), folder,
             name);
    int fd = open(text, O_RDONLY | O_CLOEXEC);
    ssize_t got = fd < 0 ? 0 : read(fd, text, PATH_MAX - 1);
    size_t length = got > 0 ? (size_t)got : 0;
    if (fd >= 0)
        close(fd);
    while (length && (text[length - 1] == '\n' || text[length - 1] == ' '))
        length--;
    text[length] = 0;
    return length;
}

static uint32_t hash_first_attribute(dev_t device, const char *folder, const char *const *names)
{
    char text[PATH_MAX];
    size_t length = 0;
    for (; !length && *names; names++)
        length = read_attribute(device, folder, *names, text);
    /* The name under which it was unlocked follows the UUID. */
    if (length > LUKS_UUID_LENGTH && strncmp(text, "CRYPT-LUKS", strlen("CRYPT-LUKS")) == 0)
        length = LUKS_UUID_LENGTH;
    return hash_bytes(text, length);
}

static struct identity identity_of_loop(dev_t device, const char *folder, uint64_t inode)
{
    struct identity identity = {.traits[TRAIT_NAME] = hash_numbers(inode, 0)};
    char path[PATH_MAX];
    struct stat status;
    read_attribute(device, folder, "loop/backing_file", path);
    int fd = open(path, O_PATH | O_CLOEXEC);
    /* In another mount namespace, that path may be another file's. */
    if (fd >= 0 && !fstat(fd, &status) && status.st_ino == inode)
        identity = identity_of_file(fd);
    if (fd >= 0)
        close(fd);
    return identity;
}

struct identity identity_of_disk(int fd)
{
    static const char *const names[] = {"dm/uuid",     "md/uuid",         "wwid",
                                        "device/wwid", "device/image_id", NULL};
    static const char *const serials[] = {"serial", "device/serial", NULL};
    struct identity identity = {0};
    struct loop_info64 loop = {0};
    struct stat status;
    char text[PATH_MAX];
    if (fstat(fd, &status))
        return identity;
    dev_t device = status.st_rdev;
    uint64_t start = read_attribute(device, ".", "start", text) ? strtoull(text, NULL, 10) : 0;
    const char *folder = *text ? ".." : ".";
    if (read_attribute(device, folder, "loop/offset", text) &&
        !ioctl(fd, LOOP_GET_STATUS64, &loop)) {
        identity = identity_of_loop(device, folder, loop.lo_inode);
    } else {
        identity.traits[TRAIT_NAME] = hash_first_attribute(device, folder, names);
        /* The paths to one named disk can lead through controllers with different serials. */
        if (!identity.traits[TRAIT_NAME])
            identity.traits[TRAIT_SERIAL] = hash_first_attribute(device, folder, serials);
    }
    if (read_attribute(device, ".", "size", text))
        identity.traits[TRAIT_START] = hash_numbers(start * 512 + loop.lo_offset, 0);
    return identity;
}

bool identities_differ(const struct identity *a, const struct identity *b)
{
    for (size_t i = 0; i < TRAITS; i++)
        if (a->traits[i] && b->traits[i] && a->traits[i] != b->traits[i])
            return true;
    /* One has only a name, and the other only a serial. */
    return (a->traits[TRAIT_NAME] || a->traits[TRAIT_SERIAL]) &&
           (b->traits[TRAIT_NAME] || b->traits[TRAIT_SERIAL]) &&
           !a->traits[TRAIT_NAME] != !b->traits[TRAIT_NAME];
}
