/* Options, names and contexts. */
#include "agent/nbd/limits.h"
#include "agent/nbd/published.h"
#include "rig.h"

#include <stdlib.h>

static const struct command whole_status = {.type = CMD_STATUS, .length = FIXTURE_SIZE};

static void a_checkpoint_offers_each_earlier_one_and_a_diff_exactly_one(void **state)
{
    struct rig *rig = *state;
    struct client c;
    assert_ok(create_typed(rig->volume, "light", CBT_CHECKPOINT_LIGHT));
    assert_ok(create_typed(rig->volume, "d", CBT_CHECKPOINT_NORMAL));
    assert_ok(cbt_checkpoint_delete_data(rig->volume, "a"));
    rig_greet(rig, &c);
    assert_int_equal(client_option(&c, OPT_LIST, NULL, 0), REP_ACK);
    assert_string_equal(c.names, "vda@b vda@c vda@light vda@d ");
    const struct {
        const char *name;
        const char *const *queries;
        const char *contexts;
    } cases[] = {
        {"vda@c", NULL, ALLOCATION " " BITMAP("a") " " BITMAP("b") " "},
        {"@d", QUERIES("qemu:"), BITMAP("a") " " BITMAP("b") " " BITMAP("c") " "},
        {"vda@c", QUERIES("base:", "x-other:"), ALLOCATION " "},
        {"vda@c", QUERIES(BITMAP("b"), BITMAP("d"), BITMAP("x"), "qemu:allocation-depth"),
         BITMAP("b") " "},
        {"vda@a..c", QUERIES(BITMAP(""), BITMAP("a")), BITMAP("a") " "},
        {"vda@a..c", QUERIES(BITMAP("b")), ""},
        {"vda@..c", NULL, ALLOCATION " "},
        {"vda@light", NULL, ALLOCATION " "},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_equal(client_meta(&c, OPT_LIST_META, cases[i].name, cases[i].queries), REP_ACK);
        assert_string_equal(c.names, cases[i].contexts);
    }
    assert_int_equal(client_go(&c, OPT_INFO, "vda@c"), REP_ACK);
    assert_int_equal(c.size, FIXTURE_SIZE);
    assert_int_equal(c.flags, 0x183); /* read-only, unfragmented reads, several connections */
    assert_memory_equal(c.block_sizes, ((uint32_t[]){1, 4096, 32 << 20}), sizeof c.block_sizes);
    assert_int_equal(client_option(&c, OPT_ABORT, "ignored", 7), REP_ACK);
    require(client_is_closed(&c));
    client_leave(&c);
}

static void what_is_no_checkpoint_is_refused_with_the_reason(void **state)
{
    struct rig *rig = *state;
    static const char *const cases[][2] = {
        {"", "VOL@ID"},         {"vda", "VOL@ID"},        {"vda@a..", "VOL@ID"},
        {"vda@b@rw", "VOL@ID"}, {"vdb@a", "no such"},     {"vda@x", "'x'"},
        {"vda@x..b", "'x'"},    {"vda@c..b", "newer"},    {"vda@a", "no data"},
        {"vda@\xff", "\\xff"},  {"vda@a..light", "light"}};
    struct client c;
    assert_ok(create_typed(rig->volume, "light", CBT_CHECKPOINT_LIGHT));
    assert_ok(cbt_checkpoint_delete_data(rig->volume, "a"));
    rig_greet(rig, &c);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_equal(client_meta(&c, OPT_LIST_META, cases[i][0], NULL), REP_UNKNOWN);
        assert_int_equal(client_go(&c, OPT_GO, cases[i][0]), REP_UNKNOWN);
        if (!strstr(c.message, cases[i][1]))
            fail_test("'%s' got: %s", cases[i][0], c.message);
    }
    assert_int_equal(rig->logged, COUNT_OF(cases));
    assert_int_equal(client_go(&c, OPT_GO, "vda@b"), REP_ACK);
    client_leave(&c);
}

