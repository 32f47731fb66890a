#include "track/intent_log.h"

#include "base/error.h"
#include "base/sync_group.h"
#include "bitmap/tile.h"
#include "track/intent_file.h"
#include "track/intent_record.h"

#include <stdlib.h>

/* The locks are taken in the order of their fields, and the metadata's before the last. */
struct intent_log {
    struct meta *meta;
    struct state *state;
    struct events *events;
    struct sync_group syncs;

    pthread_mutex_t writing; /* held across a sync, and across a fold that restarts the ring */
    struct intent_file file;
    bool in_doubt;    /* the ring has a gap, or the metadata may say that it starts elsewhere */
    atomic_bool lost; /* see intent_log_is_lost() */

    pthread_mutex_t folding; /* needed to change `file.base` too */
    uint64_t head_at_tick;

    pthread_mutex_t lock;
    struct array entries; /* from `tail` on */
    uint64_t tail;
    uint64_t after_marks; /* the sequence after the last mark */
    _Atomic uint64_t durable;
    struct intent_log_stats stats;
};

static void put_position(struct txn *txn, uint64_t base, uint64_t tail)
{
    uint8_t bytes[16];
    struct encoder out = ENCODER(bytes);
    struct key key = key_of(STORE_OWNER, RECORD_INTENT_LOG);
    put_u64(&out, base);
    put_u64(&out, tail);
    txn_put(txn, &key, &out);
}

int intent_log_read(int directory, struct meta *meta, const cbt_guid *store, uint64_t tag,
                    struct intent_remains *remains)
{
    struct key key = key_of(STORE_OWNER, RECORD_INTENT_LOG);
    struct intent_file file = {.tag = tag};
    struct record record;
    struct txn txn;
    txn_begin_read(meta, &txn);
    bool found = txn_get(&txn, &key, &record);
    if (found) {
        file.base = get_u64(&record.value);
        remains->first = get_u64(&record.value);
        txn_decoded(&txn, &record, file.base <= remains->first, "intent log");
    }
    TRY(txn_end(&txn));
    return found ? intent_file_read(&file, directory, store, remains->first, &remains->entries) : 0;
}

void intent_log_retire(struct txn *txn, const struct intent_remains *remains)
{
    struct key key = key_of(STORE_OWNER, RECORD_INTENT_LOG);
    intent_record_apply(txn, remains->entries.items, remains->entries.count, remains->first);
    txn_delete(txn, &key);
}

int intent_log_start(int directory, struct txn *txn, struct state *state, const cbt_guid *store,
                     uint64_t tag, struct events *events, struct intent_log **log)
{
    struct intent_log *made = malloc(sizeof *made);
    if (!made)
        return fail_memory();
    *made = (struct intent_log){.meta = txn->meta,
                                .state = state,
                                .events = events,
                                .writing = PTHREAD_MUTEX_INITIALIZER,
                                .file = {.tag = tag},
                                .folding = PTHREAD_MUTEX_INITIALIZER,
                                .lock = PTHREAD_MUTEX_INITIALIZER};
    sync_group_init(&made->syncs);
    *log = made;
    int rc = intent_file_create(&made->file, directory, store);
    struct key key = key_of(STORE_OWNER, RECORD_INTENT_LOG);
    if (rc)
        txn_delete(txn, &key);
    else
        put_position(txn, 0, 0);
    return rc == CBT_E_NO_MEMORY ? rc : 0;
}

void intent_log_free(struct intent_log *log)
{
    if (!log)
        return;
    intent_file_close(&log->file);
    sync_group_destroy(&log->syncs);
    array_free(&log->entries);
    free(log);
}

int intent_log_append(struct intent_log *log, const struct intent_entry *entry)
{
    pthread_mutex_lock(&log->lock);
    int rc = array_append(&log->entries, sizeof *entry, entry);
    if (entry->kind == INTENT_MARK || entry->kind == INTENT_FILL)
        log->after_marks = log->tail + log->entries.count;
    bool half_full = log->entries.count == INTENT_RING / 2;
    pthread_mutex_unlock(&log->lock);
    if (half_full)
        events_want_work(log->events);
    return rc;
}

/* The sequences that are not folded. */
static struct run unfolded(struct intent_log *log)
{
    pthread_mutex_lock(&log->lock);
    struct run sequences = {log->tail, log->tail + log->entries.count};
    pthread_mutex_unlock(&log->lock);
    return sequences;
}

uint64_t intent_log_head(struct intent_log *log)
{
    return unfolded(log).end;
}

uint64_t intent_log_durable(struct intent_log *log)
{
    return atomic_load(&log->durable);
}

bool intent_log_is_choked(struct intent_log *log)
{
    uint64_t durable = intent_log_durable(log);
    return intent_log_head(log) - durable >= INTENT_RING;
}

bool intent_log_is_lost(struct intent_log *log)
{
    return atomic_load(&log->lost);
}

/* A copy, as the array moves while others append. NULL if there is no memory. */
static struct intent_entry *copy_entries(struct intent_log *log, struct run sequences)
{
    size_t size = (size_t)(sequences.end - sequences.start) * sizeof(struct intent_entry);
    struct intent_entry *copy = malloc(size + 1);
    pthread_mutex_lock(&log->lock);
    if (copy && size)
        memcpy(copy, (struct intent_entry *)log->entries.items + (sequences.start - log->tail),
               size);
    pthread_mutex_unlock(&log->lock);
    return copy;
}

