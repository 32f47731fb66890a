/* The object store interface, which both implementations must keep alike. */
#include "rig.h"
#include "storage/objects/embedded.h"

#include <unistd.h>

struct bench {
    struct rig *rig;
    struct objects *objects;
    char prefix[OBJECT_PREFIX_SIZE];
};

static int setup(void **state)
{
    struct bench *bench = *state = test_zalloc(sizeof *bench);
    struct place place;
    cbt_guid guid;
    bench->rig = rig_new();
    assert_ok(guid_generate(&guid));
    assert_ok(cbt_guid_format(&guid, bench->prefix));
    assert_ok(place_import(&place, &bench->rig->location));
    assert_ok(objects_open(&place, bench->rig->dir, &bench->objects));
    return 0;
}

static int remove_object(void *objects, const char *name)
{
    return ((struct objects *)objects)->ops->remove(objects, name);
}

static int teardown(void **state)
{
    struct bench *bench = *state;
    struct array left = {0};
    assert_ok(
        bench->objects->ops->list(bench->objects, bench->prefix, remove_object, bench->objects));
    assert_ok(objects_list_numbers(bench->objects, bench->prefix, &left));
    assert_int_equal(left.count, 0);
    objects_close(bench->objects);
    rig_free(bench->rig);
    free(bench);
    return 0;
}

static void put(struct bench *bench, uint64_t number, const char *text)
{
    char name[OBJECT_NAME_SIZE];
    object_name(name, bench->prefix, number);
    assert_ok(bench->objects->ops->replace(bench->objects, name, text, strlen(text)));
}

static void a_replaced_object_keeps_nothing_of_the_old(void **state)
{
    struct bench *bench = *state;
    char name[OBJECT_NAME_SIZE], text[32] = {0};
    size_t length;
    put(bench, 1, "the longer first text");
    put(bench, 1, "second");
    object_name(name, bench->prefix, 1);
    assert_ok(objects_read(bench->objects, name, text, sizeof text, &length));
    assert_int_equal(length, 6);
    assert_string_equal(text, "second");
}

static void a_batch_reads_ranges_and_stops_at_each_end(void **state)
{
    struct bench *bench = *state;
    struct object_read reads[OBJECT_READS_MAX];
    char texts[OBJECT_READS_MAX][4] = {{0}};
    put(bench, 0, "0123456789");
    put(bench, 1, "abcdefghij");
    for (size_t i = 0; i < OBJECT_READS_MAX; i++) {
        reads[i] = (struct object_read){.buffer = texts[i], .length = 3, .offset = i / 2};
        object_name(reads[i].name, bench->prefix, i % 2);
    }
    assert_ok(bench->objects->ops->read(bench->objects, reads, OBJECT_READS_MAX));
    assert_string_equal(texts[2], "123");
    assert_string_equal(texts[15], "hij");
    assert_int_equal(reads[19].done, 1);
    assert_int_equal(reads[40].done, 0);
}

static void a_missing_object_is_named_and_can_be_removed(void **state)
{
    struct bench *bench = *state;
    char name[OBJECT_NAME_SIZE], byte;
    size_t length;
    object_name(name, bench->prefix, 7);
    assert_code(CBT_E_NOT_FOUND, objects_read(bench->objects, name, &byte, 1, &length));
    assert_message(name);
    assert_ok(objects_remove_number(bench->objects, bench->prefix, 7));
}

static void uploaded_parts_join_and_gaps_read_as_zeros(void **state)
{
    struct bench *bench = *state;
    struct objects *objects = bench->objects;
    char name[OBJECT_NAME_SIZE], expected[9000] = "head", actual[sizeof expected];
    struct upload upload = {.name = name, .parts = {{8000, 500}, {0, 0}, {0, 4}}};
    size_t length;
    memset(expected + 8000, 'x', 1000);
    object_name(name, bench->prefix, 1);
    assert_ok(objects_stage(objects, name, &upload.fd));
    require(pwrite(upload.fd, expected, sizeof expected, 0) == sizeof expected);
    for (int round = 0; round < 2; round++) {
        assert_ok(objects->ops->begin_upload(objects, &upload));
        assert_ok(objects->ops->end_upload(objects, &upload));
        upload.parts[0].offset += 500;
    }
    close(upload.fd);
    assert_ok(objects_read(objects, name, actual, sizeof actual, &length));
    assert_int_equal(length, sizeof expected);
    assert_memory_equal(actual, expected, sizeof expected);
}

static void a_listing_has_its_prefix_alone_and_in_order(void **state)
{
    struct bench *bench = *state;
    const uint64_t expected[] = {2, 0xabc, UINT64_MAX};
    struct array numbers = {0}, others = {0};
    put(bench, UINT64_MAX, "c");
    put(bench, 2, "a");
    put(bench, 5, "gone");
    put(bench, 0xabc, "b");
    assert_ok(objects_remove_number(bench->objects, bench->prefix, 5));
    assert_ok(objects_list_numbers(bench->objects, bench->prefix, &numbers));
    assert_int_equal(numbers.count, 3);
    assert_memory_equal(numbers.items, expected, sizeof expected);
    assert_ok(objects_list_numbers(bench->objects, "another", &others));
    assert_int_equal(others.count, 0);
    free(numbers.items);
}

int main(int argc, char **argv)
{
#define test(name) cmocka_unit_test_setup_teardown(name, setup, teardown)
    const struct CMUnitTest tests[] = {
        test(a_replaced_object_keeps_nothing_of_the_old),
        test(a_batch_reads_ranges_and_stops_at_each_end),
        test(a_missing_object_is_named_and_can_be_removed),
        test(uploaded_parts_join_and_gaps_read_as_zeros),
        test(a_listing_has_its_prefix_alone_and_in_order),
    };
    return run_tests_matching(tests, argc, argv);
}