static void a_bitmap_that_is_missing_costs_the_export(void **state)
{
    struct rig *rig = *state;
    static const char *const cases[][2] = {{"vda@b", BITMAP("gone")},
                                           {"vda@b", BITMAP("c")},
                                           {"vda@b..c", BITMAP("a")},
                                           {"vda@b", BITMAP("")}};
    for (size_t i = 0; i < 2 * COUNT_OF(cases); i++) {
        const char *name = cases[i / 2][0];
        struct client c;
        rig_greet(rig, &c);
        assert_int_equal(client_meta(&c, OPT_SET_META, name, QUERIES(cases[i / 2][1], ALLOCATION)),
                         REP_ACK);
        assert_string_equal(c.names, ALLOCATION " ");
        assert_int_equal(client_go(&c, OPT_INFO, name), REP_UNKNOWN);
        assert_int_equal(client_go(&c, OPT_GO, name), REP_UNKNOWN);
        require(strstr(c.message, "no bitmap"));
        if (i % 2) {
            bytes_put_option(&c.out, OPT_EXPORT_NAME, name, strlen(name));
            require(client_is_closed(&c));
        } else {
            assert_int_equal(client_meta(&c, OPT_SET_META, name, NULL), REP_ACK);
            assert_int_equal(client_go(&c, OPT_GO, name), REP_ACK);
        }
        client_leave(&c);
    }
}

static void a_selection_that_is_too_large_costs_the_export(void **state)
{
    static const size_t lengths[] = {4097, NBD_OPTION_MAX};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        struct client c;
        char *query = memset(test_zalloc(lengths[i] + 1), 'x', lengths[i]);
        rig_greet(*state, &c);
        assert_int_equal(client_meta(&c, OPT_SET_META, "vda@b", QUERIES(BITMAP("a"), query)),
                         REP_TOO_BIG);
        assert_int_equal(client_go(&c, OPT_GO, "vda@b"), REP_UNKNOWN);
        assert_int_equal(client_meta(&c, OPT_SET_META, "vda@b", QUERIES(BITMAP("a"))), REP_ACK);
        assert_int_equal(client_go(&c, OPT_GO, "vda@b"), REP_ACK);
        client_leave(&c);
        free(query);
    }
}

static void only_the_last_selection_counts_and_only_for_its_export(void **state)
{
    struct rig *rig = *state;
    for (int round = 0; round < 3; round++) {
        struct client c;
        rig_greet(rig, &c);
        assert_int_equal(client_meta(&c, OPT_SET_META, "vda@b", QUERIES(ALLOCATION)), REP_ACK);
        assert_int_equal(client_meta(&c, OPT_SET_META, "vda@b",
                                     QUERIES("base:", BITMAP(""), BITMAP("a"), BITMAP("a"))),
                         REP_ACK);
        assert_string_equal(c.names, BITMAP("a") " ");
        assert_int_equal(client_meta(&c, OPT_LIST_META, "vda@c", NULL), REP_ACK);
        assert_int_equal(client_go(&c, OPT_INFO, "vda@c"), REP_ACK);
        assert_int_equal(client_go(&c, OPT_GO, "vda@x"), REP_UNKNOWN);
        if (round == 2)
            assert_int_equal(client_option(&c, OPT_SET_META, "bad", 3), REP_INVALID);
        assert_int_equal(client_go(&c, OPT_GO, round == 1 ? "vda@c" : "vda@b"), REP_ACK);
        assert_int_equal(client_ask(&c, whole_status, NULL), round ? ERROR_INVALID : 0);
        assert_string_equal(client_map(&c, 0), round ? "" : "8192:0 4096:1 1036288:0");
        client_leave(&c);
    }
}

