/* The decoders of both stream formats by themselves, which is far quicker than fuzz_calls.c. */
#include "fuzz/fuzz.h"
#include "history.h"
#include "replica/streams/rbd.h"
#include "replica/streams/transport.h"

static struct piece piece;

static void seed(struct wire wire)
{
    fuzz_seed(wire.bytes, wire.length);
    wire_free(&wire);
}

void fuzz_prepare(void)
{
    struct pair *pair = history_pair();
    const cbt_send_options options[] = {{0}, {.flags = CBT_COMPRESS}, {.format = CBT_FORMAT_RBD}};
    for (size_t i = 0; i < COUNT_OF(options); i++) {
        seed(wire_send(pair->source.volume, NULL, "one", options[i]));
        seed(wire_send(pair->source.volume, "one", "two", options[i]));
    }
    pair_free(pair);
    assert_ok(piece_init(&piece));
}

/* What the receiver relies on: records ascend inside the disk, and their data is all there. */
static void check_piece(uint64_t start, uint64_t size)
{
    uint64_t data_length = 0;
    require(piece.count <= PIECE_RECORDS_MAX && piece.data_length <= PIECE_DATA_MAX);
    for (uint32_t i = 0; i < piece.count; i++) {
        const struct piece_record *record = &piece.records[i];
        require(record->length && record->offset >= start);
        assert_ok(range_check(record->length, record->offset, size));
        start = record->offset + record->length;
        data_length += record->zero ? 0 : record->length;
    }
    require(data_length == piece.data_length);
    /* For the address sanitizer to see. */
    volatile uint8_t last = piece.data_length ? piece.data[piece.data_length - 1] : 0;
    (void)last;
}

static void decode_rbd(cbt_transport *transport, const uint8_t *preamble)
{
    struct rbd_reader reader = {.transport = transport};
    struct stream_head head = {0};
    if (rbd_read_head(&reader, preamble, &head))
        return;
    reader.size = head.size;
    while (!rbd_read_piece(&reader, &piece) && piece.count)
        check_piece(0, head.size);
}

static void decode_frames(struct frame_reader *reader, const uint8_t *preamble)
{
    struct frame frame;
    struct stream_head head;
    struct stream_parser parser;
    if (frame_accept_preamble(reader, preamble, FRAMING_DISK) || frame_read(reader, &frame) ||
        stream_head_get(&frame, &head))
        return;
    stream_parser_start(&parser, &head);
    for (uint64_t start = head.start; !frame_read(reader, &frame); start = piece_end(&piece)) {
        if (frame.type == FRAME_END) {
            (void)stream_parse_end(&parser, &frame);
            return;
        }
        if (stream_parse_piece(&parser, &frame, &piece))
            return;
        check_piece(start, head.size);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct wire input = {0};
    uint8_t preamble[PREAMBLE_SIZE];
    wire_append(&input, data, size);
    wire_reseal(input);
    struct frame_reader reader = {.transport = wire_open(&input)};
    if (!transport_fill(reader.transport, preamble, sizeof preamble, NULL)) {
        if (rbd_recognise(preamble))
            decode_rbd(reader.transport, preamble);
        else
            decode_frames(&reader, preamble);
    }
    cbt_transport_close(reader.transport);
    frame_reader_free(&reader);
    wire_free(&input);
    return 0;
}
