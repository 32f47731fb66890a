#include "replica/streams/chain.h"

#include "base/error.h"
#include "catalog/volume.h"
#include "replica/streams/frame.h"
#include "replica/streams/target.h"

struct exporter {
    cbt_volume *volume;
    cbt_chain_options options;
    cbt_volume_info info;
    struct frame_writer writer;
    cbt_checkpoint_info previous;
    uint64_t count;
    uint32_t fingerprint;
    uint8_t frame[FRAME_HEADER_SIZE + 1 + DIFF_PAGE_SIZE * sizeof(cbt_extent)];
};

static int write_extents(void *user, const cbt_extent *extents, uint32_t count, bool exact)
{
    struct exporter *e = user;
    struct encoder out = PAYLOAD_ENCODER(e->frame);
    put_u8(&out, !exact);
    for (uint32_t i = 0; i < count; i++) {
        put_u64(&out, extents[i].offset);
        put_u64(&out, extents[i].length);
    }
    return count ? frame_write(&e->writer, FRAME_CHAIN_EXTENTS, &out) : 0;
}

/* What came before the first checkpoint is known only for a volume that was declared empty. */
static int write_diff(struct exporter *e, const char *high)
{
    if (!*e->previous.id && !(e->info.flags & CBT_VOLUME_EMPTY))
        return 0;
    int rc = inventory_walk_diff(e->volume, e->previous.id, high, 0, 0, write_extents, e);
    return rc == CBT_E_NOT_FOUND ? fail_within(CBT_E_BUSY, "it changed meanwhile") : rc;
}

static int add_to_fingerprint(void *user, const cbt_checkpoint_info *info)
{
    uint32_t *fingerprint = user;
    if (info->type != CBT_CHECKPOINT_LIGHT) {
        *fingerprint = checksum(*fingerprint, &info->commit_id, sizeof info->commit_id);
        *fingerprint = checksum(*fingerprint, info->id, strlen(info->id) + 1);
    }
    return 0;
}

static int write_checkpoint(void *user, const cbt_checkpoint_info *info)
{
    struct exporter *e = user;
    if (info->type == CBT_CHECKPOINT_LIGHT)
        return 0;
    bool together = info->commit_id == e->previous.commit_id;
    if (!together)
        TRY(write_diff(e, info->id));
    struct encoder out = PAYLOAD_ENCODER(e->frame);
    put_u8(&out, !(info->flags & CBT_CHECKPOINT_BOOKMARK) ? CHAIN_CHECKPOINT
                 : together                               ? CHAIN_TWIN
                                                          : CHAIN_BOOKMARK);
    put_guid(&out, &info->guid);
    put_u64(&out, info->volume_size);
    put_u64(&out, (uint64_t)info->created_ns);
    put_name(&out, info->id);
    TRY(frame_write(&e->writer, FRAME_CHAIN_CHECKPOINT, &out));
    e->previous = *info;
    e->count++;
    add_to_fingerprint(&e->fingerprint, info);
    return progress_report(e->options.progress, e->options.user, e->count,
                           MAX(e->count, e->info.checkpoints));
}

static int write_hold(void *user, const cbt_hold_info *hold)
{
    struct exporter *e = user;
    cbt_checkpoint_info info = {.struct_size = sizeof info};
    TRY(cbt_checkpoint_get_info(e->volume, hold->id, &info));
    if (info.type == CBT_CHECKPOINT_LIGHT || strcmp(hold->name, RECEIVE_HOLD) == 0)
        return 0;
    struct encoder out = PAYLOAD_ENCODER(e->frame);
    put_name(&out, hold->id);
    put_name(&out, hold->name);
    return frame_write(&e->writer, FRAME_CHAIN_HOLD, &out);
}

/* An export that missed a write would lose it from the chain, so it gets no end record. */
static int check_unchanged(const struct exporter *e)
{
    cbt_volume_info now;
    uint32_t fingerprint = 0;
    TRY(cbt_checkpoint_list(e->volume, add_to_fingerprint, &fingerprint));
    TRY(inventory_volume(e->volume, &now));
    if (fingerprint != e->fingerprint || now.writes != e->info.writes || now.open_writes ||
        now.size != e->info.size || now.unfinished)
        return fail(CBT_E_BUSY, "it changed meanwhile; stop its writers first");
    return 0;
}

static int export_chain(struct exporter *e)
{
    TRY(inventory_volume(e->volume, &e->info));
    if (e->info.unfinished)
        return fail(CBT_E_UNFINISHED, "it is part way through a rollback, receive or import");
    struct encoder out = PAYLOAD_ENCODER(e->frame);
    put_guid(&out, &e->info.guid);
    put_u64(&out, e->info.size);
    put_u32(&out, e->info.block_size);
    put_u8(&out, (e->info.flags & CBT_VOLUME_EMPTY) != 0);
    put_u64(&out, e->info.checkpoints);
    TRY(frame_write_preamble(&e->writer, FRAMING_CHAIN));
    TRY(frame_write(&e->writer, FRAME_CHAIN_BEGIN, &out));
    TRY(cbt_checkpoint_list(e->volume, write_checkpoint, e));
    TRY(write_diff(e, NULL));
    TRY(cbt_hold_list(e->volume, write_hold, e));
    TRY(check_unchanged(e));
    out = PAYLOAD_ENCODER(e->frame);
    put_u64(&out, e->count);
    return frame_write(&e->writer, FRAME_CHAIN_END, &out);
}

int cbt_chain_export(cbt_volume *volume, cbt_transport *transport, const cbt_chain_options *options)
{
    struct exporter e = {.volume = volume, .writer.transport = transport};
    TRY(chain_check(volume, transport, options, &e.options));
    int rc = export_chain(&e);
    return rc ? fail_within(rc, "cannot export '%s'", volume->name) : 0;
}
