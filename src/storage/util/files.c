#include "storage/util/files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

int st_read(int fd, const char *name, void *buffer, size_t length, uint64_t offset, size_t *done)
{
    size_t have = 0;
    for (ssize_t got = 1; got && have < length; have += (size_t)got) {
        got = TEMP_FAILURE_RETRY(
            pread(fd, (char *)buffer + have, length - have, (off_t)(offset + have)));
        if (got < 0)
            return fail_errno(errno, "cannot read '%s'", name);
    }
    if (done)
        *done = have;
    else if (have < length)
        return fail(CBT_E_CORRUPT, "'%s' is cut short", name);
    return 0;
}

int st_write(int fd, const char *name, const void *buffer, size_t length, uint64_t offset)
{
    int error = write_fully(fd, buffer, length, offset);
    return error ? fail_errno(error, "cannot write '%s'", name) : 0;
}

/* Unlike sync_data(), a failure leaves the pages cached, for recovery to write again. */
int st_sync_data(int fd, const char *name)
{
    return TEMP_FAILURE_RETRY(fdatasync(fd)) ? fail_errno(errno, "cannot sync '%s'", name) : 0;
}

int st_sync_directory(int fd, const char *name)
{
    int error = sync_all(fd);
    return error ? fail_errno(error, "cannot sync '%s'", name) : 0;
}

int st_open(int directory, const char *name, int flags, int *fd)
{
    *fd = (int)TEMP_FAILURE_RETRY(openat(directory, name, flags | O_CLOEXEC, 0600));
    return *fd < 0 ? fail_errno(errno, "cannot open '%s'", name) : 0;
}

int st_make_directory(const char *path)
{
    char parent[ST_TEXT_SIZE];
    int fd;
    if (mkdir(path, 0700) && errno != EEXIST)
        return fail_errno(errno, "cannot create the directory '%s'", path);
    TRY(st_join(parent, path, ".."));
    TRY(st_open(AT_FDCWD, parent, O_RDONLY | O_DIRECTORY, &fd));
    int rc = st_sync_directory(fd, parent);
    close(fd);
    return rc;
}

int st_join(char path[ST_TEXT_SIZE], const char *directory, const char *name)
{
    if (snprintf(path, ST_TEXT_SIZE, "%s/%s", directory, name) >= ST_TEXT_SIZE)
        return fail(CBT_E_LIMIT, "the path '%.64s...' is too long", directory);
    return 0;
}
