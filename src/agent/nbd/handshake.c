#include "agent/nbd/handshake.h"

#include "agent/nbd/limits.h"
#include "agent/nbd/protocol.h"
#include "base/error.h"
#include "base/os.h"

#include <stdio.h>
#include <stdlib.h>

#define STRING_SIZE (NBD_STRING_MAX + 1)
#define PREFERRED_SIZE_MIN 4096U
#define OLD_REPLY_PADDING 124

enum phase { HAGGLING, AGREED, ENDED };

struct handshake {
    const struct nbd_host *host;
    struct wire *wire;
    struct terms *terms;
    enum phase phase;
    uint64_t deadline;
    bool padded; /* the client wants the old zeros after NBD_OPT_EXPORT_NAME */

    /* The export whose contexts were last set, and why some of them could not be. */
    char selected[STRING_SIZE];
    struct saved_error unmet;
    bool unread; /* that option was past a limit, so it may have been about any export */

    uint32_t option;
    struct decoder in;
    char name[STRING_SIZE]; /* of the export that the option is about */
    uint8_t data[NBD_OPTION_MAX];
};

static void restart_clock(struct handshake *h)
{
    h->wire->deadline = MIN(deadline_after(NBD_IDLE_HANDSHAKE_MS), h->deadline);
}

static int send_parts(struct handshake *h, struct iovec *parts, size_t count)
{
    restart_clock(h);
    if (h->phase != ENDED && wire_write(h->wire, parts, count))
        return 0;
    h->phase = ENDED;
    return fail(CBT_E_TRANSPORT, "the client has gone");
}

/* Either part of the payload may be NULL. */
static int reply(struct handshake *h, uint32_t type, const struct encoder *fields, const char *text)
{
    uint8_t header[20];
    struct iovec parts[] = {{header, sizeof header},
                            {fields ? fields->data : NULL, fields ? fields->length : 0},
                            {(char *)text, text ? strlen(text) : 0}};
    struct encoder out = ENCODER(header);
    put_be64(&out, NBD_OPTION_REPLY_MAGIC);
    put_be32(&out, h->option);
    put_be32(&out, type);
    put_be32(&out, (uint32_t)(parts[1].iov_len + parts[2].iov_len));
    return send_parts(h, parts, COUNT_OF(parts));
}

static int reply_numbered(struct handshake *h, uint32_t type, size_t number, const char *text)
{
    uint8_t bytes[4];
    struct encoder fields = ENCODER(bytes);
    put_be32(&fields, (uint32_t)number);
    return reply(h, type, &fields, text);
}

/* An option's failure is one of these, with the thread's message. */
#define fail_malformed() fail(CBT_E_STREAM, "the option is malformed")
static uint32_t error_type(int rc)
{
    return rc == CBT_E_STREAM        ? NBD_REP_ERR_INVALID
           : rc == CBT_E_LIMIT       ? NBD_REP_ERR_TOO_BIG
           : rc == CBT_E_UNSUPPORTED ? NBD_REP_ERR_UNSUP
           : rc == CBT_E_BUSY        ? NBD_REP_ERR_POLICY
                                     : NBD_REP_ERR_UNKNOWN;
}

static int get_string(struct decoder *in, size_t length, char text[STRING_SIZE])
{
    const uint8_t *bytes = get_span(in, length);
    if (in->failed || memchr(bytes, 0, length))
        return fail_malformed();
    if (length > NBD_STRING_MAX)
        return fail(CBT_E_LIMIT, "a name is longer than %u bytes", NBD_STRING_MAX);
    *(char *)mempcpy(text, bytes, length) = 0;
    return 0;
}

static int get_counted_string(struct decoder *in, char text[STRING_SIZE])
{
    uint32_t length = get_be32(in);
    return get_string(in, length, text);
}

/* Whatever keeps an export from opening, a client must not take it for an unknown option. */
static int open_export(const struct handshake *h, struct nbd_export **export)
{
    return nbd_export_open(h->host, h->wire->fd, h->name, export) ? CBT_E_NOT_FOUND : 0;
}

static void drop_selection(struct terms *terms)
{
    nbd_export_close(terms->export);
    terms->export = NULL;
    array_free(&terms->contexts);
}

void terms_clear(struct terms *terms)
{
    drop_selection(terms);
    *terms = (struct terms){0};
}

static int reply_export(void *user, const char *name)
{
    return reply_numbered(user, NBD_REP_SERVER, strlen(name), name);
}

