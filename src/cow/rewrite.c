#include "cow/rewrite.h"

#include "base/error.h"
#include "base/os.h"
#include "cow/slot_map.h"

#include <stdlib.h>

#define REMOVALS 256U /* under the lock at a time */

struct rewrite {
    struct cow *cow;
    struct array nodes; /* what is taken */
    struct array inputs;
    struct copy *copies; /* all of that: those to keep, and then the garbage */
    size_t count;
    size_t kept;
    struct array outputs;
    struct shelf *shelf;
};

static uint64_t census_of(struct cow *cow, const struct segment *segment)
{
    return barriers_census(cow->barriers, segment->born.low, segment->died.high);
}

bool rewrite_is_due(struct cow *cow, const struct segment *segment)
{
    return !segment->damaged && segment->census != census_of(cow, segment);
}

static void set_garbage_aside(struct rewrite *job)
{
    for (size_t i = 0; i < job->count; i++) {
        struct copy copy = job->copies[i];
        if (cow_need(job->cow, &copy) == NEED_NONE)
            continue;
        job->copies[i] = job->copies[job->kept];
        job->copies[job->kept++] = copy;
    }
}

static int by_key(const void *a, const void *b)
{
    uint64_t left = segment_key_of(a);
    uint64_t right = segment_key_of(b);
    return (left > right) - (left < right);
}

/* What does not fit one segment is cut into the quarters of its range. */
static int write_sorted(struct rewrite *job, const struct copy *copies, size_t count)
{
    struct segment *segment;
    if (count <= segment_capacity()) {
        TRY(array_reserve(&job->outputs, sizeof(void *), 1));
        TRY(segment_write(&job->cow->env->segments, copies, count, &segment));
        return pointer_append(&job->outputs, segment);
    }
    unsigned span =
        shelf_span((struct bounds){segment_key_of(copies), segment_key_of(&copies[count - 1])});
    for (size_t first = 0, end = 1; first < count; end++) {
        bool together = end < count &&
                        (span ? !((segment_key_of(&copies[first]) ^ segment_key_of(&copies[end])) >>
                                  (span - SHELF_SPAN_STEP))
                              : end - first < segment_capacity());
        if (together)
            continue;
        TRY(write_sorted(job, copies + first, end - first));
        first = end;
    }
    return 0;
}

static int write_kept(struct rewrite *job)
{
    if (!job->kept)
        return 0;
    qsort(job->copies, job->kept, sizeof *job->copies, by_key);
    TRY(write_sorted(job, job->copies, job->kept));
    bool filtered = cow_filter(job->cow, job->copies, job->kept);
    for (size_t i = 0; i < job->outputs.count; i++)
        ((struct segment *)pointer_at(&job->outputs, i))->filtered = filtered;
    return segment_file_sync(&job->cow->env->segments);
}

/* Only what is known to have held all through the sifting counts as a segment's census. */
static void take_census(struct cow *cow, const struct array *segments, uint64_t below,
                        uint64_t before)
{
    for (size_t i = 0; i < segments->count; i++) {
        struct segment *segment = pointer_at(segments, i);
        segment->census = census_of(cow, segment);
        if (barriers_census(cow->barriers, 0, below) != before)
            segment->census = CENSUS_UNKNOWN;
    }
}

static void set_retired(const struct array *segments, bool retired)
{
    for (size_t i = 0; i < segments->count; i++)
        ((struct segment *)pointer_at(segments, i))->retired = retired;
}

static int commit(struct rewrite *job)
{
    struct cow *cow = job->cow;
    struct txn txn;
    txn_begin(cow->env->meta, &txn);
    for (size_t i = 0; i < job->nodes.count; i++) {
        const struct copy_node *node = pointer_at(&job->nodes, i);
        struct key key = copy_key(cow->volume, node->copy.sequence);
        txn_delete(&txn, &key);
    }
    for (size_t i = 0; i < job->inputs.count; i++) {
        struct key key = segment_record_key(cow->volume, pointer_at(&job->inputs, i));
        txn_delete(&txn, &key);
    }
    for (size_t i = 0; i < job->outputs.count; i++)
        segment_put(&txn, cow->volume, pointer_at(&job->outputs, i));
    if (job->nodes.count)
        slot_map_assign(&txn, cow->volume, job->copies, job->kept, true);
    else
        slot_map_assign(&txn, cow->volume, job->copies + job->kept, job->count - job->kept, false);
    bool was_broken = meta_get_stats(cow->env->meta).broken;
    int rc = txn_commit(&txn);
    /* If this commit broke the metadata, the next open may find the old segments or the new. */
    set_retired(&job->outputs, rc && meta_get_stats(cow->env->meta).broken == was_broken);
    set_retired(&job->inputs, !rc);
    return txn_end(&txn);
}

