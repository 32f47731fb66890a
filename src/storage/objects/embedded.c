#include "storage/objects/embedded.h"

#include "storage/util/files.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

struct embedded {
    struct objects base;
    int fd;
    /* Changes of name so far, and how many of them a sync of the directory has covered. */
    atomic_uint_fast64_t changes;
    atomic_uint_fast64_t settled;
    char path[];
};

static struct embedded *embedded_of(struct objects *objects)
{
    return (struct embedded *)objects;
}

static int read_one(struct embedded *self, struct object_read *read)
{
    int fd;
    TRY(st_open(self->fd, read->name, O_RDONLY, &fd));
    int rc = st_read(fd, read->name, read->buffer, read->length, read->offset, &read->done);
    close(fd);
    return rc;
}

static int embedded_read(struct objects *objects, struct object_read *reads, size_t count)
{
    for (size_t i = 0; i < count; i++)
        TRY(read_one(embedded_of(objects), &reads[i]));
    return 0;
}

static int embedded_settle(struct objects *objects)
{
    struct embedded *self = embedded_of(objects);
    uint64_t changes = self->changes;
    if (self->settled == changes)
        return 0;
    TRY(st_sync_directory(self->fd, self->path));
    /* A slower thread may put an older count back, which only costs a sync. */
    self->settled = changes;
    return 0;
}

static int embedded_begin_upload(struct objects *objects, struct upload *upload)
{
    (void)objects;
    /* Only a head start for the disk: the sync reports any error. */
    sync_file_range(upload->fd, 0, 0, SYNC_FILE_RANGE_WRITE);
    return 0;
}

static int embedded_end_upload(struct objects *objects, struct upload *upload)
{
    TRY(st_sync_data(upload->fd, upload->name));
    return embedded_settle(objects);
}

static int embedded_replace(struct objects *objects, const char *name, const void *data,
                            size_t length)
{
    struct embedded *self = embedded_of(objects);
    char draft[OBJECT_NAME_SIZE + 4];
    int fd;
    snprintf(draft, sizeof draft, "%s.new", name);
    TRY(st_open(self->fd, draft, O_WRONLY | O_CREAT | O_TRUNC, &fd));
    int rc = st_write(fd, draft, data, length, 0);
    if (!rc)
        rc = st_sync_data(fd, draft);
    close(fd);
    if (!rc && renameat(self->fd, draft, self->fd, name))
        rc = fail_errno(errno, "cannot rename '%s'", draft);
    if (rc) {
        unlinkat(self->fd, draft, 0);
        return rc;
    }
    self->changes++;
    return embedded_settle(objects);
}

static int embedded_remove(struct objects *objects, const char *name)
{
    struct embedded *self = embedded_of(objects);
    if (unlinkat(self->fd, name, 0))
        return errno == ENOENT ? 0 : fail_errno(errno, "cannot remove '%s'", name);
    self->changes++;
    return 0;
}

static int visit_entries(struct embedded *self, DIR *directory, const char *prefix,
                         object_name_fn visit, void *user)
{
    for (;;) {
        errno = 0;
        const struct dirent *entry = readdir(directory);
        if (!entry)
            return errno ? fail_errno(errno, "cannot list '%s'", self->path) : 0;
        const char *name = entry->d_name;
        if (*name != '.' && strlen(name) < OBJECT_NAME_SIZE &&
            strncmp(name, prefix, strlen(prefix)) == 0)
            TRY(visit(user, name));
    }
}

static int embedded_list(struct objects *objects, const char *prefix, object_name_fn visit,
                         void *user)
{
    struct embedded *self = embedded_of(objects);
    int fd;
    TRY(st_open(self->fd, ".", O_RDONLY | O_DIRECTORY, &fd));
    DIR *directory = fdopendir(fd);
    if (!directory) {
        close(fd);
        return fail_memory();
    }
    int rc = visit_entries(self, directory, prefix, visit, user);
    closedir(directory);
    return rc;
}

static void embedded_close(struct objects *objects)
{
    close(embedded_of(objects)->fd);
    free(objects);
}

int objects_stage(struct objects *objects, const char *name, int *fd)
{
    struct embedded *self = embedded_of(objects->staging);
    TRY(st_open(self->fd, name, O_RDWR | O_CREAT, fd));
    self->changes++;
    return 0;
}

int embedded_open(const char *path, struct objects **objects)
{
    static const struct objects_ops ops = {
        .read = embedded_read,
        .begin_upload = embedded_begin_upload,
        .end_upload = embedded_end_upload,
        .replace = embedded_replace,
        .remove = embedded_remove,
        .settle = embedded_settle,
        .list = embedded_list,
        .close = embedded_close,
    };
    size_t size = strlen(path) + 1;
    struct embedded *self = calloc(1, sizeof *self + size);
    if (!self)
        return fail_memory();
    int rc = st_open(AT_FDCWD, path, O_RDONLY | O_DIRECTORY, &self->fd);
    if (rc) {
        free(self);
        return rc;
    }
    self->base = (struct objects){.ops = &ops, .staging = &self->base};
    /* A killed owner may have left changes unsynced. */
    self->changes = 1;
    memcpy(self->path, path, size);
    *objects = &self->base;
    return 0;
}
