#include "storage/objects/rados.h"

#ifndef STORAGE_WITH_RADOS

int rados_objects_open(const struct place *place, struct objects **objects)
{
    (void)objects;
    return fail(CBT_E_UNSUPPORTED, "pool '%s': libcbt-storage was built without RADOS",
                place->pool);
}

#else

#include "storage/util/files.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <rados/librados.h>
#include <stdatomic.h>
#include <stdio.h>

#define NAMESPACE "libcbt"
/* Requests that queued behind one that timed out fail with it, rather than each wait in turn. */
#define REST_MS 250

#define LIBRARY "librados.so.2"
#define EACH_CALL(DO)                                                                              \
    DO(aio_create_completion2)                                                                     \
    DO(aio_get_return_value)                                                                       \
    DO(aio_read)                                                                                   \
    DO(aio_release)                                                                                \
    DO(aio_wait_for_complete)                                                                      \
    DO(aio_write_op_operate)                                                                       \
    DO(conf_read_file)                                                                             \
    DO(conf_set)                                                                                   \
    DO(connect)                                                                                    \
    DO(create)                                                                                     \
    DO(create_write_op)                                                                            \
    DO(ioctx_create)                                                                               \
    DO(ioctx_destroy)                                                                              \
    DO(ioctx_pool_requires_alignment2)                                                             \
    DO(ioctx_set_namespace)                                                                        \
    DO(nobjects_list_close)                                                                        \
    DO(nobjects_list_next)                                                                         \
    DO(nobjects_list_open)                                                                         \
    DO(release_write_op)                                                                           \
    DO(shutdown)                                                                                   \
    DO(write_op_remove)                                                                            \
    DO(write_op_write)                                                                             \
    DO(write_op_write_full)

/* It is loaded on first use, as it brings two dozen libraries that most hosts never need. */
#define DECLARE(name) __typeof__(&rados_##name) name; /* NOLINT: a member has no parentheses */
static struct {
    EACH_CALL(DECLARE)
} rados;
static char load_failure[256];

static void find_symbol(void *library, const char *name, void *pointer)
{
    void *address = dlsym(library, name);
    if (!address)
        snprintf(load_failure, sizeof load_failure, LIBRARY " is too old to have %s", name);
    memcpy(pointer, &address, sizeof address);
}

/* It is never unloaded: its threads and exit handlers can outlive a connection. */
static void load_library(void)
{
    void *library = dlopen(LIBRARY, RTLD_NOW | RTLD_LOCAL);
    if (!library) {
        snprintf(load_failure, sizeof load_failure, "%s", dlerror());
        return;
    }
#define FIND(name) find_symbol(library, "rados_" #name, &rados.name);
    EACH_CALL(FIND)
}

struct cluster {
    struct objects base;
    rados_t handle;
    rados_ioctx_t io;
    atomic_int_fast64_t resting_until_ms;
    char pool[NAME_SIZE];
};

static struct cluster *cluster_of(struct objects *objects)
{
    return (struct cluster *)objects;
}

/* librados returns a count or a negative errno value. */
static int check(struct cluster *self, int result, const char *action, const char *name)
{
    if (result >= 0)
        return 0;
    if (result == -ETIMEDOUT)
        self->resting_until_ms = monotonic_ms() + REST_MS;
    return fail_errno(-result, "pool '%s': cannot %s '%s'", self->pool, action, name);
}

static int admit(struct cluster *self)
{
    if (monotonic_ms() < self->resting_until_ms)
        return fail(CBT_E_TIMEOUT, "pool '%s': a request has just timed out", self->pool);
    return 0;
}

/* A completion from aio_create_completion2 ends when all replicas have committed the write. */
static int await(rados_completion_t completion)
{
    rados.aio_wait_for_complete(completion);
    int result = rados.aio_get_return_value(completion);
    rados.aio_release(completion);
    return result;
}

/* With a timeout set, librados never fills the buffer after it has given up on the read. */
static int begin_read(struct cluster *self, struct object_read *read, rados_completion_t *done)
{
    TRY(check(self, rados.aio_create_completion2(NULL, NULL, done), "read", read->name));
    int result =
        rados.aio_read(self->io, read->name, *done, read->buffer, read->length, read->offset);
    if (result < 0)
        rados.aio_release(*done);
    return check(self, result, "read", read->name);
}

static int cluster_read(struct objects *objects, struct object_read *reads, size_t count)
{
    struct cluster *self = cluster_of(objects);
    rados_completion_t completions[OBJECT_READS_MAX];
    struct saved_error outcome = {0};
    size_t begun = 0;
    TRY(admit(self));
    for (; begun < count; begun++) {
        error_note(&outcome, begin_read(self, &reads[begun], &completions[begun]));
        if (outcome.code)
            break;
    }
    for (size_t i = 0; i < begun; i++) {
        int result = await(completions[i]);
        reads[i].done = result > 0 ? (size_t)result : 0;
        error_note(&outcome, check(self, result, "read", reads[i].name));
    }
    return error_restore(&outcome);
}

/* Takes the operation over. A full pool then refuses it, where by default it would wait. */
static int submit(struct cluster *self, rados_write_op_t operation, const char *name,
                  rados_completion_t *done)
{
    int result = rados.aio_create_completion2(NULL, NULL, done);
    if (result >= 0) {
        result = rados.aio_write_op_operate(operation, self->io, *done, name, NULL,
                                            LIBRADOS_OPERATION_FULL_TRY);
        if (result < 0)
            rados.aio_release(*done);
    }
    rados.release_write_op(operation);
    return check(self, result, "write", name);
}

