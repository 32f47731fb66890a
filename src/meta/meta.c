/* The only file that sees LMDB. */
#include "meta/meta.h"

#include "base/error.h"
#include "base/os.h"
#include "base/util.h"
#include "meta/anchor.h"

#include <libcbt/store.h>

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <lmdb.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define MAP_SIZE_DEFAULT (sizeof(size_t) > 4 ? 64 * GIB : GIB)
#define MAP_SIZE_MIN (256 * MIB)
#define READERS_MAX 1000
#define LARGE_TXN (2 * MIB)
#define RECORD_COST 128 /* a share of the pages that any change dirties */

struct meta {
    MDB_env *env;
    MDB_dbi dbi;
    struct meta_file file;
    struct events *events;

    /* A ticket lock, so that a long job that yields cannot starve a guest's intent commit. */
    pthread_mutex_t lock;
    pthread_cond_t turn_changed;
    uint64_t next_ticket;
    uint64_t turn;

    _Atomic uint64_t commits;
    _Atomic uint64_t bytes;
    _Atomic uint64_t bitmap_bytes;
    _Atomic uint64_t transaction;
    _Atomic uint64_t expected;
    atomic_bool said_full;
    atomic_bool ever_failed;
    atomic_bool failing;
    atomic_bool broken;
};

static int lmdb_result(int error, const char *verb)
{
    switch (error) {
    case 0:
        return 0;
    case MDB_MAP_FULL:
        return fail(CBT_E_NO_SPACE, "the metadata has reached its limit; raise metadata_limit");
    case MDB_READERS_FULL:
        return fail(CBT_E_BUSY, "more than %d queries are running", READERS_MAX);
    case MDB_PANIC:
        return fail(CBT_E_IO, "a metadata write failed; close the store and open it again");
    default:
        if (error < 0)
            return fail(CBT_E_CORRUPT, "cannot %s the metadata: %s", verb, mdb_strerror(error));
        return fail_errno(error, "cannot %s the metadata", verb);
    }
}

static int open_environment(struct meta *meta, const char *file, size_t map_size)
{
    TRY(mdb_env_create(&meta->env));
    int error = mdb_env_set_mapsize(meta->env, map_size);
    if (!error)
        error = mdb_env_set_maxreaders(meta->env, READERS_MAX);
    if (!error)
        error = mdb_env_open(meta->env, file, MDB_NOSUBDIR | MDB_NOTLS, 0600);
    if (error) {
        mdb_env_close(meta->env);
        meta->env = NULL;
    }
    return error;
}

static void measure(struct meta *meta)
{
    MDB_envinfo info;
    MDB_stat status;
    if (mdb_env_info(meta->env, &info) || mdb_env_stat(meta->env, &status))
        return;
    atomic_store(&meta->bytes, (uint64_t)(info.me_last_pgno + 1) * status.ms_psize);
    atomic_store(&meta->transaction, info.me_last_txnid);
}

static int fail_full(void)
{
    return fail(CBT_E_NO_SPACE, "the store's file system is full; free some space there, or delete "
                                "checkpoints or their data");
}

static void keep_reserve(struct meta *meta)
{
    meta_file_reserve(&meta->file, meta->bytes + meta->expected);
    bool full = meta->file.full;
    if (atomic_exchange(&meta->said_full, full) != full && full)
        events_degraded(meta->events, CBT_STATS_NO_SPACE, fail_full());
}

static int attach_file(struct meta *meta)
{
    MDB_txn *txn;
    MDB_cursor *cursor;
    MDB_val key = {0};
    MDB_stat status;
    TRY(mdb_env_stat(meta->env, &status));
    TRY(mdb_txn_begin(meta->env, NULL, MDB_RDONLY, &txn));
    int error = mdb_dbi_open(txn, NULL, 0, &meta->dbi);
    if (!error && !(error = mdb_cursor_open(txn, meta->dbi, &cursor))) {
        bool found = !mdb_cursor_get(cursor, &key, NULL, MDB_FIRST);
        meta_file_attach(&meta->file, found ? key.mv_data : NULL, status.ms_psize);
        mdb_cursor_close(cursor);
    }
    mdb_txn_abort(txn);
    return error;
}

