/* Opening, recovery and commits. */
#include "storage/blocks/blocks.h"

#include "storage/blocks/apply.h"
#include "storage/blocks/reclaim.h"
#include "storage/spool/recover.h"

#include <sodium.h>
#include <stdio.h>

/* These bound the time that recovery takes, and the space that waits for a commit to be freed. */
#define UNINDEXED_BYTES_MAX (256 * MIB)
#define DOOMED_MAX 16

void site_prefix(char prefix[OBJECT_PREFIX_SIZE], const cbt_guid *site)
{
    char text[CBT_GUID_TEXT_SIZE];
    cbt_guid_format(site, text);
    snprintf(prefix, OBJECT_PREFIX_SIZE, "%s.", text);
}

void volume_prefix(char prefix[OBJECT_PREFIX_SIZE], const cbt_guid *site, const cbt_guid *volume,
                   char kind)
{
    char first[CBT_GUID_TEXT_SIZE], second[CBT_GUID_TEXT_SIZE];
    cbt_guid_format(site, first);
    cbt_guid_format(volume, second);
    snprintf(prefix, OBJECT_PREFIX_SIZE, "%s.%s.%c.", first, second, kind);
}

static void name_in_site(char *name, size_t size, const cbt_guid *site, const char *rest)
{
    char prefix[OBJECT_PREFIX_SIZE];
    site_prefix(prefix, site);
    snprintf(name, size, "%.37s%s", prefix, rest);
}

int blocks_new(const struct blocks_config *config, struct blocks **blocks)
{
    /* This picks the fastest BLAKE2b that the processor can run. */
    if (sodium_init() < 0)
        return fail(CBT_E_UNSUPPORTED, "libsodium cannot start");
    struct blocks *self = calloc(1, sizeof *self);
    if (!self)
        return fail_memory();
    self->objects = config->objects;
    self->site = config->site;
    self->layout = (struct spool_config){.objects = config->objects,
                                         .object_size = config->object_size,
                                         .depth = config->depth,
                                         .is_intact = entry_item_is_intact};
    name_in_site(self->layout.prefix, sizeof self->layout.prefix, &config->site, "b.");
    name_in_site(self->index_name, sizeof self->index_name, &config->site, "index");
    pthread_mutex_init(&self->reclaim_lock, NULL);
    pthread_mutex_init(&self->lock, NULL);
    *blocks = self;
    return 0;
}

void blocks_free(struct blocks *blocks)
{
    if (!blocks)
        return;
    struct saved_error cause = {0};
    error_note(&cause, CBT_E_IO);
    spool_close(blocks->spool);
    index_close(blocks->index);
    pthread_mutex_destroy(&blocks->reclaim_lock);
    pthread_mutex_destroy(&blocks->lock);
    free(blocks->doomed.items);
    free(blocks->floors.items);
    free(blocks);
    /* The caller may be about to report an earlier failure. */
    error_restore(&cause);
}

static int replay_item(void *blocks, const struct item *item)
{
    return blocks_apply(blocks, item, NULL);
}

static int replay(struct blocks *blocks)
{
    return spool_scan(blocks->spool, blocks->summary.applied, spool_end(blocks->spool), 0,
                      replay_item, blocks);
}

static int heal(struct blocks *blocks)
{
    blocks->epoch++;
    if (blocks->reload)
        return blocks->reload(blocks->reader);
    blocks->reverts++;
    blocks->doomed.count = 0;
    blocks->unindexed_bytes = 0;
    TRY(index_revert(blocks->index));
    TRY(summary_get(blocks->index, &blocks->summary, blocks->index_name));
    return replay(blocks);
}

int blocks_lock(struct blocks *blocks)
{
    pthread_mutex_lock(&blocks->lock);
    int rc = blocks->stale ? heal(blocks) : 0;
    if (rc)
        return blocks_unlock(blocks, rc);
    blocks->stale = false;
    return 0;
}

int blocks_unlock(struct blocks *blocks, int code)
{
    pthread_mutex_unlock(&blocks->lock);
    return code;
}

int blocks_unlock_changed(struct blocks *blocks, int code)
{
    blocks->stale |= code != 0;
    return blocks_unlock(blocks, code);
}

