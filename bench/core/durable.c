/* First overwrites under a durable checkpoint, with no server in between. */
#include "bench.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

#define IMAGE "durable.img"
#define DEPTH 16

struct load {
    cbt_volume *volume; /* or else write and sync `fd` */
    int fd;
    uint64_t blocks; /* a power of two */
    uint64_t count;
    atomic_uint_fast64_t next;
};

static void *overwrite(void *argument)
{
    static const char data[BLOCK] = {1};
    struct load *load = argument;
    for (uint64_t i; (i = load->next++) < load->count;) {
        /* An odd stride scatters the writes, and never comes to a block twice. */
        uint64_t offset = (i * 0x9e3779b1 & (load->blocks - 1)) * BLOCK;
        if (load->volume)
            CHECK(cbt_write(load->volume, data, BLOCK, offset, 0));
        else
            REQUIRE(pwrite(load->fd, data, BLOCK, (off_t)offset) == BLOCK && !fdatasync(load->fd));
    }
    return NULL;
}

static double rate(struct load *load, unsigned depth)
{
    pthread_t threads[DEPTH];
    double start = seconds();
    for (unsigned i = 0; i < depth; i++)
        REQUIRE(!pthread_create(&threads[i], NULL, overwrite, load));
    for (unsigned i = 0; i < depth; i++)
        pthread_join(threads[i], NULL);
    return (double)load->count / (seconds() - start);
}

void bench_durable(void)
{
    uint64_t blocks = (quick ? 16 * MIB : GIB) / BLOCK;
    struct rig rig;
    rig_open(&rig, make_image(IMAGE, blocks * BLOCK), 0);
    int fd = open(IMAGE, O_WRONLY | O_CLOEXEC);
    REQUIRE(fd >= 0);
    for (unsigned round = 0; round < rounds; round++) {
        struct load plain = {.fd = fd, .blocks = blocks, .count = blocks / 32};
        struct load tracked = {.volume = rig.volume, .blocks = blocks, .count = blocks / 8};
        sample("durable", "write_fdatasync", rate(&plain, 1), "IOPS");
        rig_checkpoint(&rig, CBT_CHECKPOINT_NORMAL, 0);
        sample("durable", "libcbt", rate(&tracked, DEPTH), "IOPS");
        rig_delete(&rig, round);
        CHECK(cbt_store_maintain(rig.store, CBT_MAINTAIN_ALL, NULL));
        REQUIRE(!syncfs(fd));
    }
    close(fd);
    rig_close(&rig);
    unlink(IMAGE);
}
