/*
 * libcbt-storage: ready-made devices for hosts that have no storage of their own. It has
 * deduplicated and plain object volumes, kept in local files or in Ceph RADOS, and a transaction
 * log that wraps any device.
 *
 * The rules in cbt.h hold here too. Besides, any call that reaches a pool can return
 * CBT_E_TIMEOUT, CBT_E_TRANSPORT, CBT_E_PERMISSION, CBT_E_VERSION, or CBT_E_UNSUPPORTED if
 * RADOS was left out of the build or librados is not installed. The library starts no threads, but
 * librados does.
 */
#ifndef LIBCBT_STORAGE_H
#define LIBCBT_STORAGE_H

#include <libcbt/cbt.h>

CBT_BEGIN_DECLS

/* The storage of one store. */
typedef struct cbt_storage cbt_storage;

#define CBT_STORAGE_TEXT_MAX 4095 /* bytes in a path or other text of these structs */

/* Where objects are kept: a RADOS pool if `pool` is set, and otherwise embedded, in local files. */
typedef struct cbt_storage_location {
    uint32_t struct_size;
    uint32_t timeout_ms;   /* RADOS: for connecting, and for each request; default 30000 */
    const char *directory; /* embedded, for reading only: what its owner gave cbt_storage_open() */
    const char *pool;
    const char *config; /* the path of ceph.conf; default: where librados looks for it */
    const char *user;   /* without "client."; default "admin" */
    /* These two, and the timeout, are fixed by the first volume that the store puts there. */
    uint32_t object_size; /* a power of two from 64 KiB to 64 MiB; default 4 MiB */
    uint32_t depth;       /* objects being written at once, up to 256; default 16 */
} cbt_storage_location;

/* Names a checkpoint with data: in a pool, wherever `external` says, or else in this store. */
typedef struct cbt_storage_source {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    const char *volume;
    const char *id; /* may be NULL in a pool, if `guid` is set */
    cbt_guid guid;  /* if not zero, the checkpoint must have it */
    const cbt_storage_location *location;
    const char *external; /* templates only: text that the host's open_external understands */
} cbt_storage_source;

/* The callbacks are optional, and only templates need them. They may make control calls. */
typedef struct cbt_storage_options {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    /* Bounds the RAM of each pool's index, and of each log's pending records. Default 32 MiB. */
    uint64_t cache_size;
    /* Lends and takes back an open volume of this store that cbt_storage_create() did not make. */
    int (*borrow_volume)(void *user, const char *name, cbt_volume **volume);
    void (*return_volume)(void *user, cbt_volume *volume);
    /* Opens an external template, and sets *guid to what identifies its contents. */
    int (*open_external)(void *user, const char *external, cbt_guid *guid, cbt_device **device);
    void *user;
} cbt_storage_options;

/*
 * Opens the storage of `store`, whose local files are in `directory`; by convention that is
 * "storage" inside the store's own. It is created along with the first volume. A store has one
 * such handle at a time. Waits: metadata reads; a commit if a create was interrupted.
 */
CBT_API int cbt_storage_open(cbt_store *store, const char *directory,
                             const cbt_storage_options *options, cbt_storage **storage);

/*
 * Closes it, which must come before the store's close; NULL is ignored. After CBT_E_BUSY (a volume
 * is open) or CBT_E_FORKED nothing has changed. After any other error the handle is gone and the
 * next open recovers. Waits: each pool in use; syncs. Durable.
 */
CBT_API int cbt_storage_close(cbt_storage *storage);

/* Volumes. The calls from here to cbt_storage_collect() run one at a time in a storage. */

enum {
    CBT_STORAGE_DEDUP = 1, /* equal blocks are stored once among the store's volumes in a pool */
    CBT_STORAGE_PLAIN = 2, /* blocks have a CRC and are not hashed */
    CBT_STORAGE_IMAGE = 3, /* an existing file or block device */
    CBT_STORAGE_DEVICE = 4 /* a device that the host supplies at each open */
};

