/*
 * A host's own versioned device. It never overwrites a block that an earlier commit id wrote, so
 * the library copies nothing, and barriers tell the device which old versions it can free.
 */
#include "../example.h"

#include <pthread.h>
#include <string.h>

#define BLOCK 4096
#define BLOCKS 64

struct version {
    struct version *older;
    uint64_t born;
    char bytes[BLOCK];
};

struct disk {
    pthread_mutex_t lock;
    struct version *newest[BLOCKS];
    unsigned versions;
};

static int disk_size(void *self, uint64_t *size)
{
    (void)self;
    *size = BLOCKS * BLOCK;
    return 0;
}

static int disk_read_at(void *self, void *buffer, uint64_t length, uint64_t offset, uint64_t id)
{
    struct disk *disk = self;
    memset(buffer, 0, length);
    pthread_mutex_lock(&disk->lock);
    for (uint64_t done = 0; done < length; done += BLOCK) {
        const struct version *version = disk->newest[(offset + done) / BLOCK];
        while (version && version->born > id)
            version = version->older;
        if (version)
            memcpy((char *)buffer + done, version->bytes, BLOCK);
    }
    pthread_mutex_unlock(&disk->lock);
    return 0;
}

static int disk_read(void *self, void *buffer, uint64_t length, uint64_t offset)
{
    return disk_read_at(self, buffer, length, offset, UINT64_MAX);
}

static int write_block(struct disk *disk, uint64_t block, const char *bytes, uint64_t commit_id)
{
    struct version *version = disk->newest[block];
    if (!version || version->born != commit_id) {
        version = malloc(sizeof *version);
        if (!version)
            return cbt_error_set(CBT_E_NO_MEMORY, "no room for another version");
        version->older = disk->newest[block];
        version->born = commit_id;
        disk->newest[block] = version;
        disk->versions++;
    }
    memcpy(version->bytes, bytes, BLOCK);
    return 0;
}

static int disk_write(void *self, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags, const cbt_context *context)
{
    struct disk *disk = self;
    int rc = 0;
    (void)flags;
    pthread_mutex_lock(&disk->lock);
    for (uint64_t done = 0; done < length && !rc; done += BLOCK)
        rc = write_block(disk, (offset + done) / BLOCK, (const char *)buffer + done,
                         context->commit_id);
    pthread_mutex_unlock(&disk->lock);
    return rc;
}

/* A real device makes its writes durable here. */
static int disk_flush(void *self)
{
    (void)self;
    return 0;
}

/* A version died when the next one was born. A large device would do a part, and set *more. */
static int disk_collect(void *self, const cbt_context *context, uint32_t *more)
{
    struct disk *disk = self;
    pthread_mutex_lock(&disk->lock);
    for (unsigned block = 0; block < BLOCKS; block++) {
        for (struct version *newer = disk->newest[block]; newer && newer->older;) {
            struct version *old = newer->older;
            if (cbt_context_is_garbage(context, old->born, newer->born)) {
                newer->older = old->older;
                free(old);
                disk->versions--;
            } else {
                newer = old;
            }
        }
    }
    pthread_mutex_unlock(&disk->lock);
    *more = 0;
    return 0;
}

static void disk_close(void *self)
{
    struct disk *disk = self;
    for (unsigned block = 0; block < BLOCKS; block++) {
        for (struct version *version; (version = disk->newest[block]); free(version))
            disk->newest[block] = version->older;
    }
}

static void fill(cbt_volume *volume, char letter)
{
    static char bytes[BLOCKS * BLOCK];
    memset(bytes, letter, sizeof bytes);
    CHECK(cbt_write(volume, bytes, sizeof bytes, 0, 0));
}

static unsigned collect(cbt_store *store, const struct disk *disk, const char *when)
{
    CHECK(cbt_store_maintain(store, CBT_MAINTAIN_ALL, NULL));
    printf("%-24s %u versions\n", when, disk->versions);
    return disk->versions;
}

int main(int argc, char **argv)
{
    static struct disk disk = {.lock = PTHREAD_MUTEX_INITIALIZER};
    const cbt_device_ops ops = {.struct_size = sizeof ops,
                                .alignment = BLOCK,
                                .size = disk_size,
                                .read = disk_read,
                                .write = disk_write,
                                .flush = disk_flush,
                                .close = disk_close,
                                .read_at = disk_read_at,
                                .collect = disk_collect};
    if (argc != 2) {
        fprintf(stderr, "usage: %s NEW-STORE\n", argv[0]);
        return 2;
    }
    cbt_device *device;
    cbt_volume *volume;
    cbt_store *store = example_new_store(argv[1], 0);
    CHECK(cbt_device_new(&ops, &disk, &device));
    CHECK(cbt_volume_open(store, "vda", device, NULL, &volume));

    fill(volume, 'a');
    CHECK(cbt_checkpoint_create(volume, "mon", NULL));
    fill(volume, 'b');
    CHECK(cbt_checkpoint_create(volume, "tue", NULL));
    fill(volume, 'c');
    REQUIRE(collect(store, &disk, "with mon and tue:") == 3 * BLOCKS);

    /* The older checkpoint pins only what it can see, and not everything that came after it. */
    char letter;
    CHECK(cbt_checkpoint_delete(volume, "tue", NULL));
    REQUIRE(collect(store, &disk, "with mon alone:") == 2 * BLOCKS);
    CHECK(cbt_checkpoint_read(volume, "mon", &letter, 1, 12345));
    REQUIRE(letter == 'a');

    CHECK(cbt_checkpoint_delete_data(volume, "mon"));
    REQUIRE(collect(store, &disk, "with no checkpoint data:") == BLOCKS);

    CHECK(cbt_volume_close(volume));
    CHECK(cbt_store_close(store));
    cbt_device_close(device);
    return 0;
}
