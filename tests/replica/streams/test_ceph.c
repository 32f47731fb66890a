/* Streams to and from the real rbd tool, on the test cluster. */
#include "replica/wire.h"

#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define SIZE (9 * MIB + 512)
#define rbd(...) run_rbd((const char *[]){__VA_ARGS__, NULL})

static const char *const ids[] = {NULL, "full", "changed", "regrown", "trimmed", "shrunk"};

static void run_rbd(const char *const *arguments)
{
    /* Without these the tool would look for some other cluster. */
    const char *conf = getenv("CEPH_CONF"), *pool = getenv("CBT_CEPH_POOL");
    require(conf && pool);
    const char *argv[16] = {"timeout", "120", "rbd", "-c", conf};
    size_t count = 5;
    while (*arguments)
        argv[count++] = *arguments++;
    argv[count++] = "--pool";
    argv[count] = pool;
    pid_t pid;
    int status;
    require(posix_spawnp(&pid, argv[0], NULL, NULL, (char **)argv, environ) == 0);
    require(waitpid(pid, &status, 0) == pid);
    if (status)
        fail_test("rbd %s ended with status 0x%x", argv[5], status);
}

static void make_history(struct pair *p)
{
    cbt_volume *source = p->source.volume;
    write_random(source, &p->rng, 5 * MIB, 3 * MIB + 7);
    checkpoint(source, "full");
    for (int i = 0; i < 10; i++)
        scribble(source, &p->rng);
    assert_ok(cbt_zero(source, 3 * BLOCK, 4 * MIB - BLOCK, 0));
    checkpoint(source, "changed");
    assert_ok(cbt_volume_resize(source, 6 * MIB + 512));
    assert_ok(cbt_volume_resize(source, 13 * MIB));
    write_random(source, &p->rng, 100, 13 * MIB - 100);
    checkpoint(source, "regrown");
    assert_ok(cbt_discard(source, 5 * MIB, 0, 0));
    checkpoint(source, "trimmed");
    assert_ok(cbt_volume_resize(source, 5 * MIB + 1024));
    checkpoint(source, "shrunk");
}

static void import_history(struct pair *p, const char *image)
{
    char path[TEMP_PATH_SIZE];
    for (size_t i = 1; i < COUNT_OF(ids); i++) {
        struct wire wire = wire_send(p->source.volume, ids[i - 1], ids[i],
                                     (cbt_send_options){.format = CBT_FORMAT_RBD});
        wire_save(wire, temp_path(path, p->dir, "diff"));
        wire_free(&wire);
        rbd("import-diff", "--no-progress", path, image);
        rbd("export", "--no-progress", "--snap", ids[i], image, temp_path(path, p->dir, "raw"));
        struct wire raw = wire_load(path);
        require(disk_matches((struct disk){raw.bytes, raw.length}, p->source.volume, ids[i]));
        require(unlink(path) == 0);
        wire_free(&raw);
    }
}

static void export_history(struct pair *p, const char *image)
{
    char path[TEMP_PATH_SIZE];
    temp_path(path, p->dir, "exported");
    for (size_t i = 1; i < COUNT_OF(ids); i++) {
        if (ids[i - 1])
            rbd("export-diff", "--no-progress", "--from-snap", ids[i - 1], "--snap", ids[i], image,
                path);
        else
            rbd("export-diff", "--no-progress", "--snap", ids[i], image, path);
        struct wire wire = wire_load(path);
        assert_ok(wire_receive(wire, p->replica.volume, 0));
        struct disk disk = disk_of(p->source.volume, ids[i]);
        if (!disk_matches(disk, p->replica.volume, ids[i]))
            fail_test("'%s' came back different", ids[i]);
        require(unlink(path) == 0);
        disk_free(&disk);
        wire_free(&wire);
    }
}

static void a_history_goes_into_ceph_and_comes_back(void **state)
{
    (void)state;
    struct pair *p = pair_new(SIZE, (cbt_volume_options){0}, (cbt_volume_options){0});
    char image[32], junk[TEMP_PATH_SIZE];
    snprintf(image, sizeof image, "replica-%d", getpid());
    make_history(p);
    /* Both receivers start with other data, which a full diff must clear. */
    write_random(p->replica.volume, &p->rng, SIZE, 0);
    rbd("import", "--no-progress", temp_path(junk, p->replica.dir, "vda"), image);
    import_history(p, image);
    export_history(p, image);
    rbd("snap", "purge", "--no-progress", image);
    rbd("rm", "--no-progress", image);
    pair_free(p);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_history_goes_into_ceph_and_comes_back),
    };
    return run_tests_matching(tests, argc, argv);
}