#define CBT_STORAGE_LOG 0x1U /* put a transaction log in front */

typedef struct cbt_storage_spec {
    uint32_t struct_size;
    uint32_t flags;
    uint32_t kind;
    /* Dedup and plain: the unit of storage, a power of two from 512 B to 1 MiB; default 16 KiB. */
    uint32_t storage_block_size;
    uint64_t size;                             /* dedup and plain; default: the template's */
    const cbt_storage_location *location;      /* of the blocks and the log; default embedded */
    const cbt_storage_source *template_source; /* dedup and plain: serves unwritten blocks */
    const char *image;                         /* CBT_STORAGE_IMAGE: its path */
    cbt_device *device;                        /* CBT_STORAGE_DEVICE */
    const cbt_volume_options *volume_options;  /* dedup and plain imply CBT_VOLUME_EMPTY */
    uint64_t log_retention_s;                  /* how far back restores reach; default: for ever */
} cbt_storage_spec;

/*
 * Builds a volume's devices, adds the volume to the store, and records in its attributes how to
 * open it again. If `volume` is not NULL it stays open, as from cbt_storage_open_volume(). A
 * template in this store gets a hold on its data until the volume is removed.
 * Errors: CBT_E_EXISTS, CBT_E_NOT_FOUND (the pool or the image), CBT_E_TEMPLATE, CBT_E_BUSY,
 * CBT_E_LIMIT. Waits: control calls; the pool; syncs. Durable.
 */
CBT_API int cbt_storage_create(cbt_storage *storage, const char *name, const cbt_storage_spec *spec,
                               cbt_volume **volume);

/* Opens even if the template is lost. Reads that need it then fail with CBT_E_TEMPLATE. */
#define CBT_STORAGE_TEMPLATE_OPTIONAL 0x1U

typedef struct cbt_storage_open_options {
    uint32_t struct_size;
    uint32_t flags;
    cbt_device *device;                       /* for CBT_STORAGE_DEVICE */
    const cbt_volume_options *volume_options; /* such as CBT_VOLUME_TRUST_DISK */
    const char *image; /* CBT_STORAGE_IMAGE: it has moved here; recorded if the open succeeds */
} cbt_storage_open_options;

/*
 * Opens a volume that cbt_storage_create() made, and recovers its devices if need be. Opens are
 * counted: a volume that is open already, perhaps as a template, gives the same handle.
 * Errors: CBT_E_NOT_FOUND (also for a volume that was added some other way), CBT_E_TEMPLATE,
 * CBT_E_BUSY (it is open on another device), and those of cbt_volume_open(). Waits: control calls;
 * the pool; syncs.
 */
CBT_API int cbt_storage_open_volume(cbt_storage *storage, const char *name,
                                    const cbt_storage_open_options *options, cbt_volume **volume);

/*
 * Gives back one open; NULL is ignored. Use it in place of cbt_volume_close(), whose errors, waits
 * and durability the last one has.
 */
CBT_API int cbt_storage_close_volume(cbt_storage *storage, cbt_volume *volume);

/*
 * As cbt_volume_remove(), and also deletes the volume's blocks and log and releases its template.
 * An image is left in place. cbt_storage_collect() gives the space back, and finishes a removal
 * that was interrupted. An unknown name succeeds.
 * Errors: CBT_E_BUSY, CBT_E_HELD. Waits: control calls; the pool; syncs. Durable.
 */
CBT_API int cbt_storage_remove(cbt_storage *storage, const char *name);

/* Text that does not apply is empty. */
typedef struct cbt_storage_info {
    uint32_t struct_size;
    uint32_t flags; /* CBT_STORAGE_LOG */
    uint32_t kind;
    uint32_t storage_block_size;
    uint64_t log_retention_s;
    cbt_guid template_guid; /* zero without a template */
    char template_volume[CBT_NAME_MAX + 1];
    char template_id[CBT_NAME_MAX + 1];
    char pool[CBT_STORAGE_TEXT_MAX + 1];
    char image[CBT_STORAGE_TEXT_MAX + 1];
} cbt_storage_info;

