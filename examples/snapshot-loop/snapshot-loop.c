/*
 * The incremental backup loop. Each line on standard input starts one round: it brings BACKUP up to
 * date with IMAGE, while a guest thread rewrites IMAGE to match the file that the line names.
 * BACKUP starts as zeros. Each round prints the bytes copied and the guest's writes meanwhile.
 * Started again after a crash between rounds, it goes on where it was.
 */
#include "../example.h"

#include <inttypes.h>
#include <pthread.h>
#include <semaphore.h>
#include <string.h>

#define BLOCK 4096
#define PIECE (1 << 20)

struct guest {
    cbt_volume *volume;
    cbt_device *wanted;
    sem_t writing;
};

struct backup {
    cbt_volume *volume;
    cbt_device *target;
    char previous[16]; /* empty before the first round, which makes that one a full backup */
    char current[16];
};

static void *run_guest(void *user)
{
    struct guest *guest = user;
    char wanted[16 * BLOCK];
    char present[sizeof wanted];
    uint64_t size;
    CHECK(cbt_device_get_size(guest->wanted, &size));
    REQUIRE(size % sizeof wanted == 0);
    for (uint64_t offset = 0; offset < size; offset += sizeof wanted) {
        CHECK(cbt_device_read(guest->wanted, wanted, sizeof wanted, offset));
        CHECK(cbt_read(guest->volume, present, sizeof present, offset));
        for (size_t at = 0; at < sizeof wanted; at += BLOCK) {
            if (memcmp(wanted + at, present + at, BLOCK) != 0) {
                CHECK(cbt_write(guest->volume, wanted + at, BLOCK, offset + at, 0));
                REQUIRE(sem_post(&guest->writing) == 0);
            }
        }
    }
    REQUIRE(sem_post(&guest->writing) == 0);
    return NULL;
}

static void copy_range(void *user, cbt_extent range)
{
    static char buffer[PIECE];
    const struct backup *backup = user;
    CHECK(cbt_checkpoint_read(backup->volume, backup->current, buffer, range.length, range.offset));
    CHECK(cbt_device_write(backup->target, buffer, range.length, range.offset, 0, NULL));
}

static uint64_t count_writes(cbt_volume *volume)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    CHECK(cbt_volume_get_info(volume, &info));
    return info.writes;
}

static void run_round(struct backup *backup, struct guest *guest)
{
    /* Transient: a backup that power loss interrupts starts again, so its data needs no syncs. */
    const cbt_checkpoint_options options = {.struct_size = sizeof options,
                                            .flags = CBT_CHECKPOINT_TRANSIENT};
    cbt_volume *volume = backup->volume;
    CHECK(cbt_checkpoint_create(volume, backup->current, &options));

    /* Let the guest get ahead, so that the disk is sure to differ from the checkpoint. */
    pthread_t thread;
    uint64_t writes = count_writes(volume);
    REQUIRE(sem_init(&guest->writing, 0, 0) == 0);
    REQUIRE(pthread_create(&thread, NULL, run_guest, guest) == 0);
    REQUIRE(sem_wait(&guest->writing) == 0);

    uint64_t copied =
        example_copy_changes(volume, backup->previous, backup->current, PIECE, copy_range, backup);
    CHECK(cbt_device_flush(backup->target));
    writes = count_writes(volume) - writes;

    /* Only now is the backup safe. Keep its checkpoint, without data, as the next diff's start. */
    CHECK(cbt_checkpoint_delete_data(volume, backup->current));
    if (backup->previous[0])
        CHECK(cbt_checkpoint_delete(volume, backup->previous, NULL));
    memcpy(backup->previous, backup->current, sizeof backup->previous);

    REQUIRE(pthread_join(thread, NULL) == 0 && sem_destroy(&guest->writing) == 0);
    REQUIRE(printf("%" PRIu64 " %" PRIu64 "\n", copied, writes) > 0 && fflush(stdout) == 0);
}

static int note_previous(void *user, const cbt_checkpoint_info *info)
{
    struct backup *backup = user;
    REQUIRE(strlen(info->id) < sizeof backup->previous);
    memcpy(backup->previous, info->id, sizeof backup->previous);
    return 0;
}

int main(int argc, char **argv)
{
    if (argc != 4 && argc != 5) {
        fprintf(stderr, "usage: %s STORE IMAGE BACKUP [RUNTIME-DIR]\n", argv[0]);
        return 2;
    }
    struct backup backup = {0};
    cbt_device *disk;
    cbt_store *store;
    const cbt_store_options options = {.struct_size = sizeof options,
                                       .flags = CBT_STORE_CREATE | CBT_STORE_THREADS,
                                       .runtime_dir = argv[4]};
    CHECK(cbt_store_open(argv[1], &options, &store));
    CHECK(cbt_device_open_file(argv[2], 0, &disk));
    CHECK(cbt_device_open_file(argv[3], 0, &backup.target));
    CHECK(cbt_volume_open(store, "vda", disk, NULL, &backup.volume));
    CHECK(cbt_checkpoint_list(backup.volume, note_previous, &backup));

    char line[4096];
    unsigned round = backup.previous[0] ? (unsigned)strtoul(backup.previous + 1, NULL, 10) + 1 : 0;
    for (; fgets(line, sizeof line, stdin); round++) {
        struct guest guest = {.volume = backup.volume};
        line[strcspn(line, "\n")] = '\0';
        CHECK(cbt_device_open_file(line, CBT_FILE_READ_ONLY, &guest.wanted));
        snprintf(backup.current, sizeof backup.current, "b%u", round);
        run_round(&backup, &guest);
        cbt_device_close(guest.wanted);
    }

    CHECK(cbt_volume_close(backup.volume));
    CHECK(cbt_store_close(store));
    cbt_device_close(backup.target);
    cbt_device_close(disk);
    return 0;
}
