#include "support/fixture.h"

#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

struct fixture *fixture_new(uint32_t store_flags)
{
    struct fixture *f = test_zalloc(sizeof *f);
    temp_dir_create(f->dir);
    temp_path(f->path, f->dir, "store");
    f->options = (cbt_store_options){.struct_size = sizeof f->options,
                                     .flags = CBT_STORE_CREATE | store_flags,
                                     .runtime_dir = f->dir,
                                     .metadata_limit = GIB};
    fixture_open(f);
    return f;
}

cbt_volume *fixture_add(struct fixture *f, cbt_device *device, const cbt_volume_options *options)
{
    unsigned i = f->count;
    require(i < FIXTURE_VOLUMES);
    snprintf(f->names[i], sizeof f->names[i], "vd%c", 'a' + (int)i);
    assert_ok(cbt_volume_open(f->store, f->names[i], device, options, &f->volumes[i]));
    f->devices[f->count++] = device;
    f->volume = f->volumes[0];
    return f->volumes[i];
}

cbt_volume *fixture_add_memory(struct fixture *f, uint64_t size, uint32_t flags)
{
    const cbt_volume_options options = {.struct_size = sizeof options, .flags = flags};
    return fixture_add(f, memory_device_new(size), &options);
}

void fixture_close(struct fixture *f)
{
    for (unsigned i = 0; i < f->count; i++) {
        assert_ok(cbt_volume_close(f->volumes[i]));
        f->volumes[i] = f->volume = NULL;
    }
    assert_ok(cbt_store_close(f->store));
    f->store = NULL;
}

void fixture_open(struct fixture *f)
{
    assert_ok(cbt_store_open(f->path, &f->options, &f->store));
    for (unsigned i = 0; i < f->count; i++)
        assert_ok(cbt_volume_open(f->store, f->names[i], f->devices[i], NULL, &f->volumes[i]));
    f->volume = f->volumes[0];
}

void fixture_reopen(struct fixture *f)
{
    fixture_close(f);
    fixture_open(f);
}

void fixture_free(struct fixture *f)
{
    if (f->store)
        assert_ok(cbt_store_verify(f->store, NULL));
    fixture_close(f);
    for (unsigned i = 0; i < f->count; i++)
        cbt_device_close(f->devices[i]);
    temp_dir_remove(f->dir);
    free(f);
}

int fixture_setup_store(void **state)
{
    *state = fixture_new(0);
    return 0;
}

int fixture_setup_volume(void **state)
{
    *state = fixture_new(0);
    fixture_add_memory(*state, FIXTURE_SIZE, 0);
    return 0;
}

int fixture_teardown(void **state)
{
    fixture_free(*state);
    return 0;
}

cbt_device *memory_device_new(uint64_t size)
{
    cbt_device *device;
    assert_ok(cbt_device_open_memory(size, &device));
    return device;
}

int create_typed(cbt_volume *volume, const char *id, uint32_t type)
{
    const cbt_checkpoint_options options = {.struct_size = sizeof options, .type = type};
    return cbt_checkpoint_create(volume, id, &options);
}

cbt_checkpoint_info checkpoint_info_of(cbt_volume *volume, const char *id)
{
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    assert_ok(cbt_checkpoint_get_info(volume, id, &info));
    return info;
}

cbt_volume_info volume_info_of(cbt_volume *volume)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    assert_ok(cbt_volume_get_info(volume, &info));
    return info;
}

int write_fill(cbt_volume *volume, int value, uint64_t length, uint64_t offset)
{
    void *buffer = memset(test_zalloc(length), value, length);
    int rc = cbt_write(volume, buffer, length, offset, 0);
    free(buffer);
    return rc;
}

void test_check_filled(cbt_volume *volume, const char *id, int value, uint64_t length,
                       uint64_t offset, const char *file, int line)
{
    uint8_t *buffer = memset(test_zalloc(length), ~value, length);
    int rc = id ? cbt_checkpoint_read(volume, id, buffer, length, offset)
                : cbt_read(volume, buffer, length, offset);
    test_check_code(0, rc, "read", file, line);
    for (uint64_t i = 0; i < length; i++) {
        if (buffer[i] != (uint8_t)value)
            test_fail_at(file, line, "byte %" PRIu64 " of %s is %#x, not %#x", offset + i,
                         id ? id : "the live disk", buffer[i], (unsigned)value);
    }
    free(buffer);
}

void test_check_diff(cbt_volume *volume, const char *low, const char *high, const char *blocks,
                     const char *file, int line)
{
    cbt_extent extents[32];
    char text[COUNT_OF(extents) * 48];
    cbt_diff_result result = {.struct_size = sizeof result};
    int rc = cbt_changed_extents(volume, low, high, 0, extents, COUNT_OF(extents), NULL, &result);
    test_check_code(0, rc, "cbt_changed_extents", file, line);

    char *end = stpcpy(text, result.exact ? "" : "~");
    for (uint64_t i = 0; i < result.count; i++) {
        uint64_t first = extents[i].offset / result.block_size;
        uint64_t last = (extents[i].offset + extents[i].length - 1) / result.block_size;
        end += sprintf(end, "%s%" PRIu64, i ? " " : "", first);
        if (last != first)
            end += sprintf(end, "-%" PRIu64, last);
    }
    if (result.more || strcmp(text, blocks) != 0)
        test_fail_at(file, line, "the diff %s..%s is \"%s%s\", not \"%s\"", low ? low : "",
                     high ? high : "", text, result.more ? " ..." : "", blocks);
}

cbt_event await_event(struct fixture *f, uint32_t type)
{
    struct pollfd events = {.events = POLLIN};
    cbt_event event = {.struct_size = sizeof event};
    uint32_t wait_ms = 1000;
    assert_ok(cbt_event_get_fd(f->store, &events.fd));
    for (time_t deadline = time(NULL) + 60; time(NULL) < deadline;) {
        while (cbt_event_next(f->store, &event) == 0) {
            if (event.type == type)
                return event;
        }
        if (!(f->options.flags & CBT_STORE_THREADS))
            assert_ok(cbt_store_maintain(f->store, 0, &wait_ms));
        poll(&events, 1, (int)MIN(wait_ms, 1000));
    }
    fail_test("no event of type %u came", type);
}
