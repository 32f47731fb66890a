/* cbt_send() and its estimate. */
#include "base/error.h"
#include "base/guid.h"
#include "catalog/volume.h"
#include "replica/streams/rbd.h"
#include "replica/streams/source.h"
#include "replica/streams/transport.h"

static int resolve_end(cbt_volume *volume, const char *id, const cbt_guid *resumed,
                       cbt_checkpoint_info *info)
{
    *info = (cbt_checkpoint_info){0};
    if (id && *id) {
        TRY(inventory_get(volume, id, info));
        if (resumed && !guid_equal(resumed, &info->guid))
            return fail(CBT_E_MISMATCH, "the resume token is for another stream: '%s' is not %s",
                        id, guid_is_none(resumed) ? "needed by a full one" : "its end");
    } else if (resumed && !guid_is_none(resumed)) {
        TRY(inventory_find(volume, resumed, info));
        if (!*info->id)
            return fail(CBT_E_NOT_FOUND, "a checkpoint that the resume token needs is gone");
    }
    return 0;
}

static int read_options(const cbt_send_options *theirs, cbt_send_options *options)
{
    TRY(struct_read(options, sizeof *options, theirs, "cbt_send_options"));
    TRY(flags_check(options->flags, CBT_COMPRESS, "cbt_send_options"));
    if (options->token && !*options->token)
        options->token = NULL;
    if (options->format > CBT_FORMAT_RBD)
        return fail(CBT_E_INVALID, "unknown stream format %u", options->format);
    if (options->format == CBT_FORMAT_RBD && (options->flags || options->token))
        return fail(CBT_E_INVALID, "an rbd stream can be neither compressed nor resumed");
    return 0;
}

static int open_source(cbt_volume *volume, const char *low_id, const char *high_id,
                       const cbt_send_options *options, struct source **source)
{
    struct token token = {0};
    if (options->token)
        TRY(token_parse(options->token, &token));
    cbt_checkpoint_info low, high;
    TRY(resolve_end(volume, low_id, options->token ? &token.base : NULL, &low));
    TRY(resolve_end(volume, high_id, options->token ? &token.guid : NULL, &high));
    if (!*high.id)
        return fail(CBT_E_INVALID, "a stream needs a checkpoint to end at");
    TRY(source_open(volume, &low, &high, token.position, source));
    (*source)->progress = options->progress;
    (*source)->user = options->user;
    return 0;
}

static int write_stream(struct source *source, cbt_transport *transport, bool compress)
{
    struct frame_writer writer = {.transport = transport};
    uint8_t frame[STREAM_HEAD_MAX];
    struct encoder out = PAYLOAD_ENCODER(frame);
    stream_head_put(&out, &source->head);
    TRY(frame_write_preamble(&writer, FRAMING_DISK));
    TRY(frame_write(&writer, FRAME_BEGIN, &out));
    for (;;) {
        TRY(source_next(source));
        if (!source->piece.count)
            break;
        TRY(piece_write(&source->piece, &writer, FRAME_PIECE, compress));
    }
    out = PAYLOAD_ENCODER(frame);
    stream_totals_put(&out, &source->totals);
    return frame_write(&writer, FRAME_END, &out);
}

static int measure_stream(struct source *source, uint32_t format, uint64_t *bytes)
{
    uint64_t pieces = 0;
    source->dry = true;
    do {
        TRY(source_next(source));
        pieces += source->piece.count != 0;
    } while (source->piece.count);
    if (format == CBT_FORMAT_RBD) {
        *bytes = rbd_size(&source->head, &source->totals);
        return 0;
    }
    uint8_t head[STREAM_HEAD_MAX];
    struct encoder out = ENCODER(head);
    stream_head_put(&out, &source->head);
    *bytes = PREAMBLE_SIZE + 2 * FRAME_HEADER_SIZE + out.length + STREAM_TOTALS_SIZE +
             pieces * (FRAME_HEADER_SIZE + PIECE_TRAILER_SIZE) +
             source->totals.records * PIECE_RECORD_SIZE + source->totals.data_bytes;
    return 0;
}

static int transmit(struct source *source, cbt_transport *transport,
                    const cbt_send_options *options, uint64_t *bytes)
{
    uint64_t before = transport_traffic(transport);
    TRY(options->format == CBT_FORMAT_RBD
            ? rbd_write(source, transport)
            : write_stream(source, transport, options->flags & CBT_COMPRESS));
    *bytes = transport_traffic(transport) - before;
    return 0;
}

/* Without a transport it only measures. */
static int run(cbt_volume *volume, const char *low, const char *high, cbt_transport *transport,
               const cbt_send_options *their_options, cbt_stream_result *result)
{
    cbt_send_options options;
    TRY(volume_check(volume));
    TRY(read_options(their_options, &options));
    if (result)
        TRY(struct_check(result, "cbt_stream_result"));
    struct source *source = NULL;
    uint64_t bytes = 0;
    int rc = open_source(volume, low, high, &options, &source);
    if (!rc)
        rc = transport ? transmit(source, transport, &options, &bytes)
                       : measure_stream(source, options.format, &bytes);
    if (!rc && result) {
        cbt_stream_result ours = stream_result(&source->head, &source->totals, bytes);
        struct_write(result, &ours, sizeof ours);
    }
    source_close(source);
    return rc ? fail_within(rc, "cannot send '%s'", volume->name) : 0;
}

int cbt_send(cbt_volume *volume, const char *low, const char *high, cbt_transport *transport,
             const cbt_send_options *options, cbt_stream_result *result)
{
    return transport ? run(volume, low, high, transport, options, result) : fail_null();
}

int cbt_send_estimate(cbt_volume *volume, const char *low, const char *high,
                      const cbt_send_options *options, cbt_stream_result *result)
{
    return result ? run(volume, low, high, NULL, options, result) : fail_null();
}
