#include "bitmap/arena.h"

#include "base/error.h"
#include "base/guid.h"
#include "base/os.h"
#include "bitmap/lifespan.h"

#include <libcbt/store.h>

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

/*
 * The file is a header, then slabs of 256 slots. A slab's first slot labels the others. It never
 * leaves this boot of this machine, so its integers are native.
 */
#define MAGIC UINT64_C(0x316576696c746263) /* "cbtlive1" */
#define HEADER_SPAN (64 * KIB)             /* a whole page anywhere */
#define SLAB_SLOTS 256U
#define SLOT_SIZE sizeof(struct tile)
#define SLAB_SIZE (SLAB_SLOTS * SLOT_SIZE)
#define AHEAD 8U
#define BOOT_ID_SIZE 40

struct header {
    uint64_t magic;
    cbt_guid nonce;
    char boot_id[BOOT_ID_SIZE];
    _Atomic uint64_t slabs;
    _Atomic uint64_t private_tiles; /* raised before such a tile is used */
    _Atomic uint64_t transaction;
    _Atomic uint64_t journal;
};

struct slot_label {
    struct tile_label label;
    _Atomic uint64_t used; /* set after the label, and cleared before the tile */
    uint64_t spare;
};

struct arena {
    pthread_mutex_t lock;
    struct events *events;
    int fd;
    int at; /* for `path` */
    bool frozen;
    bool doomed;           /* its file system would go with the process */
    struct header *header; /* `fallback` if there is no file */
    struct header fallback;
    struct array slabs;      /* of mappings */
    struct array free_slots; /* of uint32_t, with room for all */
    uint32_t ahead[AHEAD];   /* free slots whose pages are reserved */
    uint32_t ahead_count;
    uint64_t tiles;
    char path[PATH_MAX];
};

static const char *base_of(const struct arena_home *home)
{
    return home->fd == AT_FDCWD ? home->path : ".";
}

static bool make_path(char path[PATH_MAX], const struct arena_home *home,
                      const struct arena_identity *identity)
{
    char store[CBT_GUID_TEXT_SIZE];
    cbt_guid_format(&identity->store, store);
    return snprintf(path, PATH_MAX, "%s/libcbt-%s-%" PRIx64 "-%" PRIx64 "-%u", base_of(home), store,
                    identity->device, identity->inode, (unsigned)(identity->run % 2)) < PATH_MAX;
}

/* False if a file there could outlive the boot unnoticed. */
static bool read_boot_id(int file, char boot_id[BOOT_ID_SIZE])
{
    memset(boot_id, 0, BOOT_ID_SIZE);
    int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    bool known = fd >= 0 && !read_fully(fd, boot_id, CBT_GUID_TEXT_SIZE - 1, 0);
    if (fd >= 0)
        close(fd);
    struct statfs status;
    return known || (!fstatfs(file, &status) && status.f_type == TMPFS_MAGIC);
}

static uint64_t slot_offset(uint64_t slot)
{
    return HEADER_SPAN + slot * SLOT_SIZE;
}

/* Reserving first turns a full file system into an error, where a touch would be SIGBUS. */
static int map_reserved(int fd, uint64_t reserve, uint64_t length, uint64_t offset, void **mapping)
{
    int error = allocate_range(fd, 0, reserve, offset);
    if (error)
        return error;
    *mapping = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, (off_t)offset);
    return *mapping == MAP_FAILED ? errno : 0;
}

