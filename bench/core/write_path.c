/* What tracking costs a write, and how long a checkpoint holds one up. */
#include "bench.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

#define BLOCKS (64 * GIB / BLOCK)

struct worker {
    pthread_t thread;
    cbt_volume *volume; /* or else the baseline */
    struct baseline *baseline;
    uint64_t count;
    uint64_t seed;
};

static void *work(void *argument)
{
    struct worker *worker = argument;
    if (worker->volume)
        mark_random(worker->volume, BLOCKS, worker->count, worker->seed);
    else
        baseline_mark_random(worker->baseline, BLOCKS, worker->count, worker->seed);
    return NULL;
}

/* Nanoseconds for each write, from an empty set: first writes and their commits are included. */
static double time_writes(struct rig *rig, unsigned threads, uint64_t seed)
{
    uint64_t count = quick ? BLOCKS / 16 : BLOCKS;
    struct worker workers[2];
    struct baseline *baseline = baseline_new();
    if (rig) {
        rig_checkpoint(rig, CBT_CHECKPOINT_NO_DATA, 0);
        rig_delete(rig, rig->checkpoints - 2);
        CHECK(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
    }
    double start = seconds();
    for (unsigned i = 0; i < threads; i++) {
        workers[i] = (struct worker){.volume = rig ? rig->volume : NULL,
                                     .baseline = baseline,
                                     .count = count,
                                     .seed = seed * 2 + i};
        REQUIRE(!pthread_create(&workers[i].thread, NULL, work, &workers[i]));
    }
    for (unsigned i = 0; i < threads; i++)
        pthread_join(workers[i].thread, NULL);
    double taken = seconds() - start;
    baseline_free(baseline);
    return taken * 1e9 / (double)(count * threads);
}

void bench_write_path(void)
{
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
        sample("write", "mutex_roaring", time_writes(NULL, 1, round), "ns");
        sample("write", "libcbt", time_writes(&one, 1, round), "ns");
        sample("write", "libcbt_10000", time_writes(&many, 1, round), "ns");
        sample("write", "libcbt_2_threads", time_writes(&one, 2, round), "ns");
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

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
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
        qsort(pauses[side], cuts, sizeof(double), ascending);
        sample("pause_p50", sides[side], pauses[side][cuts / 2], "us");
        sample("pause_p99", sides[side], pauses[side][(cuts * 99 + 99) / 100 - 1], "us");
        rig_close(&rigs[side]);
    }
}
