/* The file of live maps. An input is its header, then the labels of its first slots. */
#include "fuzz.h"

#include "base/util.h"
#include "crashed_store.h"

#include <fcntl.h>
#include <unistd.h>

#define HEADER_PART 96U
#define LABELS_OFFSET (64 * KIB)
#define LABELS_PART 512U

void fuzz_prepare(void)
{
    uint8_t seed[HEADER_PART + LABELS_PART];
    crashed_store_make();
    struct contents maps = crashed_store_contents(FILE_LIVE_MAPS);
    require(maps.size > LABELS_OFFSET + LABELS_PART);
    memcpy(seed, maps.bytes, HEADER_PART);
    memcpy(seed + HEADER_PART, maps.bytes + LABELS_OFFSET, LABELS_PART);
    require(!is_zero(seed + HEADER_PART, LABELS_PART));
    fuzz_seed(seed, sizeof seed);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    size_t header = MIN(size, HEADER_PART);
    crashed_store_restore();
    int fd = open(crashed_store_path(FILE_LIVE_MAPS), O_WRONLY | O_CLOEXEC);
    require(pwrite(fd, data, header, 0) >= 0);
    require(pwrite(fd, data + header, size - header, LABELS_OFFSET) >= 0);
    close(fd);
    crashed_store_use();
    return 0;
}
