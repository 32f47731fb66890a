#include "crashed_store.h"

#include "crash/harness/ignore.h"
#include "crash/harness/script.h"
#include "live/parts.h"

#include <glob.h>

#define VOLUMES_TRIED 3U
#define CHECKPOINTS_TRIED 4U

static struct world *world;
static char paths[STORE_FILES][TEMP_PATH_SIZE];
static struct contents originals[STORE_FILES];
static unsigned failures;
static struct log_position *position; /* shared with the child that is killed */

static int stop_at_once(void *user, uint64_t done, uint64_t total)
{
    return (void)user, (void)done, (void)total, 1;
}

static void fill_store(void *user)
{
    (void)user;
    script_run(world, "A c 3w d r 4w e h M T 2w l w");
    /* So that the records have a limit, a cover and a grant. */
    assert_ok(cbt_volume_set_power_loss_limit(world->store, "vda", MIB));
    assert_ok(cbt_zero(world->volumes[0], 2 * MIB, MIB, 0));
    assert_ok(intent_log_fold(store_track(world->store)->log));
    *position = (struct log_position){load_u64(store_record(world->store)->nonce.bytes),
                                      intent_log_head(store_track(world->store)->log)};
    assert_ok(cbt_attribute_set(world->store, "vda", "image", "vda.img", 7));
    assert_ok(cbt_bookmark_create(world->volumes[0], "c1", NULL, "mark", 0));
    assert_ok(cbt_checkpoint_create(world->volumes[1], "last", NULL));
    assert_ok(cbt_zero(world->volumes[1], WINDOW, cell_offset(0), 0));
    cbt_rollback_options options = {sizeof options, .progress = stop_at_once};
    assert_code(CBT_E_CANCELLED, cbt_checkpoint_rollback(world->volumes[1], "last", &options));
}

void crashed_store_make(void)
{
    static const char *const names[] = {"meta.mdb", "state", "pool", "intent"};
    world = world_new(&(struct config){.file_limit = MIB}, 1);
    world_record(world);
    position = sim_shared(world->sim, sizeof *position);
    sim_run_child(world->sim, fill_store, NULL);
    sim_stop(world->sim);

    glob_t maps;
    require(glob(temp_path(paths[FILE_LIVE_MAPS], world->runtime, "*"), 0, NULL, &maps) == 0);
    snprintf(paths[FILE_LIVE_MAPS], TEMP_PATH_SIZE, "%s", maps.gl_pathv[0]);
    globfree(&maps);
    for (int file = 0; file < STORE_FILES; file++) {
        if (file != FILE_LIVE_MAPS)
            temp_path(paths[file], world->store_path, names[file]);
        originals[file] = file_load(paths[file]);
    }
    /* Otherwise every input would end at the first check. */
    crashed_store_restore();
    require(crashed_store_use() == 0);
    crashed_store_restore();
}

const char *crashed_store_path(enum store_file file)
{
    return paths[file];
}

struct contents crashed_store_contents(enum store_file file)
{
    return originals[file];
}

struct log_position crashed_store_log_position(void)
{
    return *position;
}

void crashed_store_restore(void)
{
    sim_empty_directory(world->runtime);
    for (int file = 0; file < STORE_FILES; file++)
        file_store(paths[file], originals[file]);
}

/* The first codes are what an undamaged store rightly answers to some of the calls below. */
static bool attempt(int code)
{
    require(code <= 0 && (!code || cbt_error_message()[0]));
    failures += code && code != CBT_E_NO_DATA && code != CBT_E_RELEASED &&
                code != CBT_E_UNFINISHED && code != CBT_E_HELD && code != CBT_E_IN_REALM;
    return !code;
}

struct found {
    unsigned count;
    cbt_volume_info volumes[VOLUMES_TRIED];
    cbt_checkpoint_info checkpoints[CHECKPOINTS_TRIED];
};

static int note_volume(void *user, const cbt_volume_info *info)
{
    struct found *found = user;
    if (found->count < VOLUMES_TRIED)
        found->volumes[found->count++] = *info;
    return 0;
}

static int note_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    struct found *found = user;
    if (found->count < CHECKPOINTS_TRIED)
        found->checkpoints[found->count++] = *info;
    return 0;
}

static void use_checkpoint(cbt_volume *volume, const cbt_checkpoint_info *info)
{
    uint8_t bytes[WINDOW];
    cbt_extent extents[16];
    cbt_diff_result result = {.struct_size = sizeof result};
    cbt_usage usage = {.struct_size = sizeof usage};
    if (attempt(cbt_changed_extents(volume, info->id, NULL, 0, extents, 16, NULL, &result))) {
        for (uint64_t i = 0, end = 0; i < result.count; i++) {
            require(extents[i].length && extents[i].offset >= end);
            end = extents[i].offset + extents[i].length;
            require(end <= result.volume_size);
        }
    }
    attempt(cbt_checkpoint_read(volume, info->id, bytes, WINDOW, cell_offset(0)));
    attempt(cbt_checkpoint_get_usage(volume, info->id, &usage));
}

static void use_volume(cbt_store *store, const cbt_volume_info *info)
{
    static const uint8_t bytes[CELL] = {1};
    cbt_volume_options options = {sizeof options, .flags = CBT_VOLUME_EXISTING};
    cbt_device *device = NULL;
    cbt_volume *volume = NULL;
    struct found found = {0};
    if (attempt(cbt_device_open_memory(info->size, &device)) &&
        attempt(cbt_volume_open(store, info->name, device, &options, &volume))) {
        attempt(cbt_checkpoint_list(volume, note_checkpoint, &found));
        for (unsigned i = 0; i < found.count; i++)
            use_checkpoint(volume, &found.checkpoints[i]);
        attempt(cbt_history_list(volume, ignore_history, NULL));
        attempt(cbt_hold_list(volume, ignore_hold, NULL));
        attempt(cbt_attribute_list(store, info->name, ignore_attribute, NULL));
        attempt(cbt_write(volume, bytes, CELL, cell_offset(0), 0));
        attempt(cbt_checkpoint_create(volume, "new", NULL));
        for (unsigned i = 0; i < found.count; i++)
            attempt(cbt_checkpoint_delete(volume, found.checkpoints[i].id, NULL));
        attempt(cbt_history_prune(volume, INT64_MAX));
    }
    attempt(cbt_volume_close(volume));
    cbt_device_close(device);
}

unsigned crashed_store_use(void)
{
    cbt_store_options options = {sizeof options, .runtime_dir = world->runtime,
                                 .metadata_limit = 16 * MIB};
    cbt_store *store = NULL;
    struct found found = {0};
    failures = 0;
    if (!attempt(cbt_store_open(world->store_path, &options, &store)))
        return failures;
    attempt(cbt_store_verify(store, NULL));
    attempt(cbt_realm_list(store, "/", ignore_realm, NULL));
    attempt(cbt_pool_list_areas(store, ignore_area, NULL));
    attempt(cbt_volume_list(store, note_volume, &found));
    for (unsigned i = 0; i < found.count; i++)
        use_volume(store, &found.volumes[i]);
    attempt(cbt_realm_checkpoint_delete(store, REALM, "c2", NULL));
    attempt(cbt_store_maintain(store, CBT_MAINTAIN_ALL, NULL));
    require(cbt_store_close(store) != CBT_E_BUSY);
    return failures;
}
