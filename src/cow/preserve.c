#include "cow/preserve.h"

#include "base/error.h"
#include "base/os.h"
#include "cow/upkeep.h"
#include "device/io.h"

#include <stdlib.h>

#define BATCH_BYTES MIB
#define BATCH_CHUNKS 256U
#define HOLE_SEARCH_CHUNKS 512U /* below this, reading zeros is cheaper than asking for holes */
#define NOWAIT_CHUNKS 4096U
#define MEMO_RUNS 1024U
#define PAVE_BELOW (16 * KIB) /* for longer copies, writing twice costs more than allocating */

struct claim {
    struct claim *next;
    const struct run *blocks;
    size_t count;
    uint64_t deadline; /* it has stalled if it makes no progress by then */
};

/*
 * cow_is_preserved() cannot look on the shelf. So where only the shelf shows that a write needs no
 * copy, cow_preserve() leaves word of that for the retry.
 */
struct memo {
    uint64_t commit_id;
    size_t count; /* ever noted at that id */
    struct run blocks[MEMO_RUNS];
};

struct preserver {
    struct claim claim;
    struct cow *cow;
    const struct cow_source *source;
    uint64_t lowest_barrier;
    uint8_t *buffer;
    uint64_t buffer_chunks;
    struct array pending; /* of struct copy: written, and not yet in the journal */
    bool durable;         /* something that it has taken on must survive power loss */
    bool unsynced;        /* and is in the journal */
    bool spared;          /* a copy, by what it found on the shelf */
};

static struct run chunks_of(const struct cow *cow, struct run blocks)
{
    unsigned shift = cow->chunk_shift - cow->block_shift;
    return (struct run){blocks.start >> shift, units_for(blocks.end, shift)};
}

static const struct claim *find_claim(const struct cow *cow, const struct run *blocks, size_t count)
{
    for (const struct claim *claim = cow->claims; claim; claim = claim->next) {
        for (size_t i = 0, j = 0; i < count && j < claim->count;) {
            struct run ours = chunks_of(cow, blocks[i]);
            struct run theirs = chunks_of(cow, claim->blocks[j]);
            if (ours.end <= theirs.start)
                i++;
            else if (theirs.end <= ours.start)
                j++;
            else
                return claim;
        }
    }
    return NULL;
}

static int take_claim(struct cow *cow, struct claim *claim)
{
    int rc = 0;
    const struct claim *other;
    pthread_mutex_lock(&cow->lock);
    while (!rc && (other = find_claim(cow, claim->blocks, claim->count))) {
        if (monotonic_ns() > other->deadline)
            rc = fail(CBT_E_TIMEOUT, "another write's copy has stalled");
        else
            cond_wait_until(&cow->unclaimed, &cow->lock, other->deadline);
    }
    if (!rc)
        rc = copy_index_prepare(&cow->index);
    if (!rc) {
        claim->deadline = pool_deadline(cow->env->pool);
        claim->next = cow->claims;
        cow->claims = claim;
    }
    pthread_mutex_unlock(&cow->lock);
    return rc;
}

static void drop_claim(struct cow *cow, const struct claim *claim)
{
    pthread_mutex_lock(&cow->lock);
    struct claim **link = &cow->claims;
    while (*link != claim)
        link = &(*link)->next;
    *link = claim->next;
    pthread_cond_broadcast(&cow->unclaimed);
    pthread_mutex_unlock(&cow->lock);
}

/* With the lock held: the copy that a write would now make, by those in memory alone. */
static struct copy draft(const struct cow *cow, uint64_t commit_id, uint64_t chunk, unsigned level)
{
    return (struct copy){.index = chunk >> level * COPY_LEVEL_SHIFT,
                         .born = copy_index_last_death(&cow->index, chunk, level),
                         .died = commit_id,
                         .location = COPY_ZERO,
                         .level = (uint8_t)level,
                         .chunk_shift = (uint8_t)cow->chunk_shift};
}

struct drafts {
    struct copy *copies;
    struct run chunks; /* where they begin */
    bool older;        /* some had a copy on the shelf */
};

static void note_older(void *user, const struct copy *older)
{
    struct drafts *drafts = user;
    struct run covered = copy_chunks(older);
    for (uint64_t chunk = MAX(covered.start, drafts->chunks.start);
         chunk < MIN(covered.end, drafts->chunks.end); chunk++) {
        struct copy *copy = &drafts->copies[chunk - drafts->chunks.start];
        copy->born = MAX(copy->born, older->died);
        drafts->older = true;
    }
}

