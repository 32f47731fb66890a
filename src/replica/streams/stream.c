#include "replica/streams/stream.h"

#include "base/error.h"
#include "base/guid.h"

#include <stdio.h>
#include <stdlib.h>

#define TOKEN_PREFIX "cbt1-"
#define TOKEN_BYTES 44

void stream_head_put(struct encoder *out, const struct stream_head *head)
{
    put_guid(out, &head->source);
    put_guid(out, &head->base);
    put_guid(out, &head->guid);
    put_u64(out, head->size);
    put_u64(out, head->start);
    put_u64(out, (uint64_t)head->created_ns);
    put_name(out, head->base_id);
    put_name(out, head->id);
}

int stream_head_get(struct frame *frame, struct stream_head *head)
{
    struct decoder *in = &frame->payload;
    get_guid(in, &head->source);
    get_guid(in, &head->base);
    get_guid(in, &head->guid);
    head->size = get_u64(in);
    head->start = get_u64(in);
    head->created_ns = (int64_t)get_u64(in);
    get_name(in, head->base_id);
    get_name(in, head->id);
    TRY(frame_check_done(frame));
    if (guid_is_none(&head->guid) || !*head->id || head->start > head->size)
        return fail(CBT_E_STREAM, "the stream's first frame is malformed");
    return 0;
}

int stream_read_head(struct frame_reader *reader, const uint8_t *preamble, struct stream_head *head)
{
    struct frame frame;
    TRY(preamble ? frame_accept_preamble(reader, preamble, FRAMING_DISK)
                 : frame_read_preamble(reader, FRAMING_DISK));
    TRY(frame_read(reader, &frame));
    return frame.type == FRAME_BEGIN ? stream_head_get(&frame, head) : frame_refuse(&frame);
}

void stream_totals_add(struct stream_totals *totals, const struct piece *piece)
{
    totals->records += piece->count;
    totals->data_bytes += piece->data_length;
    for (uint32_t i = 0; i < piece->count; i++)
        if (piece->records[i].zero)
            totals->zero_bytes += piece->records[i].length;
}

void stream_totals_put(struct encoder *out, const struct stream_totals *totals)
{
    put_u64(out, totals->records);
    put_u64(out, totals->data_bytes);
    put_u64(out, totals->zero_bytes);
}

void stream_parser_start(struct stream_parser *parser, const struct stream_head *head)
{
    *parser = (struct stream_parser){.head = *head, .position = head->start};
}

/* A full stream accounts for every byte, since the receiver may hold anything. */
static int check_coverage(const struct stream_parser *parser, uint64_t end)
{
    uint64_t covered = parser->totals.data_bytes + parser->totals.zero_bytes;
    if (guid_is_none(&parser->head.base) && !parser->resyncing &&
        covered != end - parser->head.start)
        return fail(CBT_E_STREAM, "the full stream leaves out part of the disk");
    return 0;
}

int stream_parse_piece(struct stream_parser *parser, const struct frame *frame, struct piece *piece)
{
    TRY(piece_decode(piece, frame, parser->position, parser->head.size));
    stream_totals_add(&parser->totals, piece);
    parser->position = piece_end(piece);
    return check_coverage(parser, parser->position);
}

int stream_parse_end(const struct stream_parser *parser, struct frame *frame)
{
    uint8_t expected[STREAM_TOTALS_SIZE];
    struct encoder out = ENCODER(expected);
    stream_totals_put(&out, &parser->totals);
    const uint8_t *given = get_span(&frame->payload, sizeof expected);
    TRY(frame_check_done(frame));
    if (memcmp(given, expected, sizeof expected) != 0)
        return fail(CBT_E_STREAM, "the stream's end record does not match what came before it");
    return check_coverage(parser, parser->head.size);
}

cbt_stream_result stream_result(const struct stream_head *head, const struct stream_totals *totals,
                                uint64_t stream_bytes)
{
    cbt_stream_result result = {.struct_size = sizeof result,
                                .flags = guid_is_none(&head->base) ? CBT_STREAM_FULL : 0,
                                .volume_size = head->size,
                                .resumed_at = head->start,
                                .data_bytes = totals->data_bytes,
                                .zero_bytes = totals->zero_bytes,
                                .stream_bytes = stream_bytes,
                                .base_guid = head->base,
                                .guid = head->guid};
    name_copy(result.id, head->id);
    return result;
}

void token_put(struct encoder *out, const struct token *token)
{
    put_guid(out, &token->base);
    put_guid(out, &token->guid);
    put_u64(out, token->position);
}

void token_get(struct decoder *in, struct token *token)
{
    get_guid(in, &token->base);
    get_guid(in, &token->guid);
    token->position = get_u64(in);
}

void token_format(const struct token *token, char text[CBT_TOKEN_SIZE])
{
    uint8_t bytes[TOKEN_BYTES];
    struct encoder out = ENCODER(bytes);
    token_put(&out, token);
    put_checksum(&out);
    text = stpcpy(text, TOKEN_PREFIX);
    for (size_t i = 0; i < sizeof bytes; i++)
        snprintf(text + 2 * i, 3, "%02x", bytes[i]);
}

static bool parse_hex(const char *text, uint8_t *bytes, size_t length)
{
    if (strspn(text, "0123456789abcdef") != 2 * length || text[2 * length])
        return false;
    for (size_t i = 0; i < length; i++)
        bytes[i] = (uint8_t)strtoul((char[]){text[2 * i], text[2 * i + 1], 0}, NULL, 16);
    return true;
}

/*
 * A token travels through mail, chat and editors, which wrap it, quote it and add marks of their
 * own. Its checksum makes it safe to keep only the characters that it can have.
 */
static void token_clean(const char *pasted, char text[CBT_TOKEN_SIZE])
{
    size_t length = 0;
    for (; *pasted && length < CBT_TOKEN_SIZE - 1; pasted++) {
        unsigned char c = (unsigned char)*pasted;
        if (c > ' ' && c < 0x7f && !strchr("\"'`", c))
            text[length++] = (char)(c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c);
    }
    text[length] = 0;
}

int token_parse(const char *pasted, struct token *token)
{
    char text[CBT_TOKEN_SIZE] = "";
    token_clean(pasted, text);
    size_t digits = strncmp(text, "cbt", 3) == 0 ? strspn(text + 3, "0123456789") : 0;
    if (digits && text[3 + digits] == '-' && strtoul(text + 3, NULL, 10) > 1)
        return fail(CBT_E_VERSION,
                    "the resume token has format version %.*s, and libcbt %s reads version 1",
                    (int)MIN(digits, 9), text + 3, cbt_version());
    uint8_t bytes[TOKEN_BYTES];
    if (strncmp(text, TOKEN_PREFIX, strlen(TOKEN_PREFIX)) != 0 ||
        !parse_hex(text + strlen(TOKEN_PREFIX), bytes, sizeof bytes) ||
        !checksum_matches(bytes, sizeof bytes))
        return fail(CBT_E_INVALID, "'%.128s' is not a resume token, or is a damaged one", pasted);
    token_get(&DECODER(bytes, sizeof bytes), token);
    return 0;
}
