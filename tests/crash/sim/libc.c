/* Replacements for the calls on open files. */
#include "libc.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

struct libc_calls sim_libc;

/* Other libraries' constructors may do I/O before ours would run, so every entry checks. */
void sim_bind_libc(void)
{
    static bool bound;
    if (bound)
        return;
    if (!BIND(read, "") || !BIND(preadv, "64") || !BIND(writev, "") || !BIND(pwritev, "64") ||
        !BIND(fsync, "") || !BIND(fdatasync, "") || !BIND(ftruncate, "64") ||
        !BIND(fallocate, "64") || !BIND(posix_fadvise, "64") || !BIND(futimens, "") ||
        !sim_bind_names())
        abort();
    bound = true;
}

__attribute__((constructor)) static void bind_before_threads(void)
{
    sim_bind_libc();
}

bool sim_call_begin(struct call *call, int fd, unsigned kind)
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

ssize_t sim_call_finish(struct call *call, ssize_t result)
{
    int error = call->verdict.error ? call->verdict.error : errno;
    if (call->verdict.fatal) {
        call->sim->killed = true;
        raise(SIGKILL);
    }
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
    bool empty = count == 1 && !vectors->iov_len; /* it reaches no disk */
    if (!sim_call_begin(&call, fd, empty ? 0 : SIM_READ))
        return sim_libc.preadv(fd, vectors, count, offset);
    if (call.verdict.shorten)
        vectors = shorten(vectors, &count, &part);
    return sim_call_finish(&call,
                           call.verdict.error ? -1 : sim_libc.preadv(fd, vectors, count, offset));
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
    if (!sim_call_begin(&call, fd, SIM_READ))
        return sim_libc.read(fd, buffer, length);
    if (call.verdict.shorten && length > 2)
        length = length / 2 + 1;
    return sim_call_finish(&call, call.verdict.error ? -1 : sim_libc.read(fd, buffer, length));
}

/* A negative offset means the descriptor's own. */
static ssize_t real_write(int fd, const struct iovec *vectors, int count, off_t offset)
{
    return offset < 0 ? sim_libc.writev(fd, vectors, count)
                      : sim_libc.pwritev(fd, vectors, count, offset);
}

static ssize_t write_vectors(int fd, const struct iovec *vectors, int count, off_t offset)
{
    struct call call;
    struct iovec part;
    if (!sim_call_begin(&call, fd, SIM_WRITE))
        return real_write(fd, vectors, count, offset);
    if (call.verdict.error && !call.verdict.late)
        return sim_call_finish(&call, -1);
    if (call.verdict.shorten)
        vectors = shorten(vectors, &count, &part);
    ssize_t done = real_write(fd, vectors, count, offset);
    if (done <= 0)
        return sim_call_finish(&call, done);
    if (offset < 0)
        offset = lseek(fd, 0, SEEK_CUR) - done;
    sim_record_write(call.sim, call.node, fd, (uint64_t)offset, (uint64_t)done,
                     fcntl(fd, F_GETFL) & O_DSYNC, call.verdict.error);
    return sim_call_finish(&call, done);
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
    if (!sim_call_begin(&call, fd, SIM_SYNC))
        return with_times ? sim_libc.fsync(fd) : sim_libc.fdatasync(fd);
    sim_record_sync(call.sim, call.node, call.began, with_times, !call.verdict.error);
    return (int)sim_call_finish(&call, 0);
}

REPLACE(int, fsync, int fd)
{
    return sync_file(fd, true);
}

REPLACE(int, fdatasync, int fd)
{
    return sync_file(fd, false);
}

void sim_pin_cache(struct sim *sim)
{
    sim->cache_pinned = true;
}

REPLACE(int, posix_fadvise, int fd, off_t offset, off_t length, int advice)
{
    struct call call;
    if (advice == POSIX_FADV_DONTNEED && sim_call_begin(&call, fd, 0)) {
        if (!call.sim->cache_pinned)
            sim_evict(call.sim, call.node, fd, (uint64_t)offset,
                      length ? (uint64_t)(offset + length) : UINT64_MAX);
        sim_call_finish(&call, 0);
    }
    sim_bind_libc();
    return sim_libc.posix_fadvise(fd, offset, length, advice);
}
TWIN(posix_fadvise);

static struct stat status_of(const struct call *call, int fd)
{
    struct stat status;
    if (fstat(fd, &status))
        sim_die("cannot stat", call->node->path);
    return status;
}

void sim_record_state(struct call *call, int fd, struct op op)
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
    if (!sim_call_begin(&call, fd, SIM_SPACE))
        return sim_libc.ftruncate(fd, size);
    int result = call.verdict.error ? -1 : sim_libc.ftruncate(fd, size);
    if (!result)
        sim_record_state(&call, fd, (struct op){.type = OP_RESIZE});
    return (int)sim_call_finish(&call, result);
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
    sim_record_state(call, fd,
                     (struct op){.type = OP_ZERO, .offset = first, .length = last - first});
    sim_record_range(call->sim, call->node, fd, last, end - last);
}

REPLACE(int, fallocate, int fd, int mode, off_t offset, off_t length)
{
    struct call call;
    if (!sim_call_begin(&call, fd, SIM_SPACE))
        return sim_libc.fallocate(fd, mode, offset, length);
    if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        sim_die("cannot model that fallocate() mode on", call.node->path);
    off_t before = status_of(&call, fd).st_size;
    if (mode == (FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE)) /* tmpfs lacks it */
        mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    if (call.verdict.error || sim_libc.fallocate(fd, mode, offset, length))
        return (int)sim_call_finish(&call, -1);
    bool grew = status_of(&call, fd).st_size != before;
    bool zeroes = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
    if (grew || !zeroes)
        sim_record_state(&call, fd, (struct op){.type = grew ? OP_RESIZE : OP_TOUCH});
    if (zeroes)
        record_zeroes(&call, fd, (uint64_t)offset, (uint64_t)(offset + length));
    return (int)sim_call_finish(&call, 0);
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
    if (!sim_call_begin(&call, fd, SIM_SPACE))
        return sim_libc.futimens(fd, times);
    int result = call.verdict.error ? -1 : sim_libc.futimens(fd, times);
    if (!result)
        sim_record_state(&call, fd, (struct op){.type = OP_TOUCH});
    return (int)sim_call_finish(&call, result);
}