static int list_exports(struct handshake *h)
{
    return h->in.left ? fail_malformed() : nbd_export_list(h->host, h->wire->fd, reply_export, h);
}

static int agree_on_structure(struct handshake *h)
{
    if (h->in.left)
        return fail_malformed();
    h->terms->structured = true;
    return 0;
}

/* Checks all of the queries, so that none is answered from an option that turns out malformed. */
static int read_context_option(struct handshake *h, uint32_t *count)
{
    char query[STRING_SIZE];
    TRY(get_counted_string(&h->in, h->name));
    *count = get_be32(&h->in);
    struct decoder queries = h->in;
    for (uint32_t i = 0; i < *count; i++)
        TRY(get_counted_string(&queries, query));
    return decoder_done(&queries) ? 0 : fail_malformed();
}

/* The bitmap that a query names, or NULL. */
static const char *bitmap_of(const char *query)
{
    size_t length = strlen(NBD_BITMAP_CONTEXT);
    return !strncmp(query, NBD_BITMAP_CONTEXT, length) && query[length] ? query + length : NULL;
}

static int reply_bitmap(void *user, const char *name)
{
    char context[STRING_SIZE];
    snprintf(context, sizeof context, NBD_BITMAP_CONTEXT "%s", name);
    return reply_numbered(user, NBD_REP_META_CONTEXT, 0, context);
}

static int list_matches(struct handshake *h, const struct nbd_export *export, uint32_t count)
{
    char query[STRING_SIZE];
    bool allocation = !count, bitmaps = !count;
    struct decoder again = h->in;
    for (uint32_t i = 0; i < count; i++) {
        TRY(get_counted_string(&h->in, query));
        allocation |= !strcmp(query, "base:") || !strcmp(query, NBD_ALLOCATION_CONTEXT);
        bitmaps |= !strcmp(query, "qemu:") || !strcmp(query, NBD_BITMAP_CONTEXT);
    }
    if (allocation)
        TRY(reply_numbered(h, NBD_REP_META_CONTEXT, 0, NBD_ALLOCATION_CONTEXT));
    if (bitmaps)
        return nbd_export_list_bitmaps(export, reply_bitmap, h);
    for (uint32_t i = 0; i < count; i++) {
        cbt_checkpoint_info low;
        TRY(get_counted_string(&again, query));
        const char *bitmap = bitmap_of(query);
        if (bitmap && text_is_utf8(bitmap) && !nbd_export_find_bitmap(export, bitmap, &low))
            TRY(reply_bitmap(h, bitmap));
    }
    return 0;
}

static int list_contexts(struct handshake *h)
{
    uint32_t count;
    struct nbd_export *export = NULL;
    TRY(read_context_option(h, &count));
    TRY(open_export(h, &export));
    int rc = list_matches(h, export, count);
    nbd_export_close(export);
    return rc;
}

/* Whether one of the first `count` queries is the same. */
static bool is_repeated(struct decoder queries, uint32_t count, const char *query)
{
    while (count--) {
        uint32_t length = get_be32(&queries);
        const uint8_t *earlier = get_span(&queries, length);
        if (length == strlen(query) && !memcmp(earlier, query, length))
            return true;
    }
    return false;
}

static int select_context(struct handshake *h, const char *query)
{
    struct array *contexts = &h->terms->contexts;
    cbt_checkpoint_info low = {0};
    const char *bitmap = bitmap_of(query);
    if (!bitmap && strcmp(query, NBD_ALLOCATION_CONTEXT) != 0)
        return 0;
    if (bitmap && (text_is_utf8(bitmap) ? nbd_export_find_bitmap(h->terms->export, bitmap, &low)
                                        : fail(CBT_E_INVALID, "a bitmap's name is not UTF-8"))) {
        error_note(&h->unmet, CBT_E_NOT_FOUND);
        return 0;
    }
    TRY(array_append(contexts, sizeof low, &low));
    return reply_numbered(h, NBD_REP_META_CONTEXT, contexts->count, query);
}

static int select_contexts(struct handshake *h, uint32_t count)
{
    char query[STRING_SIZE];
    struct decoder queries = h->in;
    if (count > NBD_CONTEXTS_MAX)
        return fail(CBT_E_LIMIT, "a client may ask for at most %d contexts", NBD_CONTEXTS_MAX);
    TRY(open_export(h, &h->terms->export));
    bool nameless = false, named = false;
    for (uint32_t i = 0; i < count; i++) {
        TRY(get_counted_string(&h->in, query));
        nameless |= !strcmp(query, NBD_BITMAP_CONTEXT);
        named |= bitmap_of(query) != NULL;
        if (!is_repeated(queries, i, query))
            TRY(select_context(h, query));
    }
    /* As from a script whose variable for the last backup is unset. */
    if (nameless && !named)
        error_note(&h->unmet, fail(CBT_E_NOT_FOUND, "the export has no bitmap with an empty name"));
    return 0;
}

