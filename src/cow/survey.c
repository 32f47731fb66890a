/* Memory comes first and the shelf second, so a copy that is spilled meanwhile is not missed. */
#include "cow/survey.h"

#include "base/error.h"
#include "base/os.h"

#include <inttypes.h>
#include <stdlib.h>

#define USAGE_TRIES 3

static const struct bounds all_keys = {0, UINT64_MAX};

struct survey {
    struct cow *cow;
    struct array found; /* of struct copy */
    int rc;

    uint64_t commit_id;
    cbt_usage usage;

    int (*step)(void *user, uint64_t bytes, int rc);
    void *user;
    void *buffer;
};

static void note_chunk(void *user, struct copy_node *node)
{
    struct survey *survey = user;
    if (!survey->rc && copy_bytes(&node->copy))
        survey->rc = array_append(&survey->found, sizeof node->copy, &node->copy);
}

/* It takes the lock a few buckets at a time, so that writers get in between. Returns the shelf. */
static struct shelf *scan_memory(struct survey *survey, copy_fn visit, bool *reshelved)
{
    struct cow *cow = survey->cow;
    size_t cursor = 0;
    pthread_mutex_lock(&cow->lock);
    uint64_t shelves = cow->shelves;
    for (bool more = true; more && !survey->rc; survey->found.count = 0) {
        more = copy_index_scan(&cow->index, &cursor, note_chunk, survey);
        pthread_mutex_unlock(&cow->lock);
        for (size_t i = 0; i < survey->found.count; i++)
            visit(survey, (struct copy *)survey->found.items + i);
        pthread_mutex_lock(&cow->lock);
    }
    struct shelf *shelf = shelf_retain(cow->shelf);
    *reshelved = cow->shelves != shelves;
    pthread_mutex_unlock(&cow->lock);
    array_free(&survey->found);
    return shelf;
}

static void count_copy(void *user, const struct copy *copy)
{
    struct survey *survey = user;
    if (copy->born > survey->commit_id || copy->died <= survey->commit_id)
        return;
    survey->usage.pinned_bytes += copy_bytes(copy);
    if (barriers_count_between(survey->cow->barriers, copy->born, copy->died) == 1)
        survey->usage.exclusive_bytes += copy_bytes(copy);
}

/* Where all its copies are alike, its record has the answer. */
static int count_segment(struct survey *survey, const struct segment *segment)
{
    struct barriers *barriers = survey->cow->barriers;
    uint64_t id = survey->commit_id;
    if (id < segment->born.low || id >= segment->died.high)
        return 0;
    unsigned most = barriers_count_between(barriers, segment->born.low, segment->died.high);
    if (id < segment->born.high || id >= segment->died.low ||
        barriers_count_between(barriers, segment->born.high, segment->died.low) != most)
        return segment_scan(segment, all_keys, count_copy, survey);
    survey->usage.pinned_bytes += segment->bytes;
    survey->usage.exclusive_bytes += most == 1 ? segment->bytes : 0;
    return 0;
}

int cow_usage(struct cow *cow, uint64_t commit_id, cbt_usage *usage)
{
    struct survey survey = {.cow = cow, .commit_id = commit_id};
    struct shelf *shelf = NULL;
    bool counted_twice = true;
    for (int tries = 0; counted_twice && tries < USAGE_TRIES; tries++) {
        shelf_release(shelf);
        survey.usage = (cbt_usage){0};
        shelf = scan_memory(&survey, count_copy, &counted_twice);
    }
    for (size_t i = 0; !survey.rc && i < shelf_count(shelf); i++)
        survey.rc = count_segment(&survey, shelf_at(shelf, i));
    shelf_release(shelf);
    *usage = survey.usage;
    return survey.rc;
}

static int check_chunk(struct cow *cow, const struct copy *copy, void *buffer)
{
    int rc = pool_read_chunk(cow->env->pool, buffer, cow->chunk_shift, copy->location, copy->crc);
    /* One that is no longer needed may have given up its slot meanwhile. */
    if (!rc || rc == CBT_E_NO_DEVICE || cow_need(cow, copy) == NEED_NONE)
        return 0;
    return fail_within(rc, "the old data at offset %" PRIu64 " for commit ids below %" PRIu64,
                       copy->index << cow->chunk_shift, copy->died);
}

static void verify_copy(void *user, const struct copy *copy)
{
    struct survey *survey = user;
    if (!survey->rc && copy_bytes(copy))
        survey->rc = survey->step(survey->user, copy_bytes(copy),
                                  check_chunk(survey->cow, copy, survey->buffer));
}

static void verify_segment(struct survey *survey, const struct segment *segment)
{
    int rc = segment_scan(segment, all_keys, verify_copy, survey);
    if (rc && !survey->rc &&
        barriers_count_between(survey->cow->barriers, segment->born.low, segment->died.high))
        survey->rc = survey->step(
            survey->user, 0,
            fail_within(rc, "the old data for commit ids below %" PRIu64, segment->died.high));
}

int cow_verify(struct cow *cow, int (*step)(void *user, uint64_t bytes, int rc), void *user)
{
    bool reshelved;
    struct survey survey = {
        .cow = cow, .step = step, .user = user, .buffer = buffer_alloc(BIT(cow->chunk_shift))};
    if (!survey.buffer)
        return fail_memory();
    struct shelf *shelf = scan_memory(&survey, verify_copy, &reshelved);
    for (size_t i = 0; !survey.rc && i < shelf_count(shelf); i++)
        verify_segment(&survey, shelf_at(shelf, i));
    shelf_release(shelf);
    free(survey.buffer);
    return survey.rc;
}
