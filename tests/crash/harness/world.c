#include "world.h"

#include <fcntl.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define WORLDS_MAX 8
#define AREA_SIZE (8 * MIB)

const char *const volume_names[VOLUMES] = {"vda", "vdb"};

static struct world *alive[WORLDS_MAX];

/*
 * Every open allocates megabytes that it hardly touches. Left to itself, malloc() would clear them
 * or fault them in each time, which is half the cost of a recovery.
 */
__attribute__((constructor)) static void tune_malloc(void)
{
    mallopt(M_MMAP_THRESHOLD, 3 * MIB / 2);
    mallopt(M_TRIM_THRESHOLD, 64 * MIB);
}

static struct world **slot_of(const struct world *world)
{
    for (size_t i = 0; i < WORLDS_MAX; i++)
        if (alive[i] == world)
            return &alive[i];
    fail_test("too many worlds");
}

struct world *world_new_blank(void)
{
    struct world *world = test_zalloc(sizeof *world);
    *slot_of(NULL) = world;
    temp_dir_create(world->home);
    sim_empty_directory(temp_path(world->root, world->home, "root"));
    sim_empty_directory(temp_path(world->runtime, world->home, "runtime"));
    temp_path(world->store_path, world->root, "store");
    world->ledger = mmap(NULL, sizeof *world->ledger, PROT_READ | PROT_WRITE,
                         MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(world->ledger != MAP_FAILED);
    return world;
}

char *world_image_path(const struct world *world, unsigned volume, char path[TEMP_PATH_SIZE])
{
    char name[16];
    snprintf(name, sizeof name, "%s.img", volume_names[volume]);
    return temp_path(path, world->root, name);
}

/* The last windows are left to grow into, and every fourth is a hole. */
static void make_image(struct world *world, unsigned volume)
{
    char path[TEMP_PATH_SIZE];
    struct image *image = &world->ledger->start[volume];
    image->size = (WINDOWS - 5) * STRIDE + WINDOW;
    temp_file_create(world_image_path(world, volume, path), image->size);
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    for (unsigned cell = 0; cell < CELLS && !world->config.starts_empty; cell++) {
        uint8_t bytes[CELL];
        if (cell_offset(cell) >= image->size || cell / WINDOW_CELLS % 4 == 3)
            continue;
        image->tags[cell] = FIRST_TAG;
        cell_fill(bytes, cell, FIRST_TAG);
        require(pwrite(fd, bytes, CELL, (off_t)cell_offset(cell)) == CELL);
    }
    close(fd);
}

struct world *world_new(const struct config *config, uint64_t seed)
{
    struct world *world = world_new_blank();
    char path[TEMP_PATH_SIZE];
    world->config = *config;
    if (!config->block_size)
        world->config.block_size = 1024;
    world->rng.state = seed;
    for (unsigned volume = 0; volume < VOLUMES; volume++)
        make_image(world, volume);
    temp_file_create(temp_path(path, world->root, "area.bin"), AREA_SIZE);
    return world;
}

void world_free(struct world *world)
{
    world_close(world);
    sim_free(world->sim);
    temp_dir_remove(world->home);
    munmap(world->ledger, sizeof *world->ledger);
    *slot_of(world) = NULL;
    free(world);
}

void world_record(struct world *world)
{
    world->sim = sim_start(world->root);
}

void cut_with_seed(const struct sim *sim, uint64_t position, uint64_t seed, const char *image)
{
    if (seed == DISKS_KEEP_ALL)
        sim_cut_keeping(sim, position, ".img", image);
    else
        sim_cut(sim, position, seed, image);
}

void world_cut(struct world *after, const struct world *before, uint64_t position, uint64_t seed)
{
    require(!after->store);
    sim_free(after->sim);
    after->sim = NULL;
    cut_with_seed(before->sim, position, seed, after->root);
    sim_empty_directory(after->runtime);
    ledger_copy_until(after->ledger, before->ledger, position);
    after->config = before->config;
    after->config.store_flags = 0;
    after->degraded = before->degraded;
    after->disk_failed = before->disk_failed;
    after->rng.state = seed ^ position << 32;
}

static void stamp(struct world *world, struct moment *moment)
{
    moment->position = world->sim ? (uint32_t)sim_position(world->sim) : 0;
    moment->tick = ++world->ledger->clock;
}

void span_begin(struct world *world, struct span *span)
{
    if (!began(span))
        stamp(world, &span->begin);
}

bool world_tolerate(struct world *world, int code)
{
    if (!code)
        return true;
    if (!world->calls_may_fail || !cbt_error_message()[0])
        fail_test("%s: %s", cbt_error_name(code), cbt_error_message());
    if (world->troubles++ == 0)
        world->first_error = code;
    return false;
}

bool span_end(struct world *world, struct span *span, int code)
{
    if (!done(span)) {
        span->ok = code == 0;
        stamp(world, &span->end);
    }
    return world_tolerate(world, code);
}

struct entry *world_begin(struct world *world, struct entry entry)
{
    unsigned index = world->ledger->entry_count++;
    require(index < ENTRIES_MAX);
    struct entry *slot = &world->ledger->entries[index];
    memcpy(slot, &entry, sizeof entry);
    if (entry.kind == WRITE && entry.tag)
        slot->tag = (uint16_t)(FIRST_TAG + 1 + index);
    span_begin(world, &slot->span);
    return slot;
}

void world_read_disk(const struct world *world, unsigned volume, struct image *image)
{
    char path[TEMP_PATH_SIZE];
    struct stat status;
    int fd = open(world_image_path(world, volume, path), O_RDONLY | O_CLOEXEC);
    require(fd >= 0 && fstat(fd, &status) == 0);
    image->size = (uint64_t)status.st_size;
    for (unsigned first = 0; first < CELLS; first += WINDOW_CELLS) {
        uint8_t bytes[WINDOW] = {0};
        require(syscall(SYS_pread64, fd, bytes, WINDOW, cell_offset(first)) >= 0);
        for (unsigned i = 0; i < WINDOW_CELLS; i++)
            image->tags[first + i] = cell_tag(bytes + i * CELL, first + i);
    }
    close(fd);
}

struct entry *world_observe(struct world *world, unsigned volume, enum crash crash)
{
    unsigned snapshot = world->ledger->snapshot_count++;
    require(snapshot < SNAPSHOTS_MAX);
    world_read_disk(world, volume, &world->ledger->snapshots[snapshot]);
    struct entry *entry = world_begin(
        world, (struct entry){
                   .kind = OBSERVE, .volumes = 1U << volume, .snapshot = snapshot, .crash = crash});
    span_end(world, &entry->span, 0);
    return entry;
}

int world_add_area(struct world *world)
{
    char path[TEMP_PATH_SIZE];
    cbt_device *device = NULL;
    int code = cbt_device_open_file(temp_path(path, world->root, "area.bin"), 0, &device);
    if (!code)
        code = cbt_pool_add_area(world->store, "spare", device, world->config.area_size, 64 * KIB);
    cbt_device_close(device);
    if (!code)
        span_end(world, &world->ledger->area, 0);
    return code;
}

int world_open_volume(struct world *world, unsigned volume)
{
    char path[TEMP_PATH_SIZE];
    cbt_volume_options options = {.struct_size = sizeof options,
                                  .flags = (world->config.starts_empty ? CBT_VOLUME_EMPTY : 0) |
                                           (done(&world->ledger->setup) ? CBT_VOLUME_EXISTING : 0),
                                  .block_size = world->config.block_size,
                                  .chunk_size = world->config.chunk_size};
    int code =
        cbt_device_open_file(world_image_path(world, volume, path), 0, &world->devices[volume]);
    if (code)
        return code;
    return cbt_volume_open(world->store, volume_names[volume], world->devices[volume], &options,
                           &world->volumes[volume]);
}

int world_close_volume(struct world *world, unsigned volume)
{
    int code = cbt_volume_close(world->volumes[volume]);
    require(code != CBT_E_BUSY);
    cbt_device_close(world->devices[volume]);
    world->volumes[volume] = NULL;
    world->devices[volume] = NULL;
    return code;
}

static int set_up_store(struct world *world)
{
    cbt_pool_settings settings = {.struct_size = sizeof settings,
                                  .file_limit = world->config.file_limit};
    int code = cbt_realm_create(world->store, REALM);
    for (unsigned volume = 0; !code && volume < VOLUMES; volume++)
        code = cbt_realm_link(world->store, REALM, volume_names[volume], CBT_LINK_MOVE);
    for (unsigned volume = 0; !code && world->config.power_loss_limit && volume < VOLUMES; volume++)
        code = cbt_volume_set_power_loss_limit(world->store, volume_names[volume],
                                               world->config.power_loss_limit);
    if (!code && settings.file_limit)
        code = cbt_pool_set_settings(world->store, &settings);
    return code;
}

bool world_open(struct world *world)
{
    struct span *setup = &world->ledger->setup;
    cbt_store_options options = {.struct_size = sizeof options,
                                 .flags = world->config.store_flags |
                                          (done(setup) ? 0 : CBT_STORE_CREATE),
                                 .runtime_dir = world->runtime,
                                 .metadata_limit = 64 * MIB,
                                 .settle_ms = world->config.settle_ms};
    span_begin(world, setup);
    struct entry *entry = world_begin(world, (struct entry){.kind = OPEN, .volumes = ALL_VOLUMES});
    int code = cbt_store_open(world->store_path, &options, &world->store);
    if (!code && began(&world->ledger->area))
        code = world_add_area(world);
    for (unsigned volume = 0; !code && volume < VOLUMES; volume++)
        code = world_open_volume(world, volume);
    if (!code && !done(setup))
        code = set_up_store(world);
    if (!span_end(world, &entry->span, code)) {
        world_close(world);
        return false;
    }
    return span_end(world, setup, 0);
}

void world_close(struct world *world)
{
    if (!world->store)
        return;
    struct entry *entry = world_begin(world, (struct entry){.kind = CLOSE, .volumes = ALL_VOLUMES});
    bool ok = true;
    for (unsigned volume = 0; volume < VOLUMES; volume++)
        ok &= world_tolerate(world, world_close_volume(world, volume));
    world_drain_events(world);
    int code = cbt_store_close(world->store);
    require(code != CBT_E_BUSY);
    world->store = NULL;
    if (world_tolerate(world, code) && ok)
        span_end(world, &entry->span, 0);
}

cbt_store_stats world_stats(struct world *world)
{
    cbt_store_stats stats = {.struct_size = sizeof stats};
    assert_ok(cbt_store_get_stats(world->store, &stats));
    return stats;
}

static void note_loss(struct world *world, const cbt_event *event)
{
    unsigned index = (unsigned)strtoul(event->checkpoint + 1, NULL, 10);
    require(event->checkpoint[0] == 'c' && index < world->ledger->mark_count);
    require(event->code < 0);
    span_begin(world, &world->ledger->marks[index].drop);
    span_end(world, &world->ledger->marks[index].drop, 0);
    world->losses++;
}

int world_drain_events(struct world *world)
{
    int created = 1;
    cbt_event event = {.struct_size = sizeof event};
    while (cbt_event_next(world->store, &event) == 0) {
        if (event.type == CBT_EVENT_CREATED)
            created = event.code ? cbt_error_set(event.code, event.message) : 0;
        if (event.type == CBT_EVENT_DATA_LOST)
            note_loss(world, &event);
        if (event.type == CBT_EVENT_ERROR)
            world_tolerate(world, cbt_error_set(event.code, event.message));
        if (event.type == CBT_EVENT_DATA_LOST || event.type == CBT_EVENT_DEGRADED)
            world->troubles++;
    }
    return created;
}

int world_teardown(void **state)
{
    (void)state;
    bool failed = false;
    for (size_t i = 0; i < WORLDS_MAX; i++) {
        if (!alive[i])
            continue;
        failed = true;
        if (!getenv("CBT_TEST_TRACE"))
            continue;
        fprintf(stderr, "--- ledger %zu\n", i);
        ledger_print(alive[i]->ledger, stderr);
        if (alive[i]->sim)
            sim_print(alive[i]->sim, sim_position(alive[i]->sim), UINT64_MAX, stderr);
    }
    if (failed) {
        fputs("CBT_TEST_TRACE=1 prints every call and every I/O.\n", stderr);
        exit(1);
    }
    return 0;
}
