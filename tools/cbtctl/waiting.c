#include "waiting.h"

#include "agent/host/presence.h"

#include <inttypes.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

/* An owner that is announced is a short command, or a server that is starting or stopping. */
enum { ANNOUNCED_MS = 30000, UNANNOUNCED_MS = 1500, NOTICE_MS = 2000, STEP_MS = 10 };

struct owner {
    long pid; /* 0 if the kernel does not tell */
    char name[32];
};

static long find_locker(const char *store)
{
    char line[256], file[64], pid[24], its[64];
    struct stat status;
    FILE *locks = stat(store, &status) ? NULL : fopen("/proc/locks", "re");
    if (!locks)
        return 0;
    snprintf(file, sizeof file, "%02x:%02x:%" PRIu64, major(status.st_dev), minor(status.st_dev),
             (uint64_t)status.st_ino);
    long found = 0;
    while (!found && fgets(line, sizeof line, locks))
        if (sscanf(line, "%*s FLOCK %*s %*s %23s %63s", pid, its) == 2 && !strcmp(its, file))
            found = strtol(pid, NULL, 10);
    fclose(locks);
    return MAX(found, 0);
}

static struct owner find_owner(const char *store)
{
    struct owner owner = {.pid = find_locker(store)};
    char path[48];
    snprintf(path, sizeof path, "/proc/%ld/comm", owner.pid);
    FILE *comm = fopen(path, "re");
    if (!comm || fscanf(comm, "%31[^\n]", owner.name) != 1)
        owner.pid = 0;
    if (comm)
        fclose(comm);
    return owner;
}

static int give_up(const char *store, const struct owner *owner, const char *why)
{
    char who[80] = "another program, here or on another host";
    if (owner->pid)
        snprintf(who, sizeof who, "%s (process %ld)", owner->name, owner->pid);
    return fail(CBT_E_BUSY, "store %s is open in %s, which %s", store, who, why);
}

int waiting_pause(struct waiting *waiting, const struct job *job)
{
    const char *store = job->store_path;
    bool announced = presence_is_announced(store);
    if (waiting->waited_ms > ANNOUNCED_MS || waiting->unannounced_ms > UNANNOUNCED_MS) {
        struct owner owner = find_owner(store);
        if (waiting->waited_ms > ANNOUNCED_MS)
            return give_up(store, &owner, "is busy and takes no commands: try again later");
        /* That of release 1.0 does not announce itself. */
        if (!announced && strcmp(owner.name, "cbtctl"))
            return give_up(store, &owner,
                           "has no agent and so takes no commands: stop it first, or have it "
                           "start libcbt-agent");
        waiting->unannounced_ms = UNANNOUNCED_MS / 2;
    }
    if (waiting->waited_ms > NOTICE_MS && !waiting->told) {
        fputs("cbtctl: waiting for another program to close the store\n", stderr);
        waiting->told = true;
    }
    int64_t start = monotonic_ms();
    poll(NULL, 0, STEP_MS);
    int64_t paused = monotonic_ms() - start;
    waiting->waited_ms += paused;
    waiting->unannounced_ms += announced ? 0 : paused;
    return job_check_cancelled(job);
}
