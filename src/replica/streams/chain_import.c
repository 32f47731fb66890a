#include "replica/streams/chain.h"

#include "base/error.h"
#include "base/guid.h"
#include "control/create.h"
#include "control/hold.h"
#include "control/resize.h"
#include "control/transfer.h"
#include "replica/streams/frame.h"
#include "replica/streams/inventory.h"

#include <inttypes.h>

struct importer {
    cbt_volume *volume;
    cbt_chain_options options;
    cbt_volume_info info;
    struct frame_reader reader;
    bool started;
    bool coarser; /* this volume's blocks are the larger */
    bool empty;
    uint64_t expected;
    uint64_t count;
    char previous[NAME_SIZE];
};

static int read_begin(struct importer *im)
{
    struct frame frame;
    cbt_guid source;
    TRY(frame_read_preamble(&im->reader, FRAMING_CHAIN));
    TRY(frame_read(&im->reader, &frame));
    if (frame.type != FRAME_CHAIN_BEGIN)
        return frame_refuse(&frame);
    get_guid(&frame.payload, &source);
    uint64_t size = get_u64(&frame.payload);
    im->coarser = im->info.block_size > get_u32(&frame.payload);
    im->empty = get_u8(&frame.payload);
    im->expected = get_u64(&frame.payload);
    TRY(frame_check_done(&frame));
    if (size != im->info.size)
        return fail(CBT_E_MISMATCH,
                    "the exported disk has %" PRIu64 " bytes, and this one %" PRIu64, size,
                    im->info.size);
    return 0;
}

static int check_size(const struct importer *im, uint64_t offset, uint64_t length)
{
    if (length > UINT64_MAX - offset ||
        units_for(offset + length, log2_of(im->info.block_size)) > CBT_BLOCKS_MAX)
        return fail(CBT_E_LIMIT, "the disk once had too many blocks of %u", im->info.block_size);
    return 0;
}

static int import_extents(struct importer *im, struct frame *frame)
{
    cbt_extent extents[DIFF_PAGE_SIZE];
    uint32_t count = 0;
    bool inexact = get_u8(&frame->payload) || im->coarser;
    for (; frame->payload.left >= sizeof *extents && count < DIFF_PAGE_SIZE; count++) {
        extents[count].offset = get_u64(&frame->payload);
        extents[count].length = get_u64(&frame->payload);
        TRY(check_size(im, extents[count].offset, extents[count].length));
    }
    TRY(frame_check_done(frame));
    return transfer_mark(im->volume, extents, count, inexact);
}

/* A bookmark is always made from a checkpoint, so one stands in for a moment. */
static int create_bookmark(cbt_volume *volume, struct transfer_checkpoint checkpoint)
{
    char stand_in[NAME_SIZE] = CBT_RESERVED_PREFIX "import:";
    const char *id = checkpoint.id;
    TRY(cbt_guid_format(&checkpoint.guid, strchr(stand_in, 0)));
    checkpoint.id = stand_in;
    TRY(transfer_create(volume, &checkpoint));
    TRY(bookmark_create(volume, stand_in, NULL, id, 0));
    return cbt_checkpoint_delete(volume, stand_in, NULL);
}

static int import_checkpoint(struct importer *im, struct frame *frame)
{
    char id[NAME_SIZE];
    struct transfer_checkpoint checkpoint = {
        .id = id, .type = CBT_CHECKPOINT_NO_DATA, .has_size = true};
    uint8_t kind = get_u8(&frame->payload);
    get_guid(&frame->payload, &checkpoint.guid);
    checkpoint.size = get_u64(&frame->payload);
    checkpoint.created_ns = (int64_t)get_u64(&frame->payload);
    get_name(&frame->payload, id);
    TRY(frame_check_done(frame));
    TRY(check_size(im, 0, checkpoint.size));
    if (!*id || guid_is_none(&checkpoint.guid) || kind > CHAIN_TWIN ||
        (kind == CHAIN_TWIN && !im->count) || (kind == CHAIN_CHECKPOINT && name_is_reserved(id)))
        return frame_refuse(frame);

    if (kind == CHAIN_CHECKPOINT)
        TRY(transfer_create(im->volume, &checkpoint));
    else if (kind == CHAIN_BOOKMARK)
        TRY(create_bookmark(im->volume, checkpoint));
    else
        TRY(bookmark_create(im->volume, im->previous, &checkpoint.guid, id, 0));
    name_copy(im->previous, id);
    im->count++;
    return progress_report(im->options.progress, im->options.user, im->count,
                           MAX(im->count, im->expected));
}

