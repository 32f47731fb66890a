#include "agent/host/health.h"

#include <stdlib.h>

enum { PATIENCE_S = 5, PIECE = 64 << 10, FIRST_BYTES = 512 };

struct health {
    atomic_bool write_failed; /* so that a write that succeeds need take no lock */

    pthread_mutex_t lock; /* the rest; never held across I/O */
    pthread_cond_t probed;
    struct saved_error write; /* the last write's, while write_failed */
    cbt_extent unreadable;    /* the last read that failed, which each probe repeats */
    const struct disk *disk;
    pthread_t prober;
    bool probing, joinable;
    struct saved_error probe;
};

struct health *health_new(void)
{
    struct health *health = calloc(1, sizeof *health);
    if (health) {
        pthread_mutex_init(&health->lock, NULL);
        cond_init(&health->probed);
    }
    return health;
}

void health_free(struct health *health)
{
    if (!health)
        return;
    pthread_cond_destroy(&health->probed);
    pthread_mutex_destroy(&health->lock);
    free(health);
}

static bool is_the_disks(int rc)
{
    return rc && rc != CBT_E_RANGE && rc != CBT_E_FROZEN && rc != CBT_E_UNFINISHED;
}

int health_note_read(struct health *health, uint64_t length, uint64_t offset, int rc)
{
    if (is_the_disks(rc)) {
        pthread_mutex_lock(&health->lock);
        health->unreadable = (cbt_extent){offset, length};
        pthread_mutex_unlock(&health->lock);
    }
    return rc;
}

int health_note_write(struct health *health, int rc)
{
    if (is_the_disks(rc) || (!rc && health->write_failed)) {
        pthread_mutex_lock(&health->lock);
        error_save(&health->write, rc);
        health->write_failed = rc != 0;
        pthread_mutex_unlock(&health->lock);
    }
    return rc;
}

static int try_reading(cbt_volume *handle, cbt_extent range, uint64_t size)
{
    uint64_t end = MIN(range.offset + range.length, size);
    char *buffer = malloc(PIECE);
    int rc = buffer ? 0 : fail_memory();
    for (uint64_t at = range.offset; !rc && at < end; at += PIECE)
        rc = cbt_read(handle, buffer, MIN(end - at, PIECE), at);
    free(buffer);
    return rc ? fail_within(rc, "it cannot be read") : 0;
}

static int probe(const struct disk *disk, cbt_extent unreadable)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    int rc = cbt_volume_get_info(disk->handle, &info);
    if (rc || info.unfinished)
        return rc;
    if (info.flags & CBT_VOLUME_FLUSH_FAILED)
        return fail(CBT_E_IO, "a flush has failed, so writes may have been lost: mend the disk, "
                              "then restart the server");
    TRY(disk_check_image(disk));
    TRY(try_reading(disk->handle, (cbt_extent){0, FIRST_BYTES}, info.size));
    return try_reading(disk->handle, unreadable, info.size);
}

/* On a thread of its own, as a stalled disk must not keep 'status' from reporting the others. */
static void *run_probe(void *argument)
{
    struct health *health = argument;
    pthread_mutex_lock(&health->lock);
    cbt_extent unreadable = health->unreadable;
    pthread_mutex_unlock(&health->lock);
    int rc = probe(health->disk, unreadable);
    pthread_mutex_lock(&health->lock);
    error_save(&health->probe, rc);
    health->probing = false;
    pthread_cond_broadcast(&health->probed);
    pthread_mutex_unlock(&health->lock);
    return NULL;
}

static void join_prober(struct health *health)
{
    while (health->probing)
        pthread_cond_wait(&health->probed, &health->lock);
    if (health->joinable)
        pthread_join(health->prober, NULL);
    health->joinable = false;
}

static int await_probe(struct health *health, const struct disk *disk)
{
    if (!health->probing) {
        join_prober(health);
        health->disk = disk;
        TRY(thread_start(&health->prober, "cbt-probe", run_probe, health));
        health->probing = health->joinable = true;
    }
    uint64_t deadline = deadline_after(PATIENCE_S * 1000);
    while (health->probing)
        if (!cond_wait_until(&health->probed, &health->lock, deadline))
            return fail(CBT_E_TIMEOUT, "its disk has not answered a read for %d s", PATIENCE_S);
    return error_restore(&health->probe);
}

int health_check(struct health *health, const struct disk *disk)
{
    pthread_mutex_lock(&health->lock);
    int rc = await_probe(health, disk);
    if (!rc && health->write_failed)
        rc = fail(health->write.code, "the last write failed: %s", health->write.message);
    pthread_mutex_unlock(&health->lock);
    return rc;
}

void health_reset(struct health *health)
{
    pthread_mutex_lock(&health->lock);
    join_prober(health);
    health->write_failed = false;
    health->unreadable = (cbt_extent){0};
    pthread_mutex_unlock(&health->lock);
}
