/* Devices: the block I/O under a volume, a pool area or a view. */
#ifndef LIBCBT_DEVICE_H
#define LIBCBT_DEVICE_H

#include <libcbt/barrier.h>
#include <libcbt/checkpoint.h>
#include <libcbt/types.h>
#include <sys/uio.h>

CBT_BEGIN_DECLS

/* Flags of writes, zeroes and discards. */
#define CBT_FUA 0x1U    /* durable on return */
#define CBT_UNMAP 0x2U  /* zeroing may free the space */
#define CBT_NOWAIT 0x4U /* volumes only: return CBT_E_AGAIN rather than wait */

#define CBT_STAMP_SIZE 64

/* Flags of cbt_device_ops. */
#define CBT_DEVICE_FUA 0x1U /* write, zero and discard honour CBT_FUA; else a flush follows */
/* A failed flush drops nothing, so a later one may succeed. Never true of fsync() on a file. */
#define CBT_DEVICE_FLUSH_RETRY 0x2U

/*
 * What a host implements. Operations return 0, a CBT_E_* code (see cbt_error_set()) or -errno.
 * They transfer everything or fail, and are called from many threads at once. They may read and
 * query through the library, but only `close` may make a control call.
 *
 * Operations are synchronous, and run on whichever thread called the library, in
 * cbt_store_maintain() too: none may wait for that thread's event loop.
 *
 * A completed write must outlive the process, and a flushed one must outlive the power. `flush`
 * also covers the writes that the host made between cbt_write_begin() and cbt_write_end(). After a
 * flush that succeeds, reads must give what the disk holds, and not what an earlier process failed
 * to write from a cache.
 *
 * `context` gives a volume's write its commit id and, in versioned mode alone, the barriers. Other
 * writes have commit id 0.
 */
typedef struct cbt_device_ops {
    uint32_t struct_size;
    uint32_t flags;
    /*
     * A power of two up to 1 MiB; default 1. Buffers, offsets and lengths are multiples of it,
     * except that a request may end at the end of the device. The library aligns other I/O.
     */
    uint32_t alignment;
    uint32_t reserved;

    /* Required, except that a read-only device has no write and no flush. */
    int (*size)(void *self, uint64_t *size);
    int (*read)(void *self, void *buffer, uint64_t length, uint64_t offset);
    int (*write)(void *self, const void *buffer, uint64_t length, uint64_t offset, uint32_t flags,
                 const cbt_context *context);
    int (*flush)(void *self);

    /* The rest are optional. Called once, when the last reference goes. */
    void (*close)(void *self);
    /* If absent or CBT_E_UNSUPPORTED, the library writes zeros. */
    int (*zero)(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                const cbt_context *context);
    /* Afterwards each byte reads as before or as zero, and stays so. */
    int (*discard)(void *self, uint64_t length, uint64_t offset, uint32_t flags,
                   const cbt_context *context);
    /* No write is open meanwhile. */
    int (*resize)(void *self, uint64_t size, const cbt_context *context);
    /*
     * The first range that ends after `offset` and may be non-zero, or length 0 if there is none.
     * It need not be the longest such range.
     */
    int (*find_data)(void *self, uint64_t offset, cbt_extent *found);
    /* The same for what a template supplies, even past a shrunken end; find_data leaves it out. */
    int (*find_template_data)(void *self, uint64_t offset, cbt_extent *found);
    /* Fills the zeroed array with bytes that change if anyone writes to the disk. */
    int (*stamp)(void *self, uint8_t stamp[CBT_STAMP_SIZE]);

    /* Versioned devices. Reads the writes at or below a barrier, within the size at that time. */
    int (*read_at)(void *self, void *buffer, uint64_t length, uint64_t offset, uint64_t commit_id);
    /*
     * Frees a bounded number of the versions for which cbt_context_is_garbage() holds, and sets
     * *more to be called again. Background work calls it after an open and when a barrier goes.
     */
    int (*collect)(void *self, const cbt_context *context, uint32_t *more);
    /*
     * Announces a checkpoint with data, after its flush and before its commit. If that never comes,
     * a later collect lacks the barrier.
     */
    int (*checkpoint)(void *self, const cbt_checkpoint_info *info);
    /* Answers cbt_checkpoint_get_usage() for the barrier at `commit_id`. */
    int (*usage)(void *self, const cbt_context *context, uint64_t commit_id, cbt_usage *usage);

    /*
     * Since 1.1. As read and write, for two or more vectors, of which any may be empty. They keep
     * to the alignment one by one. Without these, each vector is a request of its own.
     */
    int (*readv)(void *self, const struct iovec *vectors, uint32_t count, uint64_t offset);
    int (*writev)(void *self, const struct iovec *vectors, uint32_t count, uint64_t offset,
                  uint32_t flags, const cbt_context *context);
} cbt_device_ops;

