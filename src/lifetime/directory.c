#include "lifetime/directory.h"

#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "catalog/store.h"
#include "cow/pool.h"
#include "gc/commit_ids.h"
#include "meta/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

/* While this file exists there is no store, whatever else is there. */
#define MARKER "creating"
#define LOCK_FILE "lock"

static const char *const files[] = {STATE_FILE, META_FILE, POOL_FILE};

static void unlock(int fd)
{
    if (fd < 0)
        return;
    /* A forked child may still have the descriptor. */
    flock(fd, LOCK_UN);
    close(fd);
}

void directory_close(int directory, int lock_file)
{
    unlock(lock_file);
    unlock(directory);
}

static int has_file(int directory, const char *name, bool *found)
{
    struct stat status;
    *found = !fstatat(directory, name, &status, 0);
    return *found || errno == ENOENT ? 0 : fail_errno(errno, "cannot look for '%s'", name);
}

static int survey(int directory, bool *marked, bool *any_file)
{
    *any_file = false;
    for (size_t i = 0; !*any_file && i < COUNT_OF(files); i++)
        TRY(has_file(directory, files[i], any_file));
    return has_file(directory, MARKER, marked);
}

static int fail_elsewhere(void)
{
    return fail(CBT_E_BUSY, "it is already open, on another host or through another mount");
}

/* LMDB's own lock is all that an owner of release 1.0 shows to other hosts. */
static int check_no_older_owner(int directory)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_len = 1};
    int fd = openat(directory, META_LOCK_FILE, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return 0;
    bool held = !fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK;
    close(fd);
    return held ? fail_elsewhere() : 0;
}

static int check_not_newer(int directory)
{
    struct state *state = NULL;
    int rc = state_open(directory, NULL, &state);
    state_close(state);
    return rc == CBT_E_VERSION ? rc : 0;
}

