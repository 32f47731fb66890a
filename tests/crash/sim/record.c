/* Starting, stopping and filling the record. */
#include "record.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

/* Address space only: pages are taken as they are touched. */
#define ARENA_SIZE (UINT64_C(4) << 30)
#define OPS_MAX (UINT64_C(4) << 20)

static struct sim *_Atomic recording;
static _Thread_local unsigned inside;

void sim_die(const char *what, const char *path)
{
    fprintf(stderr, "simulator: %s %s: %s\n", what, path, strerror(errno));
    abort();
}

void sim_bypass(bool on)
{
    inside = on ? inside + 1 : inside - 1;
}

struct sim *sim_enter(void)
{
    struct sim *sim = inside ? NULL : recording;
    if (sim) {
        inside++;
        pthread_mutex_lock(&sim->lock);
    }
    return sim;
}

void sim_leave(struct sim *sim)
{
    pthread_mutex_unlock(&sim->lock);
    inside--;
}

static void *take(struct sim *sim, size_t size)
{
    size_t start = (sim->used + 63) & ~(size_t)63;
    if (size > ARENA_SIZE - start)
        sim_die("the record is full under", sim->root);
    sim->used = start + size;
    return (uint8_t *)sim + start;
}

void *sim_shared(struct sim *sim, size_t size)
{
    pthread_mutex_lock(&sim->lock);
    void *memory = take(sim, size);
    pthread_mutex_unlock(&sim->lock);
    return memory;
}

const char *sim_keep_text(struct sim *sim, const char *text)
{
    size_t size = strlen(text) + 1;
    return memcpy(take(sim, size), text, size);
}

struct node *sim_find_node(struct sim *sim, const struct stat *status)
{
    struct node *node = sim->buckets[status->st_ino % NODE_BUCKETS];
    while (node && (node->inode != status->st_ino || node->device != status->st_dev))
        node = node->next_in_bucket;
    /* The number of a removed file can come back on a file elsewhere. */
    return node && (node->links || !status->st_nlink) ? node : NULL;
}

struct node *sim_add_node(struct sim *sim, const struct stat *status, const char *path)
{
    struct node **bucket = &sim->buckets[status->st_ino % NODE_BUCKETS];
    struct node *node = take(sim, sizeof *node);
    *node = (struct node){.index = sim->nodes++,
                          .links = 1,
                          .mode = status->st_mode,
                          .device = status->st_dev,
                          .inode = status->st_ino,
                          .path = sim_keep_text(sim, path),
                          .clean_to = sim->count,
                          .next_in_bucket = *bucket};
    *bucket = node;
    return node;
}

void sim_append(struct sim *sim, struct op op)
{
    if (sim->count == OPS_MAX)
        sim_die("too many operations under", sim->root);
    sim->ops[sim->count] = op;
    sim->count++;
}

static int reopen(int fd, int flags)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    return open(path, flags | O_CLOEXEC);
}

/* A write-only or O_DIRECT descriptor cannot serve, so then the file is opened afresh. */
static void read_back(const struct node *node, int fd, void *data, size_t length, uint64_t offset)
{
    if (pread(fd, data, length, (off_t)offset) >= 0)
        return;
    int own = reopen(fd, O_RDONLY);
    if (own < 0 || pread(own, data, length, (off_t)offset) < 0)
        sim_die("cannot read back", node->path);
    close(own);
}

void sim_record_range(struct sim *sim, struct node *node, int fd, uint64_t offset, uint64_t length)
{
    struct stat status;
    if (fstat(fd, &status))
        sim_die("cannot stat", node->path);
    uint64_t start = offset / SECTOR * SECTOR;
    uint64_t end = (offset + length + SECTOR - 1) / SECTOR * SECTOR;
    uint64_t size = (uint64_t)status.st_size < end ? (uint64_t)status.st_size : end;
    if (!length || size <= start)
        return;
    uint8_t *data = take(sim, end - start);
    read_back(node, fd, data, end - start, start);
    sim_append(sim, (struct op){.type = OP_WRITE,
                                .node = node,
                                .offset = start,
                                .length = end - start,
                                .size = size,
                                .data = data,
                                .modified = status.st_mtim});
}

