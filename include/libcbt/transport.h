/* Transports: the byte pipes that streams and replication sessions travel over. */
#ifndef LIBCBT_TRANSPORT_H
#define LIBCBT_TRANSPORT_H

#include <libcbt/types.h>

CBT_BEGIN_DECLS

/*
 * A transport serves one call at a time, from any thread. It adds no authentication or encryption,
 * and syncs nothing. Once a call has failed on it, close it and connect again.
 */
typedef struct cbt_transport cbt_transport;

/*
 * What a host implements. Operations block, run on the caller's thread, and return 0 or a CBT_E_*
 * code (see cbt_error_set()), usually CBT_E_TRANSPORT. A one-way transport leaves out the other
 * direction.
 */
typedef struct cbt_transport_ops {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    /* Reads 1 to `capacity` bytes, or sets *length to 0 at the end of the input. */
    int (*read)(void *self, void *buffer, size_t capacity, size_t *length);
    /* Writes everything, holding nothing back for a later call. */
    int (*write)(void *self, const void *buffer, size_t length);
    void (*close)(void *self); /* optional */
} cbt_transport_ops;

/* Wraps a host's transport. On failure `close` is not called. Never waits. */
CBT_API int cbt_transport_new(const cbt_transport_ops *ops, void *self, cbt_transport **transport);

/*
 * A transport on files, pipes or sockets, which stay the caller's to close. The two may be the
 * same, and one may be -1. It never raises SIGPIPE. With a `timeout_ms` other than 0, a peer that
 * is silent for that long gives CBT_E_TIMEOUT. Never waits.
 */
CBT_API int cbt_transport_open_fds(int read_fd, int write_fd, uint32_t timeout_ms,
                                   cbt_transport **transport);

/*
 * Raw I/O, for transports that wrap others.
 * Errors: CBT_E_TRANSPORT, CBT_E_TIMEOUT, and the transport's own. Waits: the transport.
 */
CBT_API int cbt_transport_read(cbt_transport *transport, void *buffer, size_t capacity,
                               size_t *length);
CBT_API int cbt_transport_write(cbt_transport *transport, const void *buffer, size_t length);

/* NULL is ignored. Waits: the transport's close. */
CBT_API void cbt_transport_close(cbt_transport *transport);

CBT_END_DECLS

#endif
