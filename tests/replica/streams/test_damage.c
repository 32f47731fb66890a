/* Streams that are cut short, damaged, reordered, foreign or newer. */
#include "replica/wire.h"

#define FRAMES_MAX 16

/*
 * The replica is at "a", and the stream to "b" has this many full frames of data and a small one.
 */
static struct wire prepare(struct pair *p, uint64_t full_frames)
{
    cbt_volume *source = p->source.volume;
    assert_ok(cbt_volume_resize(source, DISK_SIZE + full_frames * MIB));
    checkpoint(source, "a");
    assert_ok(copy_over(p, NULL, "a", 0));
    write_random(source, &p->rng, full_frames * MIB, 0);
    write_random(source, &p->rng, 100, volume_info_of(source).size - 100);
    checkpoint(source, "b");
    return wire_send(source, "a", "b", (cbt_send_options){0});
}

/* Looks past the library at the image: each byte is old, or new and from a good frame. */
static void assert_nothing_bad_applied(struct pair *p, uint64_t good_bytes)
{
    char path[TEMP_PATH_SIZE];
    struct wire image = wire_load(temp_path(path, p->replica.dir, "vda"));
    struct disk old = disk_of(p->source.volume, "a"), new = disk_of(p->source.volume, "b");
    good_bytes = MIN(good_bytes, old.size);
    assert_int_equal(image.length, old.size);
    require(!memcmp(image.bytes, new.bytes, good_bytes));
    require(!memcmp(image.bytes + good_bytes, old.bytes + good_bytes, old.size - good_bytes));
    assert_string_equal(checkpoints_of(p->replica.volume), "a");
    assert_ok(cbt_receive_abandon(p->replica.volume, NULL, NULL));
    wire_free(&image);
    disk_free(&old);
    disk_free(&new);
}

static void a_stream_cut_at_any_byte_is_refused(void **state)
{
    struct pair *p = *state;
    struct wire wire = prepare(p, 0);
    size_t frames[FRAMES_MAX];
    assert_int_equal(wire_frames(wire, frames, FRAMES_MAX), 3);
    for (size_t length = 0; length < wire.length; length += stride(1, 7)) {
        assert_code(CBT_E_TRANSPORT, wire_receive(wire_cut(wire, length), p->replica.volume, 0));
        assert_message("truncated");
        assert_nothing_bad_applied(p, length < frames[2] ? 0 : UINT64_MAX);
    }
    wire_free(&wire);
}

static void a_flipped_bit_in_any_byte_is_refused(void **state)
{
    struct pair *p = *state;
    struct wire wire = prepare(p, 0);
    size_t frames[FRAMES_MAX];
    wire_frames(wire, frames, FRAMES_MAX);
    for (size_t at = 0; at < wire.length; at += stride(1, 7)) {
        uint8_t bit = (uint8_t)(2 << at % 7);
        wire.bytes[at] ^= bit;
        assert_code(at >= 8 && at < 12 ? CBT_E_VERSION : CBT_E_STREAM,
                    wire_receive(wire, p->replica.volume, 0));
        assert_nothing_bad_applied(p, at < frames[2] ? 0 : UINT64_MAX);
        wire.bytes[at] ^= bit;
    }
    assert_ok(wire_receive(wire, p->replica.volume, 0));
    wire_free(&wire);
}

/* Digits pick frames of the first stream, and letters those of the second. */
static struct wire splice(struct wire first, struct wire second, const char *order)
{
    struct wire spliced = {0};
    wire_append(&spliced, first.bytes, 12);
    for (; *order; order++) {
        struct wire from = *order < 'a' ? first : second;
        size_t frames[FRAMES_MAX], index = (size_t)(*order - (*order < 'a' ? '0' : 'a'));
        require(index < wire_frames(from, frames, FRAMES_MAX));
        wire_append(&spliced, from.bytes + frames[index], frames[index + 1] - frames[index]);
    }
    return spliced;
}

static void frames_out_of_place_are_refused(void **state)
{
    struct pair *p = *state;
    struct wire wire = prepare(p, 2);
    checkpoint(p->source.volume, "c");
    struct wire twin = wire_send(p->source.volume, "a", "c", (cbt_send_options){0});
    static const struct {
        const char *order;
        uint64_t good_bytes;
    } cases[] = {{"02134", 0},   {"0134", MIB}, {"011234", MIB},      {"0124", 2 * MIB},
                 {"01c34", MIB}, {"1234", 0},   {"0123e", UINT64_MAX}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct wire bad = splice(wire, twin, cases[i].order);
        assert_code(CBT_E_STREAM, wire_receive(bad, p->replica.volume, 0));
        assert_message("out of order, or from another stream");
        assert_nothing_bad_applied(p, cases[i].good_bytes);
        wire_free(&bad);
    }
    wire_free(&wire);
    wire_free(&twin);
}

static void right_checksums_do_not_excuse_wrong_contents(void **state)
{
    struct pair *p = *state;
    struct wire wire = prepare(p, 2);
    struct wire full = wire_send(p->source.volume, NULL, "b", (cbt_send_options){0});
    const struct {
        struct wire stream;
        const char *order, *message;
    } cases[] = {{wire, "02134", "out of order"},
                 {wire, "0134", "end record"},
                 {wire, "0011", "not expected"},
                 {wire, "1", "not expected"},
                 {full, "0134", "leaves out"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct wire bad = splice(cases[i].stream, wire, cases[i].order);
        wire_reseal(bad);
        assert_code(CBT_E_STREAM, wire_receive(bad, p->replica.volume, 0));
        assert_message(cases[i].message);
        assert_ok(cbt_receive_abandon(p->replica.volume, NULL, NULL));
        wire_free(&bad);
    }
    assert_replicated(p->source.volume, p->replica.volume, "a");
    wire_free(&wire);
    wire_free(&full);
}

static void other_kinds_of_input_are_named(void **state)
{
    struct pair *p = *state;
    struct wire text = {0}, chain = wire_export(p->source.volume);
    wire_append(&text, "Welcome\033[2J to the server", 25);
    assert_code(CBT_E_STREAM, wire_receive(text, p->replica.volume, 0));
    assert_message("not a disk stream: it starts with 'Welcome\\x1b");
    assert_code(CBT_E_STREAM, wire_receive(chain, p->replica.volume, 0));
    assert_message("is an export of checkpoints");
    assert_int_equal(volume_info_of(p->replica.volume).unfinished, CBT_UNFINISHED_NONE);
    wire_free(&text);
    wire_free(&chain);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        pair_test(a_stream_cut_at_any_byte_is_refused),
        pair_test(a_flipped_bit_in_any_byte_is_refused),
        pair_test(frames_out_of_place_are_refused),
        pair_test(right_checksums_do_not_excuse_wrong_contents),
        pair_test(other_kinds_of_input_are_named),
    };
    return run_tests_matching(tests, argc, argv);
}
