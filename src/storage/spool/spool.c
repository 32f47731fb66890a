#include "storage/spool/spool.h"

#include "storage/objects/embedded.h"
#include "storage/util/files.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>

/* How far a segment is filled. */
struct fill {
    uint32_t slots;
    uint32_t end; /* of the payloads */
};

/* A segment that is the head, or is not yet wholly durable. */
struct staged {
    uint64_t id;
    char name[OBJECT_NAME_SIZE];
    uint32_t seed;
    struct position previous;
    struct fill written;
    struct fill sending;
    struct fill durable;
    bool in_flight;
    struct upload upload;
};

struct spool {
    struct spool_config config;
    uint32_t table_size;

    /* Held for uploads and header writes, and taken before `lock`. */
    pthread_mutex_t upload_lock;
    /* Guards `written` and what follows. Changing `head` or the queue takes both. */
    pthread_mutex_t lock;
    struct staged *queue[DEPTH_MAX + 1]; /* oldest first */
    size_t queued;
    struct staged *head;
    struct position end;
    struct position durable;
    struct position previous;   /* where the last sealed segment ends */
    struct saved_error failure; /* once set, the files may not hold what was written to them */
};

int spool_open(const struct spool_config *config, struct position next, struct spool **spool)
{
    struct spool *self = calloc(1, sizeof *self);
    if (!self)
        return fail_memory();
    self->config = *config;
    self->table_size = segment_table_size(config->object_size);
    self->end = self->durable = next;
    pthread_mutex_init(&self->upload_lock, NULL);
    pthread_mutex_init(&self->lock, NULL);
    *spool = self;
    return 0;
}

void spool_close(struct spool *spool)
{
    if (!spool)
        return;
    struct objects *objects = spool->config.objects;
    for (size_t i = 0; i < spool->queued; i++) {
        struct staged *staged = spool->queue[i];
        if (staged->in_flight)
            objects->ops->end_upload(objects, &staged->upload);
        close(staged->upload.fd);
        free(staged);
    }
    pthread_mutex_destroy(&spool->upload_lock);
    pthread_mutex_destroy(&spool->lock);
    free(spool);
}

static int poison(struct spool *spool, int code)
{
    pthread_mutex_lock(&spool->lock);
    error_note(&spool->failure, code);
    pthread_mutex_unlock(&spool->lock);
    return code;
}

int spool_check(struct spool *spool)
{
    pthread_mutex_lock(&spool->lock);
    int rc = error_restore(&spool->failure);
    pthread_mutex_unlock(&spool->lock);
    return rc ? fail_within(rc, "nothing can be written until all the pool's volumes are reopened, "
                                "as by a restart of their server")
              : 0;
}

struct position spool_end(struct spool *spool)
{
    pthread_mutex_lock(&spool->lock);
    struct position end = spool->end;
    pthread_mutex_unlock(&spool->lock);
    return end;
}

static int write_header(struct spool *spool, const struct staged *staged)
{
    struct segment_header header = {staged->previous, spool->durable};
    uint8_t bytes[SLOT_SIZE];
    segment_encode_header(&header, bytes);
    return st_write(staged->upload.fd, staged->name, bytes, sizeof bytes, 0);
}

static int begin_upload(struct spool *spool, struct staged *staged)
{
    struct objects *objects = spool->config.objects;
    if (staged->in_flight)
        return 0;
    pthread_mutex_lock(&spool->lock);
    staged->sending = staged->written;
    pthread_mutex_unlock(&spool->lock);
    struct fill from = staged->durable, to = staged->sending;
    if (from.slots == to.slots)
        return 0;
    cbt_extent *parts = staged->upload.parts;
    parts[0] = (cbt_extent){from.end, to.end - from.end};
    parts[1] = (cbt_extent){slot_offset(from.slots), (to.slots - from.slots) * SLOT_SIZE};
    parts[2] = (cbt_extent){0, SLOT_SIZE};
    TRY(objects->ops->begin_upload(objects, &staged->upload));
    staged->in_flight = true;
    return 0;
}

