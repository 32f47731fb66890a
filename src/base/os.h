/* Clocks, waiting, threads and whole-buffer file I/O. */
#ifndef CBT_BASE_OS_H
#define CBT_BASE_OS_H

#include <pthread.h>
#include <sched.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if __has_include(<sys/rseq.h>)
#include <sys/rseq.h>
#endif

#define NS_PER_MS UINT64_C(1000000)
#define NS_PER_S UINT64_C(1000000000)
#define NO_DEADLINE UINT64_MAX

uint64_t monotonic_ns(void);
int64_t wall_ns(void);
uint64_t deadline_after(uint64_t ms);

static inline int64_t monotonic_ms(void)
{
    return (int64_t)(monotonic_ns() / NS_PER_MS);
}

/* A condition whose deadlines are in monotonic_ns(). */
void cond_init(pthread_cond_t *cond);

/* False once the deadline has passed. */
bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t deadline);

/* A lock whose writers are not starved by a stream of readers. Readers must not nest. */
void rwlock_init(pthread_rwlock_t *lock);

/* For a lock that is held only for moments: tries for a while before it sleeps in the kernel. */
void mutex_lock_soon(pthread_mutex_t *mutex);

/* Starts a thread that takes none of the host's signals. A name has 15 bytes at most. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

/* A hint, which may be out of date at once. Where libc shares it, that saves a call. */
static inline uint32_t current_cpu(void)
{
#if defined(RSEQ_SIG) && defined(__x86_64__)
    int32_t cpu = (int32_t)((const volatile struct rseq *)((char *)__builtin_thread_pointer() +
                                                           __rseq_offset))
                      ->cpu_id;
    if (cpu >= 0)
        return (uint32_t)cpu;
#endif
    return (uint32_t)sched_getcpu();
}

/* These resume after short transfers and EINTR, and return an errno value: ENODATA at the end. */
int read_fully(int fd, void *buffer, size_t length, uint64_t offset);
int write_fully(int fd, const void *buffer, size_t length, uint64_t offset);
int allocate_range(int fd, int mode, uint64_t length, uint64_t offset);
int truncate_file(int fd, uint64_t size);

/*
 * fdatasync(). After a failure the kernel may keep pages that never reached the disk and call them
 * clean, so they are dropped from the cache.
 */
int sync_data(int fd);

/*
 * Afterwards reads give what the disk has, whatever failed before, except in pages that are mapped.
 * It syncs, and returns that error.
 */
int drop_cache(int fd);

/* fsync(), for directories and timestamps. */
int sync_all(int fd);

/* Page-aligned, for any device's direct I/O. Release it with free(). */
void *buffer_alloc(size_t size);

/*
 * Zeroed memory that is resident only where it is touched, and goes back to the system when it is
 * freed. malloc() would keep a large block for each thread that had ever used one.
 */
void *scratch_alloc(size_t size);
void scratch_free(void *scratch, size_t size);

#endif
