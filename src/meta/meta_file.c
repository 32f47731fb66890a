#include "meta/meta_file.h"

#include "base/os.h"
#include "base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#endif

#define LOCK_FILE_SIZE (64 * KIB) /* holds a thousand readers */
#define RESERVE (4 * MIB)         /* a recovery with a full journal, and then a collection */
#define FULL_BELOW (256 * KIB)
#define RESIDENT_MAX (16 * MIB)
#define PAGE_IN_MS 100
#define UNMAP_COMMITS 8

/* LMDB writes its lock file through a mapping, which is SIGBUS on a full disk unless reserved. */
static int reserve_lock_file(struct meta_file *file, int directory)
{
    int fd = openat(directory, META_LOCK_FILE, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return errno;
    struct stat status;
    bool reserved = !fstat(fd, &status) && (uint64_t)status.st_size >= LOCK_FILE_SIZE &&
                    (uint64_t)status.st_blocks * 512 >= LOCK_FILE_SIZE;
    /* A full XFS refuses even a range that is allocated. */
    int error = reserved ? 0 : allocate_range(fd, 0, LOCK_FILE_SIZE, 0);
    void *marker = mmap(NULL, 1, PROT_READ, MAP_SHARED, fd, 0);
    file->marker = marker == MAP_FAILED ? NULL : marker;
    close(fd);
    return error == ENOTSUP ? 0 : error;
}

int meta_file_prepare(struct meta_file *file, int directory)
{
    int fd = openat(directory, META_FILE, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT ? reserve_lock_file(file, directory) : errno;
    /*
     * LMDB takes back a meta page that failed without syncing. Until that is on disk, the next
     * commit would overwrite pages to which the failed one still points there. And a process that
     * was killed in a failing commit has left pages in the cache that the disk lacks.
     */
    int error = drop_cache(fd);
    close(fd);
    return error ? error : reserve_lock_file(file, directory);
}

/* A line of /proc/self/maps. */
struct mapping {
    uintptr_t start;
    uintptr_t end;
    bool writable;
    const char *source; /* the offset, device, inode and path */
    char line[PATH_MAX + 128];
};

static bool next_mapping(FILE *maps, struct mapping *mapping)
{
    char *rest;
    if (!fgets(mapping->line, sizeof mapping->line, maps))
        return false;
    mapping->start = (uintptr_t)strtoull(mapping->line, &rest, 16);
    mapping->end = *rest ? (uintptr_t)strtoull(rest + 1, &rest, 16) : 0;
    mapping->writable = strncmp(rest, " rw-s ", 6) == 0;
    mapping->source = rest + strnlen(rest, 6);
    return true;
}

/* Finds the writable mapping of the file that `marker` maps too. */
static bool find_twin(const void *marker, struct mapping *twin)
{
    struct mapping own;
    bool marked = false;
    bool found = false;
    FILE *maps = fopen("/proc/self/maps", "re");
    if (!maps)
        return false;
    while (!marked && next_mapping(maps, &own))
        marked = own.start == (uintptr_t)marker;
    marked = marked && !fseek(maps, 0, SEEK_SET);
    while (marked && !found && next_mapping(maps, twin))
        found = twin->writable && strcmp(twin->source, own.source) == 0;
    fclose(maps);
    return found;
}

/*
 * Every transaction writes to LMDB's table of locks, also as it ends, and that is SIGBUS once the
 * file system has failed. No other process uses the table, so it moves to anonymous memory. LMDB
 * does not say where it mapped it.
 */
static void move_lock_table(const void *marker)
{
    struct mapping table;
    if (find_twin(marker, &table)) {
        void *place = (void *)table.start; /* NOLINT(performance-no-int-to-ptr) */
        size_t size = table.end - table.start;
        void *copy = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        /* The table is new, so all but its first page is zeros. */
        if (copy != MAP_FAILED && mremap(memcpy(copy, place, 4096), size, size,
                                         MREMAP_MAYMOVE | MREMAP_FIXED, place) == MAP_FAILED)
            munmap(copy, size);
    }
}

/* Nor does it say where it mapped the database; but each page starts with its number. */
static void *find_map(int fd, const uint8_t *key, size_t page_size)
{
    uint8_t head[64];
    size_t number;
    struct stat status;
    const uint8_t *page = key - (uintptr_t)key % page_size;
    memcpy(&number, page, sizeof number);
    if (page_size != (size_t)sysconf(_SC_PAGESIZE) || fstat(fd, &status) ||
        number >= (uint64_t)status.st_size / page_size)
        return NULL;
    void *map = (void *)(page - number * page_size);
    bool right = !msync(map, page_size, MS_ASYNC) && !read_fully(fd, head, sizeof head, 0) &&
                 memcmp(map, head, sizeof head) == 0;
    return right ? map : NULL;
}

void meta_file_attach(struct meta_file *file, const void *key, size_t page_size)
{
    file->map = key ? find_map(file->fd, key, page_size) : NULL;
    if (key && file->marker)
        move_lock_table(file->marker);
}

void meta_file_opened(struct meta_file *file)
{
    if (file->marker)
        munmap(file->marker, 1);
    file->marker = NULL;
}

int meta_file_probe(const struct meta_file *file)
{
    uint8_t none;
    return pread(file->fd, &none, 0, 0) && errno == EIO ? EIO : 0;
}

static size_t length_of(const struct meta_file *file)
{
    struct stat status;
    return file->map && !fstat(file->fd, &status) ? (size_t)status.st_size : 0;
}

int meta_file_page_in(struct meta_file *file, bool suspect)
{
    if (monotonic_ns() < file->paged_in_until)
        return 0;
    size_t length = length_of(file);
    if (length && (suspect || length <= RESIDENT_MAX) &&
        madvise(file->map, length, MADV_POPULATE_READ) && errno == EFAULT)
        return EIO;
    file->paged_in_until = deadline_after(PAGE_IN_MS);
    return 0;
}

void meta_file_committed(struct meta_file *file, uint64_t used, uint64_t commits)
{
    file->paged_in_until = 0;
    /* Commits take their pages from all over the file, and what stays mapped counts as ours. */
    if (used > RESIDENT_MAX && commits % UNMAP_COMMITS == 0)
        madvise(file->map, length_of(file), MADV_DONTNEED);
}

/*
 * On ext4, a page whose first write failed never reaches the disk while it stays cached. Such pages
 * lie past `used` as a rule, and zeroing gets rid of them even if a reader has them mapped.
 */
void meta_file_evict(struct meta_file *file, uint64_t used)
{
    size_t length = length_of(file);
    if (length > used)
        allocate_range(file->fd, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE, length - used, used);
    madvise(file->map, length, MADV_DONTNEED);
    drop_cache(file->fd);
    file->paged_in_until = 0;
}

bool meta_file_lacks_reserve(const struct meta_file *file, uint64_t used)
{
    return file->allocated < used + RESERVE * 3 / 4;
}

/*
 * The reserve lies in the file, past its end. Blocks that were freed for it elsewhere could go to
 * whatever filled the file system.
 */
void meta_file_reserve(struct meta_file *file, uint64_t used)
{
    struct statvfs system;
    struct stat status;
    if (fstatvfs(file->fd, &system) || !system.f_blocks || fstat(file->fd, &status))
        return;
    uint64_t free = (uint64_t)system.f_bavail * system.f_frsize;
    uint64_t reserve = MIN(RESERVE, (uint64_t)system.f_blocks * system.f_frsize / 8);
    uint64_t allocated = (uint64_t)status.st_blocks * 512;
    /* It never takes the last of the space, which the store's other files may need. */
    uint64_t wanted = MIN(used + reserve, allocated + free / 2);
    int error = 0;
    if (allocated < used + reserve * 3 / 4 && free >= FULL_BELOW &&
        !(error = allocate_range(file->fd, FALLOC_FL_KEEP_SIZE, wanted, 0)))
        allocated = wanted;
    file->allocated = allocated;
    file->full = free < FULL_BELOW || error == ENOSPC || error == EDQUOT;
    file->cramped = file->full && allocated < used + reserve / 2;
}