static int end_upload(struct spool *spool, struct staged *staged)
{
    struct objects *objects = spool->config.objects;
    if (!staged->in_flight)
        return 0;
    staged->in_flight = false;
    int rc = objects->ops->end_upload(objects, &staged->upload);
    if (!rc)
        staged->durable = staged->sending;
    /* An upload can be sent again, but a failed sync may have dropped the pages. */
    return rc && !objects_are_remote(objects) ? poison(spool, rc) : rc;
}

/* The oldest segment must be sealed and durable. */
static void retire_oldest(struct spool *spool)
{
    struct objects *objects = spool->config.objects;
    struct staged *oldest = spool->queue[0];
    pthread_mutex_lock(&spool->lock);
    spool->queued--;
    for (size_t i = 0; i < spool->queued; i++)
        spool->queue[i] = spool->queue[i + 1];
    pthread_mutex_unlock(&spool->lock);
    close(oldest->upload.fd);
    /* If this fails, the next recovery removes it. */
    if (objects_are_remote(objects))
        objects->staging->ops->remove(objects->staging, oldest->name);
    free(oldest);
}

static int upload_all(struct spool *spool)
{
    struct position reached = spool_end(spool);
    struct saved_error outcome = {0};
    for (size_t i = 0; i < spool->queued && !outcome.code; i++)
        error_note(&outcome, begin_upload(spool, spool->queue[i]));
    for (size_t i = 0; i < spool->queued; i++)
        error_note(&outcome, end_upload(spool, spool->queue[i]));
    TRY(error_restore(&outcome));
    while (spool->queued && spool->queue[0] != spool->head)
        retire_oldest(spool);
    pthread_mutex_lock(&spool->lock);
    spool->durable = reached;
    pthread_mutex_unlock(&spool->lock);
    /* This lets recovery tell damage from a torn tail. An older mark is still true. */
    if (spool->head)
        write_header(spool, spool->head);
    return 0;
}

int spool_sync(struct spool *spool)
{
    struct position wanted = spool_end(spool);
    pthread_mutex_lock(&spool->upload_lock);
    int rc = spool_check(spool);
    if (!rc && position_before(spool->durable, wanted))
        rc = upload_all(spool);
    pthread_mutex_unlock(&spool->upload_lock);
    return rc;
}

void spool_seal(struct spool *spool)
{
    struct staged *head = spool->head;
    if (!head || !head->written.slots)
        return;
    pthread_mutex_lock(&spool->upload_lock);
    pthread_mutex_lock(&spool->lock);
    spool->head = NULL;
    spool->previous = spool->end;
    spool->end = (struct position){.segment = head->id + 1};
    pthread_mutex_unlock(&spool->lock);
    /* If it cannot start now, whoever needs it durable starts it again and sees the error. */
    begin_upload(spool, head);
    pthread_mutex_unlock(&spool->upload_lock);
}

static int create_file(struct spool *spool, struct staged *staged)
{
    TRY(objects_stage(spool->config.objects, staged->name, &staged->upload.fd));
    int rc = 0;
    /* A full disk must fail a payload, which is harmless, and not a slot. */
    if (fallocate(staged->upload.fd, 0, 0, spool->table_size) && errno != EOPNOTSUPP)
        rc = fail_errno(errno, "cannot extend '%s'", staged->name);
    if (!rc)
        rc = write_header(spool, staged);
    if (rc)
        close(staged->upload.fd);
    return rc;
}

