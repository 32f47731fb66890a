/* Finding damage, and naming what it hurts. */
#include "rig.h"

#include <unistd.h>

#define SIZE (128 * KB)

static char problems[8192];
static uint8_t disk[SIZE];

static void note_problem(void *user, const char *message)
{
    size_t used = strlen(problems);
    (void)user;
    snprintf(problems + used, sizeof problems - used, "%s\n", message);
}

static int verify(struct rig *rig)
{
    cbt_verify_options options = {.struct_size = sizeof options, .problem = note_problem};
    *problems = 0;
    return cbt_storage_verify(rig->storage, &options);
}

static void assert_named(const char *text, bool named)
{
    if (!strstr(problems, text) == named)
        fail_test("\"%s\" is %s among:\n%s", text, named ? "not" : "wrongly", problems);
}

/* In two segments. */
static cbt_volume *fill(struct rig *rig, const char *name, uint32_t kind)
{
    cbt_volume *volume = rig_create(rig, name, kind, SIZE);
    write_pattern(volume, disk, 1, SIZE, 0);
    assert_ok(cbt_checkpoint_create(volume, "old", NULL));
    return volume;
}

static void only_what_needs_the_damaged_block_is_named(void **state)
{
    struct rig *rig = *state;
    char path[TEMP_PATH_SIZE];
    for (uint32_t kind = CBT_STORAGE_DEDUP; kind <= CBT_STORAGE_PLAIN; kind++) {
        cbt_volume *volume = fill(rig, "v", kind);
        write_pattern(volume, NULL, 2, RIG_BLOCK, RIG_BLOCK);
        assert_ok(cbt_checkpoint_create(volume, "new", NULL));
        fill(rig, "twin", kind);
        rig_reopen(rig);
        assert_ok(verify(rig));
        find_object(path, rig, ".b.", 0);
        flip_byte(path, PAYLOADS + RIG_BLOCK);
        assert_code(CBT_E_CORRUPT, verify(rig));
        assert_named(strrchr(path, '/') + 1, true);
        assert_named("'v@old': 4096 bytes cannot be read, the first at offset 4096", true);
        assert_named("'v@new'", false);
        assert_named("volume 'v'", false);
        assert_named("volume 'twin'", kind == CBT_STORAGE_DEDUP);
        volume = rig_volume(rig, "v");
        assert_code(CBT_E_CORRUPT, cbt_storage_check_volume(rig->storage, volume));

        /* Damage to what nothing needs is none. */
        assert_ok(cbt_storage_remove(rig->storage, "twin"));
        assert_ok(cbt_checkpoint_delete(volume, "old", NULL));
        assert_ok(cbt_store_maintain(rig->store, CBT_MAINTAIN_ALL, NULL));
        assert_ok(verify(rig));
        assert_ok(cbt_storage_check_volume(rig->storage, volume));
        rig_empty(rig);
    }
}

static void the_same_bytes_mend_what_a_check_has_found(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = fill(rig, "v", CBT_STORAGE_DEDUP);
    char path[TEMP_PATH_SIZE];
    find_object(path, rig, ".b.", 1);
    require(truncate(path, PAYLOADS + RIG_BLOCK + 1) == 0);
    assert_code(CBT_E_CORRUPT, verify(rig));
    assert_named("volume 'v': 61440 bytes", true);
    assert_ok(cbt_write(volume, disk, SIZE, 0, 0));
    assert_ok(verify(rig));
    assert_reads(volume, "old", disk, SIZE);
}

static void a_lost_object_shows_without_a_read_and_hurts_the_clones_too(void **state)
{
    struct rig *rig = *state;
    cbt_storage_source source = {.struct_size = sizeof source, .volume = "v", .id = "old"};
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_PLAIN, 0);
    cbt_volume *volume = fill(rig, "v", CBT_STORAGE_PLAIN);
    char path[TEMP_PATH_SIZE];
    spec.template_source = &source;
    assert_ok(cbt_storage_create(rig->storage, "clone", &spec, NULL));
    assert_ok(cbt_storage_check_volume(rig->storage, volume));
    find_object(path, rig, ".b.", 0);
    require(unlink(path) == 0);
    assert_code(CBT_E_CORRUPT, cbt_storage_check_volume(rig->storage, volume));
    assert_message("is lost");
    assert_code(CBT_E_CORRUPT, verify(rig));
    assert_named("volume 'v': 65536 bytes", true);
    assert_named("volume 'clone': the template 'v@old'", true);
    rig_close(rig);
}

