/* An incremental stream into nowhere, against reading the same extents. */
#include "bench.h"

#include <fcntl.h>
#include <unistd.h>

#define IMAGE "send.img"
#define EXTENTS_MAX 8192

static char buffer[MIB];

static int swallow(void *self, const void *bytes, size_t length)
{
    (void)self, (void)bytes, (void)length;
    return 0;
}

static void read_extents(int fd, const cbt_extent *extents, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        for (uint64_t done = 0; done < extents[i].length; done += MIB) {
            size_t piece = extents[i].length - done < MIB ? extents[i].length - done : MIB;
            REQUIRE(pread(fd, buffer, piece, (off_t)(extents[i].offset + done)) == (ssize_t)piece);
        }
    }
}

/* Changes about half of the disk, in extents from 4 KiB to 1 MiB. Marking leaves the bytes be. */
static void change(struct rig *rig, uint64_t size)
{
    uint64_t seed = 1;
    for (uint64_t offset = 0; offset + 2 * MIB < size;) {
        cbt_ticket ticket;
        uint64_t length = (next_random(&seed) % 256 + 1) * BLOCK;
        CHECK(cbt_write_begin(rig->volume, length, offset, 0, &ticket));
        CHECK(cbt_write_end(rig->volume, &ticket));
        offset += length + (next_random(&seed) % 256 + 1) * BLOCK;
    }
}

void bench_send(void)
{
    static cbt_extent extents[EXTENTS_MAX];
    static const cbt_transport_ops ops = {.struct_size = sizeof ops, .write = swallow};
    uint64_t size = quick ? 64 * MIB : 2 * GIB;
    cbt_diff_result diff = {.struct_size = sizeof diff};
    cbt_transport *nowhere;
    struct rig rig;
    rig_open(&rig, make_image(IMAGE, size), 0);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NO_DATA, 0);
    change(&rig, size);
    rig_checkpoint(&rig, CBT_CHECKPOINT_NORMAL, 0);
    CHECK(cbt_changed_extents(rig.volume, "0", "1", 0, extents, EXTENTS_MAX, NULL, &diff));
    CHECK(cbt_transport_new(&ops, NULL, &nowhere));
    int fd = open(IMAGE, O_RDONLY | O_CLOEXEC);
    REQUIRE(fd >= 0 && !diff.more);

    for (unsigned turn = 0; turn < 4 * rounds; turn++) {
        bool cached = turn % 4 >= 2;
        bool sending = turn % 2;
        cbt_stream_result sent = {.struct_size = sizeof sent};
        if (!cached)
            REQUIRE(!posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED));
        double start = seconds();
        if (sending)
            CHECK(cbt_send(rig.volume, "0", "1", nowhere, NULL, &sent));
        else
            read_extents(fd, extents, diff.count);
        sample(cached ? "send_cached" : "send_disk", sending ? "libcbt" : "plain_reads",
               (double)diff.bytes / (double)MIB / (seconds() - start), "MiB/s");
        REQUIRE(!sending || sent.data_bytes == diff.bytes);
    }
    close(fd);
    cbt_transport_close(nowhere);
    rig_close(&rig);
    unlink(IMAGE);
}
