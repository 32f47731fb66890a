/* Building the tree that a power cut leaves. */
#include "record.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* What a file or directory does with its unsynced changes. */
enum fate { DROPS_ALL, KEEPS_ALL, KEEPS_SOME, TEARS, FATES };

struct node_plan {
    enum fate fate;
    uint64_t data_synced_to;
    uint64_t times_synced_to;
    uint64_t first_op; /* 0 for none: operation 0 is always a name */
};

struct op_plan {
    uint64_t next_op; /* of the same file */
    bool written_through;
};

struct entry {
    struct name name;
    const struct node *node;
};

struct cut {
    const struct sim *sim;
    uint64_t end;
    uint64_t seed;
    const char *keeping;
    struct node_plan *nodes;
    struct op_plan *ops;
    struct entry *entries;
    size_t entry_count;
};

/* A hash rather than a stream, so that one choice does not shift the others. */
static uint64_t choice(const struct cut *cut, uint64_t subject, uint64_t part)
{
    uint64_t x = cut->seed;
    const uint64_t inputs[] = {subject, part, 0};
    for (size_t i = 0; i < 3; i++) {
        x = (x ^ x >> 31) * UINT64_C(0x9e3779b97f4a7c15) + inputs[i];
        x = (x ^ x >> 29) * UINT64_C(0xd6e8feb86659fd93);
    }
    return x >> 32;
}

static bool by_chance(const struct cut *cut, const struct node *node, uint64_t index, uint64_t part)
{
    enum fate fate = cut->nodes[node->index].fate;
    if (fate == DROPS_ALL || fate == KEEPS_ALL)
        return fate == KEEPS_ALL;
    return choice(cut, index, fate == TEARS ? part : 0) & 1;
}

static bool is_durable(const struct cut *cut, const struct node *node, uint64_t index)
{
    return index < cut->sim->base || cut->ops[index].written_through ||
           (index < cut->nodes[node->index].data_synced_to && !cut->sim->ops[index].lost);
}

static void plan(struct cut *cut)
{
    for (uint32_t i = 0; i < cut->sim->nodes; i++)
        cut->nodes[i].fate = cut->seed == SIM_DROP_ALL   ? DROPS_ALL
                             : cut->seed == SIM_KEEP_ALL ? KEEPS_ALL
                                                         : choice(cut, i, UINT64_MAX) % FATES;
    for (uint64_t i = cut->end; i-- > 0;) {
        const struct op *op = &cut->sim->ops[i];
        struct node_plan *node = &cut->nodes[op->node->index];
        if (cut->keeping && sim_ends_with(op->node->path, cut->keeping))
            node->fate = KEEPS_ALL;
        if (op->type == OP_SYNC) {
            if (op->offset > node->data_synced_to)
                node->data_synced_to = op->offset;
            if (op->with_times && op->offset > node->times_synced_to)
                node->times_synced_to = op->offset;
        } else if (op->type == OP_SYNC_WRITE) {
            cut->ops[op->offset].written_through = true;
        } else if (op->type <= OP_TOUCH) {
            cut->ops[i].next_op = node->first_op;
            node->first_op = i;
        }
    }
}

static struct entry *find_entry(struct cut *cut, struct name name)
{
    for (size_t i = 0; name.directory && i < cut->entry_count; i++)
        if (cut->entries[i].name.directory == name.directory &&
            strcmp(cut->entries[i].name.text, name.text) == 0)
            return &cut->entries[i];
    return NULL;
}

/* A rename is atomic, and an unsynced change needs the earlier ones to the same name. */
static void replay_name(struct cut *cut, uint64_t index)
{
    const struct op *op = &cut->sim->ops[index];
    const struct node *directory = op->to.directory ? op->to.directory : op->from.directory;
    if (!directory)
        abort();
    struct entry *source = find_entry(cut, op->from), *target = find_entry(cut, op->to);
    bool possible = op->from.directory ? source && source->node == op->node : !target;
    if (!is_durable(cut, directory, index) && !(possible && by_chance(cut, directory, index, 0)))
        return;
    if (target)
        target->node = op->node;
    else if (op->to.directory)
        cut->entries[cut->entry_count++] = (struct entry){op->to, op->node};
    if (source)
        *source = cut->entries[--cut->entry_count];
}

static void apply_range(const struct op *op, int fd, uint64_t start, uint64_t end)
{
    bool ok = true;
    if (op->type == OP_ZERO) {
        ok = !fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)start,
                        (off_t)(end - start));
    } else if (start < op->size) {
        size_t length = (end < op->size ? end : op->size) - start;
        ok = pwrite(fd, op->data + (start - op->offset), length, (off_t)start) == (ssize_t)length;
    }
    if (!ok)
        sim_die("cannot rebuild", op->node->path);
}