/*
 * Describes a volume, open or not. Errors: CBT_E_NOT_FOUND if cbt_storage_create() did not make
 * it, CBT_E_VERSION. Waits: metadata reads.
 */
CBT_API int cbt_storage_get_info(cbt_storage *storage, const char *name, cbt_storage_info *info);

typedef struct cbt_storage_collect_options {
    uint32_t struct_size;
    uint32_t flags; /* none yet */
    cbt_progress_fn progress;
    void *user;
} cbt_storage_collect_options;

/* The blocks and maps of all the store's pools; logs are not counted. */
typedef struct cbt_storage_usage {
    uint32_t struct_size;
    uint32_t reserved;
    uint64_t stored_bytes; /* in objects, afterwards */
    uint64_t live_bytes;   /* the part of that which a volume or a checkpoint needs */
    uint64_t freed_bytes;  /* by this call */
} cbt_storage_usage;

/*
 * Gives back all the space that no volume or checkpoint needs, opening closed volumes to do so, and
 * trims logs to their retention. Writes go on meanwhile. `usage` may be NULL.
 * Errors: CBT_E_CANCELLED. Waits: control calls; for as long as it has blocks to move. Durable.
 */
CBT_API int cbt_storage_collect(cbt_storage *storage, const cbt_storage_collect_options *options,
                                cbt_storage_usage *usage);

/*
 * Since 1.1. Reads every block, manifest and log record that is needed, and every template outside
 * the store, opening closed volumes to do so; the log of a closed CBT_STORAGE_DEVICE is left out.
 * `problem` hears of each volume and checkpoint that is hurt or could not be checked. Writes go on
 * meanwhile. Errors: CBT_E_CORRUPT, CBT_E_CANCELLED, or why something could not be checked.
 * Waits: control calls; reads all of that.
 */
CBT_API int cbt_storage_verify(cbt_storage *storage, const cbt_verify_options *options);

/*
 * Since 1.1. Gives what is known to be wrong with an open volume; 0 for one that is not this
 * storage's. Errors: that of its last read, write or flush; CBT_E_CORRUPT (an object of its pool is
 * lost or has failed a read); CBT_E_TEMPLATE; CBT_E_UNFINISHED (a restore in place was cut short);
 * and if nothing else is wrong, CBT_E_NO_DATA (its log has no checkpoint to restore from).
 * Waits: the index, and a listing of embedded objects.
 */
CBT_API int cbt_storage_check_volume(cbt_storage *storage, cbt_volume *volume);

/* Checkpoints from a pool alone. These calls need no store, and never write to the pool. */

typedef struct cbt_storage_checkpoint {
    uint32_t struct_size;
    uint32_t kind;
    cbt_guid store; /* the owner */
    const char *volume;
    const cbt_checkpoint_info *info;
} cbt_storage_checkpoint;

typedef int (*cbt_storage_checkpoint_fn)(void *user, const cbt_storage_checkpoint *checkpoint);

/*
 * Visits the checkpoints with data of every store's dedup and plain volumes there, oldest first
 * within a volume. A deleted one stays until its owner has collected.
 * Errors: CBT_E_NOT_FOUND. Waits: a listing of the pool, and a read for each.
 */
CBT_API int cbt_storage_list_checkpoints(const cbt_storage_location *location,
                                         cbt_storage_checkpoint_fn visit, void *user);

/*
 * Opens one as a read-only device. Nothing protects it: once its owner has collected it, a read
 * gives the right bytes or CBT_E_NO_DATA. Its map goes in an unlinked file in $TMPDIR or /var/tmp.
 * Errors: CBT_E_NOT_FOUND, CBT_E_MISMATCH (several match: give the GUID), CBT_E_TEMPLATE.
 * Waits: reads the table of each object that its owner has in the pool.
 */
