/* Error codes and the per-thread message. */
#ifndef LIBCBT_ERROR_H
#define LIBCBT_ERROR_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

/*
 * The codes lie below every -errno, so the two cannot be confused. Later releases add codes: treat
 * an unknown negative value as a failure.
 */
enum {
    CBT_E_INVALID = -5001,     /* a bad argument */
    CBT_E_NO_MEMORY = -5002,   /* an allocation failed */
    CBT_E_IO = -5003,          /* a read, write or sync failed */
    CBT_E_NO_SPACE = -5004,    /* a file system, a device or the pool is full */
    CBT_E_NOT_FOUND = -5005,   /* no such store, volume, realm, checkpoint or key */
    CBT_E_EXISTS = -5006,      /* the name is taken by something different */
    CBT_E_BUSY = -5007,        /* in use */
    CBT_E_AGAIN = -5008,       /* CBT_NOWAIT would have waited, or no event is queued */
    CBT_E_RANGE = -5009,       /* past the end, or a buffer that is too small */
    CBT_E_LIMIT = -5010,       /* past a documented limit */
    CBT_E_CORRUPT = -5011,     /* stored data failed its checks */
    CBT_E_VERSION = -5012,     /* written by a newer release */
    CBT_E_UNSUPPORTED = -5013, /* the device or this release cannot do that */
    CBT_E_PERMISSION = -5014,  /* the operating system refused */
    CBT_E_TIMEOUT = -5015,     /* open writes did not drain, or storage stalled */
    CBT_E_CANCELLED = -5016,   /* a callback asked to stop */
    CBT_E_FORKED = -5017,      /* the handle belongs to the parent process */
    CBT_E_NO_DATA = -5018,     /* the checkpoint has no data */
    CBT_E_RELEASED = -5019,    /* that range of the checkpoint was released */
    CBT_E_FROZEN = -5020,      /* a checkpoint with data freezes this volume */
    CBT_E_STAMP = -5021,       /* the disk changed while the volume was closed */
    CBT_E_MISMATCH = -5022,    /* a GUID, size or setting is not the expected one */
    CBT_E_HELD = -5023,        /* a hold protects the checkpoint */
    CBT_E_UNFINISHED = -5024,  /* a rollback, receive or import is part way through */
    CBT_E_NO_DEVICE = -5025,   /* the volume or area has no device attached */
    CBT_E_DELETED = -5026,     /* the id was deleted and its history is not yet pruned */
    CBT_E_READ_ONLY = -5027,   /* the device or view cannot be written */
    CBT_E_TRANSPORT = -5028,   /* the connection failed or ended early */
    CBT_E_STREAM = -5029,      /* a stream is damaged, out of order or of another kind */
    CBT_E_DIVERGED = -5030,    /* the receiver is not at the stream's base */
    CBT_E_TEMPLATE = -5031,    /* a volume's template is gone or has changed */
    CBT_E_IN_REALM = -5032     /* the checkpoint is a realm's: act on it there */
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
