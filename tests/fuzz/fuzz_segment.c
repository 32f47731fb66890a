/*
 * A segment of copies. An input is the value of its record and then its leaves, end to end, for
 * which a head is made with right checksums.
 */
#include "fuzz.h"

#include "cow/shelf.h"
#include "support/temp.h"

#include <fcntl.h>

#define RECORD_SIZE 74U
#define PAGE 4096U
#define LEAF_SIZE ((size_t)PAGE / COPY_ENCODED_SIZE * COPY_ENCODED_SIZE)
#define LEAVES 3U
#define COPIES 250U
#define CHUNK_SHIFT 12U

static int directory;

void fuzz_prepare(void)
{
    static uint8_t seed[RECORD_SIZE + COPIES * COPY_ENCODED_SIZE];
    char path[TEMP_PATH_SIZE];
    temp_dir_create(path);
    directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    struct encoder out = ENCODER(seed);
    const uint64_t summary[] = {0, segment_key(COPIES - 1, 0), 0, 0, 5,
                                5, COPIES << CHUNK_SHIFT,      0};
    put_u32(&out, COPIES);
    put_u32(&out, 0);
    put_u16(&out, 1);
    for (size_t i = 0; i < COUNT_OF(summary); i++)
        put_u64(&out, summary[i]);
    for (uint64_t i = 0; i < COPIES; i++)
        copy_encode(&out, &(struct copy){.index = i,
                                         .died = 5,
                                         .location = i << CHUNK_SHIFT,
                                         .chunk_shift = CHUNK_SHIFT});
    fuzz_seed(seed, out.length);
}

static uint32_t write_pages(struct segment_file *file, const uint8_t *data, size_t size)
{
    uint8_t pages[LEAVES + 1][PAGE] = {{0}};
    struct encoder head = ENCODER(pages[0]);
    for (size_t i = 0; i < LEAVES && i * LEAF_SIZE < size; i++) {
        struct copy first = {0};
        size_t length = MIN(LEAF_SIZE, size - i * LEAF_SIZE);
        memcpy(pages[i + 1], data + i * LEAF_SIZE, length);
        put_u64(&head, copy_decode(&DECODER(pages[i + 1], length), &first) ? segment_key_of(&first)
                                                                           : first.index);
        put_u32(&head, checksum(0, pages[i + 1], length));
    }
    assert_ok(segment_file_write(file, 0, pages, sizeof pages));
    return checksum(0, head.data, head.length);
}

static void count_copy(void *count, const struct copy *copy)
{
    require(copy->level < COPY_LEVELS && copy->chunk_shift == CHUNK_SHIFT &&
            copy_chunks(copy).end <= CBT_BLOCKS_MAX);
    ++*(size_t *)count;
}

static void use(struct segment *segment)
{
    struct shelf *shelf;
    size_t count = 0;
    int rc = segment_scan(segment, (struct bounds){0, UINT64_MAX}, count_copy, &count);
    require((!rc || rc == CBT_E_CORRUPT) && count <= segment->count);
    assert_ok(shelf_make(NULL, &(struct array){0}, &(struct array){&segment, 1, 1}, &shelf));
    for (uint64_t first = 0; first < COPIES; first += 50) {
        rc = shelf_scan(shelf, &(struct shelf_query){{first, first + 60}, 0, ~0U, ~0U}, count_copy,
                        &count);
        require(!rc || rc == CBT_E_CORRUPT);
    }
    shelf_release(shelf);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const uint8_t slot[8];
    struct segment_file file;
    struct txn txn = {0};
    if (size < RECORD_SIZE)
        return 0;
    segment_file_init(&file, directory);
    struct record record = {DECODER(slot, sizeof slot), DECODER(data, RECORD_SIZE)};
    struct segment *segment = segment_load(&txn, &record, &file, CHUNK_SHIFT);
    if (segment) {
        segment->crc = write_pages(&file, data + RECORD_SIZE, size - RECORD_SIZE);
        use(segment);
        segment_release(segment);
    }
    segment_file_destroy(&file);
    return 0;
}