CBT_API int cbt_storage_open_checkpoint(const cbt_storage_source *source, cbt_device **device);

/*
 * The transaction log. These calls take a volume that is open in this storage, and return
 * CBT_E_UNSUPPORTED if it has no log. Writes go on meanwhile.
 */

typedef struct cbt_log_info {
    uint32_t struct_size;
    uint32_t reserved;
    uint64_t first_sequence;   /* the oldest record kept; numbers start at 1 and have no gaps */
    uint64_t last_sequence;    /* the newest; first_sequence - 1 if none is kept */
    uint64_t durable_sequence; /* the newest that is known to outlive the power */
    uint64_t applied_sequence; /* the newest that has reached the device below */
    uint64_t pending_bytes;    /* in RAM, waiting to be applied */
} cbt_log_info;

/* Waits: for a write that is being logged. */
CBT_API int cbt_log_get_info(cbt_storage *storage, cbt_volume *volume, cbt_log_info *info);

enum {
    CBT_LOG_WRITE = 1, /* a write longer than 1 MiB, or than an object, makes several */
    CBT_LOG_ZERO = 2,  /* a discard too */
    CBT_LOG_RESIZE = 3 /* `length` is the new size */
};

typedef struct cbt_log_record {
    uint32_t struct_size;
    uint32_t type;
    uint64_t sequence;
    int64_t time_ns; /* since the Unix epoch; never below an earlier record's */
    uint64_t commit_id;
    uint64_t offset;
    uint64_t length;
    int64_t clock_ns; /* since 1.1: what the clock said, which is less if it had been set back */
} cbt_log_record;

typedef int (*cbt_log_fn)(void *user, const cbt_log_record *record);

/* Visits the records kept, from `sequence` on. Waits: a flush; reads of the log. */
CBT_API int cbt_log_list(cbt_storage *storage, cbt_volume *volume, uint64_t sequence,
                         cbt_log_fn visit, void *user);

/*
 * Drops the records that the checkpoint `id` holds, or with a NULL `id` those older than
 * `before_ns`. Damaged records go too, if a later one does. Errors: CBT_E_NOT_FOUND, CBT_E_BUSY (a
 * list or a restore is running), CBT_E_CORRUPT (it stopped at a damaged record).
 * Waits: applies pending records; reads of the log; syncs. Durable.
 */
CBT_API int cbt_log_trim(cbt_storage *storage, cbt_volume *volume, const char *id,
                         int64_t before_ns);

#define CBT_RESTORE_BY_TIME 0x1U /* up to `time_ns` rather than `sequence` */

typedef struct cbt_log_restore_options {
    uint32_t struct_size;
    uint32_t flags;
    uint64_t sequence; /* the last record to apply */
    int64_t time_ns;
    const char *base;   /* the checkpoint to start from; default: the newest that will do */
    cbt_device *target; /* resized and overwritten; default: the volume itself */
    cbt_progress_fn progress;
    void *user;
} cbt_log_restore_options;

/*
 * Rebuilds the disk as it was at that point, from a checkpoint with data and the records after it.
 * In place, the host must not write meanwhile: it is a cbt_checkpoint_rollback() and then tracked,
 * logged writes, so it can be undone in turn. After a failure or a crash, call it again.
 * Errors: CBT_E_RANGE (that point is trimmed or yet to come, or a wrong clock leaves it in doubt),
 * CBT_E_NO_DATA (no checkpoint will do), CBT_E_NOT_FOUND, CBT_E_CANCELLED, and in place those of
 * cbt_checkpoint_rollback(). Waits: for the whole copy. Durable.
 */
CBT_API int cbt_log_restore(cbt_storage *storage, cbt_volume *volume,
                            const cbt_log_restore_options *options);

CBT_END_DECLS

#endif