static int set_contexts(struct handshake *h)
{
    uint32_t count;
    if (!h->terms->structured)
        return fail(CBT_E_STREAM, "contexts need structured replies");
    TRY(read_context_option(h, &count));
    memcpy(h->selected, h->name, sizeof h->selected);
    int rc = select_contexts(h, count);
    if (rc) {
        error_note(&h->unmet, CBT_E_NOT_FOUND);
        drop_selection(h->terms);
    }
    return rc;
}

/*
 * Some clients go on without a bitmap that they asked for, and conclude that nothing has changed.
 * The protocol has no error for a missing context, so the export itself is refused.
 */
static int check_selection(const struct handshake *h)
{
    if (h->unread)
        return fail(CBT_E_NOT_FOUND, "the request for contexts was too large to be read");
    if (!h->unmet.code || strcmp(h->selected, h->name) != 0)
        return 0;
    return error_restore(&h->unmet);
}

static int choose_export(struct handshake *h)
{
    int rc = check_selection(h);
    if (!rc && (!h->terms->export || strcmp(h->selected, h->name) != 0)) {
        struct nbd_export *export = NULL;
        rc = open_export(h, &export);
        if (!rc) {
            drop_selection(h->terms);
            h->terms->export = export;
        }
    }
    /* Few clients show the server's reason. */
    if (rc) {
        struct saved_error saved;
        char text[ERROR_MESSAGE_SIZE + 32];
        error_save(&saved, rc);
        snprintf(text, sizeof text, "NBD: refused a client: %s", saved.message);
        h->host->log(h->host->user, text);
        return error_restore(&saved);
    }
    return 0;
}

static void put_size_and_flags(struct encoder *out, const struct nbd_export *export,
                               bool structured)
{
    /* Clients send no trim to an export that is flagged read-only. Writes fail all the same. */
    unsigned access = export->entry.trim
                          ? NBD_FLAG_SEND_TRIM | NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_FUA
                          : NBD_FLAG_READ_ONLY;
    put_be64(out, export->ends.high.volume_size);
    put_be16(out, (uint16_t)(NBD_FLAG_HAS_FLAGS | NBD_FLAG_CAN_MULTI_CONN | access |
                             (structured ? NBD_FLAG_SEND_DF : 0)));
}

static int describe(struct handshake *h, const struct nbd_export *export, bool in_words)
{
    uint8_t bytes[14];
    struct encoder out = ENCODER(bytes);
    put_be16(&out, NBD_INFO_EXPORT);
    put_size_and_flags(&out, export, h->terms->structured);
    TRY(reply(h, NBD_REP_INFO, &out, NULL));

    out = ENCODER(bytes);
    put_be16(&out, NBD_INFO_BLOCK_SIZE);
    put_be32(&out, 1);
    put_be32(&out, MIN(MAX(export->volume_info.block_size, PREFERRED_SIZE_MIN), NBD_PAYLOAD_MAX));
    put_be32(&out, NBD_PAYLOAD_MAX);
    TRY(reply(h, NBD_REP_INFO, &out, NULL));
    if (!in_words)
        return 0;

    char name[EXPORT_NAME_SIZE];
    out = ENCODER(bytes);
    put_be16(&out, NBD_INFO_DESCRIPTION);
    return reply(h, NBD_REP_INFO, &out,
                 export_name_format(export->volume_info.name, export->ends.high.id, name));
}

static int give_info(struct handshake *h)
{
    bool in_words = false;
    TRY(get_counted_string(&h->in, h->name));
    for (unsigned count = get_be16(&h->in); count && !h->in.failed; count--)
        in_words |= get_be16(&h->in) == NBD_INFO_DESCRIPTION;
    if (!decoder_done(&h->in))
        return fail_malformed();
    if (h->option == NBD_OPT_GO) {
        TRY(choose_export(h));
        TRY(describe(h, h->terms->export, in_words));
        h->phase = AGREED;
        return 0;
    }
    struct nbd_export *export = NULL;
    TRY(check_selection(h));
    TRY(open_export(h, &export));
    int rc = describe(h, export, in_words);
    nbd_export_close(export);
    return rc;
}

