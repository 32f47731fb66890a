/*
 * The replacements for libc's file calls. Each is defined under its own C name and given libc's
 * symbol, and the *64 twin, by label: the headers would otherwise rename or redeclare it.
 */
#include "record.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REPLACE(type, name, ...)                                                                   \
    type sim_##name(__VA_ARGS__) __asm__(#name);                                                   \
    type sim_##name(__VA_ARGS__)
#define TWIN(name)                                                                                 \
    __typeof__(sim_##name) sim_##name##64 __asm__(#name "64") __attribute__((alias(#name)))

static struct {
    int (*openat)(int, const char *, int, ...);
    ssize_t (*read)(int, void *, size_t);
    ssize_t (*preadv)(int, const struct iovec *, int, off_t);
    ssize_t (*writev)(int, const struct iovec *, int);
    ssize_t (*pwritev)(int, const struct iovec *, int, off_t);
    int (*fsync)(int);
    int (*fdatasync)(int);
    int (*ftruncate)(int, off_t);
    int (*fallocate)(int, int, off_t, off_t);
    int (*futimens)(int, const struct timespec[2]);
    int (*mkdirat)(int, const char *, mode_t);
    int (*unlinkat)(int, const char *, int);
    int (*linkat)(int, const char *, int, const char *, int);
    int (*renameat2)(int, const char *, int, const char *, unsigned);
} libc;

#define BIND(name, suffix) (*(void **)&libc.name = dlsym(RTLD_NEXT, #name suffix))

/* Other libraries' constructors may do I/O before ours would run, so every entry checks. */
void sim_bind_libc(void)
{
    if (libc.renameat2)
        return;
    if (!BIND(openat, "64") || !BIND(read, "") || !BIND(preadv, "64") || !BIND(writev, "") ||
        !BIND(pwritev, "64") || !BIND(fsync, "") || !BIND(fdatasync, "") ||
        !BIND(ftruncate, "64") || !BIND(fallocate, "64") || !BIND(futimens, "") ||
        !BIND(mkdirat, "") || !BIND(unlinkat, "") || !BIND(linkat, "") || !BIND(renameat2, ""))
        abort();
}

__attribute__((constructor)) static void bind_before_threads(void)
{
    sim_bind_libc();
}

/* One call on a recorded file. Between begin() and finish() the simulator is locked. */
struct call {
    struct sim *sim;
    struct node *node;
    struct verdict verdict;
    uint64_t began;
};

static bool begin(struct call *call, int fd, unsigned kind)
{
    sim_bind_libc();
    *call = (struct call){.sim = sim_enter()};
    if (!call->sim)
        return false;
    struct stat status;
    if (fstat(fd, &status) || !(call->node = sim_find_node(call->sim, &status))) {
        sim_leave(call->sim);
        return false;
    }
    call->began = call->sim->count;
    call->verdict = sim_judge(call->sim, kind, call->node->path);
    return true;
}

static ssize_t finish(struct call *call, ssize_t result)
{
    int error = call->verdict.error ? call->verdict.error : errno;
    sim_leave(call->sim);
    errno = error;
    return call->verdict.error ? -1 : result;
}

/* Cuts a transfer down to a little over half of its first vector. */
static const struct iovec *shorten(const struct iovec *vectors, int *count, struct iovec *part)
{
    if (*count < 1 || vectors->iov_len < 3)
        return vectors;
    *part = (struct iovec){vectors->iov_base, vectors->iov_len / 2 + 1};
    *count = 1;
    return part;
}

REPLACE(ssize_t, preadv, int fd, const struct iovec *vectors, int count, off_t offset)
{
    struct call call;
    struct iovec part;
    if (!begin(&call, fd, SIM_READ))
        return libc.preadv(fd, vectors, count, offset);
    if (call.verdict.shorten)
        vectors = shorten(vectors, &count, &part);
    return finish(&call, call.verdict.error ? -1 : libc.preadv(fd, vectors, count, offset));
}
TWIN(preadv);

REPLACE(ssize_t, pread, int fd, void *buffer, size_t length, off_t offset)
{
    return sim_preadv(fd, &(struct iovec){buffer, length}, 1, offset);
}
TWIN(pread);

REPLACE(ssize_t, read, int fd, void *buffer, size_t length)
{
    struct call call;
    if (!begin(&call, fd, SIM_READ))
        return libc.read(fd, buffer, length);
    if (call.verdict.shorten && length > 2)
        length = length / 2 + 1;
    return finish(&call, call.verdict.error ? -1 : libc.read(fd, buffer, length));
}

/* A negative offset means the descriptor's own. */
static ssize_t real_write(int fd, const struct iovec *vectors, int count, off_t offset)
{
    return offset < 0 ? libc.writev(fd, vectors, count) : libc.pwritev(fd, vectors, count, offset);
}

static ssize_t write_vectors(int fd, const struct iovec *vectors, int count, off_t offset)
{
    struct call call;
    struct iovec part;
    if (!begin(&call, fd, SIM_WRITE))
        return real_write(fd, vectors, count, offset);
    if (call.verdict.error && !call.verdict.late)
        return finish(&call, -1);
    if (call.verdict.shorten)
        vectors = shorten(vectors, &count, &part);
    ssize_t done = real_write(fd, vectors, count, offset);
    if (done <= 0)
        return finish(&call, done);
    if (offset < 0)
        offset = lseek(fd, 0, SEEK_CUR) - done;
    uint64_t index = call.sim->count;
    sim_record_range(call.sim, call.node, fd, (uint64_t)offset, (uint64_t)done);
    if (call.verdict.error)
        call.sim->ops[index].lost = true;
    else if (fcntl(fd, F_GETFL) & O_DSYNC)
        sim_append(call.sim,
                   (struct op){.type = OP_SYNC_WRITE, .node = call.node, .offset = index});
    return finish(&call, done);
}

REPLACE(ssize_t, pwritev, int fd, const struct iovec *vectors, int count, off_t offset)
{
    if (offset < 0) {
        errno = EINVAL;
        return -1;
    }
    return write_vectors(fd, vectors, count, offset);
}
TWIN(pwritev);

REPLACE(ssize_t, pwrite, int fd, const void *buffer, size_t length, off_t offset)
{
    return sim_pwritev(fd, &(struct iovec){(void *)buffer, length}, 1, offset);
}
TWIN(pwrite);

REPLACE(ssize_t, writev, int fd, const struct iovec *vectors, int count)
{
    return write_vectors(fd, vectors, count, -1);
}

REPLACE(ssize_t, write, int fd, const void *buffer, size_t length)
{
    return write_vectors(fd, &(struct iovec){(void *)buffer, length}, 1, -1);
}

static int sync_file(int fd, bool with_times)
{
    struct call call;
    if (!begin(&call, fd, SIM_SYNC))
        return with_times ? libc.fsync(fd) : libc.fdatasync(fd);
    sim_record_sync(call.sim, call.node, call.began, with_times, !call.verdict.error);
    return (int)finish(&call, 0);
}

REPLACE(int, fsync, int fd)
{
    return sync_file(fd, true);
}

REPLACE(int, fdatasync, int fd)
{
    return sync_file(fd, false);
}

static struct stat status_of(const struct call *call, int fd)
{
    struct stat status;
    if (fstat(fd, &status))
        sim_die("cannot stat", call->node->path);
    return status;
}

/* Records `op` with the file's present size and time. */
static void record_state(struct call *call, int fd, struct op op)
{
    struct stat status = status_of(call, fd);
    op.node = call->node;
    op.size = (uint64_t)status.st_size;
    op.modified = status.st_mtim;
    sim_append(call->sim, op);
}

REPLACE(int, ftruncate, int fd, off_t size)
{
    struct call call;
    if (!begin(&call, fd, SIM_SPACE))
        return libc.ftruncate(fd, size);
    int result = call.verdict.error ? -1 : libc.ftruncate(fd, size);
    if (!result)
        record_state(&call, fd, (struct op){.type = OP_RESIZE});
    return (int)finish(&call, result);
}
TWIN(ftruncate);

static void record_zeroes(struct call *call, int fd, uint64_t start, uint64_t end)
{
    uint64_t first = (start + SECTOR - 1) / SECTOR * SECTOR, last = end / SECTOR * SECTOR;
    if (first >= last) {
        sim_record_range(call->sim, call->node, fd, start, end - start);
        return;
    }
    sim_record_range(call->sim, call->node, fd, start, first - start);
    record_state(call, fd, (struct op){.type = OP_ZERO, .offset = first, .length = last - first});
    sim_record_range(call->sim, call->node, fd, last, end - last);
}

REPLACE(int, fallocate, int fd, int mode, off_t offset, off_t length)
{
    struct call call;
    if (!begin(&call, fd, SIM_SPACE))
        return libc.fallocate(fd, mode, offset, length);
    if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        sim_die("cannot model that fallocate() mode on", call.node->path);
    off_t before = status_of(&call, fd).st_size;
    if (call.verdict.error || libc.fallocate(fd, mode, offset, length))
        return (int)finish(&call, -1);
    bool grew = status_of(&call, fd).st_size != before;
    bool zeroes = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
    if (grew || !zeroes)
        record_state(&call, fd, (struct op){.type = grew ? OP_RESIZE : OP_TOUCH});
    if (zeroes)
        record_zeroes(&call, fd, (uint64_t)offset, (uint64_t)(offset + length));
    return (int)finish(&call, 0);
}
TWIN(fallocate);

REPLACE(int, posix_fallocate, int fd, off_t offset, off_t length)
{
    return sim_fallocate(fd, 0, offset, length) ? errno : 0;
}
TWIN(posix_fallocate);

REPLACE(int, futimens, int fd, const struct timespec times[2])
{
    struct call call;
    if (!begin(&call, fd, SIM_SPACE))
        return libc.futimens(fd, times);
    int result = call.verdict.error ? -1 : libc.futimens(fd, times);
    if (!result)
        record_state(&call, fd, (struct op){.type = OP_TOUCH});
    return (int)finish(&call, result);
}

/* A path whose directory is recorded. */
struct place {
    struct name name;
    struct node *node; /* what is there now, or NULL */
    const char *path;  /* from the root */
};

static bool locate(struct sim *sim, int at, const char *path, struct place *place)
{
    char text[PATH_MAX];
    size_t length = (size_t)snprintf(text, sizeof text, "%s", path);
    while (length > 1 && length < sizeof text && text[length - 1] == '/')
        text[--length] = 0;
    char *slash = strrchr(text, '/');
    if (slash)
        *slash = 0;
    struct stat status;
    const char *parent = !slash ? "." : slash == text ? "/" : text;
    struct node *directory = fstatat(at, parent, &status, 0) ? NULL : sim_find_node(sim, &status);
    if (!directory)
        return false;
    place->name = (struct name){directory, sim_keep_text(sim, slash ? slash + 1 : text)};
    snprintf(text, sizeof text, "%s/%s", directory->path, place->name.text);
    place->path = sim_keep_text(sim, text);
    place->node =
        fstatat(at, path, &status, AT_SYMLINK_NOFOLLOW) ? NULL : sim_find_node(sim, &status);
    return true;
}

/* As begin(), for a call that changes the name `path`; with `creates`, only if it is new. */
static bool begin_name(struct call *call, int at, const char *path, bool creates,
                       struct place *place)
{
    sim_bind_libc();
    *call = (struct call){.sim = sim_enter()};
    if (!call->sim)
        return false;
    if (!locate(call->sim, at, path, place) || (creates && place->node)) {
        sim_leave(call->sim);
        return false;
    }
    call->verdict = sim_judge(call->sim, SIM_NAME, place->path);
    return true;
}

static void record_creation(struct sim *sim, int at, const char *path, const struct place *place)
{
    struct stat status;
    if (fstatat(at, path, &status, 0))
        sim_die("cannot stat", path);
    struct node *node = sim_add_node(sim, &status, place->path);
    sim_append(
        sim,
        (struct op){.type = OP_NAME, .node = node, .to = place->name, .modified = status.st_mtim});
}

static int open_file(int at, const char *path, int flags, va_list rest)
{
    bool has_mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE;
    mode_t mode = has_mode ? va_arg(rest, mode_t) : 0;
    struct call call;
    struct place place;
    sim_bind_libc();
    if (flags & O_CREAT && begin_name(&call, at, path, true, &place)) {
        int fd = call.verdict.error ? -1 : libc.openat(at, path, flags, mode);
        if (fd >= 0)
            record_creation(call.sim, at, path, &place);
        return (int)finish(&call, fd);
    }
    int fd = libc.openat(at, path, flags, mode);
    if (fd >= 0 && flags & O_TRUNC && begin(&call, fd, 0)) {
        record_state(&call, fd, (struct op){.type = OP_RESIZE});
        finish(&call, 0);
    }
    return fd;
}

REPLACE(int, openat, int at, const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    int fd = open_file(at, path, flags, rest);
    va_end(rest);
    return fd;
}
TWIN(openat);

REPLACE(int, open, const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    int fd = open_file(AT_FDCWD, path, flags, rest);
    va_end(rest);
    return fd;
}
TWIN(open);

REPLACE(int, mkdirat, int at, const char *path, mode_t mode)
{
    struct call call;
    struct place place;
    if (!begin_name(&call, at, path, true, &place))
        return libc.mkdirat(at, path, mode);
    int result = call.verdict.error ? -1 : libc.mkdirat(at, path, mode);
    if (!result)
        record_creation(call.sim, at, path, &place);
    return (int)finish(&call, result);
}

REPLACE(int, mkdir, const char *path, mode_t mode)
{
    return sim_mkdirat(AT_FDCWD, path, mode);
}

REPLACE(int, unlinkat, int at, const char *path, int flags)
{
    struct call call;
    struct place place;
    if (!begin_name(&call, at, path, false, &place))
        return libc.unlinkat(at, path, flags);
    int result = call.verdict.error ? -1 : libc.unlinkat(at, path, flags);
    if (!result && place.node) {
        place.node->links--;
        sim_append(call.sim, (struct op){.type = OP_NAME, .node = place.node, .from = place.name});
    }
    return (int)finish(&call, result);
}

REPLACE(int, unlink, const char *path)
{
    return sim_unlinkat(AT_FDCWD, path, 0);
}

REPLACE(int, rmdir, const char *path)
{
    return sim_unlinkat(AT_FDCWD, path, AT_REMOVEDIR);
}

static struct place locate_source(struct sim *sim, int at, const char *path)
{
    struct place place;
    if (!locate(sim, at, path, &place))
        sim_die("cannot model a name that comes from outside the root:", path);
    return place;
}

REPLACE(int, linkat, int from_at, const char *from, int to_at, const char *to, int flags)
{
    struct call call;
    struct place target;
    if (!begin_name(&call, to_at, to, true, &target))
        return libc.linkat(from_at, from, to_at, to, flags);
    struct place source = locate_source(call.sim, from_at, from);
    int result = call.verdict.error ? -1 : libc.linkat(from_at, from, to_at, to, flags);
    if (!result && source.node) {
        source.node->links++;
        sim_append(call.sim, (struct op){.type = OP_NAME, .node = source.node, .to = target.name});
    }
    return (int)finish(&call, result);
}

REPLACE(int, link, const char *from, const char *to)
{
    return sim_linkat(AT_FDCWD, from, AT_FDCWD, to, 0);
}

REPLACE(int, renameat2, int from_at, const char *from, int to_at, const char *to, unsigned flags)
{
    struct call call;
    struct place target;
    if (!begin_name(&call, to_at, to, false, &target))
        return libc.renameat2(from_at, from, to_at, to, flags);
    if (flags & ~(unsigned)RENAME_NOREPLACE)
        sim_die("cannot model that kind of rename to", to);
    struct place source = locate_source(call.sim, from_at, from);
    int result = call.verdict.error ? -1 : libc.renameat2(from_at, from, to_at, to, flags);
    if (!result && source.node && source.node != target.node) {
        if (target.node)
            target.node->links--;
        source.node->path = target.path;
        sim_append(call.sim, (struct op){.type = OP_NAME,
                                         .node = source.node,
                                         .from = source.name,
                                         .to = target.name});
    }
    return (int)finish(&call, result);
}

REPLACE(int, renameat, int from_at, const char *from, int to_at, const char *to)
{
    return sim_renameat2(from_at, from, to_at, to, 0);
}

REPLACE(int, rename, const char *from, const char *to)
{
    return sim_renameat2(AT_FDCWD, from, AT_FDCWD, to, 0);
}
