/* Reads, block status and trims. */
#include "agent/nbd/limits.h"
#include "rig.h"

#include <errno.h>
#include <stdlib.h>

static const struct command whole_status = {.type = CMD_STATUS, .length = FIXTURE_SIZE};
static const struct command whole_read = {.length = FIXTURE_SIZE};
static uint8_t buffer[FIXTURE_SIZE + BLOCK];

static void open_simply(const struct rig *rig, struct client *c, const char *name)
{
    require(client_greet(c, rig_connect(rig), 3) && client_go(c, OPT_GO, name) == REP_ACK);
}

/* The disk as plain arrays: its bytes, and which bytes were written in each round. */
enum { ROUNDS = 3, MODEL_SIZE = FIXTURE_SIZE + 700 };
struct model {
    struct rng rng;
    uint32_t block_size;
    uint8_t now[MODEL_SIZE], last[MODEL_SIZE];
    uint8_t written_in[MODEL_SIZE];
};

static cbt_extent random_range(struct rng *rng)
{
    uint64_t offset = rng_below(rng, MODEL_SIZE);
    uint64_t longest = BIT(8 + rng_below(rng, 13));
    return (cbt_extent){offset, 1 + rng_below(rng, MIN(MODEL_SIZE - offset, longest))};
}

static void change(struct model *m, cbt_volume *volume, uint8_t round)
{
    for (int i = 0; i < 8; i++) {
        cbt_extent range = random_range(&m->rng);
        range.length = MIN(range.length, 100 * KIB);
        uint8_t *bytes = memset(m->now + range.offset, 0, range.length);
        if (i % 4 > 1)
            rng_fill(&m->rng, bytes, range.length);
        assert_ok(i % 4 ? cbt_write(volume, bytes, range.length, range.offset, 0)
                        : cbt_zero(volume, range.length, range.offset, CBT_UNMAP));
        uint64_t start = range.offset - range.offset % m->block_size;
        uint64_t end =
            MIN(((range.offset + range.length - 1) | (m->block_size - 1)) + 1, MODEL_SIZE);
        if (round < ROUNDS)
            memset(m->written_in + start, round, end - start);
    }
}

/* Context 0 is the allocation, and context N the changes of round N and later. */
static void check_maps(const struct model *m, const struct client *c, struct command asked)
{
    for (size_t context = 0; context < ROUNDS; context++) {
        const uint32_t *words = c->maps[context].items;
        uint64_t at = asked.offset;
        for (size_t i = 0; i < c->maps[context].count; at += words[i], i += 2) {
            require(!i || words[i + 1] != words[i - 1]);
            require(context || !words[i + 1] ||
                    (words[i + 1] == 3 && is_zero(m->last + at, words[i])));
            for (uint64_t byte = at; context && byte < at + words[i]; byte += byte % 256 ? 1 : 255)
                require(words[i + 1] == (m->written_in[byte] >= context));
        }
        require(asked.flags || at == asked.offset + asked.length);
    }
}

static void random_histories_agree_with_plain_arrays(void **state)
{
    (void)state;
    struct rng seeds = {test_seed()};
    for (unsigned history = 0; history < test_amount(12, 4); history++) {
        struct model *m = test_zalloc(sizeof *m);
        m->rng.state = rng_next(&seeds);
        m->block_size = 512U << 3 * (history % 3);
        struct rig *rig = rig_new(memory_device_new(MODEL_SIZE),
                                  (cbt_volume_options){.flags = history % 2 ? CBT_VOLUME_EMPTY : 0,
                                                       .block_size = m->block_size});
        for (uint8_t round = 0; round < (uint8_t)ROUNDS; round++) {
            change(m, rig->volume, round);
            assert_ok(cbt_checkpoint_create(rig->volume, (char[]){(char)('a' + round), 0}, NULL));
        }
        memcpy(m->last, m->now, MODEL_SIZE);
        rig_listen(rig);
        struct client c, simple;
        rig_open(rig, &c, "vda@c", QUERIES(ALLOCATION, BITMAP("a"), BITMAP("b")));
        open_simply(rig, &simple, "vda@a..c");
        for (unsigned i = 0; i < 60; i++) {
            if (i % 20 == 19)
                change(m, rig->volume, ROUNDS);
            cbt_extent range = i % 10 ? random_range(&m->rng) : (cbt_extent){i, MODEL_SIZE - i};
            struct command asked = {.flags = i % 3 == 1 ? FLAG_DF : 0,
                                    .offset = range.offset,
                                    .length = (uint32_t)range.length};
            assert_int_equal(client_ask(i % 3 == 2 ? &simple : &c, asked, buffer), 0);
            require(!memcmp(buffer, m->last + range.offset, range.length));
            asked.type = CMD_STATUS;
            asked.flags = i % 4 == 1 ? FLAG_ONE : 0;
            assert_int_equal(client_ask(&c, asked, NULL), 0);
            check_maps(m, &c, asked);
        }
        client_leave(&simple);
        client_leave(&c);
        rig_free(rig);
        free(m);
    }
}