void sim_record_sync(struct sim *sim, struct node *node, uint64_t began, bool with_times, bool ok)
{
    /* Linux marks the pages clean when their write-back fails, so a retry has nothing to write. */
    for (uint64_t i = node->clean_to; !ok && i < began; i++)
        if (sim->ops[i].node == node && sim->ops[i].type == OP_WRITE &&
            sim->ops[i + 1].type != OP_SYNC_WRITE)
            sim->ops[i].lost = node->has_lost = true;
    if (began > node->clean_to)
        node->clean_to = began;
    sim_append(sim, (struct op){.type = ok ? OP_SYNC : OP_SYNC_FAILED,
                                .node = node,
                                .offset = began,
                                .with_times = with_times});
}

/* The last operation that decided a sector's contents, or NULL. */
static const struct op *last_change(const struct sim *sim, const struct node *node, uint64_t offset,
                                    bool on_disk)
{
    for (const struct op *op = sim->ops + sim->count; op-- > sim->ops;) {
        bool covers = op->type == OP_RESIZE
                          ? op->size <= offset
                          : op->type <= OP_ZERO && offset - op->offset < op->length;
        if (op->node == node && covers && !(on_disk && op->lost))
            return op;
    }
    return NULL;
}

/* On ext4, an extent whose first write failed stays unwritten while its pages are cached. */
static bool is_stuck(const struct sim *sim, const struct node *node, uint64_t offset)
{
    const struct op *cached = node->has_lost ? last_change(sim, node, offset, false) : NULL;
    const struct op *stored = cached && cached->lost ? last_change(sim, node, offset, true) : NULL;
    return cached && cached->lost && (!stored || stored->type != OP_WRITE);
}

void sim_record_write(struct sim *sim, struct node *node, int fd, uint64_t offset, uint64_t length,
                      bool synchronous, bool failed)
{
    for (uint64_t end = offset + length, next; offset < end; offset = next) {
        bool stuck = is_stuck(sim, node, offset / SECTOR * SECTOR);
        next = offset / SECTOR * SECTOR + SECTOR;
        while (next < end && is_stuck(sim, node, next) == stuck)
            next += SECTOR;
        uint64_t index = sim->count;
        sim_record_range(sim, node, fd, offset, (next < end ? next : end) - offset);
        if (stuck || (synchronous && failed))
            sim->ops[index].lost = node->has_lost = true;
        else if (synchronous)
            sim_append(sim, (struct op){.type = OP_SYNC_WRITE, .node = node, .offset = index});
    }
}

/* One block that awaits its write-back keeps the whole folio cached. */
static bool is_dirty(const struct sim *sim, const struct node *node, uint64_t folio)
{
    for (const struct op *op = sim->ops + node->clean_to; op < sim->ops + sim->count; op++)
        if (op->node == node && op->type == OP_WRITE && op[1].type != OP_SYNC_WRITE &&
            op->offset < folio + FOLIO && folio < op->offset + op->length)
            return true;
    return false;
}

static void restore_sector(struct sim *sim, struct node *node, int fd, uint64_t offset)
{
    static const uint8_t zeros[SECTOR];
    const struct op *op = last_change(sim, node, offset, true);
    const uint8_t *data = op && op->type == OP_WRITE ? op->data + (offset - op->offset) : zeros;
    int own = reopen(fd, O_RDWR);
    uint64_t left = (uint64_t)lseek(own, 0, SEEK_END) - offset, index = sim->count;
    struct stat status;
    if (fstat(own, &status) ||
        pwrite(own, data, left < SECTOR ? left : SECTOR, (off_t)offset) < 0 ||
        futimens(own, (struct timespec[]){status.st_atim, status.st_mtim}))
        sim_die("cannot restore", node->path);
    sim_record_range(sim, node, own, offset, SECTOR);
    sim_append(sim, (struct op){.type = OP_SYNC_WRITE, .node = node, .offset = index});
    close(own);
}

void sim_evict(struct sim *sim, struct node *node, int fd, uint64_t start, uint64_t end)
{
    for (const struct op *op = sim->ops, *last = op + sim->count; node->has_lost && op < last;
         op++) {
        for (uint64_t at = op->offset; op->node == node && op->lost && at < op->offset + op->length;
             at += SECTOR)
            if (at >= start && at + SECTOR <= end && last_change(sim, node, at, false) == op &&
                !is_dirty(sim, node, at / FOLIO * FOLIO))
                restore_sector(sim, node, fd, at);
    }
}

static void scan_file(struct sim *sim, struct node *node, int fd, const struct stat *status)
{
    sim_append(sim, (struct op){.type = OP_RESIZE,
                                .node = node,
                                .size = (uint64_t)status->st_size,
                                .modified = status->st_mtim});
    for (off_t at = lseek(fd, 0, SEEK_DATA); at >= 0; at = lseek(fd, at, SEEK_DATA)) {
        off_t hole = lseek(fd, at, SEEK_HOLE);
        sim_record_range(sim, node, fd, (uint64_t)at, (uint64_t)(hole - at));
        at = hole;
    }
    node->clean_to = sim->count;
}

