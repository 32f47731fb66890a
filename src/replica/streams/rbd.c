#include "replica/streams/rbd.h"

#include "base/error.h"
#include "replica/streams/transport.h"

#include <inttypes.h>

#define BANNER "rbd diff v1\n"
#define BANNER_STEM "rbd diff v"
#define RECORD_HEADER_SIZE 17
/* Some releases of librbd count a request's length in an int. */
#define ZERO_RECORD_MAX GIB

static void put_snapshot(struct encoder *out, char tag, const char *id)
{
    put_u8(out, (uint8_t)tag);
    put_u32(out, (uint32_t)strlen(id));
    put_bytes(out, id, strlen(id));
}

static void put_head(struct encoder *out, const struct stream_head *head)
{
    put_bytes(out, BANNER, PREAMBLE_SIZE);
    if (*head->base_id)
        put_snapshot(out, 'f', head->base_id);
    put_snapshot(out, 't', head->id);
    put_u8(out, 's');
    put_u64(out, head->size);
}

static int write_record_header(cbt_transport *transport, char tag, uint64_t offset, uint64_t length)
{
    uint8_t header[RECORD_HEADER_SIZE];
    struct encoder out = ENCODER(header);
    put_u8(&out, (uint8_t)tag);
    put_u64(&out, offset);
    put_u64(&out, length);
    return cbt_transport_write(transport, header, sizeof header);
}

static int write_piece(cbt_transport *transport, const struct piece *piece)
{
    const uint8_t *data = piece->data;
    for (uint32_t i = 0; i < piece->count; i++) {
        const struct piece_record *record = &piece->records[i];
        for (uint64_t done = 0; record->zero && done < record->length; done += ZERO_RECORD_MAX)
            TRY(write_record_header(transport, 'z', record->offset + done,
                                    MIN(record->length - done, ZERO_RECORD_MAX)));
        if (record->zero)
            continue;
        TRY(write_record_header(transport, 'w', record->offset, record->length));
        TRY(cbt_transport_write(transport, data, record->length));
        data += record->length;
    }
    return 0;
}

int rbd_write(struct source *source, cbt_transport *transport)
{
    uint8_t head[STREAM_HEAD_MAX];
    struct encoder out = ENCODER(head);
    put_head(&out, &source->head);
    TRY(cbt_transport_write(transport, head, out.length));
    do {
        TRY(source_next(source));
        TRY(write_piece(transport, &source->piece));
    } while (source->piece.count);
    return cbt_transport_write(transport, "e", 1);
}

uint64_t rbd_size(const struct stream_head *head, const struct stream_totals *totals)
{
    uint8_t bytes[STREAM_HEAD_MAX];
    struct encoder out = ENCODER(bytes);
    put_head(&out, head);
    uint64_t records = totals->records + totals->zero_bytes / ZERO_RECORD_MAX;
    return out.length + records * RECORD_HEADER_SIZE + totals->data_bytes + 1;
}

bool rbd_recognise(const uint8_t preamble[PREAMBLE_SIZE])
{
    return memcmp(preamble, BANNER_STEM, strlen(BANNER_STEM)) == 0;
}

static int read_integer(struct rbd_reader *reader, size_t size, uint64_t *value)
{
    uint8_t bytes[8] = {0};
    TRY(transport_fill(reader->transport, bytes, size, NULL));
    *value = load_u64(bytes);
    return 0;
}

static int read_snapshot(struct rbd_reader *reader, char id[NAME_SIZE])
{
    uint64_t length;
    TRY(read_integer(reader, 4, &length));
    if (length > CBT_NAME_MAX)
        return fail(CBT_E_LIMIT, "the rbd diff has a snapshot name longer than %d bytes",
                    CBT_NAME_MAX);
    TRY(transport_fill(reader->transport, id, length, NULL));
    id[length] = 0;
    if (strlen(id) != length)
        return fail(CBT_E_STREAM, "the rbd diff has a NUL in a snapshot name");
    return 0;
}

int rbd_read_head(struct rbd_reader *reader, const uint8_t preamble[PREAMBLE_SIZE],
                  struct stream_head *head)
{
    if (memcmp(preamble, BANNER, PREAMBLE_SIZE) != 0)
        return fail(CBT_E_VERSION, "the input is an '%.11s', and libcbt %s reads 'rbd diff v1'",
                    (const char *)preamble, cbt_version());
    for (;;) {
        TRY(transport_fill(reader->transport, &reader->tag, 1, NULL));
        if (reader->tag == 'f' || reader->tag == 't')
            TRY(read_snapshot(reader, reader->tag == 'f' ? head->base_id : head->id));
        else if (reader->tag == 's')
            TRY(read_integer(reader, 8, &head->size));
        else if (reader->tag == 'w' || reader->tag == 'z' || reader->tag == 'e')
            return 0;
        else
            return fail(CBT_E_STREAM, "the rbd diff has the unknown tag 0x%02x", reader->tag);
    }
}

static int read_record_header(struct rbd_reader *reader)
{
    if (!reader->tag)
        TRY(transport_fill(reader->transport, &reader->tag, 1, NULL));
    if (reader->tag == 'e')
        return 0;
    if (reader->tag != 'w' && reader->tag != 'z')
        return fail(CBT_E_STREAM, "the rbd diff has the tag 0x%02x among its data", reader->tag);
    struct piece_record *record = &reader->rest;
    record->zero = reader->tag == 'z';
    reader->tag = 0;
    TRY(read_integer(reader, 8, &record->offset));
    TRY(read_integer(reader, 8, &record->length));
    if (range_check(record->length, record->offset, reader->size))
        return fail_within(CBT_E_STREAM, "the rbd diff has a bad record");
    return 0;
}

int rbd_read_piece(struct rbd_reader *reader, struct piece *piece)
{
    struct piece_record *rest = &reader->rest;
    piece_clear(piece);
    while (piece->count < PIECE_RECORDS_MAX && piece->data_length < PIECE_DATA_SIZE) {
        while (!rest->length && reader->tag != 'e')
            TRY(read_record_header(reader));
        if (!rest->length || rest->offset < piece_end(piece))
            break;
        uint64_t length = rest->length;
        if (!rest->zero) {
            length = MIN(length, PIECE_DATA_SIZE - piece->data_length);
            TRY(transport_fill(reader->transport, piece_tail(piece), length, NULL));
        }
        piece_add(piece, rest->offset, length, rest->zero);
        rest->offset += length;
        rest->length -= length;
    }
    return 0;
}