struct opening {
    struct meta *meta;
    uint64_t limit;
};

static int open_database(void *opening, const char *file)
{
    struct meta *meta = ((struct opening *)opening)->meta;
    uint64_t limit = ((struct opening *)opening)->limit;
    size_t map_size = (size_t)(limit ? MIN(limit, SIZE_MAX / 2) : MAP_SIZE_DEFAULT);
    int error = open_environment(meta, file, map_size);
    /* An address-space limit, or a tool such as valgrind, refuses the default. */
    while (!limit && (error == ENOMEM || error == EINVAL) && (map_size /= 4) >= MAP_SIZE_MIN)
        error = open_environment(meta, file, map_size);
    TRY(error);
    TRY(mdb_env_get_fd(meta->env, &meta->file.fd));
    return fcntl(meta->file.fd, F_SETFD, FD_CLOEXEC) ? errno : attach_file(meta);
}

int meta_open(const char *path, int directory, uint64_t limit, struct events *events,
              struct meta **meta)
{
    char file[PATH_MAX];
    if (path && snprintf(file, sizeof file, "%s/" META_FILE, path) >= (int)sizeof file)
        return fail(CBT_E_LIMIT, "the path is too long");
    struct meta *made = calloc(1, sizeof *made);
    if (!made)
        return fail_memory();
    made->events = events;
    pthread_mutex_init(&made->lock, NULL);
    cond_init(&made->turn_changed);
    struct opening opening = {made, limit};
    int error = meta_file_prepare(&made->file, directory);
    if (!error)
        error = path ? open_database(&opening, file)
                     : anchor_call(directory, META_FILE, open_database, &opening);
    int rc = lmdb_result(error, "open");
    meta_file_opened(&made->file);
    if (rc) {
        meta_close(made);
        return rc;
    }
    measure(made);
    keep_reserve(made);
    *meta = made;
    return 0;
}

void meta_close(struct meta *meta)
{
    if (!meta)
        return;
    if (meta->env)
        mdb_env_close(meta->env);
    pthread_cond_destroy(&meta->turn_changed);
    free(meta);
}

struct meta_stats meta_get_stats(struct meta *meta)
{
    return (struct meta_stats){meta->commits,     meta->bytes,       meta->bitmap_bytes,
                               meta->transaction, meta->ever_failed, meta->broken,
                               meta->failing,     meta->file.full};
}

static int note_broken(struct meta *meta, int rc)
{
    if (!atomic_exchange(&meta->broken, true))
        events_degraded(meta->events, CBT_STATS_METADATA_FAILED, rc);
    return rc;
}

/* Comes before any call of LMDB's that may touch its mapping. */
static int check_file_system(struct meta *meta)
{
    if (!meta_file_probe(&meta->file))
        return 0;
    return note_broken(meta, fail(CBT_E_IO, "the store's file system has failed; close the store, "
                                            "mount that again, and open the store"));
}

void meta_expect(struct meta *meta, uint64_t bytes)
{
    meta->expected = bytes;
    if (!check_file_system(meta))
        keep_reserve(meta);
}

int meta_check_room(struct meta *meta)
{
    if (meta->file.full)
        keep_reserve(meta);
    return meta->file.cramped ? fail_full() : 0;
}

static void begin(struct meta *meta, struct txn *txn, bool writing)
{
    *txn = (struct txn){.meta = meta, .writing = writing};
    if (!txn_check(txn, check_file_system(meta)))
        return;
    int error = meta_file_page_in(&meta->file, meta->ever_failed);
    if (!error)
        error = mdb_txn_begin(meta->env, NULL, writing ? 0 : MDB_RDONLY, &txn->inner);
    if (!error)
        error = mdb_cursor_open(txn->inner, meta->dbi, &txn->cursor);
    txn->rc = lmdb_result(error, "read");
}

