#include "replica/streams/piece.h"

#include "base/error.h"

#include <stdlib.h>
#define ZLIB_CONST
#include <zlib.h>

/* Data starts on a page, which direct I/O needs. */
#define HEADROOM 4096
#define PAYLOAD_SIZE (PIECE_DATA_SIZE + PIECE_RECORDS_MAX * PIECE_RECORD_SIZE + PIECE_TRAILER_SIZE)
#define PROBE_SAMPLES 16
#define PROBE_SAMPLE_SIZE 512
#define RAW_DEFLATE (-15)

enum { ENCODING_PLAIN = 0, ENCODING_DEFLATE = 1 };

static int buffer_new(uint8_t **buffer)
{
    void *memory;
    if (posix_memalign(&memory, HEADROOM, HEADROOM + PAYLOAD_SIZE))
        return fail_memory();
    *buffer = (uint8_t *)memory + HEADROOM;
    return 0;
}

static void buffer_free(uint8_t *buffer)
{
    if (buffer)
        free(buffer - HEADROOM);
}

int piece_init(struct piece *piece)
{
    *piece = (struct piece){.records = malloc(PIECE_RECORDS_MAX * sizeof *piece->records)};
    if (!piece->records)
        return fail_memory();
    TRY(buffer_new(&piece->buffer));
    piece_clear(piece);
    return 0;
}

void piece_free(struct piece *piece)
{
    if (piece->deflater)
        deflateEnd(piece->deflater);
    free(piece->deflater);
    free(piece->records);
    buffer_free(piece->buffer);
    buffer_free(piece->packed);
    array_free(&piece->unpacked);
    *piece = (struct piece){0};
}

void piece_clear(struct piece *piece)
{
    piece->count = 0;
    piece->data = piece->buffer;
    piece->data_length = 0;
}

uint8_t *piece_tail(struct piece *piece)
{
    return piece->buffer + piece->data_length;
}

uint64_t piece_end(const struct piece *piece)
{
    if (!piece->count)
        return 0;
    return piece->records[piece->count - 1].offset + piece->records[piece->count - 1].length;
}

void piece_add(struct piece *piece, uint64_t offset, uint64_t length, bool zero)
{
    if (piece->count && piece->records[piece->count - 1].zero == zero && piece_end(piece) == offset)
        piece->records[piece->count - 1].length += length;
    else
        piece->records[piece->count++] = (struct piece_record){offset, length, zero};
    if (!zero)
        piece->data_length += length;
}

/* Data moves only to close the gaps that zeros leave. */
void piece_add_bytes(struct piece *piece, uint64_t offset, uint64_t length)
{
    const uint8_t *bytes = piece_tail(piece);
    for (uint64_t end = offset + length, slice; offset < end; offset += slice, bytes += slice) {
        slice = MIN(end - offset, PIECE_ZERO_GRAIN - offset % PIECE_ZERO_GRAIN);
        bool zero = slice >= CBT_BLOCK_SIZE_MIN && is_zero(bytes, slice);
        if (!zero && bytes != piece_tail(piece))
            memmove(piece_tail(piece), bytes, slice);
        piece_add(piece, offset, slice, zero);
    }
}

static int start_deflater(struct piece *piece)
{
    if (!piece->packed)
        TRY(buffer_new(&piece->packed));
    if (piece->deflater)
        return 0;
    z_stream *stream = calloc(1, sizeof *stream);
    if (!stream || deflateInit2(stream, 1, Z_DEFLATED, RAW_DEFLATE, 8, Z_DEFAULT_STRATEGY)) {
        free(stream);
        return fail_memory();
    }
    piece->deflater = stream;
    return 0;
}

/* Deflates into `packed` and returns the length, or 0 if that saves less than a sixteenth. */
static size_t pack(struct piece *piece, const uint8_t *data, size_t length)
{
    z_stream *stream = piece->deflater;
    deflateReset(stream);
    stream->next_in = data;
    stream->avail_in = (uInt)length;
    stream->next_out = piece->packed;
    stream->avail_out = (uInt)(length - length / 16);
    return deflate(stream, Z_FINISH) == Z_STREAM_END ? stream->total_out : 0;
}