static int import_hold(const struct importer *im, struct frame *frame)
{
    char id[NAME_SIZE], name[NAME_SIZE];
    get_name(&frame->payload, id);
    get_name(&frame->payload, name);
    TRY(frame_check_done(frame));
    return hold_create(im->volume, id, NULL, name, 0);
}

static int finish(const struct importer *im, struct frame *frame)
{
    uint64_t count = get_u64(&frame->payload);
    TRY(frame_check_done(frame));
    if (count != im->count)
        return fail(CBT_E_STREAM, "the export's end record does not match what came before it");
    return chain_set_unfinished(im->volume, CBT_UNFINISHED_NONE);
}

static int check_no_checkpoints(cbt_volume *volume)
{
    cbt_checkpoint_info newest;
    TRY(inventory_newest(volume, &newest));
    return *newest.id ? fail(CBT_E_EXISTS, "it has checkpoints already, such as '%s'", newest.id)
                      : 0;
}

static int start(struct importer *im)
{
    if (im->info.unfinished == CBT_UNFINISHED_IMPORT) {
        im->started = true;
        return chain_remove_imported(im->volume);
    }
    if (im->info.unfinished)
        return fail(CBT_E_UNFINISHED, "it is part way through a rollback or receive");
    TRY(check_no_checkpoints(im->volume));
    TRY(chain_set_unfinished(im->volume, CBT_UNFINISHED_IMPORT));
    /* One that was created just now is not the import's to undo. */
    if (check_no_checkpoints(im->volume)) {
        TRY(chain_set_unfinished(im->volume, CBT_UNFINISHED_NONE));
        return fail(CBT_E_EXISTS, "it has checkpoints already");
    }
    im->started = true;
    return 0;
}

static int import_chain(struct importer *im)
{
    TRY(inventory_volume(im->volume, &im->info));
    TRY(read_begin(im));
    TRY(start(im));
    TRY(transfer_declare_empty(im->volume, im->empty));
    for (;;) {
        struct frame frame;
        TRY(frame_read(&im->reader, &frame));
        if (frame.type == FRAME_CHAIN_END)
            return finish(im, &frame);
        TRY(frame.type == FRAME_CHAIN_EXTENTS      ? import_extents(im, &frame)
            : frame.type == FRAME_CHAIN_CHECKPOINT ? import_checkpoint(im, &frame)
            : frame.type == FRAME_CHAIN_HOLD       ? import_hold(im, &frame)
                                                   : frame_refuse(&frame));
    }
}

int cbt_chain_import(cbt_volume *volume, cbt_transport *transport, const cbt_chain_options *options)
{
    struct importer im = {.volume = volume, .reader.transport = transport};
    TRY(chain_check(volume, transport, options, &im.options));
    TRY(transfer_claim(volume));
    struct saved_error saved;
    error_save(&saved, import_chain(&im));
    /* Marking it again keeps a last commit of unknown outcome from exposing half a chain. */
    if (saved.code && im.started && !chain_set_unfinished(volume, CBT_UNFINISHED_IMPORT))
        (void)chain_undo(volume);
    transfer_unclaim(volume);
    frame_reader_free(&im.reader);
    int rc = error_restore(&saved);
    return rc ? fail_within(rc, "cannot import into '%s'", volume->name) : 0;
}
