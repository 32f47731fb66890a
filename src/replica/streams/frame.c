#include "replica/streams/frame.h"

#include "base/error.h"
#include "replica/streams/transport.h"

#include <inttypes.h>

#define MAGIC_SIZE 8
#define FORMAT_VERSION 1U

static const struct {
    char magic[MAGIC_SIZE + 1];
    const char *name;
} framings[] = {
    [FRAMING_DISK] = {"CBT DISK", "a disk stream"},
    [FRAMING_CHAIN] = {"CBT CKPT", "an export of checkpoints"},
    [FRAMING_REQUESTS] = {"CBT CALL", "a sender's session"},
    [FRAMING_REPLIES] = {"CBT RPLY", "a receiver's session"},
};

int frame_write_preamble(struct frame_writer *writer, enum framing framing)
{
    uint8_t preamble[PREAMBLE_SIZE];
    struct encoder out = ENCODER(preamble);
    put_bytes(&out, framings[framing].magic, MAGIC_SIZE);
    put_u32(&out, FORMAT_VERSION);
    writer->link = checksum(0, preamble, sizeof preamble);
    return cbt_transport_write(writer->transport, preamble, sizeof preamble);
}

int frame_write(struct frame_writer *writer, uint32_t type, const struct encoder *payload)
{
    if (payload->failed)
        return fail(CBT_E_LIMIT, "a frame of type %u is too long", type);
    struct encoder out = {.data = payload->data - FRAME_HEADER_SIZE, .capacity = FRAME_HEADER_SIZE};
    put_u32(&out, type);
    put_u32(&out, (uint32_t)payload->length);
    put_u32(&out, writer->link);
    put_u32(&out, checksum(0, payload->data, payload->length));
    put_checksum(&out);
    writer->link = load_u32(out.data + FRAME_HEADER_SIZE - 4);
    return cbt_transport_write(writer->transport, out.data, FRAME_HEADER_SIZE + payload->length);
}

static int refuse_magic(const uint8_t *preamble, const char *wanted)
{
    for (size_t i = 0; i < COUNT_OF(framings); i++)
        if (memcmp(preamble, framings[i].magic, MAGIC_SIZE) == 0)
            return fail(CBT_E_STREAM, "the input is %s, not %s", framings[i].name, wanted);
    return fail(CBT_E_STREAM, "the input is not %s: it starts with '%.*s'", wanted, PREAMBLE_SIZE,
                (const char *)preamble);
}

int frame_accept_preamble(struct frame_reader *reader, const uint8_t preamble[PREAMBLE_SIZE],
                          enum framing framing)
{
    const char *name = framings[framing].name;
    if (memcmp(preamble, framings[framing].magic, MAGIC_SIZE) != 0)
        return refuse_magic(preamble, name);
    uint32_t version = load_u32(preamble + MAGIC_SIZE);
    if (version != FORMAT_VERSION)
        return fail(version ? CBT_E_VERSION : CBT_E_STREAM,
                    "the input is %s of format version %u, and libcbt %s reads version %u", name,
                    version, cbt_version(), FORMAT_VERSION);
    reader->link = checksum(0, preamble, PREAMBLE_SIZE);
    reader->count = 0;
    return 0;
}

int frame_read_preamble(struct frame_reader *reader, enum framing framing)
{
    uint8_t preamble[PREAMBLE_SIZE];
    TRY(transport_fill(reader->transport, preamble, sizeof preamble, NULL));
    return frame_accept_preamble(reader, preamble, framing);
}

static bool header_is_intact(const uint8_t *header)
{
    return checksum_matches(header, FRAME_HEADER_SIZE) && load_u32(header + 4) <= FRAME_PAYLOAD_MAX;
}

size_t frame_size(const uint8_t header[FRAME_HEADER_SIZE])
{
    return FRAME_HEADER_SIZE + (header_is_intact(header) ? load_u32(header + 4) : 0);
}

int frame_read(struct frame_reader *reader, struct frame *frame)
{
    uint8_t header[FRAME_HEADER_SIZE];
    uint64_t number = ++reader->count;
    TRY(transport_fill(reader->transport, header, sizeof header, NULL));
    if (!header_is_intact(header))
        return fail(CBT_E_STREAM, "frame %" PRIu64 " has a damaged header", number);
    if (load_u32(header + 8) != reader->link)
        return fail(CBT_E_STREAM, "frame %" PRIu64 " is out of order, or from another stream",
                    number);
    size_t length = load_u32(header + 4);
    TRY(array_reserve(&reader->buffer, 1, MAX(length, 1)));
    TRY(transport_fill(reader->transport, reader->buffer.items, length, NULL));
    if (checksum(0, reader->buffer.items, length) != load_u32(header + 12))
        return fail(CBT_E_STREAM, "frame %" PRIu64 " is damaged: its checksum is wrong", number);
    reader->link = load_u32(header + 16);
    *frame = (struct frame){load_u32(header), DECODER(reader->buffer.items, length)};
    return 0;
}

void frame_reader_free(struct frame_reader *reader)
{
    array_free(&reader->buffer);
}

int frame_check_done(const struct frame *frame)
{
    if (!decoder_done(&frame->payload))
        return fail(CBT_E_STREAM, "a frame of type %u is malformed", frame->type);
    return 0;
}

int frame_refuse(const struct frame *frame)
{
    return fail(CBT_E_STREAM, "a frame of type %u is not expected here", frame->type);
}