static int create_file(struct arena *arena, const struct arena_identity *identity)
{
    char boot_id[BOOT_ID_SIZE];
    void *mapping;
    unlinkat(arena->at, arena->path, 0);
    arena->fd =
        openat(arena->at, arena->path, O_RDWR | O_CREAT | O_EXCL | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (arena->fd < 0)
        return errno;
    int error = read_boot_id(arena->fd, boot_id) ? 0 : ENOTSUP;
    if (!error)
        error = map_reserved(arena->fd, sizeof(struct header), HEADER_SPAN, 0, &mapping);
    if (error) {
        unlinkat(arena->at, arena->path, 0);
        close(arena->fd);
        arena->fd = -1;
        return error;
    }
    arena->header = mapping;
    arena->header->nonce = identity->nonce;
    memcpy(arena->header->boot_id, boot_id, BOOT_ID_SIZE);
    arena->header->magic = MAGIC;
    return 0;
}

static void report_degraded(struct arena *arena, int error)
{
    int code = fail_errno(
        error, "a killed process will be recovered as a power loss: cannot use %s", arena->path);
    events_degraded(arena->events, CBT_STATS_NO_SHARED_MEMORY, code);
}

int arena_create(const struct arena_home *home, const struct arena_identity *identity,
                 struct events *events, struct arena **arena)
{
    struct arena *made = calloc(1, sizeof *made);
    if (!made)
        return fail_memory();
    pthread_mutex_init(&made->lock, NULL);
    made->events = events;
    made->fd = -1;
    made->at = home->fd;
    made->header = &made->fallback;
    int error = make_path(made->path, home, identity) ? create_file(made, identity) : ENAMETOOLONG;
    if (error)
        report_degraded(made, error);
    made->doomed = !error && lifespan_is_ours(home->fd, base_of(home));
    if (made->doomed)
        events_degraded(events, CBT_STATS_NO_SHARED_MEMORY,
                        fail(CBT_E_UNSUPPORTED,
                             "a killed process will be recovered as a power loss: no other process "
                             "has the file system of %s mounted; choose another runtime directory",
                             home->path));
    arena_reserve_ahead(made);
    *arena = made;
    return 0;
}

void arena_freeze(struct arena *arena)
{
    if (arena)
        arena->frozen = true;
}

void arena_close(struct arena *arena, bool keep)
{
    if (!arena)
        return;
    for (size_t i = 0; i < arena->slabs.count; i++)
        munmap(pointer_at(&arena->slabs, i), SLAB_SIZE);
    if (arena->fd >= 0) {
        munmap(arena->header, HEADER_SPAN);
        close(arena->fd);
        if (!keep)
            unlinkat(arena->at, arena->path, 0);
    }
    array_free(&arena->slabs);
    array_free(&arena->free_slots);
    free(arena);
}

static struct slot_label *label_of(const struct arena *arena, uint32_t slot)
{
    return (struct slot_label *)pointer_at(&arena->slabs, slot / SLAB_SLOTS) + slot % SLAB_SLOTS;
}

static int add_slab(struct arena *arena)
{
    uint32_t first = (uint32_t)arena->slabs.count * SLAB_SLOTS;
    void *slab;
    if (array_reserve(&arena->slabs, sizeof slab, 1) ||
        array_reserve(&arena->free_slots, sizeof first, (size_t)first + SLAB_SLOTS))
        return ENOMEM;
    TRY(map_reserved(arena->fd, SLOT_SIZE, SLAB_SIZE, slot_offset(first), &slab));
    pointer_append(&arena->slabs, slab);
    for (uint32_t slot = first + SLAB_SLOTS - 1; slot > first; slot--)
        array_append(&arena->free_slots, sizeof slot, &slot);
    atomic_store(&arena->header->slabs, arena->slabs.count);
    return 0;
}

static int reserve_slot(struct arena *arena, uint32_t *slot)
{
    if (!arena->free_slots.count)
        TRY(add_slab(arena));
    *slot = ((uint32_t *)arena->free_slots.items)[arena->free_slots.count - 1];
    TRY(allocate_range(arena->fd, 0, SLOT_SIZE, slot_offset(*slot)));
    arena->free_slots.count--;
    return 0;
}

void arena_reserve_ahead(struct arena *arena)
{
    pthread_mutex_lock(&arena->lock);
    while (arena->fd >= 0 && arena->ahead_count < AHEAD &&
           !reserve_slot(arena, &arena->ahead[arena->ahead_count]))
        arena->ahead_count++;
    pthread_mutex_unlock(&arena->lock);
}

static int take_shared(struct arena *arena, const struct tile_label *label, bool nowait,
                       struct live_tile *tile)
{
    uint32_t slot = 0;
    if (nowait)
        slot = arena->ahead[--arena->ahead_count];
    else
        TRY(reserve_slot(arena, &slot));
    if (nowait && arena->ahead_count == AHEAD / 2)
        events_want_work(arena->events);
    label_of(arena, slot)->label = *label;
    atomic_store(&label_of(arena, slot)->used, 1);
    _Atomic uint64_t *slab = pointer_at(&arena->slabs, slot / SLAB_SLOTS);
    *tile = (struct live_tile){slab + (size_t)(slot % SLAB_SLOTS) * TILE_WORDS, slot};
    return 0;
}

int arena_take(struct arena *arena, const struct tile_label *label, bool nowait,
               struct live_tile *tile)
{
    int rc = 0;
    mutex_lock_soon(&arena->lock);
    if (nowait && arena->fd >= 0 && !arena->ahead_count) {
        pthread_mutex_unlock(&arena->lock);
        return CBT_E_AGAIN;
    }
    int error = arena->fd < 0 ? ENOENT : take_shared(arena, label, nowait, tile);
    if (error) {
        *tile = (struct live_tile){calloc(TILE_WORDS, sizeof *tile->words), 0};
        if (!tile->words)
            rc = fail_memory();
        else if (!atomic_fetch_add(&arena->header->private_tiles, 1) && arena->fd >= 0)
            report_degraded(arena, error);
    }
    arena->tiles += !rc;
    pthread_mutex_unlock(&arena->lock);
    return rc;
}

void arena_give(struct arena *arena, const struct live_tile *tile)
{
    if (!tile->slot)
        free((void *)tile->words);
    if (arena->frozen)
        return;
    pthread_mutex_lock(&arena->lock);
    arena->tiles--;
    if (tile->slot)
        atomic_store(&label_of(arena, tile->slot)->used, 0);
    else
        atomic_fetch_sub(&arena->header->private_tiles, 1);
    pthread_mutex_unlock(&arena->lock);
    if (!tile->slot)
        return;
    if (allocate_range(arena->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, SLOT_SIZE,
                       slot_offset(tile->slot)))
        memset((void *)tile->words, 0, SLOT_SIZE);
    pthread_mutex_lock(&arena->lock);
    array_append(&arena->free_slots, sizeof tile->slot, &tile->slot);
    pthread_mutex_unlock(&arena->lock);
}

void arena_note_transaction(struct arena *arena, uint64_t transaction)
{
    raise_to(&arena->header->transaction, transaction);
}

void arena_note_journal(struct arena *arena, uint64_t sequence)
{
    atomic_store(&arena->header->journal, sequence);
}

bool arena_is_degraded(struct arena *arena)
{
    return arena->fd < 0 || arena->doomed || atomic_load(&arena->header->private_tiles);
}

uint64_t arena_bytes(struct arena *arena)
{
    pthread_mutex_lock(&arena->lock);
    uint64_t bytes = (arena->tiles + arena->slabs.count) * SLOT_SIZE;
    pthread_mutex_unlock(&arena->lock);
    return bytes;
}

static bool read_header(int fd, const struct arena_identity *identity, struct header *header)
{
    struct stat status;
    char boot_id[BOOT_ID_SIZE];
    return !fstat(fd, &status) && S_ISREG(status.st_mode) && status.st_uid == geteuid() &&
           !(status.st_mode & 077) && !read_fully(fd, header, sizeof *header, 0) &&
           header->magic == MAGIC && guid_equal(&header->nonce, &identity->nonce) &&
           read_boot_id(fd, boot_id) && memcmp(boot_id, header->boot_id, BOOT_ID_SIZE) == 0;
}

/* Reads rather than maps, so that a file that was cut short is only incomplete. */
static int visit_slab(int fd, uint64_t slab, arena_visit_fn visit, void *user, bool *complete)
{
    struct slot_label labels[SLAB_SLOTS];
    struct tile tile;
    *complete = !read_fully(fd, labels, sizeof labels, slot_offset(slab * SLAB_SLOTS));
    for (uint32_t i = 1; *complete && i < SLAB_SLOTS; i++) {
        if (!labels[i].used)
            continue;
        *complete = labels[i].label.key < TILE_KEY_END &&
                    !read_fully(fd, &tile, sizeof tile, slot_offset(slab * SLAB_SLOTS + i));
        if (*complete)
            TRY(visit(user, &labels[i].label, &tile));
    }
    return 0;
}

int arena_recover(const struct arena_home *home, const struct arena_identity *identity,
                  arena_visit_fn visit, void *user, struct arena_remains *remains)
{
    char path[PATH_MAX];
    struct header header;
    *remains = (struct arena_remains){0};
    int fd = make_path(path, home, identity)
                 ? openat(home->fd, path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC)
                 : -1;
    if (fd < 0)
        return 0;
    int rc = 0;
    if (read_header(fd, identity, &header)) {
        *remains =
            (struct arena_remains){true, !header.private_tiles, header.transaction, header.journal};
        for (uint64_t slab = 0; !rc && remains->complete && slab < header.slabs; slab++)
            rc = visit_slab(fd, slab, visit, user, &remains->complete);
    }
    close(fd);
    return rc;
}

void arena_remove(const struct arena_home *home, const struct arena_identity *identity)
{
    char path[PATH_MAX];
    if (make_path(path, home, identity))
        unlinkat(home->fd, path, 0);
}
