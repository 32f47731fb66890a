/* Structs from programs built against older and newer headers. */
#include "support/helpers.h"

#define EXTRA 24

/* Each struct that a caller passes, with a call that takes it. */
struct sized {
    const char *name;
    size_t size;
    int (*call)(struct fixture *f, void *argument);
};

#define CALL(type, expression)                                                                     \
    static int with_##type(struct fixture *f, void *it)                                            \
    {                                                                                              \
        return expression;                                                                         \
    }
#define ENTRY(type)                                                                                \
    {                                                                                              \
#type, sizeof(type), with_##type                                                           \
    }

static int reopen_store(struct fixture *f, const cbt_store_options *options)
{
    cbt_store *store = NULL;
    fixture_close(f);
    int rc = cbt_store_open(f->path, options, &store);
    char message[256];
    snprintf(message, sizeof message, "%s", cbt_error_message());
    assert_ok(cbt_store_close(store));
    fixture_open(f);
    return rc ? cbt_error_set(rc, message) : 0;
}

static int add_volume(struct fixture *f, const cbt_volume_options *options)
{
    cbt_volume *volume;
    cbt_device *device = memory_device_new(BLOCK);
    int rc = cbt_volume_open(f->store, "other", device, options, &volume);
    cbt_device_close(device);
    return rc ? rc : cbt_volume_close(volume);
}

static int take_event(struct fixture *f, cbt_event *event)
{
    count_events(f, 0);
    assert_ok(cbt_checkpoint_create(f->volume, "a",
                                    SIZED(cbt_checkpoint_options, .flags = CBT_CHECKPOINT_ASYNC)));
    maintain(f);
    return cbt_event_next(f->store, event);
}

static uint64_t barriers[4];
static void *device_self;

CALL(cbt_store_options, reopen_store(f, it))
CALL(cbt_verify_options, cbt_store_verify(f->store, it))
CALL(cbt_volume_options, add_volume(f, it))
CALL(cbt_checkpoint_options, cbt_checkpoint_create(f->volume, "a", it))
CALL(cbt_rollback_options, cbt_checkpoint_rollback(f->volume, "a", it))
CALL(cbt_diff_options, cbt_changed_bytes(f->volume, "a", NULL, it, SIZED(cbt_diff_result)))
CALL(cbt_pool_settings, cbt_pool_set_settings(f->store, it))

CALL(cbt_store_stats, cbt_store_get_stats(f->store, it))
CALL(cbt_volume_info, cbt_volume_get_info(f->volume, it))
CALL(cbt_checkpoint_info, cbt_checkpoint_get_info(f->volume, "a", it))
CALL(cbt_usage, cbt_checkpoint_get_usage(f->volume, "a", it))
CALL(cbt_diff_result, cbt_changed_bytes(f->volume, "a", NULL, NULL, it))
CALL(cbt_pool_stats, cbt_pool_get_stats(f->store, it))
CALL(cbt_context, cbt_volume_get_context(f->volume, barriers, 4, it))
CALL(cbt_device_ops, cbt_device_get_ops(f->devices[0], it, &device_self))
CALL(cbt_event, take_event(f, it))

static const struct sized inputs[] = {
    ENTRY(cbt_store_options),      ENTRY(cbt_verify_options),   ENTRY(cbt_volume_options),
    ENTRY(cbt_checkpoint_options), ENTRY(cbt_rollback_options), ENTRY(cbt_diff_options),
    ENTRY(cbt_pool_settings),
};

static const struct sized results[] = {
    ENTRY(cbt_store_stats), ENTRY(cbt_volume_info), ENTRY(cbt_checkpoint_info),
    ENTRY(cbt_usage),       ENTRY(cbt_diff_result), ENTRY(cbt_pool_stats),
    ENTRY(cbt_context),     ENTRY(cbt_device_ops),  ENTRY(cbt_event),
};

static _Alignas(8) uint8_t bytes[2048];

/* A struct of `size` bytes of `inside`, followed by bytes that are not its own. */
static void *make(const struct sized *type, size_t size, int inside)
{
    const uint32_t field = (uint32_t)size;
    test_note("with a %s of %zu bytes", type->name, size);
    memset(bytes, 0xa5, sizeof bytes);
    memset(bytes, inside, size);
    return memcpy(bytes, &field, sizeof field);
}

static void options_of_any_length_work_unless_they_ask_for_something_unknown(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    for (const struct sized *type = inputs; type < inputs + COUNT_OF(inputs); type++) {
        for (size_t size = 8; size <= type->size + EXTRA; size += 8)
            assert_ok(type->call(f, make(type, size, 0)));
        make(type, type->size + EXTRA, 0);
        bytes[type->size + EXTRA - 1] = 1;
        assert_code(CBT_E_UNSUPPORTED, type->call(f, bytes));
        assert_code(CBT_E_INVALID, type->call(f, make(type, 0, 0)));
        assert_message("struct_size");
        assert_code(CBT_E_INVALID, type->call(f, make(type, 3, 0)));
    }
}

static void results_fill_exactly_the_callers_length(void **state)
{
    struct fixture *f = *state;
    create(f->volume, "a");
    for (const struct sized *type = results; type < results + COUNT_OF(results); type++) {
        for (size_t size = 8; size <= type->size + EXTRA; size += 8) {
            uint32_t field;
            assert_ok(type->call(f, make(type, size, 0xff)));
            memcpy(&field, bytes, sizeof field);
            require(field == size && bytes[7] != 0xff);
            require(size <= type->size || is_zero(bytes + type->size, size - type->size));
            for (size_t i = size; i < sizeof bytes; i++)
                require(bytes[i] == 0xa5);
        }
        assert_code(CBT_E_INVALID, type->call(f, make(type, 0, 0)));
    }
}

static void a_short_vtable_lacks_the_later_operations(void **state)
{
    struct fixture *f = *state;
    cbt_device_ops ops = {.struct_size = sizeof ops};
    cbt_device *device;
    cbt_extent found;
    assert_ok(cbt_device_get_ops(f->devices[0], &ops, &device_self));
    ops.struct_size = offsetof(cbt_device_ops, close);
    assert_ok(cbt_device_new(&ops, device_self, &device));
    assert_code(CBT_E_UNSUPPORTED, cbt_device_resize(device, BLOCK, NULL));
    assert_ok(cbt_device_find_data(device, 0, &found));
    assert_int_equal(found.length, FIXTURE_SIZE);
    cbt_device_close(device);
    put(f->volume, 1, 1, 0);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        volume_test(options_of_any_length_work_unless_they_ask_for_something_unknown),
        volume_test(results_fill_exactly_the_callers_length),
        volume_test(a_short_vtable_lacks_the_later_operations),
    };
    return run_tests_matching(tests, argc, argv);
}