/* Describes the copies for some chunks or, above level 0, one stretch; and says who needs each. */
static int plan(struct preserver *job, struct run chunks, unsigned level, struct copy *copies,
                enum need *needs)
{
    struct cow *cow = job->cow;
    struct drafts drafts = {copies, chunks, false};
    struct shelf_query query = {chunks, job->lowest_barrier, .levels = ~0U << level};
    pthread_mutex_lock(&cow->lock);
    for (uint64_t i = 0; i < chunks.end - chunks.start; i++)
        copies[i] = draft(cow, job->source->commit_id, chunks.start + i, level);
    struct shelf *shelf = cow_consult(cow, &query);
    pthread_mutex_unlock(&cow->lock);
    int rc = shelf_scan(shelf, &query, note_older, &drafts);
    shelf_release(shelf);
    for (uint64_t i = 0; !rc && i < chunks.end - chunks.start; i++) {
        needs[i] = cow_need(cow, &copies[i]);
        job->durable |= needs[i] == NEED_DURABLE;
        job->spared |= drafts.older && needs[i] == NEED_NONE;
    }
    return rc;
}

static int write_memo(struct cow *cow, uint64_t commit_id, const struct run *blocks, size_t count)
{
    pthread_mutex_lock(&cow->lock);
    struct memo *memo = cow->memo = cow->memo ? cow->memo : calloc(1, sizeof *memo);
    for (size_t i = 0; memo && i < count; i++) {
        memo->count = memo->commit_id == commit_id ? memo->count : 0;
        memo->commit_id = commit_id;
        memo->blocks[memo->count++ % MEMO_RUNS] = blocks[i];
    }
    pthread_mutex_unlock(&cow->lock);
    return memo ? 0 : fail_memory();
}

static bool memo_has(const struct memo *memo, uint64_t commit_id, struct run blocks)
{
    for (size_t i = 0; memo && memo->commit_id == commit_id && i < MIN(memo->count, MEMO_RUNS); i++)
        if (memo->blocks[i].start <= blocks.start && blocks.end <= memo->blocks[i].end)
            return true;
    return false;
}

/* The highest level with a stretch that starts the run and fits in it. */
static unsigned level_for(struct run chunks)
{
    unsigned bits = MIN(log2_of(chunks.end - chunks.start),
                        (unsigned)__builtin_ctzll(chunks.start | CBT_BLOCKS_MAX));
    return bits / COPY_LEVEL_SHIFT;
}

bool cow_is_preserved(struct cow *cow, uint64_t commit_id, struct run blocks)
{
    struct run chunks = chunks_of(cow, blocks);
    mutex_lock_soon(&cow->lock);
    bool preserved = !find_claim(cow, &blocks, 1);
    for (uint64_t seen = 0; preserved && chunks.start < chunks.end; seen++) {
        struct copy copy;
        unsigned level = level_for(chunks);
        do
            copy = draft(cow, commit_id, chunks.start, level);
        while (!(preserved = cow_need(cow, &copy) == NEED_NONE) && level--);
        chunks.start = copy_chunks(&copy).end;
        if (seen % NOWAIT_CHUNKS == NOWAIT_CHUNKS - 1) { /* lets other writers in */
            pthread_mutex_unlock(&cow->lock);
            mutex_lock_soon(&cow->lock);
            preserved &= !find_claim(cow, &blocks, 1);
        }
    }
    preserved = preserved || memo_has(cow->memo, commit_id, blocks);
    pthread_mutex_unlock(&cow->lock);
    return preserved;
}

/* Recovery cannot check a chunk in an added area, so there it is durable before its entry. */
static int sync_added_areas(struct preserver *job)
{
    const struct copy *copies = job->pending.items;
    uint64_t synced[4] = {1};
    for (size_t i = 0; job->durable && i < job->pending.count; i++) {
        unsigned area = location_area(copies[i].location);
        if (copies[i].location == COPY_ZERO || bits_test(synced, area))
            continue;
        bits_assign(synced, area, area + 1, true);
        TRY(pool_sync(job->cow->env->pool, area));
    }
    return 0;
}

static void free_nodes(struct copy_node *nodes)
{
    for (struct copy_node *next; nodes; nodes = next) {
        next = nodes->next;
        free(nodes);
    }
}

