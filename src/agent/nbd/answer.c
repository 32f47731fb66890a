#include "agent/nbd/answer.h"

#include "agent/nbd/limits.h"
#include "agent/nbd/map.h"
#include "agent/nbd/protocol.h"
#include "base/error.h"
#include "base/os.h"

#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>

/* A read is served a slice at a time, which bounds its memory and keeps it in the CPU's cache. */
#define SLICE_SIZE (256 * KIB)
/* Zeros are looked for in aligned grains. */
#define GRAIN 4096U
#define SLICE_CHUNKS (SLICE_SIZE / GRAIN + 1)
#define CHUNK_HEADER_SIZE 20
#define CHUNK_FIELDS_MAX 12

struct answerer {
    const struct terms *terms;
    const struct wire *wire;
    pthread_mutex_t *writing;
    const struct request *request;

    /* The message that is being put together: headers and fields in `out`, between the data. */
    struct encoder out;
    size_t queued; /* of `out` */
    size_t count;
    struct iovec parts[2 * SLICE_CHUNKS + 1];
    uint8_t headers[SLICE_CHUNKS * (CHUNK_HEADER_SIZE + CHUNK_FIELDS_MAX)];

    uint8_t *slice;
    struct map map;
};

struct answerer *answerer_new(const struct terms *terms, const struct wire *wire,
                              pthread_mutex_t *writing)
{
    struct answerer *a = calloc(1, sizeof *a);
    uint8_t *slice = a ? buffer_alloc(SLICE_SIZE) : NULL;
    if (!slice) {
        free(a);
        return NULL;
    }
    a->terms = terms;
    a->wire = wire;
    a->writing = writing;
    a->out = ENCODER(a->headers);
    a->slice = slice;
    return a;
}

void answerer_free(struct answerer *a)
{
    if (a)
        free(a->slice);
    free(a);
}

static void add_data(struct answerer *a, const void *data, size_t length)
{
    if (a->queued < a->out.length)
        a->parts[a->count++] = (struct iovec){a->headers + a->queued, a->out.length - a->queued};
    a->queued = a->out.length;
    if (length)
        a->parts[a->count++] = (struct iovec){(void *)data, length};
}

static void add_chunk(struct answerer *a, uint16_t type, bool last, size_t length)
{
    put_be32(&a->out, NBD_CHUNK_MAGIC);
    put_be16(&a->out, last ? NBD_REPLY_FLAG_DONE : 0);
    put_be16(&a->out, type);
    put_be64(&a->out, a->request->cookie);
    put_be32(&a->out, (uint32_t)length);
}

static void add_simple_reply(struct answerer *a, uint32_t error)
{
    put_be32(&a->out, NBD_SIMPLE_REPLY_MAGIC);
    put_be32(&a->out, error);
    put_be64(&a->out, a->request->cookie);
}

static bool send_locked(struct answerer *a)
{
    add_data(a, NULL, 0);
    bool sent = wire_write(a->wire, a->parts, a->count);
    a->out.length = a->queued = a->count = 0;
    return sent;
}

static bool send_message(struct answerer *a)
{
    pthread_mutex_lock(a->writing);
    bool sent = send_locked(a);
    pthread_mutex_unlock(a->writing);
    return sent;
}

/* Ends the reply, with 0 or an NBD_E* value and its reason. */
static bool finish(struct answerer *a, uint32_t error, const char *reason)
{
    if (!a->terms->structured) {
        add_simple_reply(a, error);
    } else if (!error) {
        add_chunk(a, NBD_REPLY_TYPE_NONE, true, 0);
    } else {
        add_chunk(a, NBD_REPLY_TYPE_ERROR, true, 6 + strlen(reason));
        put_be32(&a->out, error);
        put_be16(&a->out, (uint16_t)strlen(reason));
        add_data(a, reason, strlen(reason));
    }
    return send_message(a);
}

