#include "support/temp.h"

#include "support/check.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* One parent in RAM and one on disk, so that what a failed test leaves goes with them. */
enum place { IN_RAM, ON_DISK };

static struct {
    char path[TEMP_PATH_SIZE];
    pid_t owner;
} roots[2];

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static int remove_tree(const char *path)
{
    return nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

__attribute__((destructor)) static void remove_roots(void)
{
    for (int place = IN_RAM; place <= ON_DISK; place++) {
        if (roots[place].owner == getpid())
            remove_tree(roots[place].path);
    }
}

static void create_in(enum place place, char path[TEMP_PATH_SIZE])
{
    if (!roots[place].owner) {
        const char *parent = getenv("TMPDIR") ? getenv("TMPDIR") : "/var/tmp";
        if (place == IN_RAM && access("/dev/shm", W_OK) == 0)
            parent = "/dev/shm";
        require(mkdtemp(temp_path(roots[place].path, parent, "cbt-test-XXXXXX")));
        roots[place].owner = getpid();
    }
    require(mkdtemp(temp_path(path, roots[place].path, "XXXXXX")));
}

void temp_dir_create(char path[TEMP_PATH_SIZE])
{
    create_in(IN_RAM, path);
}

void temp_dir_create_on_disk(char path[TEMP_PATH_SIZE])
{
    create_in(ON_DISK, path);
}

void temp_dir_remove(const char *path)
{
    require(remove_tree(path) == 0);
}

char *temp_path(char path[TEMP_PATH_SIZE], const char *dir, const char *name)
{
    require(snprintf(path, TEMP_PATH_SIZE, "%s/%s", dir, name) < TEMP_PATH_SIZE);
    return path;
}

void temp_file_create(const char *path, uint64_t size)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    require(fd >= 0);
    require(ftruncate(fd, (off_t)size) == 0);
    require(close(fd) == 0);
}

uint64_t temp_file_allocated(const char *path)
{
    struct stat status;
    require(stat(path, &status) == 0);
    return (uint64_t)status.st_blocks * 512;
}
