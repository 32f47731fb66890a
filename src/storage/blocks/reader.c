#include "storage/blocks/reader.h"

#include "storage/blocks/device.h"
#include "storage/blocks/manifest.h"
#include "storage/blocks/state.h"

#define TEMPLATE_DEPTH_MAX 64
#define LOAD_ATTEMPTS 16

struct reader {
    struct objects *objects;
    struct blocks *blocks;
    struct manifest manifest;
    bool matched;
    uint64_t digest;
    uint32_t listing; /* a checksum of the segments that the index was built from */
};

static void reader_free(void *self)
{
    struct reader *reader = self;
    blocks_free(reader->blocks);
    objects_close(reader->objects);
    free(reader);
}

/* Of two equal copies the older is kept, as the newer may be in a tail that was never synced. */
static int note_version(struct reader *reader, const struct entry *entry, const struct item *item)
{
    struct index *index = reader->blocks->index;
    struct version known, version = {*entry, item->at.segment, item->offset, item->length};
    TRY(version_find(index, entry->volume, entry->block, NEWEST, &known));
    uint64_t share = entry_digest(entry), known_share = entry_digest(&known.entry);
    if (known.entry.commit_id > entry->commit_id || (entry->moved && share == known_share))
        return 0;
    if (known.entry.kind && known.entry.commit_id != entry->commit_id)
        TRY(version_delete(index, &known));
    reader->digest += share - known_share;
    return version_put(index, &version);
}

static int note_content(struct reader *reader, const struct entry *entry, const struct item *item)
{
    struct content content;
    TRY(content_get(reader->blocks->index, entry->check, &content));
    if (content.length)
        return 0;
    content = (struct content){item->at.segment, item->offset, item->length, 1};
    return content_put(reader->blocks->index, entry->check, &content);
}

static int note_item(void *user, const struct item *item)
{
    struct reader *reader = user;
    const struct manifest *manifest = &reader->manifest;
    struct entry entry;
    if (entry_decode(&entry, item))
        return 0;
    if (manifest->label.kind == CBT_STORAGE_DEDUP && entry.kind != ENTRY_PLAIN &&
        item->length == manifest->label.block_size)
        TRY(note_content(reader, &entry, item));
    if (entry_is_version(&entry) && entry.volume == manifest->label.number &&
        entry.commit_id <= manifest->info.commit_id)
        TRY(note_version(reader, &entry, item));
    return index_is_full(reader->blocks->index) ? index_commit(reader->blocks->index) : 0;
}

static int build_index(struct reader *reader, const struct array *segments)
{
    struct blocks *blocks = reader->blocks;
    const uint64_t *ids = segments->items;
    blocks->stale = true;
    blocks->epoch++;
    index_close(blocks->index);
    blocks->index = NULL;
    reader->digest = 0;
    TRY(index_open_scratch(CACHE_SIZE_DEFAULT, &blocks->index));
    TRY(shape_put(blocks->index, &reader->manifest.shape));
    for (size_t i = 0; i < segments->count; i++)
        TRY(spool_scan(blocks->spool, (struct position){ids[i], 0},
                       (struct position){ids[i] + 1, 0}, SCAN_LENIENT, note_item, reader));
    TRY(index_commit(blocks->index));
    blocks->stale = reader->digest != reader->manifest.shape.digest;
    return 0;
}

static int check_still_there(struct reader *reader)
{
    char name[OBJECT_NAME_SIZE], byte;
    size_t length;
    manifest_name(name, &reader->manifest);
    int rc = objects_read(reader->objects, name, &byte, 1, &length);
    if (rc != CBT_E_NOT_FOUND)
        return rc;
    return fail(CBT_E_NO_DATA, "the owner of '%s@%s' has deleted it", reader->manifest.label.name,
                reader->manifest.info.id);
}

/* The owner may be moving blocks meanwhile, but then the set of segments changes. */
static int reload(void *self)
{
    struct reader *reader = self;
    struct blocks *blocks = reader->blocks;
    for (unsigned attempt = 0; attempt < LOAD_ATTEMPTS; attempt++) {
        struct array segments = {0};
        TRY(check_still_there(reader));
        int rc = objects_list_numbers(reader->objects, blocks->layout.prefix, &segments);
        uint32_t listing = checksum(1, segments.items, segments.count * sizeof(uint64_t));
        bool changed = listing != reader->listing;
        if (!rc && (changed || (blocks->stale && !attempt)))
            rc = build_index(reader, &segments);
        free(segments.items);
        TRY(rc);
        reader->listing = listing;
        if (!blocks->stale)
            return 0;
        if (!changed)
            return fail(CBT_E_CORRUPT, "the pool has lost part of the map of '%s@%s'",
                        reader->manifest.label.name, reader->manifest.info.id);
    }
    return fail(CBT_E_BUSY, "the owner of '%s@%s' keeps moving its blocks",
                reader->manifest.label.name, reader->manifest.info.id);
}

