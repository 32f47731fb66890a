#include "core/directory.h"

#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "core/store.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

/* While this file exists there is no store, whatever else is there. */
#define MARKER "creating"

static const char *const files[] = {STATE_FILE, META_FILE, POOL_FILE};

static int open_locked(const char *path, int *directory)
{
    *directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (*directory < 0)
        return fail_errno(errno, "cannot open its directory");
    if (!flock(*directory, LOCK_EX | LOCK_NB))
        return 0;
    int rc = errno == EWOULDBLOCK
                 ? fail(CBT_E_BUSY, "it is already open, here or in another process")
                 : fail_errno(errno, "cannot lock its directory");
    close(*directory);
    *directory = -1;
    return rc;
}

void directory_close(int directory)
{
    if (directory < 0)
        return;
    /* A forked child may still have the descriptor. */
    flock(directory, LOCK_UN);
    close(directory);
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

int directory_open(const char *path, uint32_t flags, struct events *events, int *directory)
{
    if ((flags & CBT_STORE_CREATE) && mkdir(path, 0700) && errno != EEXIST)
        return fail_errno(errno, "cannot create its directory");
    TRY(open_locked(path, directory));
    return find_or_create(path, *directory, flags, events);
}

static int rebuild(const char *path, int directory, struct events *events)
{
    bool marked;
    bool any_file;
    TRY(survey(directory, &marked, &any_file));
    if (!marked && !any_file)
        return fail(CBT_E_NOT_FOUND, "that directory holds no store");
    struct state *state = NULL;
    int rc = state_open(directory, events, &state);
    state_close(state);
    if (rc == CBT_E_VERSION)
        return rc;
    TRY(create(path, directory, events, true));
    return sync_directory(directory);
}

int cbt_store_rebuild(const char *path)
{
    if (!path)
        return fail_null();
    struct events *events;
    int directory;
    TRY(events_new(false, &events));
    int rc = open_locked(path, &directory);
    if (!rc)
        rc = rebuild(path, directory, events);
    directory_close(directory);
    events_free(events);
    return rc ? fail_within(rc, "store '%s'", path) : 0;
}
