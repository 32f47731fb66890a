/* One-way streams: of a checkpoint's data, and of a volume's chain of checkpoints. */
#ifndef LIBCBT_STREAM_H
#define LIBCBT_STREAM_H

#include <libcbt/transport.h>
#include <libcbt/types.h>

CBT_BEGIN_DECLS

/*
 * A call that takes a transport waits for it, and can return its errors and CBT_E_CANCELLED. One
 * that reads a stream stops at its end record, and can return CBT_E_TRANSPORT (it is cut short),
 * CBT_E_STREAM (damaged, out of order or of another kind) and CBT_E_VERSION. Progress is an offset
 * in the disk, out of its size. Callbacks run on the caller's thread. A volume takes one receive,
 * import, repair or rollback at a time (CBT_E_BUSY), and any number of sends.
 */

enum {
    CBT_FORMAT_CBT = 0,
    CBT_FORMAT_RBD = 1 /* Ceph's "rbd diff v1": no checksums, GUIDs, compression or resuming */
};

#define CBT_TOKEN_SIZE 128

/* Flags of the options here and in replica.h. */
#define CBT_COMPRESS 0x1U /* deflate what will shrink */
#define CBT_FORCE 0x2U    /* the receiver gives up whatever was written to it */

/* Flags of cbt_stream_result. */
#define CBT_STREAM_FULL 0x1U    /* it has no base */
#define CBT_STREAM_PRESENT 0x2U /* the receiver had the checkpoint already */

typedef struct cbt_stream_result {
    uint32_t struct_size;
    uint32_t flags;
    uint64_t volume_size;
    uint64_t resumed_at;   /* the offset where this stream began */
    uint64_t data_bytes;   /* before compression */
    uint64_t zero_bytes;   /* carried as records */
    uint64_t stream_bytes; /* on the transport */
    cbt_guid base_guid;
    cbt_guid guid;
    char id[CBT_NAME_MAX + 1];
} cbt_stream_result;

typedef struct cbt_send_options {
    uint32_t struct_size;
    uint32_t flags; /* CBT_COMPRESS */
    uint32_t format;
    uint32_t reserved;
    /* Resume from here; an empty `low` or `high` is then found by GUID. White space is ignored. */
    const char *token;
    cbt_progress_fn progress;
    void *user;
} cbt_send_options;

/*
 * Writes what turns `low` into the checkpoint `high`. A NULL or empty `low` gives a full stream.
 * It takes no holds, and fails if an end goes meanwhile. `result` may be NULL.
 * It does not sync what it writes to.
 * Errors: CBT_E_NOT_FOUND, CBT_E_NO_DATA, CBT_E_RELEASED, CBT_E_MISMATCH (the token is for other
 * ends), CBT_E_VERSION (the token), CBT_E_BUSY (an end was replaced), CBT_E_INVALID (a light end),
 * CBT_E_NO_DEVICE. Waits: reads; never holds up a write.
 */
CBT_API int cbt_send(cbt_volume *volume, const char *low, const char *high,
                     cbt_transport *transport, const cbt_send_options *options,
                     cbt_stream_result *result);

/*
 * What cbt_send() would report, without reading the data. Written zeros and compression make the
 * real stream smaller. Errors: as cbt_send(). Waits: metadata reads, and the device's find_data.
 */
CBT_API int cbt_send_estimate(cbt_volume *volume, const char *low, const char *high,
                              const cbt_send_options *options, cbt_stream_result *result);

/*
 * Called before a full stream, without CBT_FORCE, replaces a disk that has data and no checkpoint:
 * nothing can bring that data back. Non-zero leaves the disk alone: CBT_E_EXISTS.
 */
typedef int (*cbt_overwrite_fn)(void *user, const char *volume);

typedef struct cbt_receive_options {
    uint32_t struct_size;
    uint32_t flags;   /* CBT_FORCE */
    const char *hold; /* if set, the new checkpoint appears with this hold on its data */
    cbt_progress_fn progress;
    void *user;
    cbt_overwrite_fn overwriting;
} cbt_receive_options;

