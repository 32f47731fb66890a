#include "cow/rig.h"

static void name_root(struct rig *rig)
{
    temp_path(rig->root, rig->f.dir, rig->cuts % 2 ? "odd" : "even");
    temp_path(rig->f.path, rig->root, "store");
}

static cbt_volume *open_with(struct rig *rig, const cbt_volume_options *options)
{
    struct fixture *f = &rig->f;
    char image[TEMP_PATH_SIZE];
    cbt_device *device;
    assert_ok(cbt_store_open(f->path, &f->options, &f->store));
    assert_ok(cbt_device_open_file(temp_path(image, rig->root, "disk"), 0, &device));
    return fixture_add(f, device, options);
}

struct rig *rig_new(uint32_t chunk_size)
{
    struct rig *rig = test_zalloc(sizeof *rig);
    char image[TEMP_PATH_SIZE];
    temp_dir_create(rig->f.dir);
    rig->f.options = *SIZED(cbt_store_options, .flags = CBT_STORE_CREATE, .runtime_dir = rig->f.dir,
                            .metadata_limit = GIB);
    name_root(rig);
    sim_empty_directory(rig->root);
    temp_file_create(temp_path(image, rig->root, "disk"), FIXTURE_SIZE);
    put(open_with(rig, SIZED(cbt_volume_options, .chunk_size = chunk_size)), 1, 256, 0);
    rig_close(rig);
    rig->sim = sim_start(rig->root);
    return rig;
}

void rig_free(struct rig *rig)
{
    sim_stop(rig->sim);
    if (rig->f.store)
        rig_close(rig);
    sim_free(rig->sim);
    temp_dir_remove(rig->f.dir);
    free(rig);
}

int rig_setup(void **state)
{
    *state = rig_new(0);
    return 0;
}

int rig_teardown(void **state)
{
    rig_free(*state);
    return 0;
}

cbt_volume *rig_open(struct rig *rig)
{
    return open_with(rig, NULL);
}

void rig_close(struct rig *rig)
{
    fixture_close(&rig->f);
    cbt_device_close(rig->f.devices[0]);
    rig->f.count = 0;
}

struct errand {
    struct rig *rig;
    void (*body)(struct rig *rig);
};

static void run_errand(void *user)
{
    const struct errand *errand = user;
    rig_open(errand->rig);
    errand->body(errand->rig);
}

void rig_run_and_kill(struct rig *rig, void (*body)(struct rig *rig))
{
    sim_run_child(rig->sim, run_errand, &(struct errand){rig, body});
}

void rig_cut(struct rig *rig, uint64_t seed)
{
    sim_stop(rig->sim);
    rig->cuts++;
    name_root(rig);
    sim_cut(rig->sim, sim_position(rig->sim), seed, rig->root);
    sim_free(rig->sim);
    /* The live maps are named after the store's directory, and this is another one. */
    rig->sim = sim_start(rig->root);
}

int rig_break(struct rig *rig, const char *suffix, unsigned kinds, int error)
{
    return sim_arm(rig->sim, (struct sim_fault){SIM_FAIL, kinds, suffix, .count = SIM_FOREVER,
                                                .error = error});
}
