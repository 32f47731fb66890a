/* Tracked I/O on the live disk. */
#ifndef LIBCBT_IO_H
#define LIBCBT_IO_H

#include <libcbt/device.h>
#include <libcbt/types.h>
#include <sys/uio.h>

CBT_BEGIN_DECLS

/*
 * Every call here can return CBT_E_RANGE, CBT_E_UNFINISHED and CBT_E_NO_DEVICE; those that write
 * can also return CBT_E_FROZEN and CBT_E_READ_ONLY. A write that fails in the device counts as
 * written.
 *
 * The usual write waits for nothing in the library. One can wait at a gate that a cut has closed,
 * for a sync when it goes where none went lately, and for a copy when a checkpoint needs the
 * old data. With CBT_NOWAIT it returns CBT_E_AGAIN instead and leaves that job to background work:
 * retry on CBT_EVENT_WRITABLE. CBT_NOWAIT does not apply to the device's own I/O, nor to the sync
 * of a write whose place another thread settles at that very moment.
 *
 * Data is durable with CBT_FUA or after cbt_flush(). Tracking needs neither.
 */

/* Reads wait for the device alone, and never at the gate. */
CBT_API int cbt_read(cbt_volume *volume, void *buffer, uint64_t length, uint64_t offset);
CBT_API int cbt_readv(cbt_volume *volume, const struct iovec *vectors, uint32_t count,
                      uint64_t offset);

/*
 * Flags: CBT_FUA, CBT_NOWAIT. A checkpoint holds all of a write or none of it. A device without
 * vectored operations gets one request for each vector.
 */
CBT_API int cbt_write(cbt_volume *volume, const void *buffer, uint64_t length, uint64_t offset,
                      uint32_t flags);
CBT_API int cbt_writev(cbt_volume *volume, const struct iovec *vectors, uint32_t count,
                       uint64_t offset, uint32_t flags);

/* Flags: CBT_FUA, CBT_NOWAIT, CBT_UNMAP. */
CBT_API int cbt_zero(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags);

/* Afterwards each byte reads as before or as zero. Flags: CBT_FUA, CBT_NOWAIT. */
CBT_API int cbt_discard(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags);

/*
 * Once it has failed, it and checkpoint creation fail until the device is opened again, unless the
 * device has CBT_DEVICE_FLUSH_RETRY.
 */
CBT_API int cbt_flush(cbt_volume *volume);

/*
 * One open write. The caller owns it and may move it, but must end only one copy. Ending a second
 * is noticed before the next cut, and at the latest when no write is open. It raises
 * CBT_EVENT_ERROR and CBT_VOLUME_ENDED_TWICE. Writes and tracking go on, but checkpoints, resizes,
 * rollbacks and receives fail with CBT_E_INVALID until the volume is opened again. This struct
 * never grows.
 */
typedef struct cbt_ticket {
    uint64_t commit_id;
    uint64_t opaque[3];
} cbt_ticket;

/*
 * Brackets a write, zero or discard that the host performs itself: begin before submitting it, and
 * end after it has completed or failed. A thread that has other writes open must pass CBT_NOWAIT,
 * the only flag. After an error there is nothing to end. On a versioned device, the write takes
 * the ticket's commit id.
 */
CBT_API int cbt_write_begin(cbt_volume *volume, uint64_t length, uint64_t offset, uint32_t flags,
                            cbt_ticket *ticket);

/* Ends it, on any thread. Errors: CBT_E_INVALID (ended, or another volume's). Never waits. */
CBT_API int cbt_write_end(cbt_volume *volume, cbt_ticket *ticket);

CBT_END_DECLS

#endif