void txn_begin(struct meta *meta, struct txn *txn)
{
    pthread_mutex_lock(&meta->lock);
    for (uint64_t ticket = meta->next_ticket++; meta->turn != ticket;)
        pthread_cond_wait(&meta->turn_changed, &meta->lock);
    pthread_mutex_unlock(&meta->lock);
    begin(meta, txn, true);
}

void txn_begin_read(struct meta *meta, struct txn *txn)
{
    begin(meta, txn, false);
}

/* Leaves the transaction with nothing open, and returns what it had. */
static MDB_txn *detach(struct txn *txn)
{
    MDB_txn *inner = txn->inner;
    if (txn->cursor)
        mdb_cursor_close(txn->cursor);
    txn->cursor = NULL;
    txn->inner = NULL;
    return inner;
}

static int note_failed_commit(struct meta *meta, int error)
{
    atomic_store(&meta->ever_failed, true);
    TRY(check_file_system(meta));
    keep_reserve(meta);
    /* LMDB takes a short write for EIO. */
    bool full = meta->file.full && (error == EIO || error == ENOSPC);
    int rc = full ? fail_full() : lmdb_result(error, "commit");
    MDB_txn *probe;
    error = mdb_txn_begin(meta->env, NULL, 0, &probe);
    if (error == MDB_PANIC)
        return note_broken(meta, rc);
    if (!error)
        mdb_txn_abort(probe);
    meta_file_evict(&meta->file, meta->bytes);
    return rc;
}

int txn_commit(struct txn *txn)
{
    struct meta *meta = txn->meta;
    if (txn->rc || !txn->written)
        return txn->rc;
    int error = mdb_txn_commit(detach(txn));
    txn->written = 0;
    meta->failing = error != 0;
    if (error)
        return txn->rc = note_failed_commit(meta, error);
    measure(meta);
    meta_file_committed(&meta->file, meta->bytes, atomic_fetch_add(&meta->commits, 1));
    if (meta_file_lacks_reserve(&meta->file, meta->bytes + meta->expected))
        keep_reserve(meta);
    return 0;
}

int txn_end(struct txn *txn)
{
    struct meta *meta = txn->meta;
    if (txn->inner)
        mdb_txn_abort(detach(txn));
    if (txn->writing) {
        pthread_mutex_lock(&meta->lock);
        meta->turn++;
        pthread_cond_broadcast(&meta->turn_changed);
        pthread_mutex_unlock(&meta->lock);
    }
    return txn->rc;
}

int txn_finish(struct txn *txn)
{
    txn_commit(txn);
    return txn_end(txn);
}

bool txn_is_large(const struct txn *txn)
{
    return txn->written >= LARGE_TXN;
}

void txn_yield(struct txn *txn)
{
    if (!txn_is_large(txn) || txn_commit(txn))
        return;
    txn_end(txn);
    txn_begin(txn->meta, txn);
}

static MDB_val lmdb_key(const struct key *key)
{
    return (MDB_val){key->length, (void *)key->data};
}

/* The checksum covers the key too, so that a value cannot pass under another. */
static uint32_t record_checksum(MDB_val key, const void *value, size_t length)
{
    return checksum(checksum(0, key.mv_data, key.mv_size), value, length);
}

/* Moves a cursor, and tells whether it came to a record under the prefix. */
static bool move(struct txn *txn, MDB_cursor *cursor, MDB_cursor_op op, const struct key *from,
                 size_t prefix, MDB_val found[2])
{
    if (txn->rc)
        return false;
    found[0] = lmdb_key(from);
    int error = mdb_cursor_get(cursor, &found[0], &found[1], op);
    return error != MDB_NOTFOUND && txn_check(txn, lmdb_result(error, "read")) &&
           found[0].mv_size >= prefix && memcmp(found[0].mv_data, from->data, prefix) == 0;
}