/* Deflate crawls through data that it cannot shrink, so it sees a sample first. */
static bool looks_compressible(struct piece *piece)
{
    uint8_t sample[PROBE_SAMPLES * PROBE_SAMPLE_SIZE];
    if (piece->data_length <= 2 * sizeof sample)
        return true;
    size_t stride = (piece->data_length - PROBE_SAMPLE_SIZE) / (PROBE_SAMPLES - 1);
    for (size_t i = 0; i < PROBE_SAMPLES; i++)
        memcpy(sample + i * PROBE_SAMPLE_SIZE, piece->data + i * stride, PROBE_SAMPLE_SIZE);
    return pack(piece, sample, sizeof sample) != 0;
}

int piece_write(struct piece *piece, struct frame_writer *writer, uint32_t type, bool compress)
{
    size_t packed = 0;
    if (compress && piece->data_length) {
        TRY(start_deflater(piece));
        packed = looks_compressible(piece) ? pack(piece, piece->data, piece->data_length) : 0;
    }
    struct encoder out = {.data = packed ? piece->packed : piece->buffer,
                          .capacity = PAYLOAD_SIZE,
                          .length = packed ? packed : piece->data_length};
    for (uint32_t i = 0; i < piece->count; i++) {
        put_u64(&out, piece->records[i].offset);
        put_u64(&out, piece->records[i].length);
        put_u8(&out, piece->records[i].zero);
    }
    put_u32(&out, piece->count);
    put_u32(&out, (uint32_t)piece->data_length);
    put_u8(&out, packed ? ENCODING_DEFLATE : ENCODING_PLAIN);
    return frame_write(writer, type, &out);
}

static int malformed(const char *how)
{
    return fail(CBT_E_STREAM, "a data frame is malformed: %s", how);
}

static int decode_records(struct piece *piece, const uint8_t *table, uint64_t start, uint64_t end)
{
    uint64_t data_length = 0;
    for (uint32_t i = 0; i < piece->count; i++, table += PIECE_RECORD_SIZE) {
        struct piece_record record = {load_u64(table), load_u64(table + 8), table[16] != 0};
        if (table[16] > 1 || !record.length)
            return malformed("a record is empty or of an unknown kind");
        if (record.offset < start)
            return malformed("its records are out of order");
        if (record.offset > end || record.length > end - record.offset)
            return malformed("a record goes past the end of the disk");
        start = record.offset + record.length;
        data_length += record.zero ? 0 : record.length;
        piece->records[i] = record;
    }
    return data_length == piece->data_length ? 0 : malformed("its records do not match its data");
}

static int unpack(struct piece *piece, const uint8_t *packed, size_t length)
{
    TRY(array_reserve(&piece->unpacked, 1, MAX(piece->data_length, 1)));
    z_stream stream = {.next_in = packed,
                       .avail_in = (uInt)length,
                       .next_out = piece->unpacked.items,
                       .avail_out = (uInt)piece->data_length};
    if (inflateInit2(&stream, RAW_DEFLATE))
        return fail_memory();
    int status = inflate(&stream, Z_FINISH);
    inflateEnd(&stream);
    if (status == Z_MEM_ERROR)
        return fail_memory();
    if (status != Z_STREAM_END || stream.avail_in || stream.avail_out)
        return malformed("its data does not inflate to the stated length");
    piece->data = piece->unpacked.items;
    return 0;
}

int piece_decode(struct piece *piece, const struct frame *frame, uint64_t start, uint64_t end)
{
    const uint8_t *payload = frame->payload.data;
    if (frame->payload.left < PIECE_TRAILER_SIZE)
        return malformed("it is too short");
    size_t stored = frame->payload.left - PIECE_TRAILER_SIZE;
    const uint8_t *trailer = payload + stored;
    size_t count = load_u32(trailer);
    piece->data_length = load_u32(trailer + 4);
    if (!count || count > PIECE_RECORDS_MAX || count * PIECE_RECORD_SIZE > stored ||
        piece->data_length > PIECE_DATA_MAX)
        return malformed("its counts are out of range");
    piece->count = (uint32_t)count;
    stored -= count * PIECE_RECORD_SIZE;
    TRY(decode_records(piece, payload + stored, start, end));
    if (trailer[8] == ENCODING_DEFLATE)
        return unpack(piece, payload, stored);
    if (trailer[8] != ENCODING_PLAIN || stored != piece->data_length)
        return malformed("its encoding or length is wrong");
    piece->data = payload;
    return 0;
}