int blocks_commit_locked(struct blocks *blocks)
{
    struct position end = spool_end(blocks->spool);
    if (!index_is_changed(blocks->index) && !position_before(blocks->summary.applied, end))
        return 0;
    TRY(spool_sync(blocks->spool));
    blocks->summary.applied = end;
    int rc = summary_put(blocks->index, &blocks->summary);
    if (!rc)
        rc = index_commit(blocks->index);
    blocks->stale = rc != 0;
    blocks->unindexed_bytes = 0;
    return rc;
}

int blocks_commit(struct blocks *blocks)
{
    struct array doomed = {0};
    /* Most of the waiting is here, where it holds up nobody. */
    TRY(spool_sync(blocks->spool));
    TRY(blocks_lock(blocks));
    int rc = blocks_commit_locked(blocks);
    if (!rc && blocks->doomed.count) {
        doomed = blocks->doomed;
        blocks->doomed = (struct array){0};
        blocks->epoch++;
    }
    blocks_unlock(blocks, rc);
    /* Any that a failure leaves behind, blocks_compact() finds. */
    for (size_t i = 0; !rc && i < doomed.count; i++)
        rc = objects_remove_number(blocks->objects, blocks->layout.prefix,
                                   ((uint64_t *)doomed.items)[i]);
    free(doomed.items);
    return rc;
}

int blocks_commit_if_due(struct blocks *blocks)
{
    TRY(blocks_lock(blocks));
    bool due = blocks->unindexed_bytes >= UNINDEXED_BYTES_MAX ||
               blocks->doomed.count >= DOOMED_MAX || index_is_full(blocks->index);
    blocks_unlock(blocks, 0);
    return due ? blocks_commit(blocks) : 0;
}

static int load(struct blocks *blocks, const struct blocks_config *config, bool create)
{
    struct position next = SPOOL_START;
    TRY(index_open(config->directory, blocks->index_name, create, config->cache_size,
                   &blocks->index));
    blocks->strays = !create;
    if (!create) {
        TRY(summary_get(blocks->index, &blocks->summary, blocks->index_name));
        TRY(spool_recover(&blocks->layout, blocks->summary.applied, &next));
    }
    TRY(spool_open(&blocks->layout, next, &blocks->spool));
    if (!create)
        TRY(replay(blocks));
    return blocks_commit_locked(blocks);
}

int blocks_open(const struct blocks_config *config, bool create, struct blocks **blocks)
{
    struct blocks *self;
    TRY(blocks_new(config, &self));
    int rc = load(self, config, create);
    if (rc)
        blocks_free(self);
    else
        *blocks = self;
    return rc;
}

int blocks_close(struct blocks *blocks)
{
    if (!blocks)
        return 0;
    struct saved_error outcome = {0};
    spool_seal(blocks->spool);
    error_note(&outcome, blocks_commit(blocks));
    index_seal(blocks->index);
    blocks_free(blocks);
    return error_restore(&outcome);
}

int blocks_destroy(const char *directory, const cbt_guid *site)
{
    char name[OBJECT_PREFIX_SIZE];
    name_in_site(name, sizeof name, site, "index");
    return index_remove(directory, name);
}

int blocks_add_volume(struct blocks *blocks, uint64_t size, uint64_t template_size,
                      uint32_t *number)
{
    TRY(blocks_lock(blocks));
    if (blocks->summary.last_volume == UINT32_MAX - 1)
        return blocks_unlock(blocks, fail(CBT_E_LIMIT, "the pool has had too many volumes"));
    *number = ++blocks->summary.last_volume;
    struct shape shape = {
        .volume = *number, .size = size, .template_limit = MIN(size, template_size)};
    int rc = shape_put(blocks->index, &shape);
    /* Under the same lock, as no entry would bring the shape back after a revert. */
    if (!rc)
        rc = blocks_commit_locked(blocks);
    return blocks_unlock_changed(blocks, rc);
}

int blocks_next_volume(struct blocks *blocks, uint32_t *number)
{
    struct shape shape;
    TRY(blocks_lock(blocks));
    int rc = shape_next(blocks->index, *number, &shape);
    *number = shape.volume;
    return blocks_unlock(blocks, rc);
}

int blocks_seal(struct blocks *blocks, uint64_t *end)
{
    TRY(blocks_lock(blocks));
    spool_seal(blocks->spool);
    *end = spool_end(blocks->spool).segment;
    return blocks_unlock(blocks, 0);
}

int blocks_next_segment(struct blocks *blocks, struct occupancy *segment)
{
    TRY(blocks_lock(blocks));
    return blocks_unlock(blocks, occupancy_next(blocks->index, segment->segment + 1, segment));
}