static bool unwrap(struct txn *txn, const MDB_val found[2], size_t prefix, struct record *record)
{
    const uint8_t *value = found[1].mv_data;
    size_t length = found[1].mv_size - 4;
    if (found[1].mv_size < 4 ||
        record_checksum(found[0], value, length) != load_u32(value + length))
        return txn_check(txn, fail(CBT_E_CORRUPT, "a metadata record fails its checksum"));
    record->key = DECODER((const uint8_t *)found[0].mv_data + prefix, found[0].mv_size - prefix);
    record->value = DECODER(value, length);
    return true;
}

bool txn_get(struct txn *txn, const struct key *key, struct record *record)
{
    MDB_val found[2];
    return move(txn, txn->cursor, MDB_SET_KEY, key, key->length, found) &&
           unwrap(txn, found, key->length, record);
}

bool txn_seek(struct txn *txn, const struct key *from, size_t prefix, struct record *record)
{
    MDB_val found[2];
    return move(txn, txn->cursor, MDB_SET_RANGE, from, prefix, found) &&
           unwrap(txn, found, prefix, record);
}

void txn_scan(struct txn *txn, const struct key *prefix, record_fn visit, void *user)
{
    MDB_cursor *cursor;
    if (txn->rc ||
        !txn_check(txn, lmdb_result(mdb_cursor_open(txn->inner, txn->meta->dbi, &cursor), "read")))
        return;
    MDB_val found[2];
    struct record record;
    for (MDB_cursor_op op = prefix->length ? MDB_SET_RANGE : MDB_FIRST;
         move(txn, cursor, op, prefix, prefix->length, found) &&
         unwrap(txn, found, prefix->length, &record);
         op = MDB_NEXT)
        visit(txn, &record, user);
    mdb_cursor_close(cursor);
}

bool txn_decoded(struct txn *txn, const struct record *record, bool valid, const char *what)
{
    if (txn->rc || (valid && decoder_done(&record->key) && decoder_done(&record->value)))
        return !txn->rc;
    return txn_check(txn, fail(CBT_E_CORRUPT, "the metadata has a malformed %s record", what));
}

void txn_put(struct txn *txn, const struct key *key, const struct encoder *value)
{
    if (txn->rc || (value->failed && !txn_check(txn, fail(CBT_E_LIMIT, "a record is too long"))))
        return;
    MDB_val name = lmdb_key(key);
    MDB_val room = {value->length + 4, NULL};
    int error = mdb_put(txn->inner, txn->meta->dbi, &name, &room, MDB_RESERVE);
    if (!txn_check(txn, lmdb_result(error, "write")))
        return;
    struct encoder out = {.data = room.mv_data, .capacity = room.mv_size};
    put_bytes(&out, value->data, value->length);
    put_u32(&out, record_checksum(lmdb_key(key), value->data, value->length));
    txn->written += RECORD_COST + out.length;
    if (key->data[4] == RECORD_LAYER_TILE || key->data[4] == RECORD_COVER)
        atomic_fetch_add(&txn->meta->bitmap_bytes, out.length);
}

void txn_put_u64(struct txn *txn, const struct key *key, uint64_t value)
{
    uint8_t bytes[8];
    struct encoder out = ENCODER(bytes);
    put_u64(&out, value);
    txn_put(txn, key, &out);
}

uint64_t txn_get_u64(struct txn *txn, const struct key *key, const char *what)
{
    struct record record;
    if (!txn_get(txn, key, &record))
        return 0;
    uint64_t value = get_u64(&record.value);
    return txn_decoded(txn, &record, true, what) ? value : 0;
}

static bool delete_first(struct txn *txn, MDB_cursor_op op, const struct key *key)
{
    MDB_val found[2];
    if (!move(txn, txn->cursor, op, key, key->length, found))
        return false;
    txn->written += RECORD_COST;
    return txn_check(txn, lmdb_result(mdb_cursor_del(txn->cursor, 0), "write"));
}

void txn_delete(struct txn *txn, const struct key *key)
{
    delete_first(txn, MDB_SET_KEY, key);
}

void txn_delete_prefix(struct txn *txn, const struct key *prefix)
{
    while (delete_first(txn, MDB_SET_RANGE, prefix))
        continue;
}
