/* What tracking costs a write, and how long a checkpoint holds one up. */
#include "bench.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

#define BLOCKS (64 * GIB / BLOCK)

struct tracker {
    struct rig *rig;           /* the library, */
    struct baseline *baseline; /* or a mutex and Roaring, */
    _Atomic uint64_t *words;   /* or a bare bitmap: the least that a shared map can cost */
};

struct worker {
    pthread_t thread;
    struct tracker tracker;
    uint64_t count;
    uint64_t seed;
};

static void mark_bare(_Atomic uint64_t *words, uint64_t count, uint64_t seed)
{
    while (count--) {
        uint64_t block = next_random(&seed) & (BLOCKS - 1);
        if (!(words[block / 64] >> block % 64 & 1))
            words[block / 64] |= UINT64_C(1) << block % 64;
    }
}

static void *work(void *argument)
{
    const struct worker *worker = argument;
    if (worker->tracker.rig)
        mark_random(worker->tracker.rig->volume, BLOCKS, worker->count, worker->seed);
    else if (worker->tracker.baseline)
        baseline_mark_random(worker->tracker.baseline, BLOCKS, worker->count, worker->seed);
    else
        mark_bare(worker->tracker.words, worker->count, worker->seed);
    return NULL;
}

/* Nanoseconds for each write. The same seed gives each thread the same blocks again. */
static double time_writes(struct tracker tracker, unsigned threads, uint64_t seed)
{
    uint64_t count = quick ? BLOCKS / 16 : BLOCKS;
    struct worker workers[2];
    double start = seconds();
    for (unsigned i = 0; i < threads; i++) {
        workers[i] = (struct worker){.tracker = tracker, .count = count, .seed = seed * 2 + i};
        REQUIRE(!pthread_create(&workers[i].thread, NULL, work, &workers[i]));
    }
    for (unsigned i = 0; i < threads; i++)
        pthread_join(workers[i].thread, NULL);
    return (seconds() - start) * 1e9 / (double)(count * threads);
}

/* Scattered writes wait for their first second, by design. This measures what follows. */
static void build_pressure(const struct rig *rig, uint64_t blocks)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    CHECK(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
    for (uint64_t seed = 0; !(info.flags & CBT_VOLUME_WIDENED); seed++) {
        mark_random(rig->volume, blocks, 100, seed);
        CHECK(cbt_volume_get_info(rig->volume, &info));
    }
}

/* First from an empty set, so that first writes and their syncs count; then over those marks. */
static void time_side(const char *side, struct tracker tracker, unsigned threads, uint64_t seed)
{
    if (tracker.rig) {
        build_pressure(tracker.rig, BLOCKS);
        rig_checkpoint(tracker.rig, CBT_CHECKPOINT_NO_DATA, 0);
        rig_delete(tracker.rig, tracker.rig->checkpoints - 2);
        CHECK(cbt_store_maintain(tracker.rig->store, CBT_MAINTAIN_ALL, NULL));
    }
    for (uint64_t i = 0; tracker.words && i < BLOCKS / 64; i++)
        tracker.words[i] = 0;
    sample("write", side, time_writes(tracker, threads, seed), "ns");
    sample("rewrite", side, time_writes(tracker, threads, seed), "ns");
}

void bench_write_path(void)
{
    static _Atomic uint64_t words[BLOCKS / 64];
    struct rig one;
    struct rig many;
    rig_open_memory(&one, BLOCKS * BLOCK);
    rig_open_memory(&many, BLOCKS * BLOCK);
    rig_checkpoint(&one, CBT_CHECKPOINT_NO_DATA, 0);
    while (many.checkpoints < (quick ? 100U : 10000U)) {
        mark_random(many.volume, 64, 1, many.checkpoints);
        rig_checkpoint(&many, CBT_CHECKPOINT_NO_DATA, 0);
    }
    for (unsigned round = 0; round < 2 * rounds - 1; round++) {
        struct baseline *baseline = baseline_new();
        time_side("mutex_roaring", (struct tracker){.baseline = baseline}, 1, round);
        baseline_free(baseline);
        time_side("libcbt", (struct tracker){.rig = &one}, 1, round);
        time_side("libcbt_10000", (struct tracker){.rig = &many}, 1, round);
        time_side("libcbt_2_threads", (struct tracker){.rig = &one}, 2, round);
        time_side("bare_atomic", (struct tracker){.words = words}, 1, round);
        time_side("bare_2_threads", (struct tracker){.words = words}, 2, round);
    }
    rig_close(&one);
    rig_close(&many);
}

struct writer {
    cbt_volume *volume;
    atomic_bool writing;
    double pause;
};

/* Writes without a break until a write lands after the cut, and times that one. */
static void *write_across_cut(void *argument)
{
    struct writer *writer = argument;
    for (uint64_t first = 0, now = 0; now == first;) {
        cbt_ticket ticket;
        double start = seconds();
        CHECK(cbt_write_begin(writer->volume, BLOCK, 0, 0, &ticket));
        writer->pause = seconds() - start;
        now = ticket.commit_id;
        first = first ? first : now;
        CHECK(cbt_write_end(writer->volume, &ticket));
        if (!writer->writing)
            writer->writing = true;
    }
    return NULL;
}

static double time_pause(struct rig *rig)
{
    struct writer writer = {.volume = rig->volume};
    pthread_t thread;
    REQUIRE(!pthread_create(&thread, NULL, write_across_cut, &writer));
    while (!writer.writing)
        sched_yield();
    rig_checkpoint(rig, CBT_CHECKPOINT_NO_DATA, 0);
    pthread_join(thread, NULL);
    rig_delete(rig, rig->checkpoints - 2);
    CHECK(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
    return writer.pause * 1e6;
}

void bench_pause(void)
{
    enum { CUTS = 200 };
    static const char *const sides[] = {"clean_1g", "dirty_1t"};
    double pauses[2][CUTS];
    size_t cuts = quick ? 3 : CUTS;
    struct rig rigs[2];
    for (size_t side = 0; side < 2; side++) {
        rig_open_memory(&rigs[side], side ? TIB : GIB);
        rig_checkpoint(&rigs[side], CBT_CHECKPOINT_NO_DATA, 0);
    }
    for (size_t cut = 0; cut < cuts; cut++) {
        pauses[0][cut] = time_pause(&rigs[0]);
        /* With repeats, this many draws hit ten million different blocks. */
        mark_random(rigs[1].volume, TIB / BLOCK, quick ? 100000 : 10200000, cut);
        pauses[1][cut] = time_pause(&rigs[1]);
    }
    for (size_t side = 0; side < 2; side++) {
        sample("pause_p50", sides[side], percentile(pauses[side], cuts, 50), "us");
        sample("pause_p99", sides[side], percentile(pauses[side], cuts, 99), "us");
        rig_close(&rigs[side]);
    }
}
