#include "agent/host/homes.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* What a rename keeps and a copy does not. Device numbers change at a reboot, so they are out. */
struct home {
    uint64_t inode, born; /* the store's directory; `born` is 0 if its file system cannot tell */
    uint64_t file_inode;
    char path[PATH_MAX];
};

static void identify(const char *path, uint64_t *inode, uint64_t *born)
{
    struct statx status;
    bool exists = !statx(AT_FDCWD, path, 0, STATX_INO | STATX_BTIME, &status);
    *inode = exists ? status.stx_ino : 0;
    *born = exists && (status.stx_mask & STATX_BTIME)
                ? (uint64_t)status.stx_btime.tv_sec * 1000000000 + status.stx_btime.tv_nsec
                : 0;
}

static bool is_home_directory(const struct home *home, const char *path)
{
    uint64_t inode, born;
    identify(path, &inode, &born);
    return inode && inode == home->inode && born == home->born;
}

static bool has_inode(const char *path, uint64_t inode)
{
    struct stat status;
    return !stat(path, &status) && status.st_ino == inode;
}

static bool exists(const char *path)
{
    return !access(path, F_OK);
}

static bool is_same_file(const char *one, const char *other)
{
    struct stat a, b;
    return !stat(one, &a) && !stat(other, &b) && a.st_dev == b.st_dev && a.st_ino == b.st_ino;
}

static bool is_another_store(struct host *host, const char *path)
{
    char state[PATH_MAX + 8];
    snprintf(state, sizeof state, "%s/state", path);
    return exists(state) && !is_same_file(path, host_path(host));
}

/* The length of `path` without the last of the components in its first `length` bytes. */
static size_t parent_length(const char *path, size_t length)
{
    const char *slash = memrchr(path, '/', length);
    return slash ? (size_t)(slash - path) : 0;
}

/* Finds the other file that lies to `store` as `file` lay to `home`. If there is none, "". */
static bool find_counterpart(const char *home, const char *file, const char *store,
                             char found[PATH_MAX])
{
    size_t shared = strlen(home), kept = strlen(store);
    while (shared && kept && (strncmp(home, file, shared) || file[shared] != '/')) {
        shared = parent_length(home, shared);
        kept = parent_length(store, kept);
    }
    bool is_there =
        !strncmp(home, file, shared) &&
        snprintf(found, PATH_MAX, "%.*s%s", (int)kept, store, file + shared) < PATH_MAX &&
        exists(found) && !is_same_file(found, file);
    if (!is_there)
        *found = 0;
    return is_there;
}

/*
 * Release 1.0 recorded no homes. A folder that was copied then still shows: near the file is a
 * store of this one's name, and the file has a counterpart here.
 */
static bool guess_home(struct host *host, const char *file, struct home *home)
{
    const char *store = host_path(host);
    char own[PATH_MAX];
    for (size_t above = strlen(file); (above = parent_length(file, above));)
        for (size_t kept = strlen(store); (kept = parent_length(store, kept));)
            if (snprintf(home->path, PATH_MAX, "%.*s%s", (int)above, file, store + kept) <
                    PATH_MAX &&
                is_another_store(host, home->path) &&
                find_counterpart(home->path, file, store, own))
                return true;
    return false;
}

static bool parse_home(char *text, struct home *home)
{
    uint64_t *numbers[] = {&home->inode, &home->born, &home->file_inode};
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = strtoull(text, &text, 10);
    return text[0] == ' ' && text[1] == '/' &&
           snprintf(home->path, PATH_MAX, "%s", text + 1) < PATH_MAX;
}

static int refuse_copy(const struct home *home, const char *path)
{
    return fail(CBT_E_MISMATCH, "this store seems to be a copy of %s, which %s belongs to",
                home->path, path);
}

/* A file inside the store goes wherever that does, unless it is only a link. */
static int check_inside(struct host *host, const struct home *home, const char *path, char *found)
{
    char original[2 * PATH_MAX];
    snprintf(original, sizeof original, "%s%s", home->path, path + strlen(host_path(host)));
    if (!is_another_store(host, home->path) || !is_same_file(original, path))
        return 0;
    *found = 0;
    return refuse_copy(home, path);
}

/* A snapshot of the file system has the original's inodes, but leaves that in place. */
static bool was_renamed(struct host *host, const struct home *home)
{
    return is_home_directory(home, host_path(host)) &&
           !(is_another_store(host, home->path) && is_home_directory(home, home->path));
}

static int find_away(struct host *host, const struct home *home, const char *path, char *found)
{
    bool left_behind = is_another_store(host, home->path);
    bool renamed = was_renamed(host, home);
    bool has_own = find_counterpart(home->path, path, host_path(host), found);
    if (has_own && (!exists(path) || (renamed && has_inode(found, home->file_inode))))
        return 0;
    if (!renamed && exists(path) && (left_behind || has_own))
        return refuse_copy(home, path);
    snprintf(found, PATH_MAX, "%s", path);
    return 0;
}

int home_find(struct host *host, const struct homed_file *file, char found[PATH_MAX])
{
    struct home home = {0};
    char *text;
    int rc = attribute_read(host, file->volume, file->key, &text);
    bool inside = host_contains(host, file->path);
    bool known = text ? parse_home(text, &home) : !inside && guess_home(host, file->path, &home);
    free(text);
    snprintf(found, PATH_MAX, "%s", file->path);
    if (rc || !known || !strcmp(home.path, host_path(host)))
        return rc;
    return (inside ? check_inside : find_away)(host, &home, file->path, found);
}

int home_check_alone(struct host *host, const char *volume, const char *key)
{
    struct home home;
    char *text;
    int rc = attribute_read(host, volume, key, &text);
    if (text && parse_home(text, &home) && is_another_store(host, home.path) &&
        !was_renamed(host, &home))
        rc = refuse_copy(&home, "its part of the RADOS pool");
    free(text);
    return rc;
}

int home_record(struct host *host, const struct homed_file *file)
{
    uint64_t inode, born, file_inode, unused;
    char text[ATTRIBUTE_SIZE];
    identify(host_path(host), &inode, &born);
    identify(file->path, &file_inode, &unused);
    snprintf(text, sizeof text, "%" PRIu64 " %" PRIu64 " %" PRIu64 " %s", inode, born, file_inode,
             host_path(host));
    return attribute_write(host, file->volume, file->key, text);
}
