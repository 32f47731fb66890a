/* What the benchmarks share. Any failure ends the program. */
#ifndef BENCH_H
#define BENCH_H

#include <libcbt/cbt.h>
#include <stdbool.h>

#define BLOCK UINT64_C(4096)
#define MIB (UINT64_C(1) << 20)
#define GIB (UINT64_C(1) << 30)
#define TIB (UINT64_C(1) << 40)

/* Smaller sizes and fewer rounds: enough to see that it works. */
extern bool quick;
extern unsigned rounds;

#define CHECK(call) check((call), #call)
#define REQUIRE(condition) ((condition) ? (void)0 : not_true(#condition))
void check(int rc, const char *what);
_Noreturn void not_true(const char *what);

/* Prints one sample, for the report. */
void sample(const char *measure, const char *side, double value, const char *unit);
double seconds(void);

/* It sorts them. */
double percentile(double *values, size_t count, unsigned share);

static inline uint64_t next_random(uint64_t *state)
{
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return *state >> 24;
}

/* A store in the current directory, with one volume. */
struct rig {
    char path[32];
    cbt_store *store;
    cbt_device *device;
    cbt_volume *volume;
    unsigned checkpoints;
    char last[16]; /* the newest checkpoint's id */
};

/* These take the device over. */
void rig_open(struct rig *rig, cbt_device *device, uint32_t retention_s);
void rig_open_threaded(struct rig *rig, cbt_device *device);
void rig_open_memory(struct rig *rig, uint64_t size);
void rig_close(struct rig *rig);

/* Creates the next checkpoint; they are called "0", "1" and so on. */
void rig_checkpoint(struct rig *rig, uint32_t type, uint32_t flags);
void rig_delete(struct rig *rig, unsigned number);

/* Marks `count` random blocks among the first `blocks`, a power of two, and moves no data. */
void mark_random(cbt_volume *volume, uint64_t blocks, uint64_t count, uint64_t seed);

/* Tracks a write to every block, a MiB at a time. */
void mark_all(cbt_volume *volume, uint64_t size);

/* A file in the current directory, filled with bytes that do not repeat, and synced. */
cbt_device *make_image(const char *path, uint64_t size);

/* The rate of one writer that syncs each scattered block, as the side "write_fdatasync". */
void sample_fdatasync(const char *measure, int fd, uint64_t blocks);

/* An odd stride scatters the writes, and never comes to a block twice. */
static inline uint64_t scattered_offset(uint64_t index, uint64_t blocks)
{
    return (index * 0x9e3779b1 & (blocks - 1)) * BLOCK;
}

/* A field of /proc/self/status, such as "VmRSS:". */
double status_mib(const char *field);
void reset_peak(void);

/* The tracker that hosts write themselves: a mutex around a Roaring bitmap. */
struct baseline;
struct baseline *baseline_new(void);
void baseline_mark_random(struct baseline *baseline, uint64_t blocks, uint64_t count,
                          uint64_t seed);
void baseline_mark_all(struct baseline *baseline, uint64_t blocks);
uint64_t baseline_iterate(const struct baseline *baseline);
void baseline_free(struct baseline *baseline);

void bench_write_path(void);
void bench_pause(void);
void bench_listing(void);
void bench_send(void);
void bench_memory(void);
void bench_loop(void);
void bench_growth(void);
void bench_durable(void);
void bench_limited(void);
void bench_stream(void);
void bench_uring(void);
void bench_parked(void);

void bench_overwrites(void);

#endif
