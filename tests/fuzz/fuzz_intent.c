/*
 * The intent log, as a power loss left it. An input is the start of the header, then entries, which
 * are given right checksums.
 */
#include "fuzz.h"

#include "base/codec.h"
#include "base/util.h"
#include "crashed_store.h"
#include "track/intent_entry.h"

#include <fcntl.h>
#include <unistd.h>

#define HEADER_PART 32U
#define HEADER_SIZE 4096U
#define ENTRIES_TRIED 256U

void fuzz_prepare(void)
{
    static uint8_t seed[HEADER_PART + ENTRIES_TRIED * INTENT_ENTRY_SIZE];
    static const struct intent_entry entries[] = {
        {1, INTENT_COVER, true, 6, 10, 70000},  {1, INTENT_MARK, false, 9, 640, 0xf1},
        {1, INTENT_FILL, false, 9, 700, 900},   {1, INTENT_UNCOVER, false, 6, 10, 15},
        {2, INTENT_GRANT, true, 900, 5, 50000}, {2, INTENT_REVOKE, false, 0, 0, 2},
        {1, INTENT_CLEAR, true, 0, 0, 0},       {1, INTENT_COVER, false, 7, 1, 2}};
    crashed_store_make();
    memcpy(seed, crashed_store_contents(FILE_INTENT).bytes, HEADER_PART);
    for (size_t i = 0; i < COUNT_OF(entries); i++) {
        intent_entry_encode(&entries[i], 0, 0, seed + HEADER_PART + i * INTENT_ENTRY_SIZE);
        fuzz_seed(seed, HEADER_PART + (i + 1) * INTENT_ENTRY_SIZE);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t start[HEADER_SIZE + ENTRIES_TRIED * INTENT_ENTRY_SIZE] = {0};
    struct decoder in = DECODER(data, size);
    struct log_position position = crashed_store_log_position();
    get_bytes(&in, start, MIN(size, HEADER_PART));
    for (size_t i = 0; i < ENTRIES_TRIED && in.left >= INTENT_ENTRY_SIZE; i++) {
        struct intent_entry entry;
        intent_entry_decode(get_span(&in, INTENT_ENTRY_SIZE), 0, 0, &entry);
        intent_entry_encode(&entry, position.tag, position.first + i,
                            start + HEADER_SIZE + i * INTENT_ENTRY_SIZE);
    }
    crashed_store_restore();
    int fd = open(crashed_store_path(FILE_INTENT), O_WRONLY | O_CLOEXEC);
    require(pwrite(fd, start, sizeof start, 0) == sizeof start);
    require(!close(fd) && !unlink(crashed_store_path(FILE_LIVE_MAPS)));
    crashed_store_use();
    return 0;
}