static void zeros_are_holes_whether_discarded_or_written(void **state)
{
    struct rig *rig = *state;
    struct client c;
    assert_ok(cbt_discard(rig->volume, 32 * BLOCK, 64 * BLOCK, 0));
    assert_ok(write_fill(rig->volume, 0, BLOCK, BLOCK));
    assert_ok(cbt_checkpoint_create(rig->volume, "d", NULL));
    rig_open(rig, &c, "vda@c..d", QUERIES(ALLOCATION, BITMAP("c")));
    assert_int_equal(client_ask(&c, whole_read, buffer), 0);
    assert_int_equal(c.hole_bytes, FIXTURE_SIZE - 35 * BLOCK);
    assert_int_equal(client_ask(&c, whole_status, NULL), 0);
    assert_string_equal(client_map(&c, 0), "16384:0 376832:3 131072:0 524288:3");
    assert_string_equal(client_map(&c, 1), "4096:0 4096:1 253952:0 131072:1 655360:0");
    client_leave(&c);
}

static void what_is_lost_reads_as_all_changed(void **state)
{
    struct rig *rig = *state;
    struct client c;
    rig_open(rig, &c, "vda@c", QUERIES(BITMAP("a"), BITMAP("b"), ALLOCATION));
    assert_ok(cbt_checkpoint_delete(rig->volume, "a", NULL));
    assert_int_equal(client_ask(&c, whole_status, NULL), 0);
    assert_string_equal(client_map(&c, 0), "1048576:1");
    assert_string_equal(client_map(&c, 1), "262144:0 262144:1 524288:0");

    /* Another checkpoint under the export's id. */
    assert_ok(cbt_checkpoint_delete(rig->volume, "c", NULL));
    assert_ok(cbt_history_prune(rig->volume, INT64_MAX));
    assert_ok(cbt_checkpoint_create(rig->volume, "c", NULL));
    assert_int_equal(client_ask(&c, whole_status, NULL), 0);
    assert_string_equal(client_map(&c, 1), "1048576:1");
    assert_string_equal(client_map(&c, 2), "1048576:0");
    assert_int_equal(client_ask(&c, whole_read, buffer), ERROR_IO);
    assert_int_equal(rig->logged, 1);
    client_leave(&c);

    assert_ok(cbt_volume_reset(rig->volume));
    assert_ok(create_typed(rig->volume, "d", CBT_CHECKPOINT_NO_DATA));
    rig_open(rig, &c, "vda@c..d", QUERIES(BITMAP("c")));
    assert_int_equal(client_ask(&c, whole_status, NULL), 0);
    assert_string_equal(client_map(&c, 0), "1048576:1");
    assert_int_equal(client_ask(&c, whole_read, buffer), ERROR_IO);
    require(strstr(c.message, "no data"));
    client_leave(&c);
}

static void a_light_checkpoint_maps_its_changes_and_claims_no_zeros(void **state)
{
    struct rig *rig = *state;
    struct client c;
    assert_ok(create_typed(rig->volume, "one", CBT_CHECKPOINT_LIGHT));
    assert_ok(write_fill(rig->volume, 4, 1, BLOCK));
    assert_ok(create_typed(rig->volume, "two", CBT_CHECKPOINT_LIGHT));
    rig_open(rig, &c, "vda@two", QUERIES(BITMAP("one"), ALLOCATION));
    assert_int_equal(client_ask(&c, whole_status, NULL), 0);
    assert_string_equal(client_map(&c, 0), "4096:0 4096:1 1040384:0");
    assert_string_equal(client_map(&c, 1), "1048576:0");
    client_leave(&c);
}