static int start_segment(struct spool *spool)
{
    /* Local files are synced several in a row, which share the sync of their directory. */
    size_t depth = spool->config.depth;
    bool several = spool->queued > depth && !objects_are_remote(spool->config.objects);
    while (spool->queued > (several ? depth / 4 : depth)) {
        TRY(spool_check(spool));
        TRY(begin_upload(spool, spool->queue[0]));
        TRY(end_upload(spool, spool->queue[0]));
        retire_oldest(spool);
    }
    struct staged *staged = calloc(1, sizeof *staged);
    if (!staged)
        return fail_memory();
    staged->id = spool->end.segment;
    object_name(staged->name, spool->config.prefix, staged->id);
    staged->seed = segment_seed(staged->name);
    staged->previous = spool->previous;
    staged->written.end = staged->durable.end = spool->table_size;
    staged->upload.name = staged->name;
    int rc = create_file(spool, staged);
    if (rc) {
        free(staged);
        return rc;
    }
    pthread_mutex_lock(&spool->lock);
    spool->head = spool->queue[spool->queued++] = staged;
    pthread_mutex_unlock(&spool->lock);
    return 0;
}

static bool fits(const struct spool *spool, struct fill fill, const struct item *item)
{
    return slot_offset(fill.slots) < spool->table_size &&
           fill.end - spool->table_size + item->length <= spool->config.object_size;
}

static int write_payloads(const struct staged *head, const struct item *items, size_t count)
{
    for (size_t i = 0; i < count;) {
        const struct item *first = &items[i++];
        size_t length = first->length;
        if (!length)
            continue;
        while (i < count &&
               (!items[i].length || items[i].payload == (const char *)first->payload + length))
            length += items[i++].length;
        TRY(st_write(head->upload.fd, head->name, first->payload, length, first->offset));
    }
    return 0;
}

/* Appends as many as the head has room for. */
static int append_to_head(struct spool *spool, struct item *items, size_t count, size_t *done)
{
    struct staged *head = spool->head;
    struct fill fill = head->written;
    uint8_t slots[SPOOL_BATCH * SLOT_SIZE];
    size_t taken = 0;
    for (; taken < count && fits(spool, fill, &items[taken]); taken++) {
        items[taken].at = (struct position){head->id, fill.slots++};
        items[taken].offset = fill.end;
        fill.end += items[taken].length;
        segment_encode_slot(&items[taken], head->seed, slots + taken * SLOT_SIZE);
    }
    TRY(write_payloads(head, items, taken));
    int rc = st_write(head->upload.fd, head->name, slots, taken * SLOT_SIZE,
                      slot_offset(head->written.slots));
    /*
     * Slots that did get written would be replayed after any that a later append put before them.
     */
    if (rc)
        return poison(spool, rc);
    pthread_mutex_lock(&spool->lock);
    head->written = fill;
    spool->end.slot = fill.slots;
    pthread_mutex_unlock(&spool->lock);
    *done += taken;
    return 0;
}

int spool_append(struct spool *spool, struct item *items, size_t count, size_t *done)
{
    *done = 0;
    TRY(spool_check(spool));
    while (*done < count) {
        if (items[*done].length > spool->config.object_size)
            return fail(CBT_E_LIMIT, "%u bytes do not fit in an object", items[*done].length);
        if (spool->head && !fits(spool, spool->head->written, &items[*done]))
            spool_seal(spool);
        if (!spool->head) {
            pthread_mutex_lock(&spool->upload_lock);
            int rc = start_segment(spool);
            pthread_mutex_unlock(&spool->upload_lock);
            TRY(rc);
        }
        TRY(append_to_head(spool, items + *done, count - *done, done));
    }
    return 0;
}

/* Serves the read from the staged file if the pool may not have its bytes yet. */
static int read_staged(struct spool *spool, uint64_t segment, struct object_read *read,
                       bool *served)
{
    int rc = 0;
    *served = false;
    if (!objects_are_remote(spool->config.objects))
        return 0;
    pthread_mutex_lock(&spool->lock);
    uint64_t index = spool->queued ? segment - spool->queue[0]->id : 0;
    *served = index < spool->queued;
    if (*served)
        rc = st_read(spool->queue[index]->upload.fd, read->name, read->buffer, read->length,
                     read->offset, &read->done);
    pthread_mutex_unlock(&spool->lock);
    return rc;
}

static int check_complete(const struct object_read *read)
{
    if (read->done < read->length)
        return fail(CBT_E_CORRUPT, "the segment '%s' is cut short", read->name);
    return 0;
}

