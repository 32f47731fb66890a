#include "cow/cow.h"

#include "base/error.h"
#include "base/os.h"

#include <inttypes.h>
#include <stdlib.h>

#define COLLECT_COPIES 16384U
#define COLLECT_SCANS 1024U

void cow_init(struct cow *cow, const struct cow_env *env, struct barriers *barriers,
              uint32_t volume, unsigned block_shift, unsigned chunk_shift)
{
    *cow = (struct cow){.collecting = PTHREAD_MUTEX_INITIALIZER,
                        .lock = PTHREAD_MUTEX_INITIALIZER,
                        .env = env,
                        .barriers = barriers,
                        .volume = volume,
                        .block_shift = block_shift,
                        .chunk_shift = chunk_shift};
    cond_init(&cow->unclaimed);
}

void cow_destroy(struct cow *cow)
{
    copy_index_clear(&cow->index);
    pthread_cond_destroy(&cow->unclaimed);
}

static int adopt(struct cow *cow, const struct copy *copy)
{
    TRY(copy_index_prepare(&cow->index));
    if (copy_bytes(copy))
        TRY(pool_claim(cow->env->pool, cow->chunk_shift, copy->location));
    struct copy_node *node = malloc(sizeof *node);
    if (!node)
        return fail_memory();
    node->copy = *copy;
    copy_index_insert(&cow->index, node);
    cow->pool_bytes += copy_bytes(copy);
    return 0;
}

static void load_copy(struct txn *txn, struct record *record, void *user)
{
    struct cow *cow = user;
    struct copy copy;
    if (copy_from_record(txn, record, &copy) &&
        txn_decoded(txn, record, copy.chunk_shift == cow->chunk_shift, "chunk"))
        txn_check(txn, adopt(cow, &copy));
}

void cow_load(struct cow *cow, struct txn *txn)
{
    struct key prefix = key_of(cow->volume, RECORD_COPY);
    txn_scan(txn, &prefix, load_copy, cow);
}

enum need cow_need(struct cow *cow, const struct copy *copy)
{
    struct run chunks = copy_chunks(copy);
    unsigned shift = cow->chunk_shift - cow->block_shift;
    return barriers_need(cow->barriers, copy->born, copy->died,
                         (struct run){chunks.start << shift, chunks.end << shift});
}

/* A scan's findings. It takes the lock a few buckets at a time, so that writers get in between. */
struct survey {
    struct cow *cow;
    struct array found;
    int rc;
    uint64_t commit_id;
    cbt_usage usage;
    uint64_t folded;
    bool unfolded_garbage;
};

static bool scan(struct survey *survey, size_t *cursor, void (*visit)(void *, struct copy_node *))
{
    pthread_mutex_lock(&survey->cow->lock);
    bool more = copy_index_scan(&survey->cow->index, cursor, visit, survey);
    pthread_mutex_unlock(&survey->cow->lock);
    return more;
}

static void note_garbage(void *user, struct copy_node *node)
{
    struct survey *survey = user;
    if (survey->rc || cow_need(survey->cow, &node->copy) != NEED_NONE)
        return;
    /* Its slot cannot be used again while recovery could still find it in the journal. */
    survey->unfolded_garbage |= node->copy.sequence >= survey->folded;
    survey->rc = pointer_append(&survey->found, node);
}

static int by_sequence(const void *a, const void *b)
{
    uint64_t left = (*(struct copy_node *const *)a)->copy.sequence;
    uint64_t right = (*(struct copy_node *const *)b)->copy.sequence;
    return (left > right) - (left < right);
}

/* Sorts the nodes, as the database likes them, and drops any that a growing index showed twice. */
static void sort_unique(struct array *nodes)
{
    struct copy_node **items = nodes->items;
    size_t kept = 1;
    qsort(items, nodes->count, sizeof(struct copy_node *), by_sequence);
    for (size_t i = 1; i < nodes->count; i++)
        if (items[i] != items[kept - 1])
            items[kept++] = items[i];
    nodes->count = kept;
}

static int discard(struct cow *cow, struct array *nodes)
{
    if (!nodes->count)
        return 0;
    sort_unique(nodes);
    struct txn txn;
    txn_begin(cow->env->meta, &txn);
    for (size_t i = 0; i < nodes->count; i++) {
        const struct copy_node *node = pointer_at(nodes, i);
        struct key key = copy_key(cow->volume, node->copy.sequence);
        txn_delete(&txn, &key);
    }
    TRY(txn_finish(&txn));

    for (size_t i = 0; i < nodes->count; i++) {
        struct copy_node *node = pointer_at(nodes, i);
        struct copy copy = node->copy;
        pthread_mutex_lock(&cow->lock);
        copy_index_remove(&cow->index, node);
        cow->pool_bytes -= copy_bytes(&copy);
        if (!cow->index.count && !cow->claims)
            copy_index_clear(&cow->index);
        pthread_mutex_unlock(&cow->lock);
        pool_give(cow->env->pool, cow->chunk_shift, copy.location);
    }
    pool_note_collected(cow->env->pool);
    return 0;
}