/* librados copies the bytes before it returns. */
static int add_part(rados_write_op_t operation, const struct upload *upload, cbt_extent part)
{
    if (!part.length)
        return 0;
    char *bytes = malloc(part.length);
    int rc = bytes ? st_read(upload->fd, upload->name, bytes, part.length, part.offset, NULL)
                   : fail_memory();
    if (!rc)
        rados.write_op_write(operation, bytes, part.length, part.offset);
    free(bytes);
    return rc;
}

/* The parts travel as one operation, which the object takes whole or not at all. */
static int cluster_begin_upload(struct objects *objects, struct upload *upload)
{
    TRY(admit(cluster_of(objects)));
    rados_write_op_t operation = rados.create_write_op();
    for (size_t i = 0; i < sizeof upload->parts / sizeof *upload->parts; i++) {
        int rc = add_part(operation, upload, upload->parts[i]);
        if (rc) {
            rados.release_write_op(operation);
            return rc;
        }
    }
    return submit(cluster_of(objects), operation, upload->name, &upload->request);
}

static int cluster_end_upload(struct objects *objects, struct upload *upload)
{
    return check(cluster_of(objects), await(upload->request), "write", upload->name);
}

static int cluster_replace(struct objects *objects, const char *name, const void *data,
                           size_t length)
{
    struct cluster *self = cluster_of(objects);
    rados_completion_t done;
    TRY(admit(self));
    rados_write_op_t operation = rados.create_write_op();
    rados.write_op_write_full(operation, data, length);
    TRY(submit(self, operation, name, &done));
    return check(self, await(done), "write", name);
}

static int cluster_remove(struct objects *objects, const char *name)
{
    struct cluster *self = cluster_of(objects);
    rados_completion_t done;
    TRY(admit(self));
    rados_write_op_t operation = rados.create_write_op();
    rados.write_op_remove(operation);
    TRY(submit(self, operation, name, &done));
    int result = await(done);
    return result == -ENOENT ? 0 : check(self, result, "remove", name);
}

static int cluster_settle(struct objects *objects)
{
    (void)objects;
    return 0;
}

static int cluster_list(struct objects *objects, const char *prefix, object_name_fn visit,
                        void *user)
{
    struct cluster *self = cluster_of(objects);
    rados_list_ctx_t listing;
    const char *name;
    int rc = 0, result;
    TRY(admit(self));
    TRY(check(self, rados.nobjects_list_open(self->io, &listing), "list", NAMESPACE));
    while (!rc && (result = rados.nobjects_list_next(listing, &name, NULL, NULL)) != -ENOENT) {
        rc = check(self, result, "list", NAMESPACE);
        if (!rc && strlen(name) < OBJECT_NAME_SIZE && strncmp(name, prefix, strlen(prefix)) == 0)
            rc = visit(user, name);
    }
    rados.nobjects_list_close(listing);
    return rc;
}

static void cluster_close(struct objects *objects)
{
    struct cluster *self = cluster_of(objects);
    if (self->io)
        rados.ioctx_destroy(self->io);
    if (self->handle)
        rados.shutdown(self->handle);
    free(self);
}

static int set_option(struct cluster *self, const char *option, const char *value)
{
    return check(self, rados.conf_set(self->handle, option, value), "set", option);
}

static int configure(struct cluster *self, const struct place *place)
{
    const char *path = *place->config ? place->config : NULL;
    char seconds[16];
    TRY(set_option(self, "log_to_stderr", "false"));
    TRY(set_option(self, "err_to_stderr", "false"));
    TRY(check(self, rados.conf_read_file(self->handle, path), "read the configuration",
              path ? path : "ceph.conf"));
    /* Some releases take only whole seconds, and 0 would mean no limit. */
    snprintf(seconds, sizeof seconds, "%u", (place->timeout_ms - 1) / 1000 + 1);
    TRY(set_option(self, "client_mount_timeout", seconds));
    TRY(set_option(self, "rados_mon_op_timeout", seconds));
    return set_option(self, "rados_osd_op_timeout", seconds);
}

static int join_cluster(struct cluster *self, const struct place *place)
{
    int aligned = 0;
    TRY(check(self, rados.create(&self->handle, place->user), "connect as", place->user));
    TRY(configure(self, place));
    TRY(check(self, rados.connect(self->handle), "connect as", place->user));
    TRY(check(self, rados.ioctx_create(self->handle, self->pool, &self->io), "open", self->pool));
    rados.ioctx_set_namespace(self->io, NAMESPACE);
    TRY(check(self, rados.ioctx_pool_requires_alignment2(self->io, &aligned), "examine",
              self->pool));
    if (aligned)
        return fail(CBT_E_UNSUPPORTED, "pool '%s' is erasure-coded and allows no overwrites",
                    self->pool);
    return 0;
}

int rados_objects_open(const struct place *place, struct objects **objects)
{
    static const struct objects_ops ops = {
        cluster_read,   cluster_begin_upload, cluster_end_upload, cluster_replace,
        cluster_remove, cluster_settle,       cluster_list,       cluster_close,
    };
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, load_library);
    if (*load_failure)
        return fail(CBT_E_UNSUPPORTED, "pool '%s' needs librados: %s", place->pool, load_failure);
    struct cluster *self = calloc(1, sizeof *self);
    if (!self)
        return fail_memory();
    self->base.ops = &ops;
    memcpy(self->pool, place->pool, sizeof self->pool);
    int rc = join_cluster(self, place);
    if (rc)
        cluster_close(&self->base);
    else
        *objects = &self->base;
    return rc;
}

#endif
