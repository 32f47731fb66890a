/* The formats of the log: its records, and the small object that says how far they are applied. */
#ifndef STORAGE_LOG_RECORD_H
#define STORAGE_LOG_RECORD_H

#include "storage/spool/segment.h"

struct tlog_record {
    cbt_log_record info;
    bool unmap;
    uint32_t crc; /* of the payload */
    const void *payload;
};

void tlog_record_encode(const struct tlog_record *record, struct item *item);
/* Errors: CBT_E_CORRUPT. */
int tlog_record_decode(struct tlog_record *record, const struct item *item);
bool tlog_item_is_intact(const struct item *item);

/* A point in the log, and what is known of the records before it. */
struct tlog_mark {
    struct position position;
    uint64_t sequence; /* these four are the last record's, or 0 */
    uint64_t commit_id;
    int64_t time_ns;
    int64_t clock_ns; /* not stored */
};

struct tlog_state {
    struct tlog_mark trimmed; /* its time is by the clock; before any trim, the log's creation */
    struct tlog_mark applied; /* flushed in the device below, too */
    uint64_t size;            /* of that device, as the records up to there have it */
};

extern const struct document_type tlog_state_type;

/* Moves the mark over a record. Errors: CBT_E_CORRUPT if that is not the next one. */
int tlog_mark_advance(struct tlog_mark *mark, const struct tlog_record *record, struct position at);

#endif
