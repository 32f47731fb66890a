#include "track/intent_file.h"

#include "base/codec.h"
#include "base/error.h"
#include "base/os.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAGIC "cbtintnt"
#define HEADER_USED 28U
#define HEADER_SIZE 4096U
#define STEP 2048U /* slots by which the file grows */
#define PIECE 256U /* entries in one write */

static uint64_t offset_of(uint64_t slot)
{
    return HEADER_SIZE + slot * INTENT_ENTRY_SIZE;
}

static uint64_t slot_of(const struct intent_file *file, uint64_t sequence)
{
    return (sequence - file->base) % INTENT_RING;
}

static int file_result(int error, const char *verb)
{
    return error ? fail_errno(error, "cannot %s the file '" INTENT_FILE "'", verb) : 0;
}

static int fail_damaged(void)
{
    return fail(CBT_E_CORRUPT, "the file '" INTENT_FILE "' is damaged");
}

static void make_header(const cbt_guid *store, uint8_t bytes[HEADER_USED])
{
    struct encoder out = {.data = bytes, .capacity = HEADER_USED};
    put_bytes(&out, MAGIC, 8);
    put_bytes(&out, store, sizeof *store);
    put_checksum(&out);
}

static int check(int fd, const cbt_guid *store, uint64_t *slots)
{
    uint8_t expected[HEADER_USED];
    uint8_t found[HEADER_USED];
    struct stat status;
    TRY(file_result(fstat(fd, &status) ? errno : 0, "examine"));
    uint64_t length = (uint64_t)status.st_size;
    if (length < offset_of(STEP) || length > offset_of(INTENT_RING) ||
        (length - HEADER_SIZE) % (STEP * INTENT_ENTRY_SIZE))
        return fail_damaged();
    *slots = (length - HEADER_SIZE) / INTENT_ENTRY_SIZE;
    make_header(store, expected);
    TRY(file_result(read_fully(fd, found, sizeof found, 0), "read"));
    return memcmp(found, expected, sizeof found) == 0 ? 0 : fail_damaged();
}

/*
 * The length changes in one step, so that any other length is damage. The zeros are written, as a
 * sync that must allocate blocks takes longer.
 */
static int extend(struct intent_file *file)
{
    size_t size = STEP * INTENT_ENTRY_SIZE;
    void *zeros = calloc(1, size);
    int error = zeros ? truncate_file(file->fd, offset_of(file->slots + STEP)) : ENOMEM;
    if (!error)
        error = write_fully(file->fd, zeros, size, offset_of(file->slots));
    free(zeros);
    file->slots += error ? 0 : STEP;
    return error;
}

static int format(struct intent_file *file, int directory, const cbt_guid *store)
{
    uint8_t header[HEADER_SIZE] = {0};
    make_header(store, header);
    file->slots = 0;
    /* A page whose first write failed in the last run would swallow this run's writes too. */
    drop_cache(file->fd);
    TRY(extend(file));
    TRY(write_fully(file->fd, header, sizeof header, 0));
    TRY(sync_data(file->fd));
    return sync_all(directory);
}

int intent_file_create(struct intent_file *file, int directory, const cbt_guid *store)
{
    file->fd = openat(directory, INTENT_FILE, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    int rc = file_result(file->fd < 0 ? errno : format(file, directory, store), "make");
    if (rc)
        intent_file_close(file);
    return rc;
}

void intent_file_close(struct intent_file *file)
{
    if (file->fd >= 0)
        close(file->fd);
    file->fd = -1;
}

static int write_entries(struct intent_file *file, const struct intent_entry *entries, size_t count,
                         uint64_t first)
{
    uint8_t bytes[PIECE][INTENT_ENTRY_SIZE];
    for (size_t done = 0, piece; done < count; done += piece) {
        uint64_t slot = slot_of(file, first + done);
        piece = MIN(count - done, PIECE - slot % PIECE);
        while (slot >= file->slots)
            TRY(extend(file));
        for (size_t i = 0; i < piece; i++) {
            struct intent_entry entry = entries[done + i];
            entry.leads = !done && !i;
            intent_entry_encode(&entry, file->tag, first + done + i, bytes[i]);
        }
        TRY(write_fully(file->fd, bytes, piece * INTENT_ENTRY_SIZE, offset_of(slot)));
    }
    return sync_data(file->fd);
}

int intent_file_write(struct intent_file *file, const struct intent_entry *entries, size_t count,
                      uint64_t first)
{
    int error = write_entries(file, entries, count, first);
    /* What a failed sync left of the last extension is unknown. */
    if (error)
        file->slots = STEP;
    return file_result(error, "write");
}

/* A power loss can leave gaps only in the last write, so a later write after a gap is damage. */
static int list_entries(const struct intent_file *file, const uint8_t *ring, uint64_t slots,
                        uint64_t first, struct array *entries)
{
    bool ended = false;
    for (uint64_t sequence = first; sequence - first < INTENT_RING; sequence++) {
        struct intent_entry entry;
        uint64_t slot = slot_of(file, sequence);
        if (slot >= slots) {
            ended = true;
            sequence += INTENT_RING - 1 - slot;
        } else if (!intent_entry_decode(ring + slot * INTENT_ENTRY_SIZE, file->tag, sequence,
                                        &entry)) {
            ended = true;
        } else if (!intent_entry_is_valid(&entry) || (ended && entry.leads)) {
            return fail_damaged();
        } else if (!ended) {
            TRY(array_append(entries, sizeof entry, &entry));
        }
    }
    return 0;
}

static int read_ring(const struct intent_file *file, int fd, const cbt_guid *store, uint64_t first,
                     struct array *entries)
{
    uint64_t slots = STEP;
    TRY(check(fd, store, &slots));
    size_t size = (size_t)slots * INTENT_ENTRY_SIZE;
    uint8_t *ring = malloc(size);
    int rc = ring ? file_result(read_fully(fd, ring, size, HEADER_SIZE), "read") : fail_memory();
    if (!rc)
        rc = list_entries(file, ring, slots, first, entries);
    free(ring);
    return rc;
}

int intent_file_read(const struct intent_file *file, int directory, const cbt_guid *store,
                     uint64_t first, struct array *entries)
{
    int fd = openat(directory, INTENT_FILE, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return file_result(errno, "open");
    int rc = read_ring(file, fd, store, first, entries);
    close(fd);
    return rc;
}
