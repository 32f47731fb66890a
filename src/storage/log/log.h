/*
 * The transaction log: a device in front of another. A write is appended to a spool and kept in
 * RAM, and goes on to the device below only after the spool has been synced.
 */
#ifndef STORAGE_LOG_LOG_H
#define STORAGE_LOG_LOG_H

#include "storage/objects/objects.h"

#define TLOG_KIND 'l'

struct tlog;

struct tlog_config {
    struct objects *objects; /* must outlive the device */
    char prefix[OBJECT_PREFIX_SIZE];
    uint32_t object_size;
    uint32_t depth;
    uint64_t cache_size;
    uint64_t retention_s; /* 0 keeps everything */
};

/* Replays, unless it creates. It takes its own reference to `below`. *log lasts as *device does. */
int tlog_open(const struct tlog_config *config, bool create, cbt_device *below, struct tlog **log,
              cbt_device **device);

/*
 * Once the volume is open: logs a resize that a crash interrupted or that came while it was closed,
 * at the volume's commit id, so that no checkpoint from before seems to hold it.
 */
int tlog_adopt_size(struct tlog *log, uint64_t commit_id);

void tlog_get_info(struct tlog *log, cbt_log_info *info);
int tlog_list(struct tlog *log, uint64_t sequence, cbt_log_fn visit, void *user);
/* Drops records for as long as they are both at or below `commit_id` and older than `before_ns`. */
int tlog_trim(struct tlog *log, uint64_t commit_id, int64_t before_ns);
int tlog_apply_retention(struct tlog *log);
int tlog_restore(struct tlog *log, cbt_volume *volume, const cbt_log_restore_options *options);

#endif
