#include "replica/jobs/resync.h"

#include "base/error.h"
#include "base/os.h"

#include <stdlib.h>

/*
 * Requests that await their replies. Those are short, since they must fit into any transport's
 * buffers: a receiver that waited to write one would not read our pieces.
 */
#define WINDOW 4U

struct batch {
    struct piece_record ranges[SUM_RANGES_MAX];
    size_t count;
    size_t summed;                       /* those that are not zero */
    uint8_t differs[SUM_RANGES_MAX / 8]; /* a bit for each of those */
};

struct run {
    struct resync *resync;
    struct source *planner; /* lists the ranges in doubt */
    uint8_t *buffer;
    uint64_t settled; /* below this, all that differs has been sent */

    /* Each batch is asked for, answered and then done with, in that order. */
    uint64_t asked, answered, done;
    struct batch batches[WINDOW];

    /* A page of what the receiver has changed since the planner's base. */
    cbt_extent theirs[CHANGES_MAX];
    size_t their_count, their_next;
    uint64_t their_end;
};

int resync_propose(struct resync *resync, bool *agreed)
{
    struct client *client = resync->client;
    *agreed = false;
    if (!sums_are_built())
        return 0;
    TRY(sum_key_generate(&resync->key));
    put_bytes(&client->request, resync->key.bytes, sizeof resync->key.bytes);
    int rc = client_call(client, FRAME_RESYNC);
    if (rc)
        return rc == CBT_E_UNSUPPORTED ? 0 : rc;
    *agreed = get_u8(&client->reply.payload);
    return frame_check_done(&client->reply);
}

static int collect_verdicts(struct run *run)
{
    struct client *client = run->resync->client;
    struct batch *batch = &run->batches[run->answered++ % WINDOW];
    TRY(client_collect(client));
    get_bytes(&client->reply.payload, batch->differs, units_for(batch->summed, 3));
    return frame_check_done(&client->reply);
}

static int fetch_their_changes(struct run *run, uint64_t position)
{
    struct client *client = run->resync->client;
    struct decoder *in = &client->reply.payload;
    while (run->answered < run->asked)
        TRY(collect_verdicts(run));
    put_guid(&client->request, &run->planner->head.base);
    put_u64(&client->request, position);
    TRY(client_call(client, FRAME_CHANGES));
    run->their_end = get_u64(in);
    run->their_next = run->their_count = 0;
    bool sound = run->their_end > position && run->their_end <= run->planner->head.size;
    while (sound && in->left && run->their_count < CHANGES_MAX) {
        cbt_extent *extent = &run->theirs[run->their_count++];
        extent->offset = get_u64(in);
        extent->length = get_u64(in);
        sound = extent->offset >= position && extent->length &&
                !range_check(extent->length, extent->offset, run->their_end);
        position = extent->offset + extent->length;
    }
    return sound ? frame_check_done(&client->reply) : frame_refuse(&client->reply);
}

/* Puts the receiver's next change in the place of ours, if that comes first. */
static int add_their_changes(void *user, uint64_t position, cbt_extent *extent)
{
    struct run *run = user;
    for (;;) {
        for (; run->their_next < run->their_count; run->their_next++) {
            const cbt_extent *theirs = &run->theirs[run->their_next];
            if (theirs->offset + theirs->length <= position)
                continue;
            if (theirs->offset < extent->offset)
                *extent = *theirs;
            return 0;
        }
        uint64_t known = MAX(position, run->their_end);
        if (known >= extent->offset)
            return 0;
        TRY(fetch_their_changes(run, known));
    }
}

static int put_sums(const struct run *run, const struct batch *batch)
{
    struct encoder *out = &run->resync->client->request;
    for (const struct piece_record *range = batch->ranges, *end = range + batch->count;
         range < end;) {
        if (range->zero) {
            range++;
            continue;
        }
        uint64_t start = range->offset, length;
        size_t joined = sum_ranges_joined(range, (size_t)(end - range), &length);
        TRY(cbt_device_read(run->planner->view, run->buffer, length, start));
        for (; joined; joined--, range++) {
            uint8_t sum[SUM_SIZE];
            sum_of(&run->resync->key, run->buffer + (range->offset - start), range->length, sum);
            put_u64(out, range->offset);
            put_u32(out, (uint32_t)range->length);
            put_bytes(out, sum, sizeof sum);
        }
    }
    return 0;
}

