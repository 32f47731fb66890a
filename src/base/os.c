#include "base/os.h"

#include "base/error.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static int64_t clock_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * (int64_t)NS_PER_S + now.tv_nsec;
}

uint64_t monotonic_ns(void)
{
    return (uint64_t)clock_ns(CLOCK_MONOTONIC);
}

int64_t wall_ns(void)
{
    return clock_ns(CLOCK_REALTIME);
}

uint64_t deadline_after(uint64_t ms)
{
    return monotonic_ns() + ms * NS_PER_MS;
}

void cond_init(pthread_cond_t *cond)
{
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_cond_init(cond, &attributes);
    pthread_condattr_destroy(&attributes);
}

bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t deadline)
{
    if (deadline == NO_DEADLINE)
        return pthread_cond_wait(cond, mutex) == 0;
    struct timespec until = {(time_t)(deadline / NS_PER_S), (long)(deadline % NS_PER_S)};
    return pthread_cond_timedwait(cond, mutex, &until) == 0;
}

void rwlock_init(pthread_rwlock_t *lock)
{
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
    pthread_rwlock_init(lock, &attributes);
    pthread_rwlockattr_destroy(&attributes);
}

void mutex_lock_soon(pthread_mutex_t *mutex)
{
    for (int tries = 0; tries < 500; tries++)
        if (!pthread_mutex_trylock(mutex))
            return;
    pthread_mutex_lock(mutex);
}

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!error)
        pthread_setname_np(*thread, name);
    return error ? fail_errno(error == EAGAIN ? ENOMEM : error, "cannot start a thread") : 0;
}

static int transfer_fully(int fd, uint8_t *buffer, size_t length, uint64_t offset, bool writing)
{
    while (length) {
        ssize_t done = writing ? pwrite(fd, buffer, length, (off_t)offset)
                               : pread(fd, buffer, length, (off_t)offset);
        if (done < 0 && errno == EINTR)
            continue;
        if (done <= 0)
            return done ? errno : writing ? ENOSPC : ENODATA;
        buffer += done;
        length -= (size_t)done;
        offset += (uint64_t)done;
    }
    return 0;
}

int read_fully(int fd, void *buffer, size_t length, uint64_t offset)
{
    return transfer_fully(fd, buffer, length, offset, false);
}

int write_fully(int fd, const void *buffer, size_t length, uint64_t offset)
{
    return transfer_fully(fd, (uint8_t *)buffer, length, offset, true);
}

int allocate_range(int fd, int mode, uint64_t length, uint64_t offset)
{
    return TEMP_FAILURE_RETRY(fallocate(fd, mode, (off_t)offset, (off_t)length)) ? errno : 0;
}

int truncate_file(int fd, uint64_t size)
{
    return TEMP_FAILURE_RETRY(ftruncate(fd, (off_t)size)) ? errno : 0;
}

int sync_data(int fd)
{
    if (!TEMP_FAILURE_RETRY(fdatasync(fd)))
        return 0;
    int error = errno;
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    return error;
}

/* The sync comes first, because a dirty block stays cached and keeps its neighbours with it. */
int drop_cache(int fd)
{
    int error = sync_data(fd);
    if (!error)
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    return error;
}

int sync_all(int fd)
{
    return TEMP_FAILURE_RETRY(fsync(fd)) ? errno : 0;
}

void *buffer_alloc(size_t size)
{
    void *buffer;
    return posix_memalign(&buffer, 4096, size) ? NULL : buffer;
}

#define SCRATCH_MAPPED_FROM ((size_t)128 << 10)

void *scratch_alloc(size_t size)
{
    if (size < SCRATCH_MAPPED_FROM)
        return calloc(1, size);
    void *scratch = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return scratch == MAP_FAILED ? NULL : scratch;
}

void scratch_free(void *scratch, size_t size)
{
    if (size < SCRATCH_MAPPED_FROM)
        free(scratch);
    else if (scratch)
        munmap(scratch, size);
}
