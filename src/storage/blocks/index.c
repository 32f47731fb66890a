#include "storage/blocks/index.h"

#include "storage/util/files.h"
#include "storage/util/wire.h"

#include <errno.h>
#include <fcntl.h>
#include <lmdb.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define PATH_SIZE (ST_TEXT_SIZE + 8)
#define PAGE_COST 4096
#define ROW_COST_MAX 80
/* A seal covers the bytes of a file up to this size, and only the length of a longer one. */
#define SEALED_BYTES_MAX (256 * MIB)

struct database {
    MDB_env *env;
    MDB_txn *txn;
    MDB_cursor *cursor;
    MDB_dbi dbi;
    int fd;
};

struct index {
    struct database db;
    uint64_t cache_size;
    uint64_t dirty_bytes; /* an estimate */
    uint8_t last_keys[26][INDEX_KEY_MAX];
    int directory; /* -1 for a scratch index */
    bool sealed;
    bool names_synced;
    char path[ST_TEXT_SIZE];
};

static int check(const struct index *index, int result)
{
    if (result > 0)
        return fail_errno(result, "the index '%s'", index->path);
    if (!result)
        return 0;
    bool damage = result == MDB_INVALID || result == MDB_CORRUPTED || result == MDB_PAGE_NOTFOUND ||
                  result == MDB_VERSION_MISMATCH;
    return fail(damage ? CBT_E_CORRUPT : CBT_E_IO, "the index '%s': %s", index->path,
                mdb_strerror(result));
}

static const char *sibling(char path[PATH_SIZE], const char *base, const char *suffix)
{
    snprintf(path, PATH_SIZE, "%s.%.4s", base, suffix);
    return path;
}

static void close_database(struct database *db)
{
    if (db->txn)
        mdb_txn_abort(db->txn);
    if (db->env)
        mdb_env_close(db->env);
    *db = (struct database){0};
}

/* The map can only change between transactions. Doing so also drops its pages from this process. */
static int begin(const struct index *index, struct database *db)
{
    MDB_envinfo info;
    MDB_stat stat;
    mdb_env_info(db->env, &info);
    mdb_env_stat(db->env, &stat);
    uint64_t used = (info.me_last_pgno + 1) * stat.ms_psize;
    uint64_t wanted = used + 8 * index->cache_size + 256 * MIB;
    if (wanted > info.me_mapsize || used > index->cache_size)
        TRY(check(index, mdb_env_set_mapsize(db->env, (wanted / MIB + 64) * MIB)));
    TRY(check(index, mdb_txn_begin(db->env, NULL, 0, &db->txn)));
    TRY(check(index, mdb_dbi_open(db->txn, NULL, 0, &db->dbi)));
    return check(index, mdb_cursor_open(db->txn, db->dbi, &db->cursor));
}

static int commit(const struct index *index, struct database *db)
{
    MDB_txn *txn = db->txn;
    db->txn = NULL;
    TRY(check(index, mdb_txn_commit(txn)));
    return begin(index, db);
}

static int open_database(const struct index *index, struct database *db, const char *path,
                         unsigned flags)
{
    flags |= MDB_NOSUBDIR | MDB_NOLOCK | MDB_NORDAHEAD;
    TRY(check(index, mdb_env_create(&db->env)));
    TRY(check(index, mdb_env_open(db->env, path, flags, 0600)));
    mdb_env_get_fd(db->env, &db->fd);
    fcntl(db->fd, F_SETFD, FD_CLOEXEC);
    return begin(index, db);
}

/* LMDB trusts its file, so damage at rest must be found before it is mapped. */
struct seal {
    uint64_t length;
    uint32_t crc;
};

static void wire_seal(struct wire *wire, void *value)
{
    struct seal *seal = value;
    wire_u64(wire, &seal->length);
    wire_u32(wire, &seal->crc);
}

static const struct document_type seal_type = {"CBTISEAL", "index seal", wire_seal};

static int measure(const struct index *index, int fd, struct seal *seal)
{
    const size_t step = 256 << 10;
    struct stat status;
    if (fstat(fd, &status))
        return check(index, errno);
    *seal = (struct seal){.length = (uint64_t)status.st_size};
    if (seal->length > SEALED_BYTES_MAX)
        return 0;
    void *bytes = malloc(step);
    int rc = bytes ? 0 : fail_memory();
    for (uint64_t at = 0; !rc && at < seal->length; at += step) {
        size_t length = MIN(step, seal->length - at);
        rc = st_read(fd, index->path, bytes, length, at, NULL);
        seal->crc = rc ? 0 : checksum(seal->crc, bytes, length);
    }
    free(bytes);
    return rc;
}

/* A seal is never synced, so one that is missing or torn says nothing. */
static int read_seal(struct index *index, struct seal *seal)
{
    char path[PATH_SIZE];
    uint8_t bytes[64];
    size_t length = 0;
    int fd;
    int rc = st_open(AT_FDCWD, sibling(path, index->path, "seal"), O_RDONLY, &fd);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    rc = st_read(fd, path, bytes, sizeof bytes, 0, &length);
    close(fd);
    if (!rc)
        rc = document_decode(&seal_type, seal, bytes, length, path);
    index->sealed = !rc;
    return rc == CBT_E_CORRUPT ? 0 : rc;
}