static bool finish_with(struct answerer *a, int rc)
{
    if (!rc)
        return finish(a, 0, NULL);
    struct saved_error saved;
    error_save(&saved, rc);
    nbd_export_log(a->terms->export, "a request failed");
    return finish(a, rc == CBT_E_HELD ? NBD_EPERM : NBD_EIO, saved.message);
}

/* The length of the run of zeros, or of data, that starts the bytes. */
static size_t measure_run(const uint8_t *bytes, size_t length, uint64_t offset, bool *zero)
{
    size_t run = MIN(length, GRAIN - offset % GRAIN);
    *zero = is_zero(bytes, run);
    while (run < length && is_zero(bytes + run, MIN(length - run, GRAIN)) == *zero)
        run += MIN(length - run, GRAIN);
    return run;
}

static void add_slice(struct answerer *a, size_t length, uint64_t offset, bool last)
{
    for (size_t at = 0, run; at < length; at += run) {
        bool zero;
        run = measure_run(a->slice + at, length - at, offset + at, &zero);
        add_chunk(a, zero ? NBD_REPLY_TYPE_OFFSET_HOLE : NBD_REPLY_TYPE_OFFSET_DATA,
                  last && at + run == length, zero ? 12 : 8 + run);
        put_be64(&a->out, offset + at);
        if (zero)
            put_be32(&a->out, (uint32_t)run);
        else
            add_data(a, a->slice + at, run);
    }
}

/* All but a request's first slice start on a grain. */
static size_t slice_at(const struct request *request, uint64_t offset)
{
    return (size_t)MIN(request->offset + request->length - offset, SLICE_SIZE - offset % GRAIN);
}

static bool read_in_chunks(struct answerer *a)
{
    uint64_t end = a->request->offset + a->request->length;
    for (uint64_t offset = a->request->offset; offset < end;) {
        size_t length = slice_at(a->request, offset);
        int rc = nbd_export_read(a->terms->export, a->slice, length, offset);
        if (rc)
            return finish_with(a, rc);
        add_slice(a, length, offset, offset + length == end);
        if (!send_message(a))
            return false;
        offset += length;
    }
    return true;
}

/*
 * The first slice is in hand. After a later one fails, a chunk is filled up with zeros and an error
 * follows it. A simple reply can only be broken off.
 */
static bool send_slices(struct answerer *a, int *rc)
{
    uint64_t end = a->request->offset + a->request->length;
    for (uint64_t offset = a->request->offset; offset < end;) {
        size_t length = slice_at(a->request, offset);
        if (offset > a->request->offset && !*rc)
            *rc = nbd_export_read(a->terms->export, a->slice, length, offset);
        if (*rc && !a->terms->structured)
            return false;
        if (*rc)
            memset(a->slice, 0, length);
        add_data(a, a->slice, length);
        if (!send_locked(a))
            return false;
        offset += length;
    }
    return true;
}

static bool read_in_one_piece(struct answerer *a)
{
    const struct request *request = a->request;
    int rc = nbd_export_read(a->terms->export, a->slice, slice_at(request, request->offset),
                             request->offset);
    if (rc)
        return finish_with(a, rc);
    if (a->terms->structured) {
        add_chunk(a, NBD_REPLY_TYPE_OFFSET_DATA, false, 8 + (size_t)request->length);
        put_be64(&a->out, request->offset);
    } else {
        add_simple_reply(a, 0);
    }
    pthread_mutex_lock(a->writing);
    bool sent = send_slices(a, &rc);
    /* Before another reply can be taken for the rest of this one. */
    if (!sent)
        shutdown(a->wire->fd, SHUT_RDWR);
    pthread_mutex_unlock(a->writing);
    if (!sent && rc)
        nbd_export_log(a->terms->export, "a client without structured replies was disconnected");
    return sent && (!a->terms->structured || finish_with(a, rc));
}

