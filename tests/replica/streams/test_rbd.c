/* "rbd diff v1" against bytes built here. test_ceph.c has the real tools. */
#include "base/codec.h"
#include "replica/wire.h"

#define HEAD "rbd diff v1\n"
#define TEXT(wire, text) wire_append(wire, text, sizeof(text) - 1)

static void add_u64(struct wire *wire, uint64_t value)
{
    uint8_t bytes[8];
    put_u64(&ENCODER(bytes), value);
    wire_append(wire, bytes, sizeof bytes);
}

/* With no text, the record is of zeros. */
static void add_record(struct wire *wire, uint64_t offset, uint64_t length, const char *text)
{
    wire_append(wire, text ? "w" : "z", 1);
    add_u64(wire, offset);
    add_u64(wire, length);
    wire_append(wire, text, text ? length : 0);
}

static void the_written_bytes_are_cephs(void **state)
{
    struct pair *p = *state;
    checkpoint(p->source.volume, "a");
    assert_ok(cbt_zero(p->source.volume, BLOCK, 2 * BLOCK, 0));
    char tail[100];
    memset(tail, 'x', sizeof tail);
    assert_ok(cbt_write(p->source.volume, tail, sizeof tail, 64 * BLOCK, 0));
    checkpoint(p->source.volume, "bb");

    struct wire expected = {0};
    TEXT(&expected, HEAD "f\1\0\0\0at\2\0\0\0bbs");
    add_u64(&expected, DISK_SIZE);
    add_record(&expected, 2 * BLOCK, BLOCK, NULL);
    add_record(&expected, 64 * BLOCK, sizeof tail, tail);
    TEXT(&expected, "e");
    struct wire wire =
        wire_send(p->source.volume, "a", "bb", (cbt_send_options){.format = CBT_FORMAT_RBD});
    assert_int_equal(wire.length, expected.length);
    assert_memory_equal(wire.bytes, expected.bytes, wire.length);
    wire_free(&wire);
    wire_free(&expected);
}

static void records_apply_in_any_order_and_gaps_are_zero(void **state)
{
    struct pair *p = *state;
    struct wire wire = {0};
    TEXT(&wire, HEAD "s");
    add_u64(&wire, 9000);
    TEXT(&wire, "t\1\0\0\0a");
    add_record(&wire, 8000, 4, "bbbb");
    add_record(&wire, 10, 0, "");
    add_record(&wire, 10, 2, "aa");
    add_record(&wire, 8002, 998, NULL);
    TEXT(&wire, "e");
    assert_ok(wire_receive(wire, p->replica.volume, 0));
    uint8_t bytes[9000] = {[10] = 'a', 'a', [8000] = 'b', 'b'};
    require(disk_matches((struct disk){bytes, sizeof bytes}, p->replica.volume, "a"));
    assert_code(CBT_E_EXISTS, wire_receive(wire, p->replica.volume, 0));
    wire_free(&wire);

    /* Without a snapshot to end at, only the live disk changes. */
    TEXT(&wire, HEAD "f\1\0\0\0a");
    add_record(&wire, 0, 1, "c");
    TEXT(&wire, "e");
    assert_ok(wire_receive(wire, p->replica.volume, 0));
    assert_filled(p->replica.volume, NULL, 'c', 1, 0);
    assert_string_equal(checkpoints_of(p->replica.volume), "a");
    assert_code(CBT_E_DIVERGED, wire_receive(wire, p->replica.volume, 0));
    wire_free(&wire);
}

static void an_interrupted_diff_has_no_token_and_starts_over(void **state)
{
    (void)state;
    struct pair *p = pair_new(3 * MIB, (cbt_volume_options){0}, (cbt_volume_options){0});
    const char *const ids[] = {NULL, "a", "b"};
    for (size_t i = 1; i < COUNT_OF(ids); i++) {
        char token[CBT_TOKEN_SIZE];
        write_random(p->source.volume, &p->rng, 2 * MIB, i * 1000);
        checkpoint(p->source.volume, ids[i]);
        struct wire wire = wire_send(p->source.volume, ids[i - 1], ids[i],
                                     (cbt_send_options){.format = CBT_FORMAT_RBD});
        assert_code(CBT_E_TRANSPORT,
                    wire_receive(wire_cut(wire, wire.length - 1), p->replica.volume, 0));
        assert_int_equal(volume_info_of(p->replica.volume).unfinished, CBT_UNFINISHED_RECEIVE);
        assert_code(CBT_E_NOT_FOUND, cbt_receive_get_token(p->replica.volume, token));
        assert_ok(wire_receive(wire, p->replica.volume, 0));
        assert_same_disk(p->source.volume, p->replica.volume);
        wire_free(&wire);
    }
    pair_free(p);
}

/* An rbd diff does not say which image it is of. */
static void a_full_diff_replaces_an_earlier_one_only_by_force(void **state)
{
    struct pair *p = *state;
    const char *const ids[] = {"a", "b"};
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        scribble(p->source.volume, &p->rng);
        checkpoint(p->source.volume, ids[i]);
        struct wire wire =
            wire_send(p->source.volume, NULL, ids[i], (cbt_send_options){.format = CBT_FORMAT_RBD});
        if (i)
            assert_code(CBT_E_DIVERGED, wire_receive(wire, p->replica.volume, 0));
        assert_ok(wire_receive(wire, p->replica.volume, i ? CBT_FORCE : 0));
        assert_same_disk(p->source.volume, p->replica.volume);
        wire_free(&wire);
    }
}

#define CASE(text, code, message)                                                                  \
    {                                                                                              \
        text, sizeof(text) - 1, code, message                                                      \
    }
#define ALL_ONES "\377\377\377\377\377\377\377\377"

static void bad_diffs_are_named(void **state)
{
    struct pair *p = *state;
    static const struct {
        const char *bytes;
        size_t length;
        int code;
        const char *message;
    } cases[] = {
        CASE("rbd diff v2\n", CBT_E_VERSION, "'rbd diff v2'"),
        CASE(HEAD "q", CBT_E_STREAM, "unknown tag"),
        CASE(HEAD "t\0\1\0\0", CBT_E_LIMIT, "longer than 255"),
        CASE(HEAD "t\2\0\0\0a\0", CBT_E_STREAM, "NUL"),
        CASE(HEAD "t\5\0\0\0cbt:xe", CBT_E_INVALID, "kept for replication"),
        CASE(HEAD "f\1\0\0\0xe", CBT_E_DIVERGED, "base, 'x'"),
        CASE(HEAD "s" ALL_ONES "e", CBT_E_LIMIT, "too many blocks"),
        CASE(HEAD "z\2\0\0\0\0\0\0\0" ALL_ONES "e", CBT_E_STREAM, "past the end"),
        CASE(HEAD "z\0\0\0\0\0\0\0\0\1\0\0\0\0\0\0\0s", CBT_E_STREAM, "among its data"),
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct wire wire = {0};
        wire_append(&wire, cases[i].bytes, cases[i].length);
        assert_code(cases[i].code, wire_receive(wire, p->replica.volume, 0));
        assert_message(cases[i].message);
        wire_free(&wire);
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(the_written_bytes_are_cephs),
        pair_test(records_apply_in_any_order_and_gaps_are_zero),
        cmocka_unit_test(an_interrupted_diff_has_no_token_and_starts_over),
        pair_test(a_full_diff_replaces_an_earlier_one_only_by_force),
        pair_test(bad_diffs_are_named),
    };
    return run_tests_matching(tests, argc, argv);
}
