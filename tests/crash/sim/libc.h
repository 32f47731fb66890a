/*
 * What the replacements for libc's calls share. Each is defined under a C name of its own and given
 * libc's symbol, and the *64 twin, by label: the headers would otherwise rename or redeclare it.
 */
#ifndef TESTS_CRASH_SIM_LIBC_H
#define TESTS_CRASH_SIM_LIBC_H

#include "record.h"

#include <dlfcn.h>
#include <sys/uio.h>

#define REPLACE(type, name, ...)                                                                   \
    type sim_##name(__VA_ARGS__) __asm__(#name);                                                   \
    type sim_##name(__VA_ARGS__)
#define TWIN(name)                                                                                 \
    __typeof__(sim_##name) sim_##name##64 __asm__(#name "64") __attribute__((alias(#name)))

struct libc_calls {
    int (*openat)(int, const char *, int, ...);
    ssize_t (*read)(int, void *, size_t);
    ssize_t (*preadv)(int, const struct iovec *, int, off_t);
    ssize_t (*writev)(int, const struct iovec *, int);
    ssize_t (*pwritev)(int, const struct iovec *, int, off_t);
    int (*fsync)(int);
    int (*fdatasync)(int);
    int (*ftruncate)(int, off_t);
    int (*fallocate)(int, int, off_t, off_t);
    int (*posix_fadvise)(int, off_t, off_t, int);
    int (*futimens)(int, const struct timespec[2]);
    int (*mkdirat)(int, const char *, mode_t);
    int (*unlinkat)(int, const char *, int);
    int (*linkat)(int, const char *, int, const char *, int);
    int (*renameat2)(int, const char *, int, const char *, unsigned);
};

extern struct libc_calls sim_libc;

#define BIND(name, suffix) (*(void **)&sim_libc.name = dlsym(RTLD_NEXT, #name suffix))

/* Calling it also makes the linker take that file, and not a sanitizer's versions of its calls. */
bool sim_bind_names(void);

/* One call on a recorded file. Between sim_call_begin() and sim_call_finish() the simulator is
 * locked. */
struct call {
    struct sim *sim;
    struct node *node;
    struct verdict verdict;
    uint64_t began;
};

/* False if the file is not recorded. */
bool sim_call_begin(struct call *call, int fd, unsigned kind);
/* Returns `result`, or fails as the verdict says. */
ssize_t sim_call_finish(struct call *call, ssize_t result);
/* Records `op` with the file's present size and time. */
void sim_record_state(struct call *call, int fd, struct op op);

#endif
