/* What release 1.0 wrote must always be read. */
#include "history.h"

static struct wire fixture(const char *name)
{
    char path[TEMP_PATH_SIZE];
    return wire_load(temp_path(path, FIXTURES "/v1", name));
}

static void receive_fixture(struct pair *p, const char *name)
{
    struct wire wire = fixture(name);
    assert_ok(wire_receive(wire, p->replica.volume, 0));
    wire_free(&wire);
}

static void assert_history_arrived(cbt_volume *replica)
{
    uint8_t bytes[HISTORY_SIZE + 1000] = {0};
    memset(bytes + 512, 'a', 1500);
    require(disk_matches((struct disk){bytes, HISTORY_SIZE}, replica, "one"));
    memset(bytes + 1024, 0, 512);
    memset(bytes + HISTORY_SIZE + 400, 'b', 600);
    require(disk_matches((struct disk){bytes, sizeof bytes}, replica, "two"));
}

static void a_full_and_an_incremental_stream(void **state)
{
    struct pair *p = *state;
    receive_fixture(p, "full.cbt");
    receive_fixture(p, "incremental.cbt");
    assert_history_arrived(p->replica.volume);
}

static void an_rbd_diff(void **state)
{
    struct pair *p = *state;
    receive_fixture(p, "full.cbt");
    receive_fixture(p, "incremental.rbd");
    assert_history_arrived(p->replica.volume);
}

static void a_token_and_a_resumed_stream(void **state)
{
    struct pair *p = *state;
    struct wire wire = fixture("incremental.cbt"), expected = fixture("token");
    char token[CBT_TOKEN_SIZE];
    receive_fixture(p, "full.cbt");
    assert_code(CBT_E_TRANSPORT,
                wire_receive(wire_cut(wire, wire.length - 1), p->replica.volume, 0));
    assert_ok(cbt_receive_get_token(p->replica.volume, token));
    assert_int_equal(strlen(token), expected.length);
    assert_memory_equal(token, expected.bytes, expected.length);
    receive_fixture(p, "resumed.cbt");
    assert_history_arrived(p->replica.volume);
    wire_free(&wire);
    wire_free(&expected);
}

static void a_session(void **state)
{
    struct pair *p = *state;
    struct wire requests = fixture("session.cbt"), replies = {0};
    assert_ok(wire_serve(requests, &p->replica, &replies));
    assert_history_arrived(p->replica.volume);
    assert_string_equal(holds_of(p->replica.volume), "cbt:last:job@two");
    /* Its repair was carried out as well. */
    assert_diff(p->replica.volume, "two", NULL, "~0-1");
    wire_free(&requests);
    wire_free(&replies);
}

static void an_export(void **state)
{
    (void)state;
    struct pair *p = pair_new(HISTORY_SIZE + 1000, (cbt_volume_options){0},
                              (cbt_volume_options){.block_size = 512});
    cbt_volume *moved = p->replica.volume;
    struct wire wire = fixture("chain.cbt");
    assert_ok(wire_import(wire, moved));
    assert_string_equal(checkpoints_of(moved), "one twin orphan two");
    assert_string_equal(holds_of(moved), "tape@two");
    assert_diff(moved, NULL, "one", "1-3");
    assert_diff(moved, "twin", "orphan", "2");
    assert_diff(moved, "orphan", "two", "11-13");
    assert_diff(moved, "two", NULL, "0");
    wire_free(&wire);
    pair_free(p);
}

static void a_newer_format_is_refused_by_name_and_changes_nothing(void **state)
{
    struct pair *p = *state;
    cbt_volume *replica = p->replica.volume;
    struct disk before = disk_of(replica, NULL);
    struct wire stream = fixture("full.cbt"), chain = fixture("chain.cbt");
    stream.bytes[8] = chain.bytes[8] = 2;
    wire_reseal(stream);
    wire_reseal(chain);
    assert_code(CBT_E_VERSION, wire_receive(stream, replica, CBT_FORCE));
    assert_message("a disk stream of format version 2");
    assert_code(CBT_E_VERSION, wire_import(chain, replica));
    assert_message("an export of checkpoints of format version 2");
    require(disk_matches(before, replica, NULL));
    assert_string_equal(checkpoints_of(replica), "");
    disk_free(&before);
    wire_free(&stream);
    wire_free(&chain);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_full_and_an_incremental_stream),
        pair_test(an_rbd_diff),
        pair_test(a_token_and_a_resumed_stream),
        pair_test(a_session),
        cmocka_unit_test(an_export),
        pair_test(a_newer_format_is_refused_by_name_and_changes_nothing),
    };
    return run_tests_matching(tests, argc, argv);
}