/*
 * Applies a stream of either format to the live disk, and creates its checkpoint. Until then the
 * volume is unfinished, also after a failure or a crash, and its last checkpoint is held. Another
 * stream from the same base replaces an unfinished one. `result` may be NULL.
 *
 * An incremental stream needs the disk to equal its base; CBT_FORCE rolls it back first. A full one
 * needs a volume without checkpoints, or an unwritten replica of the same source, or CBT_FORCE.
 * The same holds if the volume has the checkpoint already, unless the disk is at that checkpoint or
 * at a later one that it received. It is then left alone: CBT_STREAM_PRESENT.
 *
 * Errors: CBT_E_DIVERGED, CBT_E_MISMATCH (it resumes something else, or its checkpoint is here with
 * other bytes), CBT_E_EXISTS or CBT_E_DELETED (another checkpoint has the id),
 * CBT_E_BUSY, CBT_E_UNFINISHED (a rollback or import),
 * CBT_E_FROZEN, CBT_E_UNSUPPORTED (the device cannot resize), CBT_E_LIMIT, CBT_E_NO_DEVICE,
 * CBT_E_READ_ONLY, CBT_E_TIMEOUT (open writes), CBT_E_AGAIN (tracking was reset meanwhile),
 * CBT_E_HELD (an interrupted repair must first replace a held checkpoint).
 * Waits: open writes; control calls; writes, and a flush and a commit every 8 MiB. Durable.
 */
CBT_API int cbt_receive(cbt_volume *volume, cbt_transport *transport,
                        const cbt_receive_options *options, cbt_stream_result *result);

/*
 * The printable token from which cbt_send() resumes this volume's unfinished receive.
 * The position in it is durable.
 * Errors: CBT_E_NOT_FOUND (there is nothing to resume), CBT_E_VERSION. Waits: a metadata read.
 */
CBT_API int cbt_receive_get_token(cbt_volume *volume, char token[CBT_TOKEN_SIZE]);

/*
 * Undoes an unfinished receive, repair or import; if there is none, it succeeds. The disk goes back
 * to its last checkpoint, or to zeros if it had none. An import leaves the disk alone, and a repair
 * that has made its last write is completed. `progress` may be NULL.
 * Errors: CBT_E_BUSY, CBT_E_NO_DATA (that checkpoint lost its data: receive a full stream),
 * CBT_E_CANCELLED, CBT_E_UNFINISHED (a rollback), CBT_E_HELD and CBT_E_AGAIN (as cbt_receive()),
 * CBT_E_NO_DEVICE. Waits: for the whole copy. Durable.
 */
CBT_API int cbt_receive_abandon(cbt_volume *volume, cbt_progress_fn progress, void *user);

typedef struct cbt_chain_options {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    /* Progress counts checkpoints. */
    cbt_progress_fn progress;
    void *user;
} cbt_chain_options;

/*
 * Writes the volume's checkpoints (but no light ones), bookmarks, holds and change sets, and no
 * data. Call it after the last write to a disk that is moving.
 * Errors: CBT_E_BUSY (it was written meanwhile), CBT_E_UNFINISHED, CBT_E_NO_DEVICE.
 * Waits: metadata reads.
 */
CBT_API int cbt_chain_export(cbt_volume *volume, cbt_transport *transport,
                             const cbt_chain_options *options);

/*
 * Gives those, as no-data checkpoints, to a volume that has none. Its disk must be exactly the
 * exported one as it was at the export. A failure undoes the import; after a crash the volume is
 * unfinished until it is repeated or abandoned.
 * Errors: CBT_E_EXISTS, CBT_E_DELETED, CBT_E_MISMATCH (the size), CBT_E_BUSY, CBT_E_UNFINISHED,
 * CBT_E_NO_DEVICE. Waits: commits for each checkpoint. Durable.
 */
CBT_API int cbt_chain_import(cbt_volume *volume, cbt_transport *transport,
                             const cbt_chain_options *options);

CBT_END_DECLS

#endif