static int go_the_old_way(struct handshake *h)
{
    uint8_t bytes[10 + OLD_REPLY_PADDING] = {0};
    struct encoder out = ENCODER(bytes);
    TRY(get_string(&h->in, h->in.left, h->name));
    TRY(choose_export(h));
    put_size_and_flags(&out, h->terms->export, h->terms->structured);
    return send_parts(h, &(struct iovec){bytes, h->padded ? sizeof bytes : out.length}, 1);
}

static int dispatch(struct handshake *h)
{
    switch (h->option) {
    case NBD_OPT_EXPORT_NAME:
        return go_the_old_way(h);
    case NBD_OPT_LIST:
        return list_exports(h);
    case NBD_OPT_INFO:
    case NBD_OPT_GO:
        return give_info(h);
    case NBD_OPT_STRUCTURED_REPLY:
        return agree_on_structure(h);
    case NBD_OPT_LIST_META_CONTEXT:
        return list_contexts(h);
    case NBD_OPT_SET_META_CONTEXT:
        return set_contexts(h);
    default:
        return fail(CBT_E_UNSUPPORTED, "option %u is not supported", h->option);
    }
}

/* An option that is too long is skipped. One that is far too long ends the connection. */
static bool read_option(struct handshake *h, uint32_t *length)
{
    uint8_t header[16];
    restart_clock(h);
    if (monotonic_ns() >= h->deadline || !wire_read(h->wire, header, sizeof header))
        return false;
    struct decoder in = DECODER(header, sizeof header);
    bool in_step = get_be64(&in) == NBD_OPTION_MAGIC;
    h->option = get_be32(&in);
    *length = get_be32(&in);
    h->in = DECODER(h->data, *length <= sizeof h->data ? *length : 0);
    return in_step &&
           (*length > NBD_PAYLOAD_MAX || wire_read(h->wire, h->in.left ? h->data : NULL, *length));
}

static void answer_option(struct handshake *h, uint32_t length, const char *refusal)
{
    int rc = 0;
    if (h->option == NBD_OPT_SET_META_CONTEXT) {
        drop_selection(h->terms);
        h->unmet.code = 0;
    }
    if (length > sizeof h->data)
        rc = fail(CBT_E_LIMIT, "an option may have at most %d bytes", NBD_OPTION_MAX);
    else if (h->option != NBD_OPT_ABORT)
        rc = refusal ? fail(CBT_E_BUSY, "%s", refusal) : dispatch(h);
    if (h->option == NBD_OPT_SET_META_CONTEXT)
        h->unread = rc == CBT_E_LIMIT && !h->unmet.code;

    if (h->option == NBD_OPT_EXPORT_NAME) /* it has no way to say why */
        h->phase = rc ? ENDED : AGREED;
    else
        (void)reply(h, rc ? error_type(rc) : NBD_REP_ACK, NULL, rc ? cbt_error_message() : NULL);
    if (h->option == NBD_OPT_ABORT || length > NBD_PAYLOAD_MAX)
        h->phase = ENDED;
}

static bool greet(struct handshake *h)
{
    const unsigned known = NBD_FLAG_FIXED_NEWSTYLE | NBD_FLAG_NO_ZEROES;
    uint8_t greeting[18], answer[4];
    struct encoder out = ENCODER(greeting);
    put_be64(&out, NBD_MAGIC);
    put_be64(&out, NBD_OPTION_MAGIC);
    put_be16(&out, (uint16_t)known);
    if (send_parts(h, &(struct iovec){greeting, sizeof greeting}, 1) ||
        !wire_read(h->wire, answer, sizeof answer))
        return false;
    uint32_t flags = get_be32(&DECODER(answer, sizeof answer));
    h->padded = !(flags & NBD_FLAG_NO_ZEROES);
    return !(flags & ~known);
}

bool handshake_run(const struct nbd_host *host, struct wire *wire, const char *refusal,
                   struct terms *terms)
{
    struct handshake *h = calloc(1, sizeof *h);
    if (!h)
        return false;
    h->host = host;
    h->wire = wire;
    h->terms = terms;
    h->deadline = deadline_after(refusal ? NBD_IDLE_HANDSHAKE_MS : NBD_WHOLE_HANDSHAKE_MS);
    uint32_t length;
    if (greet(h))
        while (h->phase == HAGGLING && read_option(h, &length))
            answer_option(h, length, refusal);
    bool agreed = h->phase == AGREED;
    free(h);
    wire->deadline = NO_DEADLINE;
    return agreed;
}