static int make_nodes(size_t count, struct copy_node **nodes)
{
    for (*nodes = NULL; count; count--) {
        struct copy_node *node = malloc(sizeof *node);
        if (!node)
            return fail_memory();
        node->next = *nodes;
        *nodes = node;
    }
    return 0;
}

/* Journals the pending copies, and shows them to readers. */
static int publish(struct preserver *job)
{
    struct cow *cow = job->cow;
    struct copy *copies = job->pending.items;
    size_t count = job->pending.count;
    struct copy_node *nodes;
    if (!count)
        return 0;
    int rc = make_nodes(count, &nodes);
    if (!rc)
        rc = sync_added_areas(job);
    if (!rc)
        rc = journal_append(cow->env->journal, cow->volume, copies, count, job->durable);
    /* Even after a failure, slots that the journal may name stay taken for this run. */
    if (copies->sequence)
        job->pending.count = 0;
    if (rc) {
        free_nodes(nodes);
        return rc;
    }
    job->unsynced |= job->durable;
    pthread_mutex_lock(&cow->lock);
    for (size_t i = 0; nodes; i++) {
        struct copy_node *node = nodes;
        nodes = node->next;
        node->copy = copies[i];
        cow_insert(cow, node);
        cow->copied_bytes += copy_bytes(&copies[i]);
    }
    cow->inserts++;
    pthread_mutex_unlock(&cow->lock);
    return 0;
}

static int make_room(struct preserver *job, size_t count)
{
    if (job->pending.count + count > JOURNAL_APPEND_MAX)
        TRY(publish(job));
    return array_reserve(&job->pending, sizeof(struct copy), count);
}

static int preserve_zeros(struct preserver *job, struct run chunks)
{
    while (chunks.start < chunks.end) {
        struct copy copy;
        enum need need = NEED_NONE;
        TRY(plan(job, (struct run){chunks.start, chunks.start + 1}, level_for(chunks), &copy,
                 &need));
        chunks.start = copy_chunks(&copy).end;
        if (need == NEED_NONE)
            continue;
        TRY(make_room(job, 1));
        array_append(&job->pending, sizeof copy, &copy);
    }
    return 0;
}

/* Stores chunks that are not zero, with one write for each stretch of adjoining slots. */
static int store_chunks(struct preserver *job, struct copy *copies, const uint8_t *data,
                        size_t count)
{
    struct pool *pool = job->cow->env->pool;
    unsigned shift = job->cow->chunk_shift;
    TRY(make_room(job, count));
    for (size_t i = 0; i < count; i++) {
        copies[i].crc = checksum(0, data + (i << shift), BIT(shift));
        TRY(pool_take(pool, shift, &copies[i].location));
        array_append(&job->pending, sizeof *copies, &copies[i]);
    }
    for (size_t first = 0, end = 1; first < count; end++) {
        if (end < count && copies[end].location == copies[end - 1].location + BIT(shift))
            continue;
        TRY(pool_write(pool, data + (first << shift), (end - first) << shift,
                       copies[first].location));
        first = end;
    }
    if (job->durable && job->pending.count << shift <= PAVE_BELOW)
        pool_pave(pool, copies[count - 1].location);
    return 0;
}

static int read_old(struct preserver *job, uint64_t chunk, size_t count)
{
    unsigned shift = job->cow->chunk_shift;
    if (count > job->buffer_chunks) {
        free(job->buffer);
        job->buffer = buffer_alloc(count << shift);
        job->buffer_chunks = job->buffer ? count : 0;
    }
    if (!job->buffer)
        return fail_memory();
    uint64_t offset = chunk << shift;
    uint64_t length = MIN(count << shift, job->source->size - offset);
    memset(job->buffer + length, 0, (count << shift) - length);
    int rc = device_read(job->source->device, job->buffer, length, offset);
    /* Not CBT_E_NO_SPACE, whatever the device says: more room in the pool would not help. */
    return rc ? fail_within(rc == CBT_E_NO_SPACE ? CBT_E_IO : rc, "cannot read the old data") : 0;
}

