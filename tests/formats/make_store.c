#include "formats/store.h"

#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#define TILE (65536 * BLOCK)

static cbt_device *open_image(const struct fixture *f, const char *name)
{
    char path[TEMP_PATH_SIZE];
    cbt_device *device;
    assert_ok(cbt_device_open_file(temp_path(path, f->dir, name), 0, &device));
    return device;
}

void sample_open(struct fixture *f, uint32_t store_flags)
{
    /* Unpacking changes the image's stamp, and the history must not age out. */
    const cbt_volume_options trusted = {sizeof trusted, .flags = CBT_VOLUME_TRUST_DISK};
    const cbt_volume_options empty = {sizeof empty, .flags = CBT_VOLUME_EMPTY};
    f->options = (cbt_store_options){sizeof f->options, store_flags, f->dir,
                                     .history_retention_s = UINT32_MAX};
    assert_ok(cbt_store_open(temp_path(f->path, f->dir, "store"), &f->options, &f->store));
    cbt_device *area = open_image(f, "area.img");
    assert_ok(cbt_pool_add_area(f->store, "spare", area, 0, BLOCK));
    cbt_device_close(area);
    fixture_add(f, open_image(f, "vda.img"), &trusted);
    fixture_add(f, memory_device_new(WIDE_SIZE), &empty);
}

/* One tile of each encoding: an array, runs, a bitset, a deflated bitset; then full tiles. */
bool sample_wide_range(uint64_t index, cbt_extent *range)
{
    uint64_t jitter = (index * index * 2654435761U >> 13) % 4;
    if (index < 3)
        *range = (cbt_extent){index * 7 * BLOCK, BLOCK};
    else if (index < 6)
        *range = (cbt_extent){TILE + index * 1000 * BLOCK, 500 * BLOCK};
    else if (index < 5000)
        *range = (cbt_extent){2 * TILE + (index * 6 + jitter) * BLOCK, BLOCK};
    else if (index < 10000)
        *range = (cbt_extent){3 * TILE + index * 4 * BLOCK, BLOCK};
    else
        *range = (cbt_extent){WIDE_SIZE / 2 - BLOCK, 70000 * TILE / 2};
    return index <= 10000;
}

static int cancel(void *user, uint64_t done, uint64_t total)
{
    (void)user, (void)done, (void)total;
    return 1;
}

static void fill_wide(cbt_volume *wide)
{
    cbt_extent range;
    assert_ok(create_typed(wide, "a", CBT_CHECKPOINT_NO_DATA));
    for (uint64_t i = 0; sample_wide_range(i, &range); i++)
        assert_ok(cbt_discard(wide, range.length, range.offset, 0));
    assert_ok(create_typed(wide, "b", CBT_CHECKPOINT_NORMAL));
    assert_ok(cbt_zero(wide, BLOCK, 0, 0));
    assert_code(
        CBT_E_CANCELLED,
        cbt_checkpoint_rollback(
            wide, "b", &(cbt_rollback_options){sizeof(cbt_rollback_options), 0, cancel, NULL}));
}

static void fill(struct fixture *f)
{
    const cbt_pool_settings settings = {sizeof settings, 1234, .file_limit = 3 * BLOCK};
    const cbt_checkpoint_options transient = {sizeof transient, .flags = CBT_CHECKPOINT_TRANSIENT};
    cbt_volume *vda = f->volume;
    assert_ok(cbt_pool_set_settings(f->store, &settings));
    assert_ok(cbt_attribute_set(f->store, NULL, "site", "north", 5));
    assert_ok(cbt_attribute_set(f->store, "vda", "owner", "vm1", 3));
    assert_ok(cbt_realm_create(f->store, "/tenant/vm1"));
    assert_ok(cbt_realm_link(f->store, "/tenant/vm1", "vda", CBT_LINK_MOVE));
    fill_wide(f->volumes[1]);

    assert_ok(write_fill(vda, 1, 8 * BLOCK, 0));
    assert_ok(cbt_realm_checkpoint_create(f->store, "/tenant", "mon", NULL));
    assert_ok(cbt_checkpoint_release_data(vda, "mon", BLOCK, 7 * BLOCK));
    assert_ok(cbt_bookmark_create(vda, "mon", NULL, "mark", 0));
    assert_ok(write_fill(vda, 2, 32 * BLOCK, 4 * BLOCK));
    assert_ok(create_typed(vda, "gone", CBT_CHECKPOINT_NO_DATA));
    assert_ok(cbt_checkpoint_delete(vda, "gone", NULL));
    assert_ok(create_typed(vda, "light", CBT_CHECKPOINT_LIGHT));
    assert_ok(cbt_checkpoint_create(vda, "tue", &transient));
    assert_ok(cbt_hold_create(vda, "tue", NULL, "backup", CBT_HOLD_DATA));
    assert_ok(write_fill(vda, 3, 2 * BLOCK, 3 * BLOCK));
    assert_ok(cbt_flush(vda));
}

static void make_one(const char *dir, const char *name, bool clean)
{
    char path[TEMP_PATH_SIZE];
    int status = 0;
    pid_t child = fork();
    if (!child) {
        struct fixture *f = test_zalloc(sizeof *f);
        require(!mkdir(temp_path(f->dir, dir, name), 0700));
        temp_file_create(temp_path(path, f->dir, "vda.img"), VDA_SIZE);
        temp_file_create(temp_path(path, f->dir, "area.img"), 16 * BLOCK);
        sample_open(f, CBT_STORE_CREATE);
        fill(f);
        if (clean)
            fixture_close(f);
        _exit(0);
    }
    require(child > 0 && waitpid(child, &status, 0) == child && !status);
}

void sample_make(const char *dir)
{
    make_one(dir, "clean", true);
    make_one(dir, "unclean", false);
}
