/*
 * A power-loss simulator and fault injector. Linking cbt_sim replaces libc's file calls in the
 * whole program, so it lies under every library. It records what happens to one tree of files, and
 * can then build any number of images of that tree as a power cut might have left it:
 *
 *     struct sim *sim = sim_start(root);
 *     ... run the workload, noting sim_position(sim) whenever a call is acknowledged ...
 *     sim_stop(sim);
 *     for (uint64_t at = 0; at <= sim_position(sim); at++) {
 *         sim_cut(sim, at, seed++, image);
 *         ... open `image`: whatever was acknowledged at or before `at` must hold ...
 *     }
 *     sim_free(sim);
 *
 * Keep runtime_dir outside the root, and empty it to lose the live maps. Stores through mmap() and
 * stdio are not seen. A failure of the simulator itself prints its cause and aborts.
 */
#ifndef TESTS_CRASH_SIM_H
#define TESTS_CRASH_SIM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

struct sim;

/* Records below the directory `root`, whose contents count as durable. One records at a time. */
struct sim *sim_start(const char *root);
/* Ends recording and faults. The record stays. */
void sim_stop(struct sim *sim);
void sim_free(struct sim *sim);

/* How many changes and syncs have been recorded. Any thread may ask. */
uint64_t sim_position(const struct sim *sim);
/* Prints the last `count` of them before `position`. */
void sim_print(const struct sim *sim, uint64_t position, uint64_t count, FILE *out);

/* With any other seed each file and directory keeps, drops or tears its own unsynced changes. */
#define SIM_DROP_ALL 0U
#define SIM_KEEP_ALL 1U

/* Replaces the contents of `image` with the tree after a power cut at `position`. */
void sim_cut(const struct sim *sim, uint64_t position, uint64_t seed, const char *image);

/* The same, where files whose paths end with `suffix` keep everything and others nothing. */
void sim_cut_keeping(const struct sim *sim, uint64_t position, const char *suffix,
                     const char *image);

/* From now on POSIX_FADV_DONTNEED drops nothing, as for pages that are mapped. */
void sim_pin_cache(struct sim *sim);

/* Kinds of I/O. */
#define SIM_READ 0x1U
#define SIM_WRITE 0x2U
#define SIM_SYNC 0x4U
#define SIM_SPACE 0x8U /* ftruncate, fallocate, futimens */
#define SIM_NAME 0x10U /* create, mkdir, link, unlink, rename */
#define SIM_CHANGES (SIM_WRITE | SIM_SYNC | SIM_SPACE | SIM_NAME)
#define SIM_FOREVER UINT64_MAX

enum sim_action {
    SIM_COUNT,     /* nothing: for sim_hits() */
    SIM_FAIL,      /* returns `error`; no later sync saves the writes that a failed sync covered */
    SIM_FAIL_LATE, /* the same, but a failing write reaches the page cache, and maybe the disk */
    SIM_SHORT,     /* reads and writes take turns to give EINTR and to transfer only a part */
    SIM_HOLD,      /* waits for sim_disarm(); a sync covers only what came before it began */
    SIM_DELAY,     /* sleeps for `delay_us`, likewise */
    SIM_KILL,      /* SIGKILL before the I/O; only inside sim_run_child() */
    SIM_FAIL_KILL  /* SIM_FAIL_LATE, and SIGKILL before the caller hears of it */
};

struct sim_fault {
    enum sim_action action;
    unsigned kinds;     /* default SIM_CHANGES */
    const char *suffix; /* only paths that end with this; it must outlive the fault */
    uint64_t skip;      /* matching calls to let through first */
    uint64_t count;     /* calls to hit then; default 1 */
    int error;          /* default EIO */
    unsigned delay_us;
};

/* Up to 16 faults can be armed at once. Returns a handle that lasts until it is disarmed. */
int sim_arm(struct sim *sim, struct sim_fault fault);
/* Lets held calls go, and returns sim_hits(). */
uint64_t sim_disarm(struct sim *sim, int fault);
/* How many calls the fault has hit. */
uint64_t sim_hits(struct sim *sim, int fault);
/* Waits for the first hit; false if none came in time. */
bool sim_wait_hit(struct sim *sim, int fault, unsigned timeout_ms);

/*
 * Runs `body` in a child process that shares the record and the faults, and kills the child if it
 * returns: the page cache and the live maps stay, and unsynced writes stay unsynced for a later
 * cut. True if a SIM_KILL came first. The caller must have no other threads doing I/O.
 */
bool sim_run_child(struct sim *sim, void (*body)(void *user), void *user);
/* Zeroed memory that such children share. It lasts until sim_free(). */
void *sim_shared(struct sim *sim, size_t size);

/* Makes `path` an empty directory, unrecorded. */
void sim_empty_directory(const char *path);

#endif
