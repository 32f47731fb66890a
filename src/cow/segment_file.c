#include "cow/segment_file.h"

#include "base/error.h"
#include "base/os.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

void segment_file_init(struct segment_file *file, int directory)
{
    *file = (struct segment_file){PTHREAD_MUTEX_INITIALIZER, .fd = -1, .directory = directory};
}

void segment_file_destroy(struct segment_file *file)
{
    if (file->fd >= 0)
        close(file->fd);
    array_free(&file->taken);
}

static int file_result(int error, const char *verb)
{
    if (error == ENODATA || error == ENOENT)
        return fail(CBT_E_CORRUPT, "the file '" SEGMENT_FILE "' is missing or too short");
    return error ? fail_errno(error, "cannot %s the file '" SEGMENT_FILE "'", verb) : 0;
}

static int open_file(struct segment_file *file, int flags)
{
    if (file->fd >= 0)
        return 0;
    pthread_mutex_lock(&file->lock);
    if (file->fd < 0)
        file->fd = openat(file->directory, SEGMENT_FILE, O_RDWR | O_CLOEXEC | flags, 0600);
    int error = file->fd < 0 ? errno : 0;
    pthread_mutex_unlock(&file->lock);
    return error;
}

static int occupy(struct array *taken, size_t slot)
{
    if (slot >= taken->count) {
        TRY(array_reserve(taken, 1, slot + 1 - taken->count));
        memset((uint8_t *)taken->items + taken->count, 0, slot + 1 - taken->count);
        taken->count = slot + 1;
    }
    uint8_t *state = (uint8_t *)taken->items + slot;
    return (*state)++ ? fail(CBT_E_CORRUPT, "the metadata has two segments in one place") : 0;
}

int segment_file_take(struct segment_file *file, uint32_t *slot)
{
    pthread_mutex_lock(&file->lock);
    const uint8_t *taken = file->taken.items;
    const uint8_t *gap = taken ? memchr(taken, 0, file->taken.count) : NULL;
    *slot = (uint32_t)(gap ? (size_t)(gap - taken) : file->taken.count);
    int rc =
        *slot < SEGMENT_SLOTS_MAX ? occupy(&file->taken, *slot) : file_result(ENOSPC, "extend");
    pthread_mutex_unlock(&file->lock);
    return rc;
}

int segment_file_claim(struct segment_file *file, uint32_t slot)
{
    pthread_mutex_lock(&file->lock);
    int rc = occupy(&file->taken, slot);
    pthread_mutex_unlock(&file->lock);
    return rc;
}

static void punch(const struct segment_file *file, uint64_t slot)
{
    allocate_range(file->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, SEGMENT_SLOT_SIZE,
                   slot * SEGMENT_SLOT_SIZE);
}

/* With the lock held, or at open. */
static void cut_short(struct segment_file *file)
{
    struct stat status;
    while (file->taken.count && !((uint8_t *)file->taken.items)[file->taken.count - 1])
        file->taken.count--;
    uint64_t end = file->taken.count * SEGMENT_SLOT_SIZE;
    if (!fstat(file->fd, &status) && (uint64_t)status.st_size > end)
        truncate_file(file->fd, end);
}

void segment_file_give(struct segment_file *file, uint32_t slot)
{
    if (!open_file(file, 0))
        punch(file, slot);
    pthread_mutex_lock(&file->lock);
    ((uint8_t *)file->taken.items)[slot] = 0;
    cut_short(file);
    pthread_mutex_unlock(&file->lock);
}

void segment_file_trim(struct segment_file *file)
{
    struct stat status;
    if (fstatat(file->directory, SEGMENT_FILE, &status, 0) || !status.st_size || open_file(file, 0))
        return;
    cut_short(file);
    for (size_t slot = 0; slot < file->taken.count; slot++)
        if (!((uint8_t *)file->taken.items)[slot])
            punch(file, slot);
}

int segment_file_read(struct segment_file *file, uint32_t slot, void *buffer, size_t length,
                      size_t offset)
{
    TRY(file_result(open_file(file, 0), "open"));
    return file_result(read_fully(file->fd, buffer, length, slot * SEGMENT_SLOT_SIZE + offset),
                       "read");
}

int segment_file_write(struct segment_file *file, uint32_t slot, const void *buffer, size_t length)
{
    TRY(file_result(open_file(file, O_CREAT), "create"));
    return file_result(write_fully(file->fd, buffer, length, slot * SEGMENT_SLOT_SIZE), "write");
}

int segment_file_sync(struct segment_file *file)
{
    TRY(file_result(sync_data(file->fd), "sync"));
    if (!file->name_is_durable)
        TRY(file_result(sync_all(file->directory), "create"));
    file->name_is_durable = true;
    return 0;
}