static void drop_entries(struct intent_log *log, size_t count)
{
    pthread_mutex_lock(&log->lock);
    struct intent_entry *entries = log->entries.items;
    log->entries.count -= count;
    log->tail += count;
    if (log->entries.count)
        memmove(entries, entries + count, log->entries.count * sizeof *entries);
    else
        array_free(&log->entries);
    pthread_mutex_unlock(&log->lock);
}

/*
 * With `restart`, under `writing`: folds all, and the ring begins again at its first slot.
 * Otherwise it folds what is durable, and writers go on meanwhile.
 */
static int fold(struct intent_log *log, bool restart)
{
    pthread_mutex_lock(&log->folding);
    struct run sequences = unfolded(log);
    if (!restart)
        sequences.end = intent_log_durable(log);
    size_t count = (size_t)(sequences.end - sequences.start);
    struct intent_entry *entries = copy_entries(log, sequences);
    uint64_t base = restart ? sequences.end : log->file.base;
    struct txn txn;
    txn_begin(log->meta, &txn);
    if (txn_check(&txn, entries ? 0 : fail_memory()))
        intent_record_apply(&txn, entries, count, sequences.start);
    if (log->file.fd >= 0 && (count || restart))
        put_position(&txn, base, sequences.end);
    int rc = txn_finish(&txn);
    free(entries);
    if (!rc) {
        raise_to(&log->durable, sequences.end);
        drop_entries(log, count);
    }
    if (!rc && restart)
        log->file.base = base;
    pthread_mutex_unlock(&log->folding);
    return rc;
}

/* Under `writing`. */
static int restart(struct intent_log *log)
{
    bool was_broken = meta_get_stats(log->meta).broken;
    int rc = fold(log, true);
    log->in_doubt = rc && (log->in_doubt || meta_get_stats(log->meta).broken != was_broken);
    if (!rc && atomic_exchange(&log->lost, false))
        state_regain_intent(log->state);
    return rc;
}

/* Under `writing`. False if the ring cannot take them. */
static bool write_ring(struct intent_log *log, struct run sequences)
{
    if (log->file.fd < 0 || log->in_doubt || sequences.end - unfolded(log).start > INTENT_RING)
        return false;
    size_t count = (size_t)(sequences.end - sequences.start);
    struct intent_entry *entries = copy_entries(log, sequences);
    log->in_doubt = !entries || intent_file_write(&log->file, entries, count, sequences.start);
    free(entries);
    return !log->in_doubt;
}

static void count_sync(struct intent_log *log, uint64_t entries, uint64_t ns)
{
    pthread_mutex_lock(&log->lock);
    struct intent_log_stats *stats = &log->stats;
    /* One stalled sync says little about the next. */
    stats->sync_ns = stats->syncs++ ? (7 * stats->sync_ns + MIN(ns, 4 * stats->sync_ns)) / 8 : ns;
    stats->bytes += entries * INTENT_ENTRY_SIZE;
    pthread_mutex_unlock(&log->lock);
}

static int flush(void *self)
{
    struct intent_log *log = self;
    int rc = 0;
    pthread_mutex_lock(&log->writing);
    struct run sequences = {intent_log_durable(log), intent_log_head(log)};
    if (sequences.start < sequences.end && !log->lost) {
        uint64_t start = monotonic_ns();
        rc = write_ring(log, sequences) ? 0 : restart(log);
        count_sync(log, sequences.end - sequences.start, monotonic_ns() - start);
    }
    if (rc) {
        /* The live disk comes first: say durably that writes may now be anywhere. */
        rc = state_lose_intent(log->state, rc);
        log->lost = !rc;
    }
    if (!rc)
        raise_to(&log->durable, sequences.end);
    pthread_mutex_unlock(&log->writing);
    return rc;
}

int intent_log_sync(struct intent_log *log, uint64_t sequence)
{
    if (intent_log_durable(log) >= sequence)
        return 0;
    return sync_group_run(&log->syncs, flush, log, NO_DEADLINE);
}

int intent_log_fold(struct intent_log *log)
{
    pthread_mutex_lock(&log->writing);
    struct run sequences = unfolded(log);
    int rc = sequences.start < sequences.end || log->lost ? restart(log) : 0;
    pthread_mutex_unlock(&log->writing);
    return rc;
}

int intent_log_fold_synced(struct intent_log *log)
{
    return fold(log, false);
}

void intent_log_forget(struct intent_log *log, uint32_t volume)
{
    pthread_mutex_lock(&log->lock);
    struct intent_entry *entry = log->entries.items;
    for (size_t i = 0; i < log->entries.count; i++, entry++)
        entry->volume = entry->volume == volume ? 0 : entry->volume;
    pthread_mutex_unlock(&log->lock);
}

int intent_log_tidy(struct intent_log *log, bool tick)
{
    struct run sequences = unfolded(log);
    bool idle = sequences.end == log->head_at_tick;
    if (tick) {
        log->head_at_tick = sequences.end;
        state_recovered(log->state); /* in case that failed before */
    }
    if (tick && (idle || log->lost))
        return intent_log_fold(log);
    return sequences.end - sequences.start < INTENT_RING / 2 ? 0 : fold(log, false);
}

struct intent_log_stats intent_log_get_stats(struct intent_log *log)
{
    pthread_mutex_lock(&log->lock);
    struct intent_log_stats stats = log->stats;
    stats.has_marks = log->after_marks > log->tail;
    pthread_mutex_unlock(&log->lock);
    return stats;
}
