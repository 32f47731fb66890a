#include "bitmap/lifespan.h"

#include "base/os.h"
#include "base/util.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <time.h>
#include <unistd.h>

#define START_TIME_FIELD 22 /* of /proc/PID/stat */
#define TMPFS_ROOT_INODE 1

enum sight { UNKNOWN, ABSENT, MOUNTED };

static FILE *open_of_process(const char *process, const char *name)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%.20s/%s", process, name);
    return fopen(path, "re");
}

/* A process that has ended, or is ending, has nothing mounted. */
static enum sight look_in(const char *process, dev_t device)
{
    char wanted[32];
    char found[32];
    FILE *mounts = open_of_process(process, "mountinfo");
    if (!mounts)
        return errno == ENOENT || errno == EINVAL || errno == ESRCH ? ABSENT : UNKNOWN;
    snprintf(wanted, sizeof wanted, "%u:%u", major(device), minor(device));
    enum sight sight = ABSENT;
    while (sight == ABSENT && fscanf(mounts, "%*s %*s %31s%*[^\n]", found) == 1)
        sight = strcmp(found, wanted) == 0 ? MOUNTED : ABSENT;
    fclose(mounts);
    return sight;
}

/* `parent` is NULL for the first process of a container. It must be seen, or others are hidden too.
 */
static bool others_lack(dev_t device, const char *self, const char *parent)
{
    bool lacking = !parent || look_in(parent, device) == ABSENT;
    bool seen = !parent;
    DIR *processes = lacking ? opendir("/proc") : NULL;
    if (!processes)
        return false;
    for (const struct dirent *entry; lacking && (entry = readdir(processes));) {
        seen |= parent && strcmp(entry->d_name, parent) == 0;
        if (*entry->d_name > '0' && *entry->d_name <= '9' && strcmp(entry->d_name, self) != 0)
            lacking = look_in(entry->d_name, device) == ABSENT;
    }
    closedir(processes);
    return lacking && seen;
}

/* When this process was forked, by the wall clock; 0 if that is not known. */
static int64_t start_ns(void)
{
    char line[1024];
    struct timespec uptime;
    FILE *file = open_of_process("self", "stat");
    const char *field = file && fgets(line, sizeof line, file) ? strrchr(line, ')') : NULL;
    if (file)
        fclose(file);
    for (int i = 2; field && i < START_TIME_FIELD; i++)
        field = strchr(field + 1, ' ');
    if (!field || clock_gettime(CLOCK_BOOTTIME, &uptime))
        return 0;
    return wall_ns() - uptime.tv_sec * (int64_t)NS_PER_S - uptime.tv_nsec +
           strtoll(field, NULL, 10) * ((int64_t)NS_PER_S / sysconf(_SC_CLK_TCK));
}

/* The outside of a container cannot be seen; but a tmpfs that is no older was made for it. */
static bool was_made_for_us(int fd)
{
#ifdef STATX_BTIME
    struct statx root;
    int64_t started = start_ns() - 10 * (int64_t)NS_PER_MS; /* files are dated by the last tick */
    return started > 0 && !statx(fd, "", AT_EMPTY_PATH, STATX_BTIME | STATX_INO, &root) &&
           (root.stx_mask & STATX_BTIME) && root.stx_ino == TMPFS_ROOT_INODE &&
           root.stx_btime.tv_sec * (int64_t)NS_PER_S + root.stx_btime.tv_nsec >= started;
#else
    (void)fd;
    return false;
#endif
}

static bool is_ours(int fd)
{
    char self[24];
    char parent[24];
    char named[24] = {0};
    struct statfs system;
    struct stat status;
    if (fstatfs(fd, &system) || fstat(fd, &status) ||
        ((uint32_t)system.f_type != TMPFS_MAGIC && (uint32_t)system.f_type != RAMFS_MAGIC))
        return false;
    snprintf(self, sizeof self, "%d", getpid());
    snprintf(parent, sizeof parent, "%d", getppid());
    /* Without a /proc of our own process namespace, its numbers mean nothing. */
    if (readlink("/proc/self", named, sizeof named - 1) < 0 || strcmp(named, self) != 0)
        return false;
    if (!getppid() && (getpid() != 1 || !was_made_for_us(fd)))
        return false;
    /* One that came as a descriptor may be held by a descriptor elsewhere too. */
    return others_lack(status.st_dev, self, getppid() ? parent : NULL) &&
           look_in(self, status.st_dev) == MOUNTED;
}

bool lifespan_is_ours(int at, const char *directory)
{
    int fd = openat(at, directory, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool ours = is_ours(fd);
    close(fd);
    return ours;
}