static int lock_for_all_hosts(int directory, int *lock_file)
{
    struct stat status;
    *lock_file = openat(directory, LOCK_FILE, O_RDWR | O_NOFOLLOW | O_CLOEXEC);
    if (*lock_file < 0 && errno == ENOENT) {
        TRY(check_not_newer(directory));
        *lock_file = openat(directory, LOCK_FILE, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
        /* Or root, by looking at an older store, would lock its owner out. It may be squashed. */
        if (*lock_file >= 0 && !geteuid() && !fstat(directory, &status) &&
            fchown(*lock_file, status.st_uid, status.st_gid) && errno != EPERM && errno != EINVAL)
            return fail_errno(errno, "cannot give the file '" LOCK_FILE "' to the store's owner");
    }
    if (*lock_file < 0)
        return fail_errno(errno, "cannot open the file '" LOCK_FILE "'");
    if (flock(*lock_file, LOCK_EX | LOCK_NB))
        return errno == EWOULDBLOCK ? fail_elsewhere()
                                    : fail_errno(errno, "cannot lock the file '" LOCK_FILE "'");
    return check_no_older_owner(directory);
}

/*
 * Release 1.0 locks the directory. A network file system keeps such a lock to one host, so there is
 * a file as well; but a directory that is no store, and is not to become one, does not get it.
 */
static int open_locked(int at, const char *path, bool creating, int *directory, int *lock_file)
{
    bool marked;
    bool any_file;
    *directory = openat(at, path ? path : ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (*directory < 0)
        return fail_errno(errno, "cannot open its directory");
    if (flock(*directory, LOCK_EX | LOCK_NB))
        return errno == EWOULDBLOCK
                   ? fail(CBT_E_BUSY, "it is already open, here or in another process")
                   : fail_errno(errno, "cannot lock its directory");
    TRY(survey(*directory, &marked, &any_file));
    if (!creating && !marked && !any_file)
        return fail(CBT_E_NOT_FOUND, "that directory holds no store");
    return lock_for_all_hosts(*directory, lock_file);
}

static int sync_directory(int directory)
{
    int error = sync_all(directory);
    return error ? fail_errno(error, "cannot sync its directory") : 0;
}

static int sync_parent(int directory)
{
    int parent = openat(directory, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (parent < 0)
        return errno == EACCES ? 0 : fail_errno(errno, "cannot open its parent directory");
    int rc = sync_directory(parent);
    close(parent);
    return rc;
}

static int remove_file(int directory, const char *name)
{
    if (unlinkat(directory, name, 0) && errno != ENOENT)
        return fail_errno(errno, "cannot remove the file '%s'", name);
    return 0;
}

static int set_aside(int directory, const char *name)
{
    char aside[32];
    snprintf(aside, sizeof aside, "%s.damaged", name);
    if (renameat(directory, name, directory, aside) && errno != ENOENT)
        return fail_errno(errno, "cannot rename the file '%s'", name);
    return 0;
}

static int format_metadata(const char *path, int directory, struct events *events,
                           const cbt_guid *guid, uint64_t first_commit_id)
{
    struct meta *meta;
    struct txn txn;
    TRY(meta_open(path, directory, 0, events, &meta));
    txn_begin(meta, &txn);
    store_record_put(&txn, &(struct store_record){.guid = *guid, .next_volume = 1});
    commit_ids_format(&txn, first_commit_id);
    int rc = txn_finish(&txn);
    meta_close(meta);
    return rc;
}

static int create(const char *path, int directory, struct events *events, bool rebuilding)
{
    cbt_guid guid;
    TRY(guid_generate(&guid));
    int marker = openat(directory, MARKER, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (marker < 0)
        return fail_errno(errno, "cannot create a file in its directory");
    close(marker);
    TRY(sync_directory(directory));
    for (size_t i = 0; i < COUNT_OF(files); i++)
        TRY(rebuilding ? set_aside(directory, files[i]) : remove_file(directory, files[i]));

    /* Versioned devices outlive a rebuild, and no store has made a cut every microsecond. */
    uint64_t first_commit_id = rebuilding ? (uint64_t)MAX(wall_ns() / 1000, 1) : 1;
    TRY(format_metadata(path, directory, events, &guid, first_commit_id));
    TRY(state_create(directory, &guid));
    TRY(pool_format(directory, &guid));
    TRY(sync_parent(directory));
    return remove_file(directory, MARKER);
}

static int find_or_create(const char *path, int directory, uint32_t flags, struct events *events)
{
    bool marked;
    bool any_file;
    TRY(survey(directory, &marked, &any_file));
    bool exists = any_file && !marked;
    if (exists && (flags & CBT_STORE_EXCLUSIVE))
        return fail(CBT_E_EXISTS, "it already exists");
    if (!exists && !(flags & CBT_STORE_CREATE))
        return fail(CBT_E_NOT_FOUND, "that directory holds no store");
    if (!exists)
        TRY(create(path, directory, events, false));
    /* Always: whoever removed the marker may have been killed before it could sync. */
    return sync_directory(directory);
}

int directory_open(int at, const char *path, uint32_t flags, struct events *events, int *directory,
                   int *lock_file)
{
    if (path && (flags & CBT_STORE_CREATE) && mkdirat(at, path, 0700) && errno != EEXIST)
        return fail_errno(errno, "cannot create its directory");
    TRY(open_locked(at, path, flags & CBT_STORE_CREATE, directory, lock_file));
    return find_or_create(path, *directory, flags, events);
}

static int rebuild(const char *path, int directory, struct events *events)
{
    TRY(check_not_newer(directory));
    TRY(create(path, directory, events, true));
    return sync_directory(directory);
}

int cbt_store_rebuild(const char *path)
{
    if (!path)
        return fail_null();
    struct events *events;
    int directory;
    int lock_file = -1;
    TRY(events_new(&(cbt_store_options){0}, &events));
    int rc = open_locked(AT_FDCWD, path, false, &directory, &lock_file);
    if (!rc)
        rc = rebuild(path, directory, events);
    directory_close(directory, lock_file);
    events_free(events);
    return rc ? fail_within(rc, "store '%s'", path) : 0;
}
