/*
 * Replays writes with one writer, and reports how many wait for intent and what a power loss adds.
 * Syncs take their real time, and the clock jumps over the pauses between writes.
 */
#include "load.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define RECOVERIES 16
#define PAGE 1024

static uint64_t skipped_ns;

int clock_gettime(clockid_t clock_id, struct timespec *tp)
{
    long rc = syscall(SYS_clock_gettime, clock_id, tp);
    if (!rc && clock_id == CLOCK_MONOTONIC) {
        uint64_t ns = (uint64_t)tp->tv_nsec + skipped_ns;
        tp->tv_sec += (time_t)(ns / 1000000000);
        tp->tv_nsec = (long)(ns % 1000000000);
    }
    return (int)rc;
}

static void skip_to(double time)
{
    double ahead = time - seconds();
    skipped_ns += ahead > 0 ? (uint64_t)(ahead * 1e9) : 0;
}

static void copy_file(const char *store, const char *name)
{
    char path[64];
    snprintf(path, sizeof path, "%s/%s", store, name);
    int from = open(path, O_RDONLY | O_CLOEXEC);
    snprintf(path, sizeof path, "cut/%s", name);
    int to = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    REQUIRE(from >= 0 && to >= 0);
    for (ssize_t done = 1; done;)
        REQUIRE((done = sendfile(to, from, NULL, GIB)) >= 0);
    REQUIRE(close(from) == 0 && close(to) == 0);
}

static uint64_t changed_bytes(cbt_volume *volume)
{
    cbt_diff_result diff = {.struct_size = sizeof diff};
    CHECK(cbt_changed_bytes(volume, "0", NULL, NULL, &diff));
    return diff.bytes;
}

/* Marking what was really written must add nothing to the recovered diff. */
static void require_no_block_missed(cbt_volume *recovered, cbt_volume *live)
{
    uint64_t before = changed_bytes(recovered);
    cbt_diff_result page = {.struct_size = sizeof page, .more = 1};
    while (page.more) {
        cbt_extent extents[PAGE];
        CHECK(cbt_changed_extents(live, "0", NULL, page.next_offset, extents, PAGE, NULL, &page));
        CHECK(cbt_changed_mark(recovered, extents, (uint32_t)page.count));
    }
    REQUIRE(changed_bytes(recovered) == before);
}

/* Between two writes nothing is unsynced, so a copy without the live maps is what a cut leaves. */
static uint64_t added_by_a_cut(const struct rig *rig, uint64_t size)
{
    static const char *const files[] = {"state", "meta.mdb", "pool", "intent"};
    cbt_store_stats stats = {.struct_size = sizeof stats};
    struct rig cut;
    mkdir("cut", 0700);
    for (size_t i = 0; i < sizeof files / sizeof *files; i++)
        copy_file(rig->path, files[i]);
    CHECK(cbt_store_open("cut", NULL, &cut.store));
    CHECK(cbt_store_get_stats(cut.store, &stats));
    REQUIRE(stats.recovery == CBT_RECOVERY_POWER_LOSS);
    CHECK(cbt_device_open_memory(size, &cut.device));
    CHECK(cbt_volume_open(cut.store, "vda", cut.device, NULL, &cut.volume));
    require_no_block_missed(cut.volume, rig->volume);
    uint64_t added = changed_bytes(cut.volume) - changed_bytes(rig->volume);
    rig_close(&cut);
    return added;
}

/* Does the background work that falls due up to a time, and returns when more will. */
static double maintain_until(struct rig *rig, double due, double time)
{
    cbt_event event = {.struct_size = sizeof event};
    while (!cbt_event_next(rig->store, &event))
        due = event.type == CBT_EVENT_WORK ? 0 : due;
    while (due <= time) {
        uint32_t wait_ms;
        skip_to(due);
        CHECK(cbt_store_maintain(rig->store, 0, &wait_ms));
        due = seconds() + wait_ms / 1e3;
    }
    skip_to(time);
    return due;
}

static void replay(struct load *load)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    uint64_t most_said = 0;
    uint64_t most_added = 0;
    uint64_t last_checked = 0;
    struct rig rig;
    rig_open_memory(&rig, load->size);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    double start = seconds() - (double)load->writes[0].time_us / 1e6;
    double due = 0;
    for (size_t i = 0; i < load->count; i++) {
        const struct write *write = &load->writes[i];
        cbt_ticket ticket;
        due = maintain_until(&rig, due, start + (double)write->time_us / 1e6);
        CHECK(cbt_write_begin(rig.volume, write->range.length, write->range.offset, 0, &ticket));
        CHECK(cbt_write_end(rig.volume, &ticket));
        CHECK(cbt_volume_get_info(rig.volume, &info));
        most_said = info.intent_bytes > most_said ? info.intent_bytes : most_said;
        /* At even steps, and at each new peak. */
        if ((load->count - 1 - i) % (load->count / (quick ? 1 : RECOVERIES) + 1) &&
            (quick || info.intent_bytes <= last_checked + last_checked / 4 + 16 * MIB))
            continue;
        double paused = seconds();
        uint64_t added = added_by_a_cut(&rig, load->size);
        REQUIRE(added <= info.intent_bytes);
        most_added = added > most_added ? added : most_added;
        last_checked = most_said;
        start += seconds() - paused;
    }
    sample("waiting_writes", load->name, 100.0 * (double)info.intent_waits / (double)load->count,
           "%");
    sample("in_doubt", load->name, (double)most_said / MIB, "MiB");
    sample("power_loss_adds", load->name, (double)most_added / MIB, "MiB");
    sample("allowance", load->name, (double)info.power_loss_allowance / MIB, "MiB");
    CHECK(cbt_store_maintain(rig.store, CBT_MAINTAIN_ALL, NULL));
    rig_close(&rig);
    free(load->writes);
}

int main(int argc, char **argv)
{
    struct load load;
    quick = argc > 1 && strcmp(argv[argc - 1], "--quick") == 0;
    if (argc - quick > 2) {
        fprintf(stderr, "usage: %s [TRACE] [--quick]\n", argv[0]);
        return 2;
    }
    if (argc - quick == 2) {
        load_trace(argv[1], &load);
        replay(&load);
        return 0;
    }
    for (size_t i = 0; load_pattern(i, &load); i++)
        replay(&load);
    return 0;
}