static int check_file(struct index *index)
{
    struct seal expected = {0}, actual = {0};
    int fd;
    TRY(read_seal(index, &expected));
    int rc = st_open(AT_FDCWD, index->path, O_RDONLY, &fd);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? fail_within(CBT_E_CORRUPT, "the index is lost") : rc;
    /* A commit may have failed, and the next one reuses its pages. */
    if (!index->sealed)
        drop_cache(fd);
    bool empty = lseek(fd, 0, SEEK_END) == 0;
    rc = index->sealed ? measure(index, fd, &actual) : 0;
    close(fd);
    TRY(rc);
    if (empty ||
        (index->sealed && (actual.length != expected.length || actual.crc != expected.crc)))
        return fail(CBT_E_CORRUPT, "the index '%s' has changed since it was closed", index->path);
    return 0;
}

void index_seal(struct index *index)
{
    char path[PATH_SIZE];
    uint8_t bytes[64];
    struct seal seal;
    int fd;
    if (!index->db.txn || index->sealed || index->dirty_bytes)
        return;
    if (st_sync_data(index->db.fd, index->path) || measure(index, index->db.fd, &seal) ||
        st_open(AT_FDCWD, sibling(path, index->path, "seal"), O_WRONLY | O_CREAT | O_TRUNC, &fd))
        return;
    st_write(fd, path, bytes, document_encode(&seal_type, &seal, bytes, sizeof bytes), 0);
    close(fd);
}

static int remove_file(const char *path)
{
    return unlink(path) && errno != ENOENT ? fail_errno(errno, "cannot remove '%s'", path) : 0;
}

/* Before the file changes, its name must be durable and its seal durably gone. */
static int unseal(struct index *index)
{
    char path[PATH_SIZE];
    if (index->names_synced)
        return 0;
    index->sealed = false;
    TRY(remove_file(sibling(path, index->path, "seal")));
    TRY(st_sync_directory(index->directory, index->path));
    index->names_synced = true;
    return 0;
}

static int open_named(struct index *index, const char *directory, const char *name, bool create)
{
    TRY(st_join(index->path, directory, name));
    TRY(st_open(AT_FDCWD, directory, O_RDONLY | O_DIRECTORY, &index->directory));
    if (!create)
        TRY(check_file(index));
    return open_database(index, &index->db, index->path, 0);
}

static int open_unnamed(struct index *index)
{
    const char *directory = secure_getenv("TMPDIR");
    TRY(st_join(index->path, directory && *directory ? directory : "/var/tmp", "cbt-XXXXXX"));
    int fd = mkostemp(index->path, O_CLOEXEC);
    if (fd < 0)
        return check(index, errno);
    close(fd);
    index->names_synced = true;
    int rc = open_database(index, &index->db, index->path, MDB_NOSYNC);
    unlink(index->path);
    return rc;
}

int index_open(const char *directory, const char *name, bool create, uint64_t cache_size,
               struct index **index)
{
    struct index *self = calloc(1, sizeof *self);
    if (!self)
        return fail_memory();
    self->cache_size = cache_size;
    self->directory = -1;
    int rc = directory ? open_named(self, directory, name, create) : open_unnamed(self);
    if (rc) {
        close_database(&self->db);
        index_close(self);
        return rc;
    }
    *index = self;
    return 0;
}

int index_open_scratch(uint64_t cache_size, struct index **index)
{
    return index_open(NULL, NULL, true, cache_size, index);
}

void index_close(struct index *index)
{
    if (!index)
        return;
    if (index->directory >= 0)
        close(index->directory);
    close_database(&index->db);
    free(index);
}

int index_remove(const char *directory, const char *name)
{
    char base[ST_TEXT_SIZE], path[PATH_SIZE];
    TRY(st_join(base, directory, name));
    TRY(remove_file(sibling(path, base, "seal")));
    TRY(remove_file(sibling(path, base, "new")));
    return remove_file(base);
}

static uint32_t row_crc(const struct row *row)
{
    uint8_t joined[INDEX_KEY_MAX + INDEX_VALUE_MAX];
    memcpy(joined, row->key, row->key_length);
    memcpy(joined + row->key_length, row->value, row->value_length);
    return checksum(0, joined, row->key_length + row->value_length);
}

static bool read_row(struct row *row, MDB_val key, MDB_val value)
{
    struct wire wire = wire_reader(value.mv_data, value.mv_size);
    uint32_t crc;
    row->key_length = key.mv_size;
    row->value_length = value.mv_size - sizeof crc;
    if (row->key_length > INDEX_KEY_MAX || row->value_length > INDEX_VALUE_MAX)
        return false;
    memcpy(row->key, key.mv_data, key.mv_size);
    wire_bytes(&wire, row->value, row->value_length);
    wire_u32(&wire, &crc);
    return crc == row_crc(row);
}

