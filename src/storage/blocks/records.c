#include "storage/blocks/records.h"

/* Bytes of a key up to the end of its kind, its volume and its block. */
enum {
    KIND = 1,
    VOLUME = KIND + 4,
    BLOCK = VOLUME + BLOCK_NUMBER_BYTES,
    WHOLE_HASH = 1 + HASH_SIZE
};

struct table {
    uint8_t kind;
    size_t size; /* of the record in memory */
    void (*key)(struct wire *wire, void *record);
    void (*value)(struct wire *wire, void *record);
};

static void encode_key(const struct table *table, const void *record, struct row *row)
{
    struct wire wire = wire_writer(row->key, sizeof row->key);
    wire_u8(&wire, (uint8_t *)&table->kind);
    table->key(&wire, (void *)record);
    row->key_length = wire.used;
}

/* Searches from the key in `record`, and replaces it. */
static int seek(struct index *index, const struct table *table, void *record, size_t prefix)
{
    struct row row;
    bool found;
    encode_key(table, record, &row);
    memset(record, 0, table->size);
    TRY(index_seek(index, &row, prefix, &found));
    if (!found)
        return 0;
    struct wire key = wire_reader(row.key + KIND, row.key_length - KIND);
    struct wire value = wire_reader(row.value, row.value_length);
    table->key(&key, record);
    table->value(&value, record);
    if (key.failed || value.failed)
        return fail(CBT_E_CORRUPT, "the index has a record of kind '%c' that is not valid",
                    table->kind);
    return 0;
}

static int put(struct index *index, const struct table *table, const void *record)
{
    struct row row;
    struct wire wire = wire_writer(row.value, sizeof row.value);
    encode_key(table, record, &row);
    table->value(&wire, (void *)record);
    row.value_length = wire.used;
    return index_put(index, &row);
}

static int erase(struct index *index, const struct table *table, const void *record)
{
    struct row row;
    encode_key(table, record, &row);
    return index_delete(index, &row);
}

/* Inverted, so that a forward search finds the newest at or below. */
static void wire_descending(struct wire *wire, uint64_t *commit_id)
{
    uint64_t inverted = ~*commit_id;
    wire_u64(wire, &inverted);
    if (!wire->writing)
        *commit_id = ~inverted;
}

static void wire_summary(struct wire *wire, void *value)
{
    struct summary *summary = value;
    wire_position(wire, &summary->applied);
    wire_u32(wire, &summary->last_volume);
    wire_u64(wire, &summary->stored_bytes);
    wire_u64(wire, &summary->live_bytes);
}

static const struct document_type summary_type = {"CBTINDEX", "index", wire_summary};

int summary_get(struct index *index, struct summary *summary, const char *name)
{
    struct row row = {.key = {'m'}, .key_length = KIND};
    bool found;
    TRY(index_seek(index, &row, KIND, &found));
    return document_decode(&summary_type, summary, row.value, found ? row.value_length : 0, name);
}

int summary_put(struct index *index, const struct summary *summary)
{
    struct row row = {.key = {'m'}, .key_length = KIND};
    row.value_length = document_encode(&summary_type, summary, row.value, sizeof row.value);
    return index_put(index, &row);
}

static void block_key(struct wire *wire, void *record)
{
    struct version *version = record;
    wire_u32(wire, &version->entry.volume);
    wire_number(wire, &version->entry.block, BLOCK_NUMBER_BYTES);
}

static void version_key(struct wire *wire, void *record)
{
    block_key(wire, record);
    wire_descending(wire, &((struct version *)record)->entry.commit_id);
}

static void version_value(struct wire *wire, void *record)
{
    struct version *version = record;
    wire_u8(wire, &version->entry.kind);
    wire_u64(wire, &version->segment);
    wire_require(wire, entry_is_version(&version->entry));
    if (version->entry.kind == ENTRY_DEDUP)
        wire_bytes(wire, version->entry.check, HASH_SIZE);
    if (version->entry.kind != ENTRY_PLAIN)
        return;
    wire_bytes(wire, version->entry.check, PLAIN_CHECK_SIZE);
    wire_u32(wire, &version->offset);
    wire_u32(wire, &version->length);
}

static const struct table versions = {'v', sizeof(struct version), version_key, version_value};

int version_find(struct index *index, uint32_t volume, uint64_t block, uint64_t commit_id,
                 struct version *version)
{
    version->entry = (struct entry){.volume = volume, .block = block, .commit_id = commit_id};
    return seek(index, &versions, version, BLOCK);
}

int version_next(struct index *index, uint32_t volume, uint64_t block, struct version *version)
{
    version->entry = (struct entry){.volume = volume, .block = block, .commit_id = NEWEST};
    return seek(index, &versions, version, VOLUME);
}