static void an_id_that_is_not_utf8_is_escaped(void **state)
{
    struct rig *rig = *state;
    struct client c;
    assert_ok(cbt_checkpoint_create(rig->volume, "caf\xe9", NULL));
    assert_ok(cbt_checkpoint_create(rig->volume, "50%41 é@x", NULL));
    assert_ok(write_fill(rig->volume, 4, 1, 0));
    assert_ok(cbt_checkpoint_create(rig->volume, "z", NULL));
    rig_greet(rig, &c);
    assert_int_equal(client_meta(&c, OPT_LIST_META, "vda@z", NULL), REP_ACK);
    require(strstr(c.names, BITMAP("caf%E9") " " BITMAP("50%41 é@x") " "));
    client_leave(&c);
    rig_open(rig, &c, "vda@z", QUERIES(BITMAP("caf%E9"), BITMAP("50%41 é@x")));
    assert_int_equal(client_ask(&c, whole_status, NULL), 0);
    assert_string_equal(client_map(&c, 0), "4096:1 1044480:0");
    client_leave(&c);
}

static void a_fixed_name_means_the_checkpoints_that_were_published(void **state)
{
    struct rig *rig = *state;
    struct client c, early;
    assert_ok(cbt_bookmark_create(rig->volume, "a", NULL, "last", 0));
    rig_publish(rig, "vda", "vda@last..c", "backup-vda", false);
    rig_publish(rig, "", "vda@b", "", false);
    rig_greet(rig, &c);
    assert_int_equal(client_option(&c, OPT_LIST, NULL, 0), REP_ACK);
    assert_string_equal(c.names, " vda vda@a vda@b vda@c ");
    assert_int_equal(client_meta(&c, OPT_LIST_META, "vda", QUERIES(BITMAP(""))), REP_ACK);
    assert_string_equal(c.names, BITMAP("backup-vda") " ");
    assert_int_equal(client_go(&c, OPT_INFO, ""), REP_ACK);
    assert_string_equal(c.names, "vda@b ");

    rig_open(rig, &early, "vda", QUERIES(BITMAP("backup-vda")));
    assert_int_equal(client_ask(&early, whole_status, NULL), 0);
    assert_string_equal(client_map(&early, 0), "8192:0 4096:1 249856:0 262144:1 524288:0");
    assert_ok(cbt_bookmark_create(rig->volume, "c", NULL, "last", CBT_BOOKMARK_MOVE));
    assert_int_equal(client_ask(&early, whole_status, NULL), 0);
    assert_string_equal(client_map(&early, 0), "1048576:1");
    assert_int_equal(client_go(&c, OPT_GO, "vda"), REP_UNKNOWN);
    require(strstr(c.message, "no longer"));
    assert_ok(published_remove(rig->fixture->store, ""));
    assert_int_equal(client_option(&c, OPT_LIST, NULL, 0), REP_ACK);
    assert_string_equal(c.names, "vda@a vda@b vda@c ");
    client_leave(&early);
    client_leave(&c);
}

static void the_oldest_way_in_works(void **state)
{
    for (uint32_t flags = 0; flags <= 3; flags++) {
        struct client c;
        uint8_t answer[134], block[BLOCK];
        size_t length = flags & 2 ? 10 : sizeof answer;
        require(client_greet(&c, rig_connect(*state), flags));
        bytes_put_option(&c.out, OPT_EXPORT_NAME, "vda@b", 5);
        client_send(&c);
        require(client_receive(&c, answer, length) && is_zero(answer + 10, length - 10));
        assert_memory_equal(answer, "\0\0\0\0\0\x10\0\0\1\3", 10);
        assert_int_equal(
            client_ask(&c, (struct command){.offset = 2 * BLOCK, .length = BLOCK}, block), 0);
        require(block[0] == 2 && block[BLOCK - 1] == 2);
        assert_int_equal(client_ask(&c, whole_status, NULL), ERROR_INVALID);
        client_leave(&c);
    }
}