int index_seek(struct index *index, struct row *row, size_t prefix, bool *found)
{
    MDB_val key = {row->key_length, row->key}, value;
    int result = mdb_cursor_get(index->db.cursor, &key, &value, MDB_SET_RANGE);
    *found = !result && key.mv_size >= prefix && memcmp(key.mv_data, row->key, prefix) == 0;
    if (*found && !read_row(row, key, value))
        return fail(CBT_E_CORRUPT, "a record of the index '%s' is damaged", index->path);
    return result == MDB_NOTFOUND ? 0 : check(index, result);
}

/*
 * A key that nearly repeats the last one of its kind mostly lands on a page that is dirty already.
 */
static int before_change(struct index *index, const struct row *row)
{
    uint8_t *last = index->last_keys[row->key[0] - 'a'];
    size_t leading = MIN(row->key_length - 1, 11);
    index->dirty_bytes += memcmp(last, row->key, leading) == 0 ? PAGE_COST / 32 : PAGE_COST;
    memcpy(last, row->key, leading);
    return unseal(index);
}

int index_put(struct index *index, const struct row *row)
{
    uint32_t crc = row_crc(row);
    uint8_t bytes[INDEX_VALUE_MAX + sizeof crc];
    struct wire wire = wire_writer(bytes, sizeof bytes);
    wire_bytes(&wire, (void *)row->value, row->value_length);
    wire_u32(&wire, &crc);
    MDB_val key = {row->key_length, (void *)row->key}, value = {wire.used, bytes};
    TRY(before_change(index, row));
    return check(index, mdb_cursor_put(index->db.cursor, &key, &value, 0));
}

int index_delete(struct index *index, const struct row *row)
{
    MDB_val key = {row->key_length, (void *)row->key};
    TRY(before_change(index, row));
    int result = mdb_cursor_get(index->db.cursor, &key, NULL, MDB_SET);
    if (!result)
        result = mdb_cursor_del(index->db.cursor, 0);
    /* A cursor that has deleted is in a special state, so the next search gets a new one. */
    if (!result) {
        mdb_cursor_close(index->db.cursor);
        result = mdb_cursor_open(index->db.txn, index->db.dbi, &index->db.cursor);
    }
    return result == MDB_NOTFOUND ? 0 : check(index, result);
}

int index_commit(struct index *index)
{
    TRY(commit(index, &index->db));
    index->dirty_bytes = 0;
    return 0;
}

int index_revert(struct index *index)
{
    int fd;
    close_database(&index->db);
    index->dirty_bytes = 0;
    TRY(st_open(AT_FDCWD, index->path, O_RDONLY, &fd));
    drop_cache(fd);
    close(fd);
    return open_database(index, &index->db, index->path, 0);
}

static uint64_t bytes_in_use(const struct index *index)
{
    MDB_stat stat = {0};
    mdb_stat(index->db.txn, index->db.dbi, &stat);
    return (uint64_t)(stat.ms_branch_pages + stat.ms_leaf_pages) * stat.ms_psize;
}

bool index_is_changed(const struct index *index)
{
    return index->dirty_bytes;
}

bool index_is_full(struct index *index)
{
    return index->dirty_bytes >= index->cache_size && bytes_in_use(index) >= index->cache_size;
}

/* LMDB's own compacting copy starts a thread. */
static int copy_rows(struct index *index, struct database *copy, const char *path)
{
    MDB_val key, value;
    uint64_t pending = 0;
    TRY(remove_file(path));
    TRY(open_database(index, copy, path, MDB_NOSYNC));
    int result = mdb_cursor_get(index->db.cursor, &key, &value, MDB_FIRST);
    for (; !result; result = mdb_cursor_get(index->db.cursor, &key, &value, MDB_NEXT)) {
        TRY(check(index, mdb_cursor_put(copy->cursor, &key, &value, MDB_APPEND)));
        pending += key.mv_size + value.mv_size;
        if (pending > index->cache_size / 2) {
            TRY(commit(index, copy));
            pending = 0;
        }
    }
    TRY(check(index, result == MDB_NOTFOUND ? 0 : result));
    TRY(commit(index, copy));
    return st_sync_data(copy->fd, path);
}

int index_shrink(struct index *index)
{
    struct database copy = {0};
    char path[PATH_SIZE];
    struct stat status;
    MDB_stat rows = {0};
    if (fstat(index->db.fd, &status))
        return check(index, errno);
    /* Deletions leave pages that are in use but nearly empty. */
    mdb_stat(index->db.txn, index->db.dbi, &rows);
    uint64_t needed = MIN(bytes_in_use(index), rows.ms_entries * ROW_COST_MAX);
    if ((uint64_t)status.st_size <= 2 * needed + 32 * PAGE_COST)
        return 0;
    TRY(unseal(index));
    int rc = copy_rows(index, &copy, sibling(path, index->path, "new"));
    close_database(&copy);
    if (!rc && rename(path, index->path))
        rc = check(index, errno);
    if (rc) {
        unlink(path);
        return rc;
    }
    index->names_synced = false;
    TRY(index_revert(index));
    return unseal(index);
}