/* Closes `fd`. */
static void scan_directory(struct sim *sim, struct node *directory, int fd)
{
    DIR *stream = fdopendir(fd);
    if (!stream)
        sim_die("cannot list", directory->path);
    for (struct dirent *entry; (entry = readdir(stream));) {
        struct stat status;
        if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..") ||
            fstatat(fd, entry->d_name, &status, AT_SYMLINK_NOFOLLOW) ||
            !(S_ISREG(status.st_mode) || S_ISDIR(status.st_mode)))
            continue;
        char path[PATH_MAX];
        snprintf(path, sizeof path, "%s/%s", directory->path, entry->d_name);
        struct node *node = sim_add_node(sim, &status, path);
        sim_append(sim, (struct op){.type = OP_NAME,
                                    .node = node,
                                    .to = {directory, sim_keep_text(sim, entry->d_name)}});
        int child = openat(fd, entry->d_name, O_RDONLY | O_CLOEXEC);
        if (child < 0)
            sim_die("cannot open", path);
        if (S_ISDIR(status.st_mode)) {
            scan_directory(sim, node, child);
        } else {
            scan_file(sim, node, child, &status);
            close(child);
        }
    }
    closedir(stream);
}

struct sim *sim_start(const char *root)
{
    sim_bind_libc();
    if (recording)
        sim_die("already recording; cannot start on", root);
    struct sim *sim = mmap(NULL, ARENA_SIZE, PROT_READ | PROT_WRITE,
                           MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    int fd = open(root, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    struct stat status;
    if (sim == MAP_FAILED || fd < 0 || fstat(fd, &status))
        sim_die("cannot start on", root);
    pthread_mutex_init(&sim->lock, NULL);
    snprintf(sim->root, sizeof sim->root, "%s", root);
    sim->used = sizeof *sim;
    sim->ops = take(sim, OPS_MAX * sizeof *sim->ops);
    scan_directory(sim, sim_add_node(sim, &status, ""), fd);
    sim->base = sim->count;
    recording = sim;
    return sim;
}

void sim_stop(struct sim *sim)
{
    if (recording == sim)
        recording = NULL;
}

void sim_free(struct sim *sim)
{
    if (!sim)
        return;
    sim_stop(sim);
    pthread_mutex_destroy(&sim->lock);
    munmap(sim, ARENA_SIZE);
}

uint64_t sim_position(const struct sim *sim)
{
    return sim->count - sim->base;
}

void sim_print(const struct sim *sim, uint64_t position, uint64_t count, FILE *out)
{
    static const char *const names[] = {"write", "zero",  "resize",      "touch",
                                        "sync",  "dsync", "FAILED sync", "name"};
    for (uint64_t i = position > count ? position - count : 0; i < position; i++) {
        const struct op *op = &sim->ops[sim->base + i];
        fprintf(out, "%6" PRIu64 " %s %s", i, names[op->type], op->node->path);
        if (op->type == OP_WRITE || op->type == OP_ZERO)
            fprintf(out, " %" PRIu64 "+%" PRIu64, op->offset, op->length);
        else if (op->type == OP_RESIZE)
            fprintf(out, " %" PRIu64, op->size);
        else if (op->type == OP_NAME)
            fprintf(out, " %s -> %s", op->from.directory ? op->from.text : "(new)",
                    op->to.directory ? op->to.text : "(gone)");
        fputs(op->lost ? " (lost)\n" : "\n", out);
    }
}

bool sim_run_child(struct sim *sim, void (*body)(void *user), void *user)
{
    fflush(NULL);
    sim->killed = false;
    pid_t child = fork();
    if (child == 0) {
        body(user);
        /* With the lock held, no other thread is between a call and its record. */
        pthread_mutex_lock(&sim->lock);
        raise(SIGKILL);
    }
    int status = 0;
    if (child < 0 || waitpid(child, &status, 0) != child)
        sim_die("cannot run a child under", sim->root);
    if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGKILL)
        sim_die("a child failed by itself under", sim->root);
    /* The child died holding the lock. */
    memset(&sim->lock, 0, sizeof sim->lock);
    pthread_mutex_init(&sim->lock, NULL);
    return sim->killed;
}
