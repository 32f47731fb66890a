#include "base/codec.h"
#include "base/crc.h"
#include "base/error.h"
#include "base/events.h"
#include "base/radix.h"
#include "support/fixture.h"

#include <zlib.h>

static void keep(void *value)
{
    (void)value;
}

static void a_radix_tree_agrees_with_a_flat_array(void **state)
{
    enum { KEYS = 300 };
    struct rng rng = {test_seed()};
    struct radix tree = {0};
    uint64_t keys[KEYS];
    bool present[KEYS] = {false};
    (void)state;
    /* Ascending, with gaps of every magnitude. */
    for (size_t i = 0; i < KEYS; i++)
        keys[i] = (i ? keys[i - 1] + 1 : 0) + rng_below(&rng, BIT(rng_below(&rng, i / 6 + 1)));
    for (unsigned step = 0; step < 20000; step++) {
        size_t i = rng_below(&rng, MIN(KEYS, step / 20 + 1));
        present[i] = rng_one_in(&rng, 2);
        if (present[i])
            assert_ok(radix_set(&tree, keys[i], &keys[i]));
        else
            radix_remove(&tree, keys[i]);

        size_t probe = rng_below(&rng, KEYS);
        assert_ptr_equal(radix_get(&tree, keys[probe]), present[probe] ? &keys[probe] : NULL);
        uint64_t from = probe ? keys[probe - 1] + 1 : 0;
        while (probe < KEYS && !present[probe])
            probe++;
        assert_ptr_equal(radix_next(&tree, &from), probe < KEYS ? &keys[probe] : NULL);
        require(probe == KEYS || from == keys[probe]);
    }
    radix_clear(&tree, keep);
}

static void codecs_have_a_fixed_byte_order_and_stop_at_the_end(void **state)
{
    static const uint8_t expected[] = {2, 1, 4, 3, 2, 1, 1, 2, 3, 4, 2, 'h', 'i'};
    uint8_t bytes[sizeof expected];
    struct encoder out = ENCODER(bytes);
    (void)state;
    put_u16(&out, 0x0102);
    put_u32(&out, 0x01020304);
    put_be32(&out, 0x01020304);
    put_name(&out, "hi");
    require(!out.failed);
    assert_memory_equal(bytes, expected, sizeof expected);
    put_u8(&out, 0);
    require(out.failed);

    struct decoder in = DECODER(expected, 5);
    assert_int_equal(get_u16(&in), 0x0102);
    assert_int_equal(get_u32(&in), 0);
    assert_int_equal(get_u8(&in), 0);
    require(!decoder_done(&in));
    assert_int_equal(checksum(0, "123456789", 9), 0xcbf43926);
}

static void messages_keep_text_and_escape_the_rest(void **state)
{
    (void)state;
    cbt_error_set(CBT_E_IO, "caf\xc3\xa9 \x1b[2J \xff \xc2\x9b \xc0\xaf \xed\xa0\x80 \xe2\x82");
    assert_string_equal(cbt_error_message(), "caf\xc3\xa9 \\x1b[2J \\xff \\xc2\\x9b \\xc0\\xaf "
                                             "\\xed\\xa0\\x80 \\xe2\\x82");
}

static void a_full_event_queue_counts_what_it_drops(void **state)
{
    enum { POSTED = 10000 };
    struct events *events;
    cbt_event event = {.type = CBT_EVENT_DATA_LOST};
    (void)state;
    assert_ok(events_new(&(cbt_store_options){0}, &events));
    for (event.value = 0; event.value < POSTED; event.value++)
        events_post(events, &event);
    events_writable(events);
    events_writable(events);

    uint64_t kept = 0;
    while (events_take(events, &event) && event.type == CBT_EVENT_DATA_LOST)
        assert_int_equal(event.value, kept++);
    require(event.type == CBT_EVENT_DROPPED && event.value == POSTED - kept);
    require(events_take(events, &event) && event.type == CBT_EVENT_WRITABLE);
    require(!events_take(events, &event));
    events_free(events);
}

static void the_fast_checksums_agree_with_zlib(void **state)
{
    static uint8_t bulk[2 * MIB];
    (void)state;
    struct rng rng = {test_seed()};
    rng_fill(&rng, bulk, sizeof bulk);
    for (size_t i = 0; i < 1600; i++) {
        size_t length = i < 1590 ? i : rng_below(&rng, sizeof bulk - 64);
        const uint8_t *data = bulk + rng_below(&rng, 64);
        uint32_t crc = i % 4 ? (uint32_t)rng_next(&rng) : 0;
        assert_int_equal(checksum(crc, data, length), crc32_z(crc, data, length));
        assert_int_equal(checksum_narrow(crc, data, length), crc32_z(crc, data, length));
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_radix_tree_agrees_with_a_flat_array),
        cmocka_unit_test(codecs_have_a_fixed_byte_order_and_stop_at_the_end),
        cmocka_unit_test(the_fast_checksums_agree_with_zlib),
        cmocka_unit_test(messages_keep_text_and_escape_the_rest),
        cmocka_unit_test(a_full_event_queue_counts_what_it_drops),
    };
    return run_tests_matching(tests, argc, argv);
}
