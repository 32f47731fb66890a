/* Error codes and the per-thread message. */
#ifndef LIBCBT_ERROR_H
#define LIBCBT_ERROR_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

/* Later releases add codes: treat an unknown negative value as a failure. */
enum {
    CBT_E_INVALID = -1,      /* a bad argument */
    CBT_E_NO_MEMORY = -2,    /* an allocation failed */
    CBT_E_IO = -3,           /* a read, write or sync failed */
    CBT_E_NO_SPACE = -4,     /* a file system, a device or the pool is full */
    CBT_E_NOT_FOUND = -5,    /* no such store, volume, realm, checkpoint or key */
    CBT_E_EXISTS = -6,       /* the name is taken by something different */
    CBT_E_BUSY = -7,         /* in use */
    CBT_E_AGAIN = -8,        /* CBT_NOWAIT would have waited, or no event is queued */
    CBT_E_RANGE = -9,        /* past the end, or a buffer that is too small */
    CBT_E_LIMIT = -10,       /* past a documented limit */
    CBT_E_CORRUPT = -11,     /* stored data failed its checks */
    CBT_E_VERSION = -12,     /* written by a newer release */
    CBT_E_UNSUPPORTED = -13, /* the device or this release cannot do that */
    CBT_E_PERMISSION = -14,  /* the operating system refused */
    CBT_E_TIMEOUT = -15,     /* open writes did not drain, or storage stalled */
    CBT_E_CANCELLED = -16,   /* a callback asked to stop */
    CBT_E_FORKED = -17,      /* the handle belongs to the parent process */
    CBT_E_NO_DATA = -18,     /* the checkpoint has no data */
    CBT_E_RELEASED = -19,    /* that range of the checkpoint was released */
    CBT_E_FROZEN = -20,      /* a checkpoint with data freezes this volume */
    CBT_E_STAMP = -21,       /* the disk changed while the volume was closed */
    CBT_E_MISMATCH = -22,    /* a GUID, size or setting is not the expected one */
    CBT_E_HELD = -23,        /* a hold protects the checkpoint */
    CBT_E_UNFINISHED = -24,  /* a rollback, receive or import is part way through */
    CBT_E_NO_DEVICE = -25,   /* the volume or area has no device attached */
    CBT_E_DELETED = -26,     /* the id was deleted and its history is not yet pruned */
    CBT_E_READ_ONLY = -27,   /* the device or view cannot be written */
    CBT_E_TRANSPORT = -28,   /* the connection failed or ended early */
    CBT_E_STREAM = -29,      /* a stream is damaged, out of order or of another kind */
    CBT_E_DIVERGED = -30,    /* the receiver is not at the stream's base */
    CBT_E_TEMPLATE = -31     /* a volume's template is gone or has changed */
};

/* Nothing in this header waits, or fails. */

/*
 * The message of this thread's last failure; it lasts until the thread's next call. Control
 * characters and invalid UTF-8 in names appear as \xNN, so it is safe to print.
 */
CBT_API const char *cbt_error_message(void);

/* The code's own name, such as "CBT_E_IO". */
CBT_API const char *cbt_error_name(int code);

/* 1 if the same call may succeed later with nothing changed by the caller, else 0. */
CBT_API int cbt_error_is_retryable(int code);

/* For callbacks: sets this thread's message and returns `code`. */
CBT_API int cbt_error_set(int code, const char *message);

/* The nearest code for a positive errno value, and the nearest errno value for a code. */
CBT_API int cbt_error_from_errno(int error);
CBT_API int cbt_error_to_errno(int code);

CBT_END_DECLS

#endif