/*
 * Wraps a host's device. On failure `close` is not called. A device is counted: volumes and pools
 * take their own reference, so the caller may close its handle at any time. Never waits.
 */
CBT_API int cbt_device_new(const cbt_device_ops *ops, void *self, cbt_device **device);

#define CBT_FILE_READ_ONLY 0x1U
#define CBT_FILE_DIRECT 0x2U  /* O_DIRECT */
#define CBT_FILE_NO_LOCK 0x4U /* for a host that locks the image itself */

/*
 * Opens an existing regular file or block device, and locks it against other libcbt and QEMU
 * users; readers can share. It syncs the file and drops it from the page cache, which can hold
 * bytes that the disk never got. If that sync fails, so does the first flush.
 * A file's stamp is its size and modification time. A block device's is its identity, as far as
 * the kernel knows one, and a checksum of where partition tables and superblocks lie.
 * Errors: CBT_E_NOT_FOUND, CBT_E_PERMISSION, CBT_E_BUSY, CBT_E_UNSUPPORTED. Waits: that sync.
 */
CBT_API int cbt_device_open_file(const char *path, uint32_t flags, cbt_device **device);

/*
 * The same on a descriptor that is open for reading and, without CBT_FILE_READ_ONLY, for writing.
 * The device keeps a duplicate, and uses O_DIRECT if that has it. The lock belongs to the open
 * file, so it does not keep out a second device on the same one; and only the caller can give
 * O_EXCL. Errors: CBT_E_BUSY, CBT_E_UNSUPPORTED, CBT_E_READ_ONLY, CBT_E_INVALID (O_APPEND, or
 * CBT_FILE_DIRECT without O_DIRECT). Waits: a sync. Since 1.1.
 */
CBT_API int cbt_device_open_fd(int fd, uint32_t flags, cbt_device **device);

/* A sparse, zeroed device in RAM, for tests and scratch space. Never waits. */
CBT_API int cbt_device_open_memory(uint64_t size, cbt_device **device);

/* Takes one more reference and returns `device`. Never fails or waits. */
CBT_API cbt_device *cbt_device_retain(cbt_device *device);

/* Drops one reference; NULL is ignored. The last one waits for the device's close. */
CBT_API void cbt_device_close(cbt_device *device);

/*
 * Untracked I/O at any alignment, for views and for devices that wrap others. Never write this way
 * to the device of an open volume. `context` may be NULL. Each call waits for the device, and is
 * durable with CBT_FUA or after a flush. Once a flush has failed, every later one fails, unless the
 * device has CBT_DEVICE_FLUSH_RETRY.
 * Errors: CBT_E_RANGE, CBT_E_READ_ONLY, CBT_E_UNSUPPORTED (resize), and the device's own.
 */
CBT_API int cbt_device_get_size(cbt_device *device, uint64_t *size);
CBT_API int cbt_device_read(cbt_device *device, void *buffer, uint64_t length, uint64_t offset);
CBT_API int cbt_device_write(cbt_device *device, const void *buffer, uint64_t length,
                             uint64_t offset, uint32_t flags, const cbt_context *context);
CBT_API int cbt_device_zero(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                            const cbt_context *context);
CBT_API int cbt_device_discard(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                               const cbt_context *context);
CBT_API int cbt_device_resize(cbt_device *device, uint64_t size, const cbt_context *context);
CBT_API int cbt_device_flush(cbt_device *device);

/*
 * The first range at or after `offset` that may be non-zero, a template's included; length 0 if
 * there is none. A device that cannot tell gives all the rest.
 * Errors: CBT_E_RANGE. Waits: the device.
 */
CBT_API int cbt_device_find_data(cbt_device *device, uint64_t offset, cbt_extent *found);

/*
 * Copies the operations and `self` that the device was made with, so that a wrapper can reach the
 * optional ones. The wrapper must keep to their alignment, and never call `close`. One that starts
 * from this copy must replace or clear `readv` and `writev` along with `read` and `write`.
 * Never waits.
 */
CBT_API int cbt_device_get_ops(cbt_device *device, cbt_device_ops *ops, void **self);

CBT_END_DECLS

#endif
