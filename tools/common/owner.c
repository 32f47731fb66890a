#include "common/owner.h"

#include "agent/host/lifetime.h"

#include <grp.h>
#include <limits.h>
#include <pwd.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

/* The directory may be a mount point of root's, and a damaged store may lack one file. */
static bool find_owner(const char *store, struct stat *status)
{
    static const char *const files[] = {"state", "meta.mdb"};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        char path[PATH_MAX + 16];
        snprintf(path, sizeof path, "%s/%s", store, files[i]);
        if (!lstat(path, status))
            return true;
    }
    return false;
}

/* The kernel forgets the signal for the parent's death, on which --exit-with-parent relies. */
static int set_effective(uid_t user, gid_t group)
{
    int on_orphaning = 0;
    prctl(PR_GET_PDEATHSIG, &on_orphaning);
    if (setegid(group) || seteuid(user))
        return fail_errno(errno, "cannot become user %u", (unsigned)user);
    prctl(PR_SET_PDEATHSIG, on_orphaning);
    return 0;
}

int owner_become(const char *store)
{
    struct stat status;
    if (geteuid() || !find_owner(store, &status) || !status.st_uid)
        return 0;
    char text[4096];
    struct passwd entry, *user = NULL;
    getpwuid_r(status.st_uid, &entry, text, sizeof text, &user);
    gid_t group = user ? user->pw_gid : status.st_gid;
    if (user ? initgroups(user->pw_name, group) : setgroups(1, &group))
        return fail_errno(errno, "cannot take the groups of user %u, who owns store %s",
                          (unsigned)status.st_uid, store);
    return set_effective(status.st_uid, group);
}

int owner_open(const char *store, host_log_fn log, struct host **host)
{
    /* Each image takes a descriptor, and the usual soft limit is 1024. */
    struct rlimit limit;
    if (!getrlimit(RLIMIT_NOFILE, &limit))
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max});
    TRY(owner_become(store));
    int rc = host_open(store, log, host);
    return rc == CBT_E_NOT_FOUND ? fail(rc, "%s; 'cbtctl init' makes a store", cbt_error_message())
                                 : rc;
}

void owner_log(void *unused, const char *message)
{
    (void)unused;
    fprintf(stderr, "cbtctl: %s\n", message);
}

int owner_leave(void)
{
    return geteuid() == getuid() ? 0 : set_effective(getuid(), getgid());
}
