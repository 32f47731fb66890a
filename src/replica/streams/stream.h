/* What a disk stream says before and after its pieces, and resume tokens. */
#ifndef CBT_REPLICA_STREAM_H
#define CBT_REPLICA_STREAM_H

#include "replica/streams/piece.h"

#include <libcbt/stream.h>

#define STREAM_HEAD_MAX 1024
#define STREAM_TOTALS_SIZE 24

struct stream_head {
    cbt_guid source; /* the sending volume */
    cbt_guid base;   /* none: a full stream */
    cbt_guid guid;
    uint64_t size;
    uint64_t start;
    int64_t created_ns;
    char base_id[NAME_SIZE];
    char id[NAME_SIZE];
};

void stream_head_put(struct encoder *out, const struct stream_head *head);
/* Reads the rest of the frame as a head. */
int stream_head_get(struct frame *frame, struct stream_head *head);

/* Reads up to the first piece. The preamble is NULL unless it has been read already. */
int stream_read_head(struct frame_reader *reader, const uint8_t *preamble,
                     struct stream_head *head);

struct stream_totals {
    uint64_t records;
    uint64_t data_bytes;
    uint64_t zero_bytes;
};

void stream_totals_add(struct stream_totals *totals, const struct piece *piece);
void stream_totals_put(struct encoder *out, const struct stream_totals *totals);

/* Follows the frames after a head, and checks that they make one stream. */
struct stream_parser {
    struct stream_head head;
    struct stream_totals totals;
    uint64_t position;
    bool resyncing; /* the sender leaves out what is there already */
};

void stream_parser_start(struct stream_parser *parser, const struct stream_head *head);
int stream_parse_piece(struct stream_parser *parser, const struct frame *frame,
                       struct piece *piece);
int stream_parse_end(const struct stream_parser *parser, struct frame *frame);

cbt_stream_result stream_result(const struct stream_head *head, const struct stream_totals *totals,
                                uint64_t stream_bytes);

struct token {
    cbt_guid base;
    cbt_guid guid;
    uint64_t position;
};

void token_put(struct encoder *out, const struct token *token);
void token_get(struct decoder *in, struct token *token);
void token_format(const struct token *token, char text[CBT_TOKEN_SIZE]);
int token_parse(const char *pasted, struct token *token);

#endif
