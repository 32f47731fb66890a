/*
 * The pool file's header and journal. An input is the start of the header, then the entries that a
 * killed run left, which are given right checksums.
 */
#include "fuzz.h"

#include "cow/journal.h"
#include "crashed_store.h"

#include <fcntl.h>
#include <unistd.h>

#define HEADER_PART 64U
#define ENTRIES_TRIED 256U

void fuzz_prepare(void)
{
    static uint8_t seed[HEADER_PART + ENTRIES_TRIED * JOURNAL_ENTRY_SIZE];
    crashed_store_make();
    const uint8_t *pool = crashed_store_contents(FILE_POOL).bytes;
    size_t length = 0;
    while (!is_zero(pool + POOL_HEADER_SIZE + length, JOURNAL_ENTRY_SIZE))
        length += JOURNAL_ENTRY_SIZE;
    require(length > 0 && HEADER_PART + length <= sizeof seed);
    memcpy(seed, pool, HEADER_PART);
    memcpy(seed + HEADER_PART, pool + POOL_HEADER_SIZE, length);
    fuzz_seed(seed, HEADER_PART + length);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t start[POOL_HEADER_SIZE + ENTRIES_TRIED * JOURNAL_ENTRY_SIZE] = {0};
    struct decoder in = DECODER(data, size);
    get_bytes(&in, start, MIN(size, HEADER_PART));
    for (size_t at = POOL_HEADER_SIZE; at < sizeof start && in.left >= JOURNAL_ENTRY_SIZE;
         at += JOURNAL_ENTRY_SIZE) {
        get_bytes(&in, start + at, JOURNAL_ENTRY_SIZE);
        put_checksum(
            &(struct encoder){start + at, JOURNAL_ENTRY_SIZE, .length = JOURNAL_ENTRY_SIZE - 4});
    }
    crashed_store_restore();
    int fd = open(crashed_store_path(FILE_POOL), O_WRONLY | O_CLOEXEC);
    require(pwrite(fd, start, sizeof start, 0) == sizeof start);
    close(fd);
    crashed_store_use();
    return 0;
}
