#include "storage/spool/recover.h"

#include "storage/objects/embedded.h"
#include "storage/util/files.h"

#include <unistd.h>

enum fate { DISCARD, KEEP_POOL_COPY, KEEP_STAGED_COPY };

struct verdict {
    uint64_t segment;
    enum fate fate;
    uint32_t slots;
};

struct recovery {
    const struct spool_config *config;
    struct position start;
    struct position end;     /* of the survivors so far */
    struct position durable; /* the furthest that any header claims */
    uint32_t table_size;
    uint8_t *bytes; /* room for one segment */
    size_t length;
    char name[OBJECT_NAME_SIZE];
    struct array verdicts;
};

struct copy {
    bool usable;
    struct position previous;
    uint32_t slots;
};

static int load(struct recovery *recovery, struct objects *objects, uint64_t segment)
{
    object_name(recovery->name, recovery->config->prefix, segment);
    memset(recovery->bytes, 0, recovery->table_size);
    return objects_read(objects, recovery->name, recovery->bytes,
                        recovery->table_size + recovery->config->object_size, &recovery->length);
}

static uint32_t count_intact(const struct recovery *recovery, struct position from)
{
    uint32_t seed = segment_seed(recovery->name);
    struct item item = {.at = from};
    while (segment_decode_slot(&item, seed, recovery->bytes, recovery->config->object_size)) {
        item.payload = recovery->bytes + item.offset;
        if ((item.length && item.offset + item.length > recovery->length) ||
            !recovery->config->is_intact(&item))
            break;
        item.at.slot++;
    }
    return item.at.slot;
}

static int examine(struct recovery *recovery, struct objects *objects, uint64_t segment,
                   struct copy *copy)
{
    struct segment_header header;
    int rc = load(recovery, objects, segment);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    rc = segment_decode_header(&header, recovery->bytes, recovery->name);
    /* A header lies within one sector, so a power cut leaves it whole or leaves zeros. */
    bool torn = objects != recovery->config->objects || is_zero(recovery->bytes, SLOT_SIZE);
    if (rc)
        return rc == CBT_E_CORRUPT && torn ? 0 : rc;
    if (position_before(recovery->durable, header.durable))
        recovery->durable = header.durable;
    struct position from = {.segment = segment};
    /* A staged file of a remote store is never synced, so none of it can be taken on trust. */
    if (segment == recovery->start.segment && objects == recovery->config->objects)
        from = recovery->start;
    *copy = (struct copy){true, header.previous, count_intact(recovery, from)};
    return 0;
}

static int judge(struct recovery *recovery, uint64_t segment)
{
    struct objects *objects = recovery->config->objects;
    struct copy pooled = {0}, staged = {0};
    struct verdict verdict = {.segment = segment, .fate = DISCARD};
    TRY(examine(recovery, objects->staging, segment, &staged));
    if (objects_are_remote(objects))
        TRY(examine(recovery, objects, segment, &pooled));
    const struct copy *best = pooled.usable && pooled.slots >= staged.slots ? &pooled : &staged;
    bool follows = best->previous.segment == recovery->end.segment &&
                   best->previous.slot == recovery->end.slot;
    if (best->usable && (segment == recovery->start.segment || follows)) {
        verdict.fate = best == &pooled ? KEEP_POOL_COPY : KEEP_STAGED_COPY;
        verdict.slots = best->slots;
        recovery->end = (struct position){segment, best->slots};
    }
    return array_append(&recovery->verdicts, sizeof verdict, &verdict);
}

static int judge_all(struct recovery *recovery, const struct array *segments)
{
    const uint64_t *ids = segments->items;
    for (size_t i = 0; i < segments->count; i++)
        if (ids[i] >= recovery->start.segment)
            TRY(judge(recovery, ids[i]));
    if (!position_before(recovery->end, recovery->durable))
        return 0;
    object_name(recovery->name, recovery->config->prefix, recovery->end.segment);
    return fail(CBT_E_CORRUPT,
                "the segment '%s' is damaged at record %u, or the next one is lost; this is not "
                "a torn tail, as later records had been flushed",
                recovery->name, recovery->end.slot);
}

/*
 * Writes all of it again, as pages that a failed sync left behind look clean. They are dropped
 * first, since ext4 would never save what is written over them.
 */
static int upload_survivors(struct recovery *recovery, const struct verdict *verdict)
{
    struct objects *objects = recovery->config->objects;
    TRY(load(recovery, objects->staging, verdict->segment));
    size_t used = slot_offset(verdict->slots);
    memset(recovery->bytes + used, 0, recovery->table_size - used);
    struct upload upload = {.name = recovery->name, .parts = {{0, recovery->length}}};
    TRY(objects_stage(objects, recovery->name, &upload.fd));
    if (!objects_are_remote(objects))
        drop_cache(upload.fd);
    int rc = st_write(upload.fd, recovery->name, recovery->bytes, recovery->length, 0);
    if (!rc)
        rc = objects->ops->begin_upload(objects, &upload);
    if (!rc)
        rc = objects->ops->end_upload(objects, &upload);
    close(upload.fd);
    return rc;
}

static int repair(struct recovery *recovery, const struct array *staged)
{
    const struct verdict *verdicts = recovery->verdicts.items;
    struct objects *objects = recovery->config->objects;
    const char *prefix = recovery->config->prefix;
    for (size_t i = 0; i < recovery->verdicts.count; i++) {
        if (verdicts[i].fate == KEEP_STAGED_COPY && verdicts[i].slots)
            TRY(upload_survivors(recovery, &verdicts[i]));
        else if (!verdicts[i].slots)
            TRY(objects_remove_number(objects, prefix, verdicts[i].segment));
    }
    for (size_t i = 0; i < staged->count; i++)
        TRY(objects_remove_number(objects->staging, prefix, ((uint64_t *)staged->items)[i]));
    return recovery->verdicts.count ? objects->ops->settle(objects) : 0;
}

static int recover(struct recovery *recovery, struct array *staged, struct array *all,
                   struct position *next)
{
    struct objects *objects = recovery->config->objects;
    if (objects_are_remote(objects))
        TRY(objects_list_numbers(objects->staging, recovery->config->prefix, staged));
    for (size_t i = 0; i < staged->count; i++)
        TRY(array_append(all, sizeof(uint64_t), (uint64_t *)staged->items + i));
    TRY(objects_list_numbers(objects, recovery->config->prefix, all));
    TRY(judge_all(recovery, all));
    TRY(repair(recovery, staged));
    uint64_t newest = all->count ? ((uint64_t *)all->items)[all->count - 1] : 0;
    *next = (struct position){.segment = MAX(newest + 1, recovery->start.segment)};
    return 0;
}

int spool_recover(const struct spool_config *config, struct position start, struct position *next)
{
    struct array staged = {0}, all = {0};
    struct recovery recovery = {
        .config = config,
        .start = start,
        .end = {.segment = start.segment},
        .durable = start,
        .table_size = segment_table_size(config->object_size),
    };
    if (start.slot >= recovery.table_size / SLOT_SIZE)
        return fail(CBT_E_CORRUPT, "the saved position in '%s' is not valid", config->prefix);
    recovery.bytes = malloc(recovery.table_size + config->object_size);
    int rc = recovery.bytes ? recover(&recovery, &staged, &all, next) : fail_memory();
    free(recovery.bytes);
    free(recovery.verdicts.items);
    free(staged.items);
    free(all.items);
    return rc;
}
