#include "base/args.h"

#include "base/error.h"
#include "base/util.h"

#include <inttypes.h>
#include <string.h>

#define STRUCT_SIZE_MIN 8
#define STRUCT_SIZE_MAX 4096

static uint32_t declared_size(const void *theirs)
{
    uint32_t size;
    memcpy(&size, theirs, sizeof size);
    return size;
}

int struct_check(const void *theirs, const char *what)
{
    if (!theirs)
        return fail(CBT_E_INVALID, "the %s is NULL", what);
    uint32_t size = declared_size(theirs);
    /* A size inside a pointer would hand us half of it. */
    if (size < STRUCT_SIZE_MIN || size > STRUCT_SIZE_MAX || size % sizeof(void *))
        return fail(CBT_E_INVALID, "%s has struct_size %u; set it to sizeof(%s)", what, size, what);
    return 0;
}

int struct_read(void *ours, size_t size, const void *theirs, const char *what)
{
    memset(ours, 0, size);
    if (!theirs)
        return 0;
    TRY(struct_check(theirs, what));
    size_t given = declared_size(theirs);
    if (given > size && !is_zero((const uint8_t *)theirs + size, given - size))
        return fail(CBT_E_UNSUPPORTED, "%s sets a field that libcbt %s does not have", what,
                    cbt_version());
    memcpy(ours, theirs, MIN(given, size));
    return 0;
}

void struct_write(void *theirs, const void *ours, size_t size)
{
    uint32_t given = declared_size(theirs);
    memcpy(theirs, ours, MIN(given, size));
    if (given > size)
        memset((uint8_t *)theirs + size, 0, given - size);
    memcpy(theirs, &given, sizeof given);
}

int flags_check(uint32_t flags, uint32_t known, const char *what)
{
    if (flags & ~known)
        return fail(CBT_E_INVALID, "%s: unknown flags 0x%x", what, flags & ~known);
    return 0;
}

int name_check(const char *name, const char *what)
{
    if (!name || !*name)
        return fail(CBT_E_INVALID, "the %s is %s", what, name ? "empty" : "NULL");
    if (strnlen(name, NAME_SIZE) > CBT_NAME_MAX)
        return fail(CBT_E_LIMIT, "the %s '%.32s...' is longer than %d bytes", what, name,
                    CBT_NAME_MAX);
    return 0;
}

bool name_is_reserved(const char *name)
{
    return strncmp(name, CBT_RESERVED_PREFIX, strlen(CBT_RESERVED_PREFIX)) == 0;
}

int name_check_unreserved(const char *name, const char *what)
{
    TRY(name_check(name, what));
    if (name_is_reserved(name))
        return fail(CBT_E_INVALID, "the %s '%s' starts with '%s', which is kept for replication",
                    what, name, CBT_RESERVED_PREFIX);
    return 0;
}

void name_copy(char to[NAME_SIZE], const char *name)
{
    size_t length = strnlen(name, CBT_NAME_MAX);
    memmove(to, name, length);
    memset(to + length, 0, NAME_SIZE - length);
}

int range_check(uint64_t length, uint64_t offset, uint64_t size)
{
    if (offset > size || length > size - offset)
        return fail(CBT_E_RANGE,
                    "%" PRIu64 " bytes at offset %" PRIu64 " go past the end, at %" PRIu64, length,
                    offset, size);
    return 0;
}

int progress_report(cbt_progress_fn progress, void *user, uint64_t done, uint64_t total)
{
    if (progress && progress(user, done, total))
        return fail(CBT_E_CANCELLED, "cancelled by the progress callback");
    return 0;
}