static void a_reply_at_its_limit_ends_every_context_at_one_offset(void **state)
{
    (void)state;
    enum { MARKS = 600000, SMALL = 512 };
    struct rig *rig =
        rig_new(memory_device_new(5 * GIB), (cbt_volume_options){.block_size = SMALL});
    cbt_extent *marks = test_zalloc(MARKS * sizeof *marks);
    for (uint64_t i = 0; i < MARKS; i++)
        marks[i] = (cbt_extent){2 * i * SMALL, SMALL};
    assert_ok(cbt_checkpoint_create(rig->volume, "a", NULL));
    assert_ok(cbt_changed_mark(rig->volume, marks, MARKS));
    assert_ok(cbt_checkpoint_create(rig->volume, "b", NULL));
    assert_ok(cbt_checkpoint_create(rig->volume, "c", NULL));
    rig_listen(rig);
    for (size_t busy = 0; busy < 2; busy++) {
        struct client c;
        rig_open(rig, &c, "vda@c",
                 busy ? QUERIES(BITMAP("b"), BITMAP("a")) : QUERIES(BITMAP("a"), BITMAP("b")));
        struct command asked = {.type = CMD_STATUS, .length = UINT32_MAX};
        assert_int_equal(client_ask(&c, asked, NULL), 0);
        assert_int_equal(c.maps[busy].count / 2, 1048575);
        assert_string_equal(client_map(&c, !busy), "536870400:0");
        const uint32_t *words = c.maps[busy].items;
        for (size_t i = 0; i < NBD_EXTENTS_MAX; i++)
            require(words[2 * i] == SMALL && words[2 * i + 1] == !(i % 2));
        asked.offset = 536870400;
        assert_int_equal(client_ask(&c, asked, NULL), 0);
        assert_int_equal(c.maps[busy].count / 2, 2 * MARKS - 1048575);
        assert_string_equal(client_map(&c, !busy), "4294967295:0");
        client_leave(&c);
    }
    free(marks);
    rig_free(rig);
}

static void a_trim_releases_the_range_where_that_is_allowed(void **state)
{
    struct rig *rig = *state;
    struct command trim = {.type = CMD_TRIM, .offset = 64 * BLOCK - 1, .length = 64 * BLOCK + 2};
    struct client c, plain;
    rig_publish(rig, "vda", "vda@b..c", "", true);
    assert_ok(write_fill(rig->volume, 9, 32 * BLOCK, 64 * BLOCK));
    rig_open(rig, &plain, "vda@c", NULL);
    assert_int_equal(client_ask(&plain, trim, NULL), ERROR_PERM);
    rig_open(rig, &c, "vda", QUERIES(BITMAP("b"), ALLOCATION));
    assert_int_equal(c.flags, 0x1ad);
    assert_int_equal(client_ask(&c, (struct command){.type = CMD_WRITE, .length = 1}, buffer),
                     ERROR_PERM);
    assert_ok(cbt_hold_create(rig->volume, "c", NULL, "tape", CBT_HOLD_DATA));
    assert_int_equal(client_ask(&c, trim, NULL), ERROR_PERM);
    require(strstr(c.message, "tape"));
    assert_ok(cbt_hold_release(rig->volume, "c", NULL, "tape"));
    assert_int_equal(client_ask(&c, whole_read, buffer), 0);

    trim.flags = FLAG_FUA;
    assert_int_equal(client_ask(&c, trim, NULL), 0);
    assert_int_equal(client_ask(&c, (struct command){.type = CMD_FLUSH}, NULL), 0);
    assert_ok(cbt_checkpoint_delete_data(rig->volume, "a"));
    assert_ok(cbt_checkpoint_delete_data(rig->volume, "b"));
    assert_ok(write_fill(rig->volume, 9, 32 * BLOCK, 96 * BLOCK));
    assert_ok(cbt_store_maintain(rig->fixture->store, CBT_MAINTAIN_ALL, NULL));
    assert_int_equal(volume_info_of(rig->volume).pool_bytes, 0);
    assert_int_equal(client_ask(&c, (struct command){.length = 64 * BLOCK}, buffer), 0);
    assert_int_equal(client_ask(&c, whole_status, NULL), 0);
    assert_string_equal(client_map(&c, 0), "262144:0 262144:1 524288:0");
    assert_string_equal(client_map(&c, 1), "16384:0 245760:3 262144:0 524288:3");

    /* The failure comes after some data has gone out, in each form of reply. */
    assert_int_equal(client_ask(&plain, whole_read, buffer), ERROR_IO);
    assert_int_equal(
        client_ask(&plain, (struct command){.flags = FLAG_DF, .length = FIXTURE_SIZE}, buffer),
        ERROR_IO);
    assert_int_equal(client_ask(&plain, (struct command){.length = 1}, buffer), 0);
    client_leave(&plain);
    open_simply(rig, &plain, "vda@c");
    assert_int_equal(
        client_ask(&plain, (struct command){.offset = 64 * BLOCK, .length = 1}, buffer), ERROR_IO);
    assert_int_equal(client_ask(&plain, whole_read, buffer), ECONNRESET);
    client_leave(&plain);
    client_leave(&c);
}