static bool answer_read(struct answerer *a)
{
    if (a->request->length > NBD_PAYLOAD_MAX)
        return finish(a, a->terms->structured ? NBD_EOVERFLOW : NBD_EINVAL,
                      "a read may have at most 32 MiB");
    if (!a->request->length)
        return finish(a, 0, NULL);
    bool whole = !a->terms->structured || (a->request->flags & NBD_CMD_FLAG_DF);
    return whole ? read_in_one_piece(a) : read_in_chunks(a);
}

static bool has_hung_up(const struct wire *wire)
{
    return poll(&(struct pollfd){.fd = wire->fd}, 1, 0) > 0;
}

/*
 * Clients need every context to end at the same offset, and only one map is in memory at a time. So
 * where the limit could cut one short, the others are measured before the first is sent.
 */
static bool answer_status(struct answerer *a)
{
    struct nbd_export *export = a->terms->export;
    const cbt_checkpoint_info *lows = a->terms->contexts.items;
    size_t count = a->terms->contexts.count;
    size_t limit = a->request->flags & NBD_CMD_FLAG_REQ_ONE ? 1 : NBD_EXTENTS_MAX;
    cbt_extent range = {a->request->offset, a->request->length};
    if (!count || !range.length)
        return finish(a, NBD_EINVAL, count ? "the length is 0" : "no context was selected");
    for (size_t i = 1; i < count && range.length / export->volume_info.block_size + 2 > limit;
         i++) {
        if (has_hung_up(a->wire))
            return false;
        map_build(&a->map, export, &lows[i], range, limit);
        range.length = a->map.end - range.offset;
        map_clear(&a->map);
    }
    bool sent = true;
    for (size_t i = 0; sent && i < count; i++) {
        map_build(&a->map, export, &lows[i], range, limit);
        if (!i)
            range.length = a->map.end - range.offset;
        map_seal(&a->map, &lows[i], range.offset + range.length);
        size_t length = a->map.count * sizeof *a->map.descriptors;
        add_chunk(a, NBD_REPLY_TYPE_BLOCK_STATUS, i + 1 == count, 4 + length);
        put_be32(&a->out, (uint32_t)i + 1);
        add_data(a, a->map.descriptors, length);
        sent = send_message(a);
        map_clear(&a->map);
    }
    return sent;
}

static unsigned allowed_flags(const struct answerer *a)
{
    unsigned flags = a->terms->export->entry.trim ? NBD_CMD_FLAG_FUA : 0;
    if (a->request->type == NBD_CMD_READ && a->terms->structured)
        return flags | NBD_CMD_FLAG_DF;
    return a->request->type == NBD_CMD_BLOCK_STATUS ? flags | NBD_CMD_FLAG_REQ_ONE : flags;
}

bool answer_request(struct answerer *a, const struct request *request)
{
    const struct nbd_export *export = a->terms->export;
    a->request = request;
    if (request->type == NBD_CMD_WRITE || request->type == NBD_CMD_WRITE_ZEROES)
        return finish(a, NBD_EPERM, "a checkpoint cannot be written");
    if (request->type == NBD_CMD_TRIM && !export->entry.trim)
        return finish(a, NBD_EPERM, "only an export from 'cbtctl publish --trim' can be trimmed");
    if (request->flags & ~allowed_flags(a))
        return finish(a, NBD_EINVAL, "the request has a flag that does not apply");
    if (range_check(request->length, request->offset, export->ends.high.volume_size))
        return finish(a, NBD_EINVAL, "the request goes past the end of the export");
    switch (request->type) {
    case NBD_CMD_READ:
        return answer_read(a);
    case NBD_CMD_BLOCK_STATUS:
        return answer_status(a);
    case NBD_CMD_TRIM:
        return finish_with(a, nbd_export_trim(export, request->length, request->offset));
    case NBD_CMD_FLUSH: /* a trim is durable when it is answered */
        return finish(a, 0, NULL);
    default:
        return finish(a, NBD_EINVAL, "the command is not supported");
    }
}
