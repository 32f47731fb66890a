#include "meta/anchor.h"

#include "base/os.h"

#include <errno.h>
#include <sched.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

struct errand {
    int directory;
    const char *name;
    int (*use)(void *user, const char *path);
    void *user;
    int result;
};

/* The thread has a working directory of its own, so the host's stays as it is. */
static void *run_inside(void *argument)
{
    struct errand *errand = argument;
    errand->result = unshare(CLONE_FS) || fchdir(errand->directory)
                         ? errno
                         : errand->use(errand->user, errand->name);
    return NULL;
}

int anchor_call(int directory, const char *name, int (*use)(void *user, const char *path),
                void *user)
{
    char path[128];
    struct stat named;
    struct stat own;
    size_t length = (size_t)snprintf(path, sizeof path, "/proc/thread-self/fd/%d/", directory);
    if (!stat(path, &named) && !fstat(directory, &own) && named.st_dev == own.st_dev &&
        named.st_ino == own.st_ino) {
        snprintf(path + length, sizeof path - length, "%s", name);
        return use(user, path);
    }
    pthread_t thread;
    struct errand errand = {directory, name, use, user, 0};
    if (thread_start(&thread, "cbt-open", run_inside, &errand))
        return ENOMEM;
    pthread_join(thread, NULL);
    return errand.result;
}