int spool_read(struct spool *spool, const struct spool_read *reads, size_t count)
{
    struct objects *objects = spool->config.objects;
    struct object_read requests[SPOOL_BATCH];
    size_t remaining = 0;
    for (size_t i = 0; i < count;) {
        const struct spool_read *first = &reads[i++];
        struct object_read *request = &requests[remaining];
        size_t length = first->length;
        bool served;
        while (i < count && reads[i].segment == first->segment &&
               reads[i].offset == first->offset + length &&
               reads[i].buffer == (char *)first->buffer + length)
            length += reads[i++].length;
        *request = (struct object_read){
            .buffer = first->buffer, .length = length, .offset = first->offset};
        object_name(request->name, spool->config.prefix, first->segment);
        TRY(read_staged(spool, first->segment, request, &served));
        if (served)
            TRY(check_complete(request));
        else
            remaining++;
    }
    if (remaining)
        TRY(objects->ops->read(objects, requests, remaining));
    for (size_t i = 0; i < remaining; i++)
        TRY(check_complete(&requests[i]));
    return 0;
}

struct scan {
    struct spool *spool;
    unsigned flags;
    spool_item_fn visit;
    void *user;
    struct object_read read;
};

static int load_segment(struct scan *scan, uint64_t segment)
{
    struct objects *objects = scan->spool->config.objects;
    struct object_read *read = &scan->read;
    struct segment_header header;
    bool served;
    object_name(read->name, scan->spool->config.prefix, segment);
    TRY(read_staged(scan->spool, segment, read, &served));
    if (!served)
        TRY(objects->ops->read(objects, read, 1));
    if (read->done < scan->spool->table_size)
        memset((char *)read->buffer + read->done, 0, scan->spool->table_size - read->done);
    /* The slots vouch for themselves, and a sync may be rewriting the header just now. */
    int rc = segment_decode_header(&header, read->buffer, read->name);
    return rc == CBT_E_VERSION ? rc : 0;
}

static int scan_segment(struct scan *scan, struct position at, uint32_t end)
{
    const uint8_t *bytes = scan->read.buffer;
    int rc = load_segment(scan, at.segment);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    uint32_t seed = segment_seed(scan->read.name);
    for (struct item item = {.at = at}; item.at.slot < end; item.at.slot++) {
        if (is_zero(bytes + slot_offset(item.at.slot), SLOT_SIZE))
            continue;
        bool sound = segment_decode_slot(&item, seed, bytes, scan->spool->config.object_size);
        if (sound && scan->flags & SCAN_PAYLOADS && item.length) {
            item.payload = bytes + item.offset;
            sound = item.offset + item.length <= scan->read.done &&
                    scan->spool->config.is_intact(&item);
            item.payload = sound ? item.payload : NULL;
            sound = sound || scan->flags & SCAN_SALVAGE;
        }
        if (sound)
            TRY(scan->visit(scan->user, &item));
        else if (!(scan->flags & SCAN_LENIENT))
            return fail(CBT_E_CORRUPT, "record %u of the segment '%s' is damaged", item.at.slot,
                        scan->read.name);
    }
    return 0;
}

int spool_scan(struct spool *spool, struct position from, struct position to, unsigned flags,
               spool_item_fn visit, void *user)
{
    const uint32_t slots = spool->table_size / SLOT_SIZE - 1;
    struct scan scan = {.spool = spool, .flags = flags, .visit = visit, .user = user};
    if (!position_before(from, to))
        return 0;
    scan.read.length = spool->table_size + (flags & SCAN_PAYLOADS ? spool->config.object_size : 0);
    scan.read.buffer = malloc(scan.read.length);
    int rc = scan.read.buffer ? 0 : fail_memory();
    for (; !rc && position_before(from, to); from = (struct position){from.segment + 1, 0})
        rc = scan_segment(&scan, from, from.segment == to.segment ? to.slot : slots);
    free(scan.read.buffer);
    return rc;
}
