/*
 * Recovery from a segment whose checksums hold but whose slots say anything. The input is a series
 * of slots without their checksums, and is replayed both as blocks and as a log.
 */
#include "fuzz/fuzz.h"
#include "rig.h"
#include "storage/blocks/collect.h"
#include "storage/blocks/compact.h"
#include "storage/blocks/device.h"
#include "storage/log/device.h"
#include "storage/log/history.h"
#include "storage/log/log.h"
#include "storage/log/trim.h"
#include "storage/objects/embedded.h"

#define BLOCK 512U
#define SIZE (8 * BLOCK)
#define TABLE 4096U
#define SLOT_INPUT (SLOT_SIZE - 4)

static uint8_t segment[TABLE + 2 * BLOCK];
static struct blocks_config config = {.object_size = RIG_OBJECT, .depth = 1, .cache_size = MB};
static struct volume_label label = {.kind = CBT_STORAGE_DEDUP, .block_size = BLOCK};

static void plant(const char *prefix, const uint8_t *data, size_t size)
{
    char name[OBJECT_NAME_SIZE];
    object_name(name, prefix, 1);
    memset(segment, 0, TABLE);
    segment_encode_header(&(struct segment_header){0}, segment);
    for (uint32_t i = 0; i < size / SLOT_INPUT && slot_offset(i) < TABLE; i++) {
        struct wire wire = wire_writer(segment + slot_offset(i), SLOT_SIZE);
        wire_bytes(&wire, (void *)(data + i * SLOT_INPUT), SLOT_INPUT);
        wire_checksum(&wire, segment_seed(name) + i);
    }
    assert_ok(config.objects->ops->replace(config.objects, name, segment, sizeof segment));
}

static bool went_well(int code)
{
    require(code == 0 || code == CBT_E_CORRUPT || code == CBT_E_RANGE);
    return !code;
}

/* These two give the first byte that the disk has afterwards. */
static uint8_t replay_as_blocks(const uint8_t *data, size_t size)
{
    char prefix[OBJECT_PREFIX_SIZE];
    cbt_storage_usage usage = {0};
    uint8_t bytes[SIZE] = {0};
    struct blocks *blocks;
    cbt_device *device;
    assert_ok(blocks_open(&config, true, &blocks));
    assert_ok(blocks_add_volume(blocks, SIZE, 0, &label.number));
    assert_ok(blocks_close(blocks));
    site_prefix(prefix, &config.site);
    memcpy(prefix + strlen(prefix), "b.", 3);
    plant(prefix, data, size);
    if (!went_well(blocks_open(&config, false, &blocks)))
        return 0;
    went_well(blocks_compact(blocks, NULL, NULL, &usage));
    if (went_well(blocks_open_device(blocks, &label, NULL, &device))) {
        int rc = cbt_device_read(device, bytes, SIZE, 0);
        went_well(rc == CBT_E_TEMPLATE ? 0 : rc);
        cbt_device_close(device);
    }
    went_well(blocks_purge_volume(blocks, label.number));
    went_well(blocks_close(blocks));
    return bytes[0];
}

static uint8_t replay_as_log(const uint8_t *data, size_t size)
{
    struct tlog_config log_config = {config.objects, "log.", RIG_OBJECT, 1, MB, 0};
    cbt_device *below, *device;
    struct tlog *log;
    uint8_t byte = 0;
    assert_ok(cbt_device_open_memory(SIZE, &below));
    assert_ok(tlog_open(&log_config, true, below, &log, &device));
    cbt_device_close(device);
    plant(log_config.prefix, data, size);
    if (went_well(tlog_open(&log_config, false, below, &log, &device))) {
        assert_ok(cbt_device_read(device, &byte, 1, 0));
        assert_ok(tlog_trim(log, UINT64_MAX, INT64_MAX));
        cbt_device_close(device);
    }
    cbt_device_close(below);
    return byte;
}

static uint8_t replay(const uint8_t *data, size_t size)
{
    char dir[TEMP_PATH_SIZE];
    temp_dir_create(dir);
    config.directory = dir;
    assert_ok(embedded_open(dir, &config.objects));
    uint8_t byte = replay_as_blocks(data, size) | replay_as_log(data, size);
    objects_close(config.objects);
    temp_dir_remove(dir);
    config.directory = NULL;
    return byte;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    replay(data, size);
    return 0;
}

static void seed(struct item *items, size_t count)
{
    uint8_t input[8 * SLOT_SIZE];
    for (size_t i = 0; i < count; i++) {
        items[i].offset = TABLE;
        segment_encode_slot(&items[i], 0, input + i * SLOT_INPUT);
    }
    require(replay(input, count * SLOT_INPUT) == 'x');
    fuzz_seed(input, count * SLOT_INPUT);
}

void fuzz_prepare(void)
{
    const uint8_t *payload = memset(segment + TABLE, 'x', 2 * BLOCK);
    struct entry entries[] = {
        {.kind = ENTRY_DEDUP},
        {.kind = ENTRY_PLAIN, .block = 1},
        {.kind = ENTRY_CONTENT},
        {.kind = ENTRY_PLAIN, .block = 1, .moved = true},
        {.kind = ENTRY_ZERO, .block = 1, .commit_id = 2},
        {.kind = ENTRY_RESIZE, .commit_id = 2, .size = SIZE},
    };
    struct item items[6] = {0};
    for (size_t i = 0; i < 6; i++) {
        entries[i].volume = 1;
        items[i].length = i < 4 ? BLOCK : 0;
        if (items[i].length)
            entry_compute_check(entries[i].kind, payload, BLOCK, entries[i].check);
        entry_encode(&entries[i], &items[i]);
    }
    seed(items, 6);
    for (uint32_t type = CBT_LOG_WRITE; type <= CBT_LOG_RESIZE; type++) {
        bool write = type == CBT_LOG_WRITE;
        struct tlog_record record = {
            .info = {.type = type, .sequence = type, .offset = write ? 0 : 9, .length = BLOCK},
            .crc = checksum(0, payload, write ? BLOCK : 0)};
        tlog_record_encode(&record, &items[type - 1]);
    }
    seed(items, 3);
}
