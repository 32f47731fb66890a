/* Copies a receiver's checkpoint onto a device that no store tracks. */
#include "base/error.h"
#include "base/guid.h"
#include "replica/jobs/shelf.h"

#include <libcbt/device.h>

struct fetch {
    struct client client;
    cbt_restore_options options;
    cbt_device *device;
    struct shelf shelf;
    struct frame_reader reader;
    struct stream_parser parser;
    struct piece piece;
};

/* What is known to be zero is left alone, so that a new image stays sparse. */
static int zero_range(cbt_device *device, uint64_t offset, uint64_t end)
{
    while (offset < end) {
        cbt_extent data;
        TRY(cbt_device_find_data(device, offset, &data));
        if (!data.length || data.offset >= end)
            return 0;
        offset = MIN(data.offset + data.length, end);
        TRY(cbt_device_zero(device, offset - data.offset, data.offset, CBT_UNMAP, NULL));
    }
    return 0;
}

static int apply_piece(const struct fetch *f)
{
    const uint8_t *data = f->piece.data;
    for (uint32_t i = 0; i < f->piece.count; i++) {
        const struct piece_record *record = &f->piece.records[i];
        TRY(record->zero
                ? zero_range(f->device, record->offset, record->offset + record->length)
                : cbt_device_write(f->device, data, record->length, record->offset, 0, NULL));
        data += record->zero ? 0 : record->length;
    }
    return progress_report(f->options.progress, f->options.user, piece_end(&f->piece),
                           f->parser.head.size);
}

static int read_stream(struct fetch *f, const cbt_checkpoint_info *wanted)
{
    struct frame frame;
    struct stream_head head;
    TRY(stream_read_head(&f->reader, NULL, &head));
    if (!guid_equal(&head.guid, &wanted->guid) || !guid_is_none(&head.base) || head.start ||
        head.size != wanted->volume_size)
        return fail(CBT_E_STREAM, "the receiver sent another stream than the one asked for");
    stream_parser_start(&f->parser, &head);
    for (;;) {
        TRY(frame_read(&f->reader, &frame));
        if (frame.type == FRAME_END)
            return stream_parse_end(&f->parser, &frame);
        if (frame.type != FRAME_PIECE)
            return frame_refuse(&frame);
        TRY(stream_parse_piece(&f->parser, &frame, &f->piece));
        TRY(apply_piece(f));
    }
}

static int fetch(struct fetch *f, const char *volume, const char *id, const cbt_guid *guid)
{
    uint64_t size;
    TRY(piece_init(&f->piece));
    TRY(shelf_select(&f->client, volume, &f->shelf));
    const cbt_checkpoint_info *wanted = shelf_find(&f->shelf, id);
    if (!wanted)
        return fail(CBT_E_NOT_FOUND, "the replica has no checkpoint '%s' with data", id);
    if (guid && !guid_equal(guid, &wanted->guid))
        return fail(CBT_E_MISMATCH, "the replica's checkpoint '%s' has another GUID", id);
    TRY(cbt_device_get_size(f->device, &size));
    if (size != wanted->volume_size)
        TRY(cbt_device_resize(f->device, wanted->volume_size, NULL));
    TRY(shelf_borrow(&f->client, FRAME_SEND, wanted, &f->options));
    f->client.talking = false;
    TRY(read_stream(f, wanted));
    f->client.talking = true;
    return cbt_device_flush(f->device);
}

int cbt_replica_fetch(cbt_transport *transport, const char *volume, const char *id,
                      const cbt_guid *guid, cbt_device *device, const cbt_restore_options *options)
{
    struct fetch f = {.device = device, .reader.transport = transport};
    if (!device)
        return fail_null();
    TRY(shelf_read_options(transport, options, &f.options));
    TRY(name_check(volume, "volume name"));
    TRY(name_check(id, "checkpoint id"));
    int rc = client_hello(&f.client, transport);
    if (!rc)
        rc = fetch(&f, volume, id, guid);
    rc = client_close(&f.client, rc);
    shelf_free(&f.shelf);
    piece_free(&f.piece);
    frame_reader_free(&f.reader);
    return rc ? fail_within(rc, "cannot fetch '%s'", volume) : 0;
}
