/* The calls of <libcbt/error.h>, and each thread's message. */
#include "base/error.h"
#include "base/utf8.h"
#include "base/util.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

static _Thread_local char thread_message[ERROR_MESSAGE_SIZE];

#define CODE(name, error, retryable) [CBT_E_INVALID - (name)] = {#name, error, retryable}
static const struct {
    const char *name;
    int error;
    int retryable;
} codes[] = {
    CODE(CBT_E_INVALID, EINVAL, 0),
    CODE(CBT_E_NO_MEMORY, ENOMEM, 1),
    CODE(CBT_E_IO, EIO, 1),
    CODE(CBT_E_NO_SPACE, ENOSPC, 1),
    CODE(CBT_E_NOT_FOUND, ENOENT, 0),
    CODE(CBT_E_EXISTS, EEXIST, 0),
    CODE(CBT_E_BUSY, EBUSY, 1),
    CODE(CBT_E_AGAIN, EAGAIN, 1),
    CODE(CBT_E_RANGE, EINVAL, 0),
    CODE(CBT_E_LIMIT, EOVERFLOW, 0),
    CODE(CBT_E_CORRUPT, EIO, 0),
    CODE(CBT_E_VERSION, ENOTSUP, 0),
    CODE(CBT_E_UNSUPPORTED, ENOTSUP, 0),
    CODE(CBT_E_PERMISSION, EACCES, 0),
    CODE(CBT_E_TIMEOUT, ETIMEDOUT, 1),
    CODE(CBT_E_CANCELLED, ECANCELED, 1),
    CODE(CBT_E_FORKED, EBADF, 0),
    CODE(CBT_E_NO_DATA, EIO, 0),
    CODE(CBT_E_RELEASED, EIO, 0),
    CODE(CBT_E_FROZEN, EROFS, 0),
    CODE(CBT_E_STAMP, ESTALE, 0),
    CODE(CBT_E_MISMATCH, EINVAL, 0),
    CODE(CBT_E_HELD, EBUSY, 0),
    CODE(CBT_E_UNFINISHED, EIO, 0),
    CODE(CBT_E_NO_DEVICE, ENODEV, 0),
    CODE(CBT_E_DELETED, EEXIST, 0),
    CODE(CBT_E_READ_ONLY, EROFS, 0),
    CODE(CBT_E_TRANSPORT, EPIPE, 1),
    CODE(CBT_E_STREAM, EBADMSG, 0),
    CODE(CBT_E_DIVERGED, ESTALE, 0),
    CODE(CBT_E_TEMPLATE, EIO, 0),
    CODE(CBT_E_IN_REALM, EINVAL, 0),
};

static int is_known(int code)
{
    return code <= CBT_E_INVALID && code > CBT_E_INVALID - (int)(sizeof codes / sizeof codes[0]);
}

/* The length of the printable UTF-8 character at `s`, or 0 if there is none. */
static size_t printable_length(const unsigned char *s)
{
    uint32_t point;
    size_t length = utf8_decode((const char *)s, &point);
    return point < 0x20 || (point >= 0x7f && point < 0xa0) ? 0 : length;
}

static void set_message(const char *text)
{
    char clean[ERROR_MESSAGE_SIZE];
    size_t used = 0;
    for (const unsigned char *s = (const unsigned char *)text; *s && used + 5 < sizeof clean;) {
        size_t length = printable_length(s);
        if (length) {
            memcpy(clean + used, s, length);
            used += length;
            s += length;
        } else {
            used += (size_t)snprintf(clean + used, 5, "\\x%02x", *s++);
        }
    }
    memcpy(thread_message, clean, used);
    thread_message[used] = 0;
}

const char *cbt_error_message(void)
{
    return thread_message;
}

const char *cbt_error_name(int code)
{
    if (!code)
        return "success";
    return is_known(code) ? codes[CBT_E_INVALID - code].name : "unknown error";
}

int cbt_error_is_retryable(int code)
{
    return is_known(code) && codes[CBT_E_INVALID - code].retryable;
}

int cbt_error_set(int code, const char *message)
{
    set_message(message ? message : cbt_error_name(code));
    return code;
}

int cbt_error_from_errno(int error)
{
    switch (error) {
    case 0:
        return 0;
    case EINVAL:
    case ENAMETOOLONG:
    case ENOTDIR:
    case EISDIR:
        return CBT_E_INVALID;
    case ENOMEM:
        return CBT_E_NO_MEMORY;
    case ENOSPC:
    case EDQUOT:
    case EFBIG:
        return CBT_E_NO_SPACE;
    case ENOENT:
        return CBT_E_NOT_FOUND;
    case EEXIST:
        return CBT_E_EXISTS;
    case EBUSY:
        return CBT_E_BUSY;
    case EMFILE:
    case ENFILE:
        return CBT_E_LIMIT;
    case ENOTSUP:
    case ENOSYS:
        return CBT_E_UNSUPPORTED;
    case EACCES:
    case EPERM:
        return CBT_E_PERMISSION;
    case EROFS:
        return CBT_E_READ_ONLY;
    case ETIMEDOUT:
        return CBT_E_TIMEOUT;
    case ECANCELED:
        return CBT_E_CANCELLED;
    case EPIPE:
    case ECONNRESET:
        return CBT_E_TRANSPORT;
    default:
        return CBT_E_IO;
    }
}

int cbt_error_to_errno(int code)
{
    if (!code)
        return 0;
    return is_known(code) ? codes[CBT_E_INVALID - code].error : EIO;
}
