/*
 * Every kind of metadata record. An input is a whole database, as records of: key length (1 byte),
 * value length (2), key, value. They are stored with right checksums.
 */
#include "fuzz.h"

#include "base/codec.h"
#include "base/util.h"
#include "crashed_store.h"

#include <lmdb.h>

#define RECORD_CHECKSUM_SIZE 4

struct database {
    MDB_env *env;
    MDB_txn *txn;
    MDB_dbi dbi;
};

static struct database open_database(void)
{
    struct database db = {0};
    require(!mdb_env_create(&db.env) && !mdb_env_set_mapsize(db.env, 16 * MIB));
    require(!mdb_env_open(db.env, crashed_store_path(FILE_METADATA),
                          MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOSYNC, 0600));
    require(!mdb_txn_begin(db.env, NULL, 0, &db.txn) && !mdb_dbi_open(db.txn, NULL, 0, &db.dbi));
    return db;
}

static void close_database(struct database db)
{
    require(!mdb_txn_commit(db.txn));
    mdb_env_close(db.env);
}

void fuzz_prepare(void)
{
    static uint8_t seed[16384];
    struct encoder out = ENCODER(seed);
    crashed_store_make();
    struct database db = open_database();
    MDB_cursor *cursor;
    MDB_val key, value;
    require(!mdb_cursor_open(db.txn, db.dbi, &cursor));
    while (!mdb_cursor_get(cursor, &key, &value, MDB_NEXT)) {
        put_u8(&out, (uint8_t)key.mv_size);
        put_u16(&out, (uint16_t)(value.mv_size - RECORD_CHECKSUM_SIZE));
        put_bytes(&out, key.mv_data, key.mv_size);
        put_bytes(&out, value.mv_data, value.mv_size - RECORD_CHECKSUM_SIZE);
    }
    close_database(db);
    require(!out.failed);
    fuzz_seed(seed, out.length);
}

static void put_record(struct database db, struct decoder *in)
{
    MDB_val key = {.mv_size = get_u8(in)};
    size_t length = get_u16(in);
    key.mv_data = (void *)get_span(in, key.mv_size);
    const uint8_t *value = get_span(in, length);
    MDB_val room = {.mv_size = length + RECORD_CHECKSUM_SIZE};
    if (in->failed || !key.mv_size)
        return;
    require(!mdb_put(db.txn, db.dbi, &key, &room, MDB_RESERVE));
    struct encoder out = {.data = room.mv_data, .capacity = room.mv_size};
    put_bytes(&out, value, length);
    put_u32(&out, checksum(checksum(0, key.mv_data, key.mv_size), value, length));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    crashed_store_restore();
    struct database db = open_database();
    require(!mdb_drop(db.txn, db.dbi, 0));
    for (struct decoder in = DECODER(data, size); in.left && !in.failed;)
        put_record(db, &in);
    close_database(db);
    crashed_store_use();
    return 0;
}
