/* The seeded model test, on each kind of device. */
#include "model/driver.h"
#include "rig.h"
#include "storage/blocks/collect.h"
#include "storage/blocks/compact.h"
#include "storage/blocks/device.h"
#include "storage/log/device.h"
#include "storage/log/log.h"

#include <unistd.h>

struct factory {
    uint8_t kind;
    bool logged;
    uint32_t block_size;
    unsigned volumes;

    struct rig *rig;
    struct blocks_config config;
    struct blocks *blocks;
    struct volume_label labels[DRIVER_VOLUMES_MAX];
};

static struct volume_label *label_of(struct factory *factory, const char *name)
{
    struct volume_label *label = factory->labels;
    while (*label->name && strcmp(label->name, name) != 0)
        label++;
    if (!*label->name) {
        snprintf(label->name, sizeof label->name, "%s", name);
        label->kind = factory->kind;
        label->block_size = factory->block_size;
        assert_ok(guid_generate(&label->guid));
    }
    return label;
}

static cbt_device *open_blocks(struct factory *factory, struct volume_label *label, uint64_t size,
                               bool create)
{
    cbt_device *device;
    cbt_storage_usage usage = {0};
    /* The driver has closed the volume; with no other, the index can be closed too. */
    if (factory->volumes == 1) {
        assert_ok(blocks_close(factory->blocks));
        assert_ok(blocks_open(&factory->config, false, &factory->blocks));
    }
    assert_ok(blocks_compact(factory->blocks, NULL, NULL, &usage));
    if (create)
        assert_ok(blocks_add_volume(factory->blocks, size, 0, &label->number));
    assert_ok(blocks_open_device(factory->blocks, label, NULL, &device));
    return device;
}

static cbt_device *open_device(void *user, const char *dir, const char *name, uint64_t size,
                               bool create)
{
    struct factory *factory = user;
    struct volume_label *label = label_of(factory, name);
    char path[TEMP_PATH_SIZE], file[CBT_GUID_TEXT_SIZE];
    cbt_device *below, *device;
    struct tlog *log;
    if (factory->kind == CBT_STORAGE_IMAGE) {
        assert_ok(cbt_guid_format(&label->guid, file));
        temp_path(path, dir, file);
        if (create)
            temp_file_create(path, size);
        assert_ok(cbt_device_open_file(path, 0, &below));
    } else {
        below = open_blocks(factory, label, size, create);
    }
    if (!factory->logged)
        return below;
    struct tlog_config config = {factory->config.objects, "", RIG_OBJECT, 2, 256 * KB, 0};
    volume_prefix(config.prefix, &factory->config.site, &label->guid, TLOG_KIND);
    assert_ok(tlog_open(&config, create, below, &log, &device));
    cbt_device_close(below);
    return device;
}

static int remove_object(void *objects, const char *name)
{
    return ((struct objects *)objects)->ops->remove(objects, name);
}

/* Every byte that was counted as live must be counted out again. */
static void finish(struct factory *factory)
{
    struct objects *objects = factory->config.objects;
    cbt_storage_usage usage = {0};
    char prefix[OBJECT_PREFIX_SIZE];
    for (unsigned i = 0; i < factory->volumes; i++)
        if (factory->labels[i].number)
            assert_ok(blocks_purge_volume(factory->blocks, factory->labels[i].number));
    assert_ok(blocks_compact(factory->blocks, NULL, NULL, &usage));
    assert_int_equal(usage.live_bytes, 0);
    assert_int_equal(usage.stored_bytes, 0);
    assert_ok(blocks_close(factory->blocks));
    site_prefix(prefix, &factory->config.site);
    assert_ok(objects->ops->list(objects, prefix, remove_object, objects));
    objects_close(objects);
    rig_free(factory->rig);
}

static void run(uint8_t kind, bool logged)
{
    static const uint32_t block_sizes[] = {4096, 512, 16384};
    uint64_t seed = test_seed();
    for (unsigned i = 0; i < test_amount(rig_uses_rados() ? 2 : 3, 1); i++) {
        struct factory *factory = test_zalloc(sizeof *factory);
        struct place place;
        *factory = (struct factory){.kind = kind,
                                    .logged = logged,
                                    .block_size = block_sizes[(seed + i) % 3],
                                    .volumes = (seed + i) % 2 ? 1 : 2,
                                    .rig = rig_new()};
        factory->config = (struct blocks_config){.directory = factory->rig->dir,
                                                 .object_size = RIG_OBJECT,
                                                 .depth = 2,
                                                 .cache_size = MB};
        assert_ok(guid_generate(&factory->config.site));
        assert_ok(place_import(&place, &factory->rig->location));
        assert_ok(objects_open(&place, factory->rig->dir, &factory->config.objects));
        assert_ok(blocks_open(&factory->config, true, &factory->blocks));
        driver_run(&(struct driver_config){
            .seed = seed + i,
            .steps = rig_uses_rados() ? 300 : 500,
            .volumes = factory->volumes,
            .mode = kind == CBT_STORAGE_IMAGE ? CBT_MODE_COPY_ON_WRITE : CBT_MODE_VERSIONED,
            .open = open_device,
            .user = factory});
        finish(factory);
        free(factory);
    }
}

#define MODEL_TEST(name, ...)                                                                      \
    static void name(void **state)                                                                 \
    {                                                                                              \
        (void)state;                                                                               \
        run(__VA_ARGS__);                                                                          \
    }

MODEL_TEST(dedup_matches_the_model, CBT_STORAGE_DEDUP, false)
MODEL_TEST(plain_matches_the_model, CBT_STORAGE_PLAIN, false)
MODEL_TEST(a_log_over_dedup_matches_the_model, CBT_STORAGE_DEDUP, true)
MODEL_TEST(a_log_over_plain_matches_the_model, CBT_STORAGE_PLAIN, true)
MODEL_TEST(a_log_over_an_image_matches_the_model, CBT_STORAGE_IMAGE, true)

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(dedup_matches_the_model),
        cmocka_unit_test(plain_matches_the_model),
        cmocka_unit_test(a_log_over_dedup_matches_the_model),
        cmocka_unit_test(a_log_over_plain_matches_the_model),
        cmocka_unit_test(a_log_over_an_image_matches_the_model),
    };
    return run_tests_matching(tests, argc, argv);
}
