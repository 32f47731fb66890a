/* Replacements for the calls that change directories. */
#include "libc.h"

#include <fcntl.h>
#include <stdarg.h>
#include <string.h>

bool sim_bind_names(void)
{
    return BIND(openat, "64") && BIND(mkdirat, "") && BIND(unlinkat, "") && BIND(linkat, "") &&
           BIND(renameat2, "");
}

/* A path whose directory is recorded. */
struct place {
    struct name name;
    struct node *node; /* what is there now, or NULL */
    const char *path;  /* from the root */
};

static bool locate(struct sim *sim, int at, const char *path, struct place *place)
{
    char text[PATH_MAX];
    size_t length = (size_t)snprintf(text, sizeof text, "%s", path);
    while (length > 1 && length < sizeof text && text[length - 1] == '/')
        text[--length] = 0;
    char *slash = strrchr(text, '/');
    if (slash)
        *slash = 0;
    struct stat status;
    const char *parent = !slash ? "." : slash == text ? "/" : text;
    struct node *directory = fstatat(at, parent, &status, 0) ? NULL : sim_find_node(sim, &status);
    if (!directory)
        return false;
    place->name = (struct name){directory, sim_keep_text(sim, slash ? slash + 1 : text)};
    snprintf(text, sizeof text, "%s/%s", directory->path, place->name.text);
    place->path = sim_keep_text(sim, text);
    place->node =
        fstatat(at, path, &status, AT_SYMLINK_NOFOLLOW) ? NULL : sim_find_node(sim, &status);
    return true;
}

/* As sim_call_begin(), for a change to the name `path`; with `creates`, only if it is new. */
static bool begin_name(struct call *call, int at, const char *path, bool creates,
                       struct place *place)
{
    sim_bind_libc();
    *call = (struct call){.sim = sim_enter()};
    if (!call->sim)
        return false;
    if (!locate(call->sim, at, path, place) || (creates && place->node)) {
        sim_leave(call->sim);
        return false;
    }
    call->verdict = sim_judge(call->sim, SIM_NAME, place->path);
    return true;
}

static void record_creation(struct sim *sim, int at, const char *path, const struct place *place)
{
    struct stat status;
    if (fstatat(at, path, &status, 0))
        sim_die("cannot stat", path);
    struct node *node = sim_add_node(sim, &status, place->path);
    sim_append(
        sim,
        (struct op){.type = OP_NAME, .node = node, .to = place->name, .modified = status.st_mtim});
}

static int open_file(int at, const char *path, int flags, va_list rest)
{
    bool has_mode = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE;
    mode_t mode = has_mode ? va_arg(rest, mode_t) : 0;
    struct call call;
    struct place place;
    sim_bind_libc();
    if (flags & O_CREAT && begin_name(&call, at, path, true, &place)) {
        int fd = call.verdict.error ? -1 : sim_libc.openat(at, path, flags, mode);
        if (fd >= 0)
            record_creation(call.sim, at, path, &place);
        return (int)sim_call_finish(&call, fd);
    }
    int fd = sim_libc.openat(at, path, flags, mode);
    if (fd >= 0 && flags & O_TRUNC && sim_call_begin(&call, fd, 0)) {
        sim_record_state(&call, fd, (struct op){.type = OP_RESIZE});
        sim_call_finish(&call, 0);
    }
    return fd;
}

REPLACE(int, openat, int at, const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    int fd = open_file(at, path, flags, rest);
    va_end(rest);
    return fd;
}
TWIN(openat);

REPLACE(int, open, const char *path, int flags, ...)
{
    va_list rest;
    va_start(rest, flags);
    int fd = open_file(AT_FDCWD, path, flags, rest);
    va_end(rest);
    return fd;
}
TWIN(open);

REPLACE(int, mkdirat, int at, const char *path, mode_t mode)
{
    struct call call;
    struct place place;
    if (!begin_name(&call, at, path, true, &place))
        return sim_libc.mkdirat(at, path, mode);
    int result = call.verdict.error ? -1 : sim_libc.mkdirat(at, path, mode);
    if (!result)
        record_creation(call.sim, at, path, &place);
    return (int)sim_call_finish(&call, result);
}

REPLACE(int, mkdir, const char *path, mode_t mode)
{
    return sim_mkdirat(AT_FDCWD, path, mode);
}

REPLACE(int, unlinkat, int at, const char *path, int flags)
{
    struct call call;
    struct place place;
    if (!begin_name(&call, at, path, false, &place))
        return sim_libc.unlinkat(at, path, flags);
    int result = call.verdict.error ? -1 : sim_libc.unlinkat(at, path, flags);
    if (!result && place.node) {
        place.node->links--;
        sim_append(call.sim, (struct op){.type = OP_NAME, .node = place.node, .from = place.name});
    }
    return (int)sim_call_finish(&call, result);
}

REPLACE(int, unlink, const char *path)
{
    return sim_unlinkat(AT_FDCWD, path, 0);
}

REPLACE(int, rmdir, const char *path)
{
    return sim_unlinkat(AT_FDCWD, path, AT_REMOVEDIR);
}

static struct place locate_source(struct sim *sim, int at, const char *path)
{
    struct place place;
    if (!locate(sim, at, path, &place))
        sim_die("cannot model a name that comes from outside the root:", path);
    return place;
}

REPLACE(int, linkat, int from_at, const char *from, int to_at, const char *to, int flags)
{
    struct call call;
    struct place target;
    if (!begin_name(&call, to_at, to, true, &target))
        return sim_libc.linkat(from_at, from, to_at, to, flags);
    struct place source = locate_source(call.sim, from_at, from);
    int result = call.verdict.error ? -1 : sim_libc.linkat(from_at, from, to_at, to, flags);
    if (!result && source.node) {
        source.node->links++;
        sim_append(call.sim, (struct op){.type = OP_NAME, .node = source.node, .to = target.name});
    }
    return (int)sim_call_finish(&call, result);
}

REPLACE(int, link, const char *from, const char *to)
{
    return sim_linkat(AT_FDCWD, from, AT_FDCWD, to, 0);
}

REPLACE(int, renameat2, int from_at, const char *from, int to_at, const char *to, unsigned flags)
{
    struct call call;
    struct place target;
    if (!begin_name(&call, to_at, to, false, &target))
        return sim_libc.renameat2(from_at, from, to_at, to, flags);
    if (flags & ~(unsigned)RENAME_NOREPLACE)
        sim_die("cannot model that kind of rename to", to);
    struct place source = locate_source(call.sim, from_at, from);
    int result = call.verdict.error ? -1 : sim_libc.renameat2(from_at, from, to_at, to, flags);
    if (!result && source.node && source.node != target.node) {
        if (target.node)
            target.node->links--;
        source.node->path = target.path;
        sim_append(call.sim, (struct op){.type = OP_NAME,
                                         .node = source.node,
                                         .from = source.name,
                                         .to = target.name});
    }
    return (int)sim_call_finish(&call, result);
}

REPLACE(int, renameat, int from_at, const char *from, int to_at, const char *to)
{
    return sim_renameat2(from_at, from, to_at, to, 0);
}

REPLACE(int, rename, const char *from, const char *to)
{
    return sim_renameat2(AT_FDCWD, from, AT_FDCWD, to, 0);
}