static void damage_that_only_a_fetch_would_meet_is_found(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = fill(rig, "v", CBT_STORAGE_DEDUP);
    char path[TEMP_PATH_SIZE];
    for (int manifest = 0; manifest < 2; manifest++) {
        find_object(path, rig, manifest ? ".c." : ".b.", 0);
        flip_byte(path, SLOT(0) + 20);
        assert_reads(volume, "old", disk, SIZE);
        assert_code(CBT_E_CORRUPT, verify(rig));
        assert_named("'v@old'", true);
        flip_byte(path, SLOT(0) + 20);
        assert_ok(verify(rig));
    }
    require(unlink(path) == 0);
    assert_code(CBT_E_CORRUPT, verify(rig));
    assert_named("manifest", true);
}

static void a_damaged_log_is_found_and_a_trim_clears_it(void **state)
{
    struct rig *rig = *state;
    cbt_volume *volume = rig_create_logged(rig, "v", CBT_STORAGE_IMAGE, SIZE);
    char path[TEMP_PATH_SIZE];
    write_pattern(volume, NULL, 1, SIZE, 0);
    for (int saved = 0; saved < 2; saved++) {
        find_object(path, rig, saved ? ".l.state" : ".l.0", 0);
        flip_byte(path, saved ? 20 : PAYLOADS);
        assert_code(CBT_E_CORRUPT, verify(rig));
        assert_named("volume 'v'", true);
        write_pattern(volume, NULL, 1, 1, 0);
        assert_ok(cbt_checkpoint_create(volume, saved ? "d" : "c", NULL));
        assert_ok(cbt_log_trim(rig->storage, volume, saved ? "d" : "c", 0));
        assert_ok(verify(rig));
    }
}

static void a_template_elsewhere_and_a_lost_index_are_found(void **state)
{
    struct rig *rig = *state, *owner = rig_new();
    cbt_storage_location pool = rig_pool(owner);
    cbt_storage_source source = {sizeof source, 0, "v", "old", {{0}}, &pool, NULL};
    cbt_storage_spec spec = rig_spec(rig, CBT_STORAGE_PLAIN, 0);
    char path[TEMP_PATH_SIZE];
    rig_open(owner);
    fill(owner, "v", CBT_STORAGE_PLAIN);
    spec.template_source = &source;
    assert_ok(cbt_storage_create(rig->storage, "clone", &spec, NULL));
    assert_ok(verify(rig));
    find_object(path, owner, ".b.", 1);
    flip_byte(path, PAYLOADS);
    assert_code(CBT_E_CORRUPT, verify(rig));
    assert_named("volume 'clone': the template 'v@old'", true);
    rig_free(owner);
    assert_code(CBT_E_CORRUPT, verify(rig));
    find_file(path, rig->storage_dir, ".index", 0);
    require(unlink(path) == 0);
    assert_code(CBT_E_CORRUPT, verify(rig));
    assert_named("volume 'clone': it does not open", true);
    rig_close(rig);
}

static int cancel_in_turn(void *calls, uint64_t done, uint64_t total)
{
    require(done <= total);
    return (*(unsigned *)calls)-- == 0;
}

static void a_cancelled_check_leaves_nothing_open(void **state)
{
    struct rig *rig = *state;
    unsigned calls, first = 0;
    cbt_verify_options options = {
        .struct_size = sizeof options, .progress = cancel_in_turn, .user = &calls};
    assert_ok(cbt_storage_close_volume(rig->storage, fill(rig, "v", CBT_STORAGE_DEDUP)));
    int rc;
    do {
        calls = first++;
        rc = cbt_storage_verify(rig->storage, &options);
        assert_ok(cbt_storage_close(rig->storage));
        assert_ok(cbt_storage_open(rig->store, rig->storage_dir, NULL, &rig->storage));
    } while (rc == CBT_E_CANCELLED);
    assert_ok(rc);
    require(first > 3);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(only_what_needs_the_damaged_block_is_named),
        rig_test(the_same_bytes_mend_what_a_check_has_found),
        rig_test(a_lost_object_shows_without_a_read_and_hurts_the_clones_too),
        rig_test(damage_that_only_a_fetch_would_meet_is_found),
        rig_test(a_damaged_log_is_found_and_a_trim_clears_it),
        rig_test(a_template_elsewhere_and_a_lost_index_are_found),
        rig_test(a_cancelled_check_leaves_nothing_open),
    };
    return run_tests_matching(tests, argc, argv);
}