struct search {
    struct reader *reader;
    const struct origin *origin;
};

/* Checkpoints of one name and GUID, such as a replica's, have the same contents. */
static int match(void *user, const struct manifest *manifest)
{
    const struct origin *origin = ((struct search *)user)->origin;
    struct reader *reader = ((struct search *)user)->reader;
    bool by_guid = !guid_is_none(&origin->guid);
    if (strcmp(manifest->label.name, origin->volume) != 0 ||
        (*origin->id && strcmp(manifest->info.id, origin->id) != 0) ||
        (by_guid && !guid_equal(&manifest->info.guid, &origin->guid)))
        return 0;
    if (reader->matched && !guid_equal(&manifest->info.guid, &reader->manifest.info.guid))
        return fail(CBT_E_MISMATCH, "the pool has several checkpoints '%s@%s'; give the GUID",
                    origin->volume, origin->id);
    reader->manifest = *manifest;
    reader->matched = true;
    return 0;
}

static int find_manifest(struct reader *reader, const struct origin *origin)
{
    int rc = manifest_list(reader->objects, match, &(struct search){reader, origin});
    if (reader->matched && (rc == CBT_E_CORRUPT || rc == CBT_E_VERSION))
        return 0;
    if (rc || reader->matched)
        return rc;
    return fail(CBT_E_NOT_FOUND, "'%s%s' has no such checkpoint as '%s@%s'", origin->place.pool,
                origin->place.directory, origin->volume, origin->id);
}

static int load(struct reader *reader, const struct origin *origin)
{
    TRY(objects_open(&origin->place, NULL, &reader->objects));
    TRY(find_manifest(reader, origin));
    struct blocks_config config = {.objects = reader->objects,
                                   .site = reader->manifest.site,
                                   .object_size = reader->manifest.object_size};
    TRY(blocks_new(&config, &reader->blocks));
    reader->blocks->reload = reload;
    reader->blocks->release = reader_free;
    reader->blocks->reader = reader;
    reader->blocks->stale = true;
    TRY(spool_open(&reader->blocks->layout, SPOOL_START, &reader->blocks->spool));
    return reload(reader);
}

static int open_checkpoint(struct origin *origin, unsigned depth, cbt_device **device);

/* The owner's paths mean nothing on this host, so a template nearby is reached as its child was. */
static int open_template(const struct volume_label *label, const struct place *here, unsigned depth,
                         cbt_device **device)
{
    if (label->origin.kind != ORIGIN_POOL)
        return fail(CBT_E_TEMPLATE, "it is not kept in a pool");
    if (depth == TEMPLATE_DEPTH_MAX)
        return fail(CBT_E_LIMIT, "templates are nested over %d deep", TEMPLATE_DEPTH_MAX);
    struct origin *origin = malloc(sizeof *origin);
    if (!origin)
        return fail_memory();
    *origin = label->origin;
    if (label->origin_is_near) {
        origin->place = *here;
        memcpy(origin->place.pool, label->origin.place.pool, sizeof origin->place.pool);
    }
    int rc = open_checkpoint(origin, depth + 1, device);
    free(origin);
    return rc;
}

static int open_checkpoint(struct origin *origin, unsigned depth, cbt_device **device)
{
    struct reader *reader = calloc(1, sizeof *reader);
    cbt_device *template_device = NULL;
    if (!reader)
        return fail_memory();
    const struct volume_label *label = &reader->manifest.label;
    int rc = load(reader, origin);
    if (!rc && label->origin.kind)
        rc = origin_blame(&label->origin,
                          open_template(label, &origin->place, depth, &template_device));
    if (!rc)
        rc = blocks_open_device(reader->blocks, label, template_device, device);
    cbt_device_close(template_device);
    if (rc) {
        reader_free(reader);
        return rc;
    }
    origin->guid = reader->manifest.info.guid;
    memcpy(origin->id, reader->manifest.info.id, sizeof origin->id);
    return 0;
}

int pool_open_checkpoint(struct origin *origin, cbt_device **device)
{
    return open_checkpoint(origin, 0, device);
}

struct listing {
    cbt_storage_checkpoint_fn visit;
    void *user;
};

static int show(void *user, const struct manifest *manifest)
{
    const struct listing *listing = user;
    cbt_storage_checkpoint checkpoint = {.struct_size = sizeof checkpoint,
                                         .kind = manifest->label.kind,
                                         .store = manifest->label.store,
                                         .volume = manifest->label.name,
                                         .info = &manifest->info};
    return listing->visit(listing->user, &checkpoint);
}

int pool_list_checkpoints(const struct place *place, cbt_storage_checkpoint_fn visit, void *user)
{
    struct objects *objects;
    TRY(objects_open(place, NULL, &objects));
    int rc = manifest_list(objects, show, &(struct listing){visit, user});
    objects_close(objects);
    return rc;
}
