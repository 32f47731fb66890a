#include "cow/read.h"

#include "base/error.h"
#include "base/os.h"
#include "device/io.h"

#include <stdlib.h>

#define BATCH_CHUNKS 256U
#define LIVE (COPY_ZERO - 1)

struct place {
    uint64_t location; /* or COPY_ZERO, or LIVE */
    uint64_t died;
    uint32_t crc;
    uint8_t level;
    bool settled; /* by an earlier look */
};

struct reader {
    struct cow *cow;
    cbt_device *device;
    uint64_t commit_id;
    uint8_t *buffer; /* for the bytes [start, end), which lie in `count` chunks from `first` */
    uint64_t start;
    uint64_t end;
    uint64_t first;
    size_t count;
    uint64_t inserts; /* as of the last look */
    uint64_t shelves;
    bool moved;
    struct place places[BATCH_CHUNKS];
};

static void offer(struct reader *reader, size_t i, const struct copy *copy)
{
    struct place *place = &reader->places[i];
    if (place->settled || copy->died > place->died ||
        (copy->died == place->died && copy->level >= place->level))
        return;
    *place = (struct place){copy->location, copy->died, copy->crc, copy->level, false};
    reader->moved = true;
}

static void offer_to_all(void *user, const struct copy *copy)
{
    struct reader *reader = user;
    struct run covered = copy_chunks(copy);
    for (uint64_t chunk = MAX(covered.start, reader->first);
         chunk < MIN(covered.end, reader->first + reader->count); chunk++)
        offer(reader, (size_t)(chunk - reader->first), copy);
}

/* Looks the chunks up; `again`, only where copies were added since. Notes if one of them moved. */
static int locate(struct reader *reader, bool again)
{
    struct cow *cow = reader->cow;
    struct shelf_query query = {
        {reader->first, reader->first + reader->count}, reader->commit_id, .levels = ~0U};
    reader->moved = false;
    for (size_t i = 0; i < reader->count; i++) {
        if (again && reader->places[i].location != LIVE)
            reader->places[i].settled = true;
        else
            reader->places[i] = (struct place){LIVE, UINT64_MAX, .level = COPY_LEVELS};
    }
    pthread_mutex_lock(&cow->lock);
    bool added = !again || reader->inserts != cow->inserts;
    for (size_t i = 0; added && cow->index.count && i < reader->count; i++) {
        const struct copy *copy =
            copy_index_find(&cow->index, reader->first + i, reader->commit_id);
        if (copy)
            offer(reader, i, copy);
    }
    struct shelf *shelf =
        added && (!again || reader->shelves != cow->shelves) ? cow_consult(cow, &query) : NULL;
    reader->inserts = cow->inserts;
    reader->shelves = cow->shelves;
    pthread_mutex_unlock(&cow->lock);
    int rc = shelf_scan(shelf, &query, offer_to_all, reader);
    shelf_release(shelf);
    return rc;
}

/* The part of the request that lies in chunks [from, to) of the batch. */
static cbt_extent part_in(const struct reader *reader, size_t from, size_t to)
{
    unsigned shift = reader->cow->chunk_shift;
    uint64_t start = MAX(reader->start, (reader->first + from) << shift);
    return (cbt_extent){start, MIN(reader->end, (reader->first + to) << shift) - start};
}

static uint8_t *target_of(const struct reader *reader, cbt_extent part)
{
    return reader->buffer + (part.offset - reader->start);
}

static int read_live(const struct reader *reader)
{
    for (size_t from = 0, to; from < reader->count; from = to + 1) {
        for (to = from; to < reader->count && reader->places[to].location == LIVE;)
            to++;
        if (to == from)
            continue;
        cbt_extent part = part_in(reader, from, to);
        TRY(device_read(reader->device, target_of(reader, part), part.length, part.offset));
    }
    return 0;
}

static int read_part_of_chunk(const struct reader *reader, const struct place *place,
                              cbt_extent part)
{
    unsigned shift = reader->cow->chunk_shift;
    uint8_t *chunk = buffer_alloc(BIT(shift));
    if (!chunk)
        return fail_memory();
    int rc = pool_read_chunk(reader->cow->env->pool, chunk, shift, place->location, place->crc);
    if (!rc)
        memcpy(target_of(reader, part), chunk + part.offset % BIT(shift), part.length);
    free(chunk);
    return rc;
}

static int read_copies(const struct reader *reader)
{
    unsigned shift = reader->cow->chunk_shift;
    const struct place *places = reader->places;
    for (size_t from = 0, to = 1; from < reader->count; from = to++) {
        cbt_extent part = part_in(reader, from, to);
        uint8_t *target = target_of(reader, part);
        if (places[from].location == COPY_ZERO)
            memset(target, 0, part.length);
        if (places[from].location >= LIVE)
            continue;
        if (part.length < BIT(shift)) {
            TRY(read_part_of_chunk(reader, &places[from], part));
            continue;
        }
        while (to < reader->count && places[to].location == places[to - 1].location + BIT(shift) &&
               part_in(reader, to, to + 1).length == BIT(shift))
            to++;
        TRY(pool_read(reader->cow->env->pool, target, (to - from) << shift, places[from].location));
        for (size_t i = from; i < to; i++)
            TRY(pool_check_chunk(target + ((i - from) << shift), shift, places[i].crc));
    }
    return 0;
}

static int read_batch(struct reader *reader)
{
    int rc;
    TRY(locate(reader, false));
    /* A read can also fail because the disk shrank under it, and then its chunks have moved. */
    do {
        rc = read_live(reader);
        TRY(locate(reader, true));
    } while (rc && reader->moved);
    return rc ? rc : read_copies(reader);
}

int cow_read(struct cow *cow, cbt_device *device, uint64_t commit_id, void *buffer, uint64_t length,
             uint64_t offset)
{
    struct reader reader;
    reader.cow = cow;
    reader.device = device;
    reader.commit_id = commit_id;
    for (reader.start = offset; reader.start < offset + length; reader.start = reader.end) {
        reader.first = reader.start >> cow->chunk_shift;
        reader.end = MIN(offset + length, (reader.first + BATCH_CHUNKS) << cow->chunk_shift);
        reader.count = (size_t)(units_for(reader.end, cow->chunk_shift) - reader.first);
        reader.buffer = (uint8_t *)buffer + (reader.start - offset);
        TRY(read_batch(&reader));
    }
    return 0;
}