/* A look-up reads memory and takes the shelf at one moment, so the shelf has the copies first. */
static void publish(struct rewrite *job)
{
    struct cow *cow = job->cow;
    cow_set_shelf(cow, job->shelf);
    job->shelf = NULL;
    for (size_t i = 0; i < job->nodes.count;) {
        pthread_mutex_lock(&cow->lock);
        for (size_t end = MIN(job->nodes.count, i + REMOVALS); i < end; i++)
            copy_index_remove(&cow->index, pointer_at(&job->nodes, i));
        if (!cow->index.count && !cow->claims)
            copy_index_clear(&cow->index);
        pthread_mutex_unlock(&cow->lock);
    }
    cow->env->resident -= job->nodes.count;

    uint64_t freed = 0;
    for (size_t i = job->kept; i < job->count; i++) {
        pool_give(cow->env->pool, cow->chunk_shift, job->copies[i].location, 1);
        freed += copy_bytes(&job->copies[i]);
    }
    pthread_mutex_lock(&cow->lock);
    cow->pool_bytes -= freed;
    pthread_mutex_unlock(&cow->lock);
    if (job->kept < job->count)
        pool_note_collected(cow->env->pool);
}

/* So that no later open looks through it again. */
static int record_census(struct cow *cow, const struct segment *segment)
{
    struct txn txn;
    txn_begin(cow->env->meta, &txn);
    segment_put(&txn, cow->volume, segment);
    return txn_finish(&txn);
}

static int replace(struct rewrite *job)
{
    struct cow *cow = job->cow;
    uint64_t below = 0;
    for (size_t i = 0; i < job->count; i++)
        below = MAX(below, job->copies[i].died);
    uint64_t census = barriers_census(cow->barriers, 0, below);
    set_garbage_aside(job);
    if (job->inputs.count == 1 && job->kept == job->count) {
        take_census(cow, &job->inputs, below, census);
        return record_census(cow, pointer_at(&job->inputs, 0));
    }
    TRY(write_kept(job));
    take_census(cow, &job->outputs, below, census);
    TRY(shelf_make(cow->shelf, &job->inputs, &job->outputs, &job->shelf));
    TRY(commit(job));
    publish(job);
    return 0;
}

static void take_copy(void *user, const struct copy *copy)
{
    struct rewrite *job = user;
    job->copies[job->count++] = *copy;
}

static int gather(struct rewrite *job)
{
    for (size_t i = 0; i < job->nodes.count; i++)
        take_copy(job, &((struct copy_node *)pointer_at(&job->nodes, i))->copy);
    for (size_t i = 0; i < job->inputs.count; i++) {
        struct segment *segment = pointer_at(&job->inputs, i);
        int rc = segment_scan(segment, (struct bounds){0, UINT64_MAX}, take_copy, job);
        segment->damaged = rc == CBT_E_CORRUPT;
        TRY(rc);
    }
    return 0;
}

static int gather_and_replace(struct rewrite *job)
{
    int rc = gather(job);
    if (rc)
        return rc == CBT_E_CORRUPT ? 0 : rc;
    rc = replace(job);
    /* On a full file system, this is what makes room for the next try. */
    for (size_t i = job->kept; rc && i < job->count; i++)
        pool_blank(job->cow->env->pool, job->cow->chunk_shift, job->copies[i].location);
    return rc;
}

static int run(struct rewrite *job, size_t count)
{
    struct cow *cow = job->cow;
    pthread_mutex_lock(&cow->env->rewriting);
    job->copies = scratch_alloc(count * sizeof *job->copies);
    int rc = job->copies ? gather_and_replace(job) : fail_memory();
    scratch_free(job->copies, count * sizeof *job->copies);
    shelf_release(job->shelf);
    for (size_t i = 0; i < job->outputs.count; i++)
        segment_release(pointer_at(&job->outputs, i));
    array_free(&job->outputs);
    pthread_mutex_unlock(&cow->env->rewriting);
    return rc;
}

static int by_sequence(const void *a, const void *b)
{
    uint64_t left = (*(struct copy_node *const *)a)->copy.sequence;
    uint64_t right = (*(struct copy_node *const *)b)->copy.sequence;
    return (left > right) - (left < right);
}

int rewrite_nodes(struct cow *cow, struct array *nodes)
{
    struct copy_node **items = nodes->items;
    size_t unique = 1;
    if (!nodes->count)
        return 0;
    qsort(items, nodes->count, sizeof(struct copy_node *), by_sequence);
    for (size_t i = 1; i < nodes->count; i++)
        if (items[i] != items[unique - 1])
            items[unique++] = items[i];
    nodes->count = unique;
    return run(&(struct rewrite){.cow = cow, .nodes = *nodes}, unique);
}

int rewrite_segments(struct cow *cow, size_t first, size_t count)
{
    struct array inputs = {(void **)cow->shelf->segments.items + first, count, count};
    size_t copies = 0;
    for (size_t i = 0; i < count; i++)
        copies += shelf_at(cow->shelf, first + i)->count;
    return copies ? run(&(struct rewrite){.cow = cow, .inputs = inputs}, copies) : 0;
}