static void tear(const struct cut *cut, uint64_t index, int fd)
{
    const struct op *op = &cut->sim->ops[index];
    /* Sector by sector, except that a huge range tears in at most 256 pieces. */
    uint64_t step = (op->length / SECTOR + 255) / 256 * SECTOR, end = op->offset + op->length;
    for (uint64_t at = op->offset; at < end; at += step)
        if (by_chance(cut, op->node, index, at + 1))
            apply_range(op, fd, at, at + step < end ? at + step : end);
    /* The new length can reach the disk without the data. */
    if (op->type == OP_WRITE && by_chance(cut, op->node, index, 0) &&
        (uint64_t)lseek(fd, 0, SEEK_END) < op->size && ftruncate(fd, (off_t)op->size))
        sim_die("cannot extend", op->node->path);
}

static void replay_file(const struct cut *cut, const struct node *node, int fd)
{
    const struct node_plan *file = &cut->nodes[node->index];
    struct timespec times[2] = {{.tv_nsec = UTIME_OMIT}, {.tv_sec = 1}};
    for (uint64_t i = file->first_op; i; i = cut->ops[i].next_op) {
        const struct op *op = &cut->sim->ops[i];
        bool durable = is_durable(cut, node, i), kept = durable || by_chance(cut, node, i, 0);
        if (op->type == OP_RESIZE && kept && ftruncate(fd, (off_t)op->size))
            sim_die("cannot resize", node->path);
        if (op->type == OP_WRITE || op->type == OP_ZERO) {
            if (!durable && file->fate == TEARS)
                tear(cut, i, fd);
            else if (kept)
                apply_range(op, fd, op->offset, op->offset + op->length);
        }
        if (i < cut->sim->base || i < file->times_synced_to || by_chance(cut, node, i, 0))
            times[1] = op->modified;
    }
    if (futimens(fd, times))
        sim_die("cannot date", node->path);
}

static void build_directory(const struct cut *cut, uint32_t directory, int at)
{
    for (size_t i = 0; i < cut->entry_count; i++) {
        const struct entry *entry = &cut->entries[i];
        if (entry->name.directory->index != directory)
            continue;
        mode_t mode = entry->node->mode;
        if (S_ISDIR(mode) && mkdirat(at, entry->name.text, mode & 0777))
            sim_die("cannot make", entry->node->path);
        int flags = S_ISDIR(mode) ? O_RDONLY : O_WRONLY | O_CREAT | O_EXCL;
        int fd = openat(at, entry->name.text, flags | O_CLOEXEC, mode & 0777);
        if (fd < 0)
            sim_die("cannot make", entry->node->path);
        if (S_ISDIR(mode))
            build_directory(cut, entry->node->index, fd);
        else
            replay_file(cut, entry->node, fd);
        close(fd);
    }
}

static void empty_directory(int at, const char *path)
{
    int fd = openat(at, path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    DIR *stream = fd < 0 ? NULL : fdopendir(fd);
    if (!stream)
        sim_die("cannot list", path);
    for (struct dirent *entry; (entry = readdir(stream));) {
        if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..") ||
            !unlinkat(fd, entry->d_name, 0))
            continue;
        empty_directory(fd, entry->d_name);
        if (unlinkat(fd, entry->d_name, AT_REMOVEDIR))
            sim_die("cannot remove", entry->d_name);
    }
    closedir(stream);
}

void sim_empty_directory(const char *path)
{
    sim_bypass(true);
    if (mkdir(path, 0700))
        empty_directory(AT_FDCWD, path);
    sim_bypass(false);
}

static void build(struct cut cut, const char *image)
{
    const struct sim *sim = cut.sim;
    errno = ERANGE;
    if (cut.end > sim->count)
        sim_die("no such position for", image);
    cut.nodes = calloc(sim->nodes, sizeof *cut.nodes);
    cut.ops = calloc(cut.end + 1, sizeof *cut.ops);
    cut.entries = calloc(cut.end + 1, sizeof *cut.entries);
    sim_empty_directory(image);
    sim_bypass(true);
    int fd = open(image, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (!cut.nodes || !cut.ops || !cut.entries || fd < 0)
        sim_die("cannot build", image);
    plan(&cut);
    for (uint64_t i = 0; i < cut.end; i++)
        if (sim->ops[i].type == OP_NAME)
            replay_name(&cut, i);
    build_directory(&cut, 0, fd);
    close(fd);
    sim_bypass(false);
    free(cut.entries);
    free(cut.ops);
    free(cut.nodes);
}

void sim_cut(const struct sim *sim, uint64_t position, uint64_t seed, const char *image)
{
    build((struct cut){sim, sim->base + position, .seed = seed}, image);
}

void sim_cut_keeping(const struct sim *sim, uint64_t position, const char *suffix,
                     const char *image)
{
    build((struct cut){sim, sim->base + position, SIM_DROP_ALL, .keeping = suffix}, image);
}
