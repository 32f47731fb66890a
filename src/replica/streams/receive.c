/* cbt_receive(), and what can be done with an unfinished one. */
#include "base/error.h"
#include "base/guid.h"
#include "control/transfer.h"
#include "replica/streams/chain.h"
#include "replica/streams/intake.h"
#include "replica/streams/rbd.h"
#include "replica/streams/transport.h"

struct reception {
    cbt_volume *volume;
    struct frame_reader reader;
    struct stream_parser parser;
    struct piece piece;
    struct intake intake;
};

static int receive_frames(struct reception *r, const uint8_t *preamble)
{
    struct frame frame;
    TRY(stream_read_head(&r->reader, preamble, &r->intake.head));
    stream_parser_start(&r->parser, &r->intake.head);
    TRY(intake_begin(&r->intake, r->volume));
    for (;;) {
        TRY(frame_read(&r->reader, &frame));
        if (frame.type == FRAME_END)
            return stream_parse_end(&r->parser, &frame);
        if (frame.type != FRAME_PIECE)
            return frame_refuse(&frame);
        TRY(stream_parse_piece(&r->parser, &frame, &r->piece));
        TRY(intake_apply(&r->intake, &r->piece));
    }
}

/* An rbd diff has no GUIDs, so its base is known by name and its checkpoint is a new one. */
static int identify_rbd(cbt_volume *volume, struct stream_head *head)
{
    if (*head->base_id) {
        cbt_checkpoint_info base;
        TRY(inventory_lookup(volume, head->base_id, &base));
        if (!*base.id)
            return fail(CBT_E_DIVERGED, "the volume does not have the stream's base, '%s'",
                        head->base_id);
        head->base = base.guid;
    }
    return guid_generate(&head->guid);
}

static int receive_rbd(struct reception *r, const uint8_t *preamble)
{
    struct stream_head *head = &r->intake.head;
    struct rbd_reader reader = {.transport = r->reader.transport};
    cbt_volume_info info;
    TRY(inventory_volume(r->volume, &info));
    head->size = info.size;
    TRY(rbd_read_head(&reader, preamble, head));
    TRY(identify_rbd(r->volume, head));
    reader.size = head->size;
    r->intake.flags |= RECEIVE_UNORDERED;
    TRY(intake_begin(&r->intake, r->volume));
    if (!*head->id)
        head->guid = (cbt_guid){0};
    for (;;) {
        TRY(rbd_read_piece(&reader, &r->piece));
        if (!r->piece.count)
            return 0;
        stream_totals_add(&r->parser.totals, &r->piece);
        TRY(intake_apply(&r->intake, &r->piece));
    }
}

static int receive(struct reception *r)
{
    uint8_t preamble[PREAMBLE_SIZE];
    TRY(piece_init(&r->piece));
    TRY(transport_fill(r->reader.transport, preamble, sizeof preamble, NULL));
    TRY(rbd_recognise(preamble) ? receive_rbd(r, preamble) : receive_frames(r, preamble));
    return intake_finish(&r->intake);
}

int cbt_receive(cbt_volume *volume, cbt_transport *transport,
                const cbt_receive_options *their_options, cbt_stream_result *result)
{
    cbt_receive_options options;
    TRY(volume_check(volume));
    if (!transport)
        return fail_null();
    TRY(struct_read(&options, sizeof options, their_options, "cbt_receive_options"));
    TRY(flags_check(options.flags, CBT_FORCE, "cbt_receive_options"));
    if (options.hold)
        TRY(name_check_unreserved(options.hold, "hold name"));
    if (result)
        TRY(struct_check(result, "cbt_stream_result"));

    struct reception r = {.volume = volume,
                          .reader = {.transport = transport},
                          .intake = {.flags = options.flags,
                                     .progress = options.progress,
                                     .overwriting = options.overwriting,
                                     .user = options.user}};
    name_copy(r.intake.hold, options.hold ? options.hold : "");
    uint64_t before = transport_traffic(transport);
    int rc = receive(&r);
    intake_end(&r.intake);
    piece_free(&r.piece);
    frame_reader_free(&r.reader);
    if (rc)
        return fail_within(rc, "cannot receive into '%s'", volume->name);
    if (result) {
        cbt_stream_result ours =
            stream_result(&r.intake.head, &r.parser.totals, transport_traffic(transport) - before);
        ours.flags |= r.intake.present ? CBT_STREAM_PRESENT : 0;
        struct_write(result, &ours, sizeof ours);
    }
    return 0;
}

int cbt_receive_get_token(cbt_volume *volume, char token[CBT_TOKEN_SIZE])
{
    struct receive_state state;
    TRY(volume_check(volume));
    if (!token)
        return fail_null();
    int rc = receive_state_load(volume, &state);
    if (rc && rc != CBT_E_UNFINISHED)
        return rc;
    if (guid_is_none(&state.token.guid))
        return fail(CBT_E_NOT_FOUND, "volume '%s' has no unfinished receive that can be resumed",
                    volume->name);
    token_format(&state.token, token);
    return 0;
}

int cbt_receive_abandon(cbt_volume *volume, cbt_progress_fn progress, void *user)
{
    cbt_volume_info info;
    TRY(inventory_volume(volume, &info));
    int rc = info.unfinished == CBT_UNFINISHED_IMPORT ? chain_abandon(volume)
                                                      : intake_abandon(volume, progress, user);
    return rc ? fail_within(rc, "cannot abandon the receive into '%s'", volume->name) : 0;
}

int cbt_volume_accept_unfinished(cbt_volume *volume)
{
    cbt_volume_info info;
    TRY(transfer_claim(volume));
    int rc = inventory_volume(volume, &info);
    /* Its checkpoints lack the changes that were not imported yet. */
    if (!rc && info.unfinished == CBT_UNFINISHED_IMPORT)
        rc = fail(CBT_E_UNFINISHED, "volume '%s': run its import again", info.name);
    else if (!rc && info.unfinished)
        rc = transfer_set_state(volume, &(struct transfer_state){0});
    if (!rc)
        rc = inventory_release(volume, (struct hold_sweep){.name = RECEIVE_HOLD});
    transfer_unclaim(volume);
    return rc;
}