static int collect(struct cow *cow)
{
    struct survey survey = {.cow = cow, .folded = journal_folded(cow->env->journal)};
    size_t cursor = cow->pass_cursor;
    bool unfinished = true;
    for (unsigned i = 0; unfinished && i < COLLECT_SCANS && survey.found.count < COLLECT_COPIES;
         i++)
        unfinished = scan(&survey, &cursor, note_garbage);
    int rc = survey.rc;
    if (!rc)
        rc =
            survey.unfolded_garbage ? journal_fold(cow->env->journal) : discard(cow, &survey.found);
    /* On a full file system, this is what makes room for the commit at the next try. */
    for (size_t i = 0; rc && i < survey.found.count; i++) {
        const struct copy_node *node = pointer_at(&survey.found, i);
        pool_blank(cow->env->pool, cow->chunk_shift, node->copy.location);
    }
    array_free(&survey.found);
    if (rc || survey.unfolded_garbage) /* the same buckets again */
        return rc;
    cow->pass_cursor = cursor;
    if (!unfinished) {
        cow->collected_epoch = cow->pass_epoch;
        cow->pass_epoch = 0;
    }
    return 0;
}

int cow_collect(struct cow *cow, bool *more)
{
    int rc = 0;
    pthread_mutex_lock(&cow->collecting);
    uint64_t epoch = barriers_epoch(cow->barriers);
    if (!cow->pass_epoch && epoch != cow->collected_epoch) {
        cow->pass_epoch = epoch;
        cow->pass_cursor = 0;
    }
    if (cow->pass_epoch)
        rc = collect(cow);
    *more = !rc && epoch != cow->collected_epoch;
    pthread_mutex_unlock(&cow->collecting);
    return rc;
}

bool cow_may_pin(struct cow *cow, uint64_t commit_id)
{
    pthread_mutex_lock(&cow->lock);
    bool pins = cow->pool_bytes && cow->index.newest_death > commit_id;
    pthread_mutex_unlock(&cow->lock);
    return pins;
}

static void note_usage(void *user, struct copy_node *node)
{
    struct survey *survey = user;
    const struct copy *copy = &node->copy;
    if (copy->born > survey->commit_id || copy->died <= survey->commit_id)
        return;
    survey->usage.pinned_bytes += copy_bytes(copy);
    if (barriers_count_between(survey->cow->barriers, copy->born, copy->died) == 1)
        survey->usage.exclusive_bytes += copy_bytes(copy);
}

void cow_usage(struct cow *cow, uint64_t commit_id, cbt_usage *usage)
{
    struct survey survey = {.cow = cow, .commit_id = commit_id};
    for (size_t cursor = 0; scan(&survey, &cursor, note_usage);)
        continue;
    *usage = survey.usage;
}

void cow_count(struct cow *cow, uint64_t *copied_bytes, uint64_t *pool_bytes)
{
    pthread_mutex_lock(&cow->lock);
    *copied_bytes = cow->copied_bytes;
    *pool_bytes = cow->pool_bytes;
    pthread_mutex_unlock(&cow->lock);
}

static void note_chunk(void *user, struct copy_node *node)
{
    struct survey *survey = user;
    if (!survey->rc && copy_bytes(&node->copy))
        survey->rc = array_append(&survey->found, sizeof node->copy, &node->copy);
}

static int verify_copy(struct cow *cow, const struct copy *copy, void *buffer)
{
    int rc = pool_read_chunk(cow->env->pool, buffer, cow->chunk_shift, copy->location, copy->crc);
    /* One that is no longer needed may have given up its slot meanwhile. */
    if (!rc || rc == CBT_E_NO_DEVICE || cow_need(cow, copy) == NEED_NONE)
        return 0;
    return fail_within(rc, "the old data at offset %" PRIu64 " for commit ids below %" PRIu64,
                       copy->index << cow->chunk_shift, copy->died);
}

int cow_verify(struct cow *cow, int (*step)(void *user, uint64_t bytes, int rc), void *user)
{
    struct survey survey = {.cow = cow};
    void *buffer = buffer_alloc(BIT(cow->chunk_shift));
    if (!buffer)
        return fail_memory();
    size_t cursor = 0;
    for (bool more = true; more && !survey.rc; survey.found.count = 0) {
        more = scan(&survey, &cursor, note_chunk);
        const struct copy *copies = survey.found.items;
        for (size_t i = 0; !survey.rc && i < survey.found.count; i++)
            survey.rc = step(user, BIT(cow->chunk_shift), verify_copy(cow, &copies[i], buffer));
    }
    array_free(&survey.found);
    free(buffer);
    return survey.rc;
}