static void a_bad_request_gets_its_error_and_the_next_is_served(void **state)
{
    (void)state;
    static const struct {
        struct command command;
        uint32_t error;
    } cases[] = {
        {{.offset = 64 * MIB, .length = 1}, ERROR_INVALID},
        {{.offset = UINT64_MAX, .length = 2}, ERROR_INVALID},
        {{.length = NBD_PAYLOAD_MAX + 1}, ERROR_OVERFLOW},
        {{.flags = FLAG_ONE, .length = 1}, ERROR_INVALID},
        {{.flags = 0x8000, .length = 1}, ERROR_INVALID},
        {{.type = CMD_WRITE, .length = 100000}, ERROR_PERM},
        {{.type = CMD_ZERO, .length = 1}, ERROR_PERM},
        {{.type = CMD_STATUS}, ERROR_INVALID},
        {{.type = CMD_STATUS, .offset = 1, .length = 64 * MIB}, ERROR_INVALID},
        {{.type = CMD_CACHE, .length = 1}, ERROR_INVALID},
        {{.type = 77}, ERROR_INVALID},
        {{.offset = 64 * MIB}, 0},
        {{.length = NBD_PAYLOAD_MAX}, 0},
    };
    struct rig *rig = rig_new(memory_device_new(64 * MIB), (cbt_volume_options){0});
    uint8_t *large = test_zalloc(NBD_PAYLOAD_MAX);
    rig_fill(rig);
    rig_listen(rig);
    for (int structured = 0; structured < 2; structured++) {
        struct client c;
        if (structured)
            rig_open(rig, &c, "vda@b", QUERIES(BITMAP("a")));
        else
            open_simply(rig, &c, "vda@b");
        for (size_t i = 0; i < COUNT_OF(cases); i++) {
            bool simplified = !structured && cases[i].error == ERROR_OVERFLOW;
            assert_int_equal(client_ask(&c, cases[i].command, large),
                             simplified ? ERROR_INVALID : cases[i].error);
        }
        if (structured)
            bytes_put_command(&c.out, (struct command){.type = CMD_WRITE, .length = UINT32_MAX});
        else
            bytes_put_data(&c.out, large + MIB, 28);
        require(client_is_closed(&c));
        client_leave(&c);
    }
    free(large);
    rig_free(rig);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_histories_agree_with_plain_arrays),
        rig_test(zeros_are_holes_whether_discarded_or_written),
        rig_test(what_is_lost_reads_as_all_changed),
        rig_test(a_light_checkpoint_maps_its_changes_and_claims_no_zeros),
        cmocka_unit_test(a_reply_at_its_limit_ends_every_context_at_one_offset),
        rig_test(a_trim_releases_the_range_where_that_is_allowed),
        cmocka_unit_test(a_bad_request_gets_its_error_and_the_next_is_served),
    };
    return run_tests_matching(tests, argc, argv);
}