int version_older(struct index *index, struct version *version)
{
    if (version->entry.commit_id--)
        return seek(index, &versions, version, BLOCK);
    *version = (struct version){0};
    return 0;
}

int version_put(struct index *index, const struct version *version)
{
    return put(index, &versions, version);
}

int version_delete(struct index *index, const struct version *version)
{
    return erase(index, &versions, version);
}

static void no_value(struct wire *wire, void *record)
{
    (void)wire;
    (void)record;
}

static const struct table history = {'h', sizeof(struct version), block_key, no_value};

int history_set(struct index *index, uint32_t volume, uint64_t block, bool marked)
{
    struct version mark = {.entry = {.volume = volume, .block = block}};
    return marked ? put(index, &history, &mark) : erase(index, &history, &mark);
}

int history_next(struct index *index, uint32_t volume, uint64_t *block)
{
    struct version mark = {.entry = {.volume = volume, .block = *block}};
    TRY(seek(index, &history, &mark, VOLUME));
    *block = mark.entry.volume ? mark.entry.block : NO_BLOCK;
    return 0;
}

struct hashed {
    uint8_t hash[HASH_SIZE];
    struct content content;
};

static void content_key(struct wire *wire, void *record)
{
    wire_bytes(wire, ((struct hashed *)record)->hash, HASH_SIZE);
}

static void content_value(struct wire *wire, void *record)
{
    struct content *content = &((struct hashed *)record)->content;
    wire_u64(wire, &content->segment);
    wire_u32(wire, &content->offset);
    wire_u32(wire, &content->length);
    wire_u64(wire, &content->references);
}

static const struct table contents = {'c', sizeof(struct hashed), content_key, content_value};

static struct hashed hashed_by(const uint8_t hash[HASH_SIZE])
{
    struct hashed hashed = {0};
    memcpy(hashed.hash, hash, HASH_SIZE);
    return hashed;
}

int content_get(struct index *index, const uint8_t hash[HASH_SIZE], struct content *content)
{
    struct hashed hashed = hashed_by(hash);
    int rc = seek(index, &contents, &hashed, WHOLE_HASH);
    *content = hashed.content;
    return rc;
}

int content_put(struct index *index, const uint8_t hash[HASH_SIZE], const struct content *content)
{
    struct hashed hashed = hashed_by(hash);
    hashed.content = *content;
    return put(index, &contents, &hashed);
}

int content_delete(struct index *index, const uint8_t hash[HASH_SIZE])
{
    struct hashed hashed = hashed_by(hash);
    return erase(index, &contents, &hashed);
}

static void occupancy_key(struct wire *wire, void *record)
{
    wire_u64(wire, &((struct occupancy *)record)->segment);
}

static void occupancy_value(struct wire *wire, void *record)
{
    struct occupancy *occupancy = record;
    wire_u64(wire, &occupancy->stored_bytes);
    wire_u64(wire, &occupancy->live_bytes);
    wire_u8(wire, &occupancy->suspect);
}

static const struct table occupancies = {'o', sizeof(struct occupancy), occupancy_key,
                                         occupancy_value};

int occupancy_next(struct index *index, uint64_t segment, struct occupancy *occupancy)
{
    occupancy->segment = segment;
    return seek(index, &occupancies, occupancy, KIND);
}

int occupancy_put(struct index *index, const struct occupancy *occupancy)
{
    return put(index, &occupancies, occupancy);
}

int occupancy_delete(struct index *index, uint64_t segment)
{
    return erase(index, &occupancies, &(struct occupancy){.segment = segment});
}

static void shape_key(struct wire *wire, void *record)
{
    struct shape *shape = record;
    wire_u32(wire, &shape->volume);
    wire_descending(wire, &shape->commit_id);
}

static void shape_value(struct wire *wire, void *record)
{
    struct shape *shape = record;
    wire_u64(wire, &shape->size);
    wire_u64(wire, &shape->template_limit);
    wire_u64(wire, &shape->digest);
}

static const struct table shapes = {'s', sizeof(struct shape), shape_key, shape_value};

int shape_find(struct index *index, uint32_t volume, uint64_t commit_id, struct shape *shape)
{
    *shape = (struct shape){.volume = volume, .commit_id = commit_id};
    return seek(index, &shapes, shape, VOLUME);
}

int shape_next(struct index *index, uint32_t volume, struct shape *shape)
{
    *shape = (struct shape){.volume = volume, .commit_id = NEWEST};
    return seek(index, &shapes, shape, KIND);
}

int shape_put(struct index *index, const struct shape *shape)
{
    return put(index, &shapes, shape);
}

int shape_delete(struct index *index, const struct shape *shape)
{
    return erase(index, &shapes, shape);
}