static void a_bad_option_gets_its_error_and_the_handshake_goes_on(void **state)
{
    struct client c;
    char *large = test_zalloc(NBD_OPTION_MAX + 2);
    const char *many[NBD_CONTEXTS_MAX + 2] = {0};
    require(client_greet(&c, rig_connect(*state), 3));
    assert_int_equal(client_meta(&c, OPT_SET_META, "vda@b", QUERIES(ALLOCATION)), REP_INVALID);
    assert_int_equal(client_option(&c, OPT_EXTENDED_HEADERS, NULL, 0), REP_UNSUPPORTED);
    assert_int_equal(client_option(&c, OPT_STARTTLS, NULL, 0), REP_UNSUPPORTED);
    assert_int_equal(client_option(&c, 999, large, NBD_OPTION_MAX), REP_UNSUPPORTED);
    assert_int_equal(client_option(&c, OPT_GO, large, NBD_OPTION_MAX + 1), REP_TOO_BIG);
    assert_int_equal(client_option(&c, OPT_LIST, "x", 1), REP_INVALID);
    assert_int_equal(client_option(&c, OPT_STRUCTURED, "x", 1), REP_INVALID);
    assert_int_equal(client_option(&c, OPT_GO, NULL, 0), REP_INVALID);
    assert_int_equal(client_option(&c, OPT_GO, "\xff\xff\xff\xff\0\0", 6), REP_INVALID);
    assert_int_equal(client_option(&c, OPT_GO, "\0\0\0\6vda@b\0\0\0", 12), REP_INVALID);
    assert_int_equal(client_option(&c, OPT_GO, "\0\0\0\5vda@b\0\1", 11), REP_INVALID);
    assert_int_equal(client_option(&c, OPT_LIST_META, "\0\0\0\5vda@b\xff\xff\xff\xff", 13),
                     REP_INVALID);
    assert_int_equal(client_go(&c, OPT_GO, memset(large, 'x', 4097)), REP_TOO_BIG);
    assert_int_equal(client_option(&c, OPT_STRUCTURED, NULL, 0), REP_ACK);
    for (size_t i = 0; i <= NBD_CONTEXTS_MAX; i++)
        many[i] = BITMAP("a");
    assert_int_equal(client_meta(&c, OPT_SET_META, "vda@b", many), REP_TOO_BIG);
    assert_int_equal(client_go(&c, OPT_GO, "vda@b"), REP_UNKNOWN);
    assert_int_equal(client_meta(&c, OPT_SET_META, "vda@b", many + 1), REP_ACK);
    assert_int_equal(client_go(&c, OPT_GO, "vda@b"), REP_ACK);
    client_leave(&c);
    free(large);
}

static void a_client_that_is_out_of_step_is_disconnected(void **state)
{
    struct client c;
    require(client_greet(&c, rig_connect(*state), 7));
    require(client_is_closed(&c));
    client_leave(&c);

    rig_greet(*state, &c);
    bytes_put_data(&c.out, "GET / HTTP/1.1\r\n", 16);
    require(client_is_closed(&c));
    client_leave(&c);

    rig_greet(*state, &c);
    bytes_put_data(&c.out, "IHAVEOPT\0\0\0\7\xff\xff\xff\xff", 16);
    assert_int_equal(client_await_option(&c, OPT_GO), REP_TOO_BIG);
    require(client_is_closed(&c));
    client_leave(&c);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        rig_test(a_checkpoint_offers_each_earlier_one_and_a_diff_exactly_one),
        rig_test(what_is_no_checkpoint_is_refused_with_the_reason),
        rig_test(a_bitmap_that_is_missing_costs_the_export),
        rig_test(a_selection_that_is_too_large_costs_the_export),
        rig_test(only_the_last_selection_counts_and_only_for_its_export),
        rig_test(an_id_that_is_not_utf8_is_escaped),
        rig_test(a_fixed_name_means_the_checkpoints_that_were_published),
        rig_test(the_oldest_way_in_works),
        rig_test(a_bad_option_gets_its_error_and_the_handshake_goes_on),
        rig_test(a_client_that_is_out_of_step_is_disconnected),
    };
    return run_tests_matching(tests, argc, argv);
}