static int preserve_needed(struct preserver *job, struct copy *copies, size_t count)
{
    unsigned shift = job->cow->chunk_shift;
    pthread_mutex_lock(&job->cow->lock);
    job->claim.deadline = pool_deadline(job->cow->env->pool);
    pthread_mutex_unlock(&job->cow->lock);
    TRY(read_old(job, copies[0].index, count));
    for (size_t first = 0, end; first < count; first = end) {
        const uint8_t *data = job->buffer + (first << shift);
        bool zero = is_zero(data, BIT(shift));
        for (end = first + 1;
             end < count && is_zero(job->buffer + (end << shift), BIT(shift)) == zero;)
            end++;
        TRY(zero ? preserve_zeros(job, (struct run){copies[first].index, copies[0].index + end})
                 : store_chunks(job, copies + first, data, end - first));
    }
    return 0;
}

/* Preserves the needed chunks at the start of the run, and takes that part off it. */
static int preserve_batch(struct preserver *job, struct run *chunks)
{
    struct copy copies[BATCH_CHUNKS];
    enum need needs[BATCH_CHUNKS] = {NEED_NONE};
    size_t limit = MAX(1, BATCH_BYTES >> job->cow->chunk_shift);
    size_t count = (size_t)MIN(BATCH_CHUNKS, chunks->end - chunks->start);
    TRY(plan(job, (struct run){chunks->start, chunks->start + count}, 0, copies, needs));
    chunks->start += count;
    for (size_t first = 0, end; first < count; first = MAX(end, first + 1)) {
        for (end = first; end < count && end - first < limit && needs[end] != NEED_NONE;)
            end++;
        if (end > first)
            TRY(preserve_needed(job, copies + first, end - first));
    }
    return 0;
}

static int preserve_run(struct preserver *job, struct run chunks)
{
    unsigned shift = job->cow->chunk_shift;
    while (chunks.start < chunks.end) {
        struct run data = chunks;
        if (chunks.end - chunks.start >= HOLE_SEARCH_CHUNKS) {
            cbt_extent found;
            TRY(device_find_data(job->source->device, DATA_ANY, chunks.start << shift,
                                 MIN(chunks.end << shift, job->source->size), &found));
            data.start = found.length ? found.offset >> shift : chunks.end;
            data.end = found.length ? units_for(found.offset + found.length, shift) : chunks.end;
            TRY(preserve_zeros(job, (struct run){chunks.start, data.start}));
        }
        chunks.start = data.end;
        while (data.start < data.end)
            TRY(preserve_batch(job, &data));
    }
    return 0;
}

static int preserve_all(struct preserver *job, const struct run *blocks, size_t count)
{
    uint64_t done = 0; /* runs of blocks can share a chunk */
    struct cow_pace *pace = job->source->pace;
    uint64_t start = pace ? monotonic_ns() : 0;
    for (size_t i = 0; i < count && (!pace || !i || pace->ns < pace->limit_ns); i++) {
        struct run chunks = chunks_of(job->cow, blocks[i]);
        TRY(preserve_run(job, (struct run){MAX(chunks.start, done), chunks.end}));
        done = chunks.end;
        if (pace)
            *pace = (struct cow_pace){pace->limit_ns, monotonic_ns() - start, i + 1};
    }
    return publish(job);
}

int cow_preserve(struct cow *cow, const struct cow_source *source, const struct run *blocks,
                 size_t count)
{
    struct preserver job = {.claim = {.blocks = blocks, .count = count},
                            .cow = cow,
                            .source = source,
                            .lowest_barrier = barriers_lowest(cow->barriers)};
    uint64_t epoch = barriers_epoch(cow->barriers);
    TRY(cow_catch_up(cow));
    TRY(take_claim(cow, &job.claim));
    pool_note_copying(cow->env->pool, source->commit_id - 1);

    int rc = preserve_all(&job, blocks, count);
    for (size_t i = 0; i < job.pending.count; i++)
        pool_give(cow->env->pool, cow->chunk_shift, ((struct copy *)job.pending.items)[i].location,
                  1);
    /* Also after a failure: the next writer takes whatever is in the index for durable. */
    if (job.unsynced) {
        int synced = pool_sync(cow->env->pool, 0);
        rc = synced ? synced : rc;
    }
    drop_claim(cow, &job.claim);
    if (!rc && job.spared)
        rc = write_memo(cow, source->commit_id, blocks, source->pace ? source->pace->done : count);
    /* A pass that began meanwhile may have missed these copies. */
    if (barriers_epoch(cow->barriers) != epoch)
        barriers_touch(cow->barriers);
    array_free(&job.pending);
    free(job.buffer);
    return rc;
}