/* Asks about the next batch, unless nothing is left. */
static int ask(struct run *run, bool *more)
{
    struct client *client = run->resync->client;
    struct batch *batch = &run->batches[run->asked % WINDOW];
    for (batch->count = batch->summed = 0; batch->count < SUM_RANGES_MAX; batch->count++) {
        struct piece_record *range = &batch->ranges[batch->count];
        TRY(source_plan(run->planner, SUM_GRAIN, range));
        *more = range->length;
        if (!*more)
            break;
        batch->summed += !range->zero;
        run->resync->doubtful_bytes += range->length;
    }
    if (!batch->count)
        return 0;
    put_u64(&client->request, run->settled);
    TRY(put_sums(run, batch));
    run->asked++;
    return client_post(client, FRAME_SUMS);
}

static int send_piece(const struct run *run)
{
    struct source *source = run->resync->source;
    stream_totals_add(&source->totals, &source->piece);
    if (source->piece.count)
        TRY(client_post_piece(run->resync->client, FRAME_PIECE, &source->piece,
                              run->resync->compress));
    piece_clear(&source->piece);
    return 0;
}

/* Leaves the batch only its zeros and what differs. */
static void drop_matches(const struct run *run, struct batch *batch)
{
    size_t kept = 0, bit = 0;
    for (size_t i = 0; i < batch->count; i++) {
        struct piece_record range = batch->ranges[i];
        if (range.zero || (batch->differs[bit / 8] >> bit % 8 & 1))
            batch->ranges[kept++] = range;
        else
            run->resync->matched_bytes += range.length;
        bit += !range.zero;
    }
    batch->count = kept;
}

_Static_assert(SUM_GRAIN / PIECE_ZERO_GRAIN * SUM_RANGES_MAX <= PIECE_RECORDS_MAX,
               "a batch's records fit a piece");

static int settle_batch(struct run *run)
{
    struct source *source = run->resync->source;
    struct piece *piece = &source->piece;
    if (run->answered == run->done)
        TRY(collect_verdicts(run));
    struct batch *batch = &run->batches[run->done++ % WINDOW];
    const struct piece_record last = batch->ranges[batch->count - 1];
    drop_matches(run, batch);
    for (size_t i = 0, joined; i < batch->count; i += joined) {
        const struct piece_record *range = &batch->ranges[i];
        uint64_t length;
        joined = range->zero ? 1 : sum_ranges_joined(range, batch->count - i, &length);
        if (range->zero) {
            piece_add(piece, range->offset, range->length, true);
            continue;
        }
        if (piece->data_length + length > PIECE_DATA_SIZE)
            TRY(send_piece(run));
        TRY(cbt_device_read(source->view, piece_tail(piece), length, range->offset));
        piece_add_bytes(piece, range->offset, length);
    }
    TRY(send_piece(run));
    run->settled = last.offset + last.length;
    return progress_report(source->progress, source->user, run->settled, source->head.size);
}

static int settle_all(struct run *run)
{
    for (bool more = true; more || run->done < run->asked;)
        TRY(more && run->asked - run->done < WINDOW ? ask(run, &more) : settle_batch(run));
    const struct source *source = run->resync->source;
    return progress_report(source->progress, source->user, source->head.size, source->head.size);
}

int resync_run(struct resync *resync, const cbt_checkpoint_info *common,
               const cbt_checkpoint_info *high)
{
    struct source *source = resync->source, *narrowed = NULL;
    struct run *run = calloc(1, sizeof *run);
    uint8_t *buffer = buffer_alloc(PIECE_DATA_SIZE);
    int rc = run && buffer ? 0 : fail_memory();
    if (!rc && *common->id)
        rc = source_open(source->volume, common, high, source->head.start, &narrowed);
    if (narrowed) {
        narrowed->widen = add_their_changes;
        narrowed->user = run;
    }
    if (!rc) {
        run->resync = resync;
        run->planner = narrowed ? narrowed : source;
        run->buffer = buffer;
        run->settled = source->head.start;
        rc = settle_all(run);
    }
    source_close(narrowed);
    free(buffer);
    free(run);
    /* Nothing holds it, and the next run finds another, or does without. */
    return rc == CBT_E_NOT_FOUND && *common->id
               ? fail_within(CBT_E_AGAIN, "'%s' has just gone", common->id)
               : rc;
}
