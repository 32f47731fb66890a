#include "replica/jobs/requests.h"

#include "base/guid.h"
#include "catalog/volume.h"
#include "replica/jobs/job.h"
#include "replica/streams/source.h"

/* Ends the receive or comparison, if there is one. */
static void end_work(struct requests *s)
{
    intake_end(&s->intake);
    repair_close(&s->repair);
    s->intake = (struct intake){0};
    s->receiving = false;
}

static void close_volume(struct requests *s)
{
    end_work(s);
    if (s->volume && s->options.close)
        s->options.close(s->options.user, s->volume);
    s->volume = NULL;
    s->reading = false;
}

static int handle_close(struct requests *s, struct frame *frame)
{
    close_volume(s);
    return frame_check_done(frame);
}

/* Takes what one of the host's callbacks has given. */
static int take_volume(struct requests *s, int rc, cbt_volume *volume, const char *name)
{
    if (rc && !*cbt_error_message())
        error_format("it has no volume '%s' to offer", name);
    if (rc)
        return rc < 0 ? rc : CBT_E_NOT_FOUND;
    s->volume = volume;
    return volume_check(volume);
}

static int ask_host(struct requests *s, const cbt_volume_info *source)
{
    cbt_volume *volume = s->borrowing ? s->borrowing->volume : NULL;
    error_clear();
    int rc = volume ? 0 : s->options.open(s->options.user, source, &volume);
    return take_volume(s, rc, volume, source->name);
}

static int check_readable(const struct requests *s)
{
    if (!s->options.store || !s->options.open_to_read)
        return fail(CBT_E_PERMISSION, "its operator has not allowed reading from it");
    return 0;
}

static int handle_volumes(struct requests *s, struct frame *frame)
{
    TRY(check_readable(s));
    return lend_volume_names(s->options.store, frame, &s->answer);
}

static int handle_select(struct requests *s, struct frame *frame)
{
    char name[NAME_SIZE];
    cbt_volume *volume = NULL;
    get_name(&frame->payload, name);
    TRY(frame_check_done(frame));
    TRY(check_readable(s));
    TRY(name_check(name, "volume name"));
    close_volume(s);
    s->reading = true;
    error_clear();
    int rc = s->options.open_to_read(s->options.user, name, &volume);
    TRY(take_volume(s, rc, volume, name));
    return lend_identity(s->volume, &s->answer);
}

static int handle_list(struct requests *s, struct frame *frame)
{
    return lend_checkpoint_list(s->volume, frame, &s->answer);
}

static int handle_loan(struct requests *s, struct frame *frame)
{
    if (!s->can_lend)
        return fail(CBT_E_UNSUPPORTED, "a local transport cannot fetch or restore");
    return loan_prepare(s->volume, frame, &s->loan);
}

static int handle_open(struct requests *s, struct frame *frame)
{
    cbt_volume_info source = {.struct_size = sizeof source};
    get_guid(&frame->payload, &source.guid);
    source.size = get_u64(&frame->payload);
    source.block_size = get_u32(&frame->payload);
    get_name(&frame->payload, source.name);
    TRY(frame_check_done(frame));
    TRY(name_check(source.name, "volume name"));
    close_volume(s);
    TRY(ask_host(s, &source));

    struct receive_state state;
    cbt_volume_info info;
    TRY(inventory_volume(s->volume, &info));
    if (guid_equal(&info.guid, &source.guid))
        return fail(CBT_E_INVALID, "volume '%s' is the source itself", info.name);
    TRY(receive_state_load(s->volume, &state));
    /* The sender must not plan around, or put a hold on, a checkpoint that is being replaced. */
    if (state.phase == PHASE_SEALING)
        TRY(repair_complete(s->volume));
    put_u64(&s->answer, info.checkpoints);
    token_put(&s->answer, &state.token);
    return 0;
}

struct inquiry {
    const uint8_t *guids;
    size_t count;
    uint8_t holdings[BATCH_MAX];
};

static int answer_for(void *user, const cbt_checkpoint_info *info)
{
    struct inquiry *inquiry = user;
    uint8_t holding = info->flags & CBT_CHECKPOINT_BOOKMARK ? HAS_BOOKMARK
                      : checkpoint_is_whole(info)           ? HAS_DATA
                                                            : HAS_CHECKPOINT;
    for (size_t i = 0; i < inquiry->count; i++)
        if (memcmp(inquiry->guids + i * sizeof info->guid, &info->guid, sizeof info->guid) == 0)
            inquiry->holdings[i] = MAX(inquiry->holdings[i], holding);
    return 0;
}

static int handle_find(struct requests *s, struct frame *frame)
{
    struct inquiry inquiry = {.count = MIN(frame->payload.left / sizeof(cbt_guid), BATCH_MAX)};
    inquiry.guids = get_span(&frame->payload, inquiry.count * sizeof(cbt_guid));
    TRY(frame_check_done(frame));
    TRY(cbt_checkpoint_list(s->volume, answer_for, &inquiry));
    put_bytes(&s->answer, inquiry.holdings, inquiry.count);
    return 0;
}

static int handle_inspect(struct requests *s, struct frame *frame)
{
    bool unguarded;
    TRY(frame_check_done(frame));
    TRY(admit_is_unguarded(s->volume, &unguarded));
    put_u8(&s->answer, unguarded);
    return 0;
}

static int announce_claim(const struct requests *s, const char *job)
{
    error_clear();
    int rc = s->options.claiming ? s->options.claiming(s->options.user, s->volume, job) : 0;
    return rc ? error_from_host(rc, CBT_E_BUSY, "the volume is in use") : 0;
}

static int read_receive_request(struct requests *s, struct frame *frame)
{
    char job[NAME_SIZE];
    end_work(s);
    s->intake.flags = get_u32(&frame->payload);
    get_name(&frame->payload, job);
    TRY(stream_head_get(frame, &s->intake.head));
    TRY(flags_check(s->intake.flags, CBT_FORCE | ADMIT_REWIND, "the request"));
    TRY(job_check(job));
    if (s->borrowing) {
        s->intake.progress = s->borrowing->progress;
        s->intake.user = s->borrowing->user;
        s->intake.flags |= CBT_FORCE | RECEIVE_RESTORE;
        s->intake.target.stays_shut = s->borrowing->among_several;
        const struct stream_head *head = &s->intake.head;
        bool whole = guid_is_none(&head->base) && !head->start;
        return whole && guid_equal(&head->guid, &s->borrowing->guid) ? 0 : frame_refuse(frame);
    }
    job_name(s->intake.hold, CBT_LAST_PREFIX, job);
    return announce_claim(s, job);
}

static int handle_receive(struct requests *s, struct frame *frame)
{
    TRY(read_receive_request(s, frame));
    stream_parser_start(&s->parser, &s->intake.head);
    TRY(intake_begin(&s->intake, s->volume));
    s->receiving = true;
    return 0;
}

static int handle_piece(struct requests *s, struct frame *frame)
{
    if (!s->receiving)
        return frame_refuse(frame);
    TRY(stream_parse_piece(&s->parser, frame, &s->piece));
    return intake_apply(&s->intake, &s->piece);
}

static int handle_resync(struct requests *s, struct frame *frame)
{
    get_bytes(&frame->payload, s->key.bytes, sizeof s->key.bytes);
    TRY(frame_check_done(frame));
    if (!s->receiving)
        return frame_refuse(frame);
    cbt_extent data;
    cbt_diff_result found = {.struct_size = sizeof found};
    if (sums_are_built() && !s->intake.present)
        TRY(cbt_changed_extents(s->volume, NULL, NULL, s->parser.position, &data, 1, NULL, &found));
    s->parser.resyncing = found.count;
    put_u8(&s->answer, s->parser.resyncing);
    return 0;
}

static int handle_changes(struct requests *s, struct frame *frame)
{
    cbt_guid guid;
    get_guid(&frame->payload, &guid);
    uint64_t offset = get_u64(&frame->payload);
    TRY(frame_check_done(frame));
    if (!s->receiving || !s->parser.resyncing)
        return frame_refuse(frame);
    cbt_checkpoint_info base;
    TRY(inventory_find(s->volume, &guid, &base));
    if (!*base.id)
        return fail(CBT_E_NOT_FOUND, "it does not have that checkpoint");
    cbt_extent extents[CHANGES_MAX];
    cbt_diff_result page = {.struct_size = sizeof page};
    TRY(cbt_changed_extents(s->volume, base.id, NULL, offset, extents, CHANGES_MAX, NULL, &page));
    TRY(source_check_end(s->volume, base.id, base.commit_id));
    put_u64(&s->answer, page.next_offset);
    for (size_t i = 0; i < page.count; i++) {
        put_u64(&s->answer, extents[i].offset);
        put_u64(&s->answer, extents[i].length);
    }
    return 0;
}

struct comparison {
    size_t count;
    struct piece_record ranges[SUM_RANGES_MAX];
    uint8_t sums[SUM_RANGES_MAX][SUM_SIZE];
};

static int put_verdicts(struct requests *s, const struct comparison *c)
{
    uint8_t differs[SUM_RANGES_MAX / 8] = {0};
    for (size_t i = 0; i < c->count;) {
        uint64_t start = c->ranges[i].offset, length;
        size_t end = i + sum_ranges_joined(&c->ranges[i], c->count - i, &length);
        /* What cannot be read is sent. */
        int rc = target_read(&s->intake.target, s->piece.buffer, length, start);
        if (rc && rc != CBT_E_IO && rc != CBT_E_CORRUPT)
            return rc;
        for (; i < end; i++) {
            uint8_t sum[SUM_SIZE];
            sum_of(&s->key, s->piece.buffer + (c->ranges[i].offset - start), c->ranges[i].length,
                   sum);
            if (rc || memcmp(sum, c->sums[i], sizeof sum) != 0)
                differs[i / 8] |= (uint8_t)(1U << i % 8);
        }
    }
    put_bytes(&s->answer, differs, units_for(c->count, 3));
    return 0;
}

static int handle_sums(struct requests *s, struct frame *frame)
{
    struct comparison c = {0};
    uint64_t settled = get_u64(&frame->payload), compared = 0;
    bool sound = s->receiving && s->parser.resyncing && settled <= s->parser.head.size;
    for (; sound && frame->payload.left && c.count < SUM_RANGES_MAX; c.count++) {
        uint64_t offset = get_u64(&frame->payload), length = get_u32(&frame->payload);
        c.ranges[c.count] = (struct piece_record){offset, length, false};
        get_bytes(&frame->payload, c.sums[c.count], SUM_SIZE);
        sound = length && length <= SUM_GRAIN && !range_check(length, offset, s->parser.head.size);
        compared += length;
    }
    TRY(sound ? frame_check_done(frame) : frame_refuse(frame));
    s->parser.position = MAX(s->parser.position, settled);
    TRY(intake_skip(&s->intake, settled, compared));
    return put_verdicts(s, &c);
}

static int handle_ping(struct requests *s, struct frame *frame)
{
    (void)s;
    return frame_check_done(frame);
}

/* Leaves the job one hold, on its newest checkpoint, so that repeating an old step is harmless. */
static int finish_receive(struct requests *s)
{
    char newest[NAME_SIZE];
    const char *hold = s->intake.hold;
    TRY(intake_finish(&s->intake));
    if (s->borrowing) {
        s->borrowing->done = true;
        s->borrowing->result = stream_result(&s->intake.head, &s->parser.totals, 0);
    }
    TRY(inventory_newest_held(s->volume, hold, 0, newest));
    TRY(inventory_release(s->volume, (struct hold_sweep){.name = hold, .keep = {newest}}));
    end_work(s);
    return 0;
}

static int handle_end(struct requests *s, struct frame *frame)
{
    if (!s->receiving)
        return frame_refuse(frame);
    TRY(stream_parse_end(&s->parser, frame));
    return finish_receive(s);
}

static int handle_keep(struct requests *s, struct frame *frame)
{
    TRY(read_receive_request(s, frame));
    s->intake.flags |= RECEIVE_NOTHING;
    int rc = intake_begin(&s->intake, s->volume);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? fail_within(CBT_E_AGAIN, "it has just been deleted") : rc;
    return finish_receive(s);
}

struct pruning {
    cbt_volume *volume;
    char job[NAME_SIZE];
    uint32_t keep;
    uint32_t left; /* of the job's checkpoints, from the one being visited on */
};

static int count_owned(void *user, const cbt_checkpoint_info *info)
{
    struct pruning *pruning = user;
    pruning->left += job_owns(pruning->job, info);
    return 0;
}

static int prune_owned(void *user, const cbt_checkpoint_info *info)
{
    struct pruning *pruning = user;
    if (!job_owns(pruning->job, info) || pruning->left <= pruning->keep)
        return 0;
    pruning->left--;
    int rc = cbt_checkpoint_delete(pruning->volume, info->id, &info->guid);
    return rc == CBT_E_HELD || rc == CBT_E_IN_REALM ? 0 : rc;
}

static int handle_prune(struct requests *s, struct frame *frame)
{
    struct pruning pruning = {.volume = s->volume, .keep = get_u32(&frame->payload)};
    get_name(&frame->payload, pruning.job);
    TRY(frame_check_done(frame));
    TRY(job_check(pruning.job));
    if (!pruning.keep)
        return 0;
    TRY(cbt_checkpoint_list(s->volume, count_owned, &pruning));
    return cbt_checkpoint_list(s->volume, prune_owned, &pruning);
}

static int handle_compare(struct requests *s, struct frame *frame)
{
    struct repair *repair = &s->repair;
    cbt_guid guid;
    get_guid(&frame->payload, &guid);
    TRY(frame_check_done(frame));
    end_work(s);
    TRY(announce_claim(s, NULL));
    TRY(repair_open(repair, s->volume, &guid));
    put_guid(&s->answer, &repair->checkpoint.guid);
    put_u64(&s->answer, repair->checkpoint.volume_size);
    put_u64(&s->answer, repair->latest ? repair->live_size : repair->checkpoint.volume_size);
    put_u8(&s->answer, repair->latest && target_is_dirty(&repair->target));
    put_name(&s->answer, repair->checkpoint.id);
    return 0;
}

static int handle_digests(struct requests *s, struct frame *frame)
{
    if (!s->repair.buffer || frame->payload.left > BATCH_MAX * 16)
        return frame_refuse(frame);
    while (frame->payload.left >= 16) {
        uint64_t offset = get_u64(&frame->payload);
        uint64_t digest = get_u64(&frame->payload);
        if (offset % RANGE_SIZE || offset >= s->repair.checkpoint.volume_size)
            return frame_refuse(frame);
        bool differs;
        TRY(repair_compare(&s->repair, offset, digest, &differs));
        put_u8(&s->answer, differs);
    }
    return frame_check_done(frame);
}

static int handle_repair(struct requests *s, struct frame *frame)
{
    bool partial = get_u8(&frame->payload);
    TRY(frame_check_done(frame));
    if (!s->repair.buffer || s->repair.writing)
        return frame_refuse(frame);
    return repair_begin(&s->repair, partial);
}

static int handle_patch(struct requests *s, struct frame *frame)
{
    if (!s->repair.writing)
        return frame_refuse(frame);
    TRY(piece_decode(&s->piece, frame, 0, s->repair.checkpoint.volume_size));
    return target_apply(&s->repair.target, &s->piece, 0);
}

static int handle_seal(struct requests *s, struct frame *frame)
{
    TRY(frame_check_done(frame));
    if (!s->repair.writing)
        return frame_refuse(frame);
    TRY(repair_seal(&s->repair));
    end_work(s);
    return 0;
}

/* What a request needs: any state, or a volume to receive into or to read. */
enum { ANY, RECEIVER, LENDER };

static const struct {
    int (*handle)(struct requests *, struct frame *);
    int needs;
    bool restores; /* it can be part of a restore */
} handlers[] = {
    [FRAME_OPEN] = {handle_open, ANY, true},
    [FRAME_CLOSE] = {handle_close, ANY, true},
    [FRAME_FIND] = {handle_find, RECEIVER, false},
    [FRAME_INSPECT] = {handle_inspect, RECEIVER, false},
    [FRAME_RECEIVE] = {handle_receive, RECEIVER, true},
    [FRAME_RESYNC] = {handle_resync, RECEIVER, true},
    [FRAME_CHANGES] = {handle_changes, RECEIVER, false},
    [FRAME_SUMS] = {handle_sums, RECEIVER, true},
    [FRAME_PIECE] = {handle_piece, RECEIVER, true},
    [FRAME_PING] = {handle_ping, RECEIVER, true},
    [FRAME_END] = {handle_end, RECEIVER, true},
    [FRAME_KEEP] = {handle_keep, RECEIVER, false},
    [FRAME_PRUNE] = {handle_prune, RECEIVER, false},
    [FRAME_COMPARE] = {handle_compare, RECEIVER, false},
    [FRAME_DIGESTS] = {handle_digests, RECEIVER, false},
    [FRAME_REPAIR] = {handle_repair, RECEIVER, false},
    [FRAME_PATCH] = {handle_patch, RECEIVER, false},
    [FRAME_SEAL] = {handle_seal, RECEIVER, false},
    [FRAME_VOLUMES] = {handle_volumes, ANY, false},
    [FRAME_SELECT] = {handle_select, ANY, false},
    [FRAME_LIST] = {handle_list, LENDER, false},
    [FRAME_SEND] = {handle_loan, LENDER, false},
    [FRAME_RESTORE] = {handle_loan, LENDER, false},
};

static bool is_in_place(const struct requests *s, uint32_t type)
{
    int needs = handlers[type].needs;
    if (s->borrowing && (!handlers[type].restores || (s->borrowing->done && type != FRAME_CLOSE)))
        return false;
    return needs == ANY || (s->volume && s->reading == (needs == LENDER));
}

int requests_handle(struct requests *s, struct frame *frame)
{
    s->answer = ENCODER(s->answer_bytes);
    s->loan.type = 0;
    if (frame->type == FRAME_CLOSE)
        s->deferred.code = 0;
    TRY(error_restore(&s->deferred));
    if (frame->type >= COUNT_OF(handlers) || !handlers[frame->type].handle)
        return fail(CBT_E_UNSUPPORTED, "libcbt %s does not know request %u", cbt_version(),
                    frame->type);
    if (!is_in_place(s, frame->type))
        return frame_refuse(frame);
    struct saved_error failure;
    error_save(&failure, handlers[frame->type].handle(s, frame));
    if (!failure.code)
        return 0;
    if (s->borrowing && failure.code != CBT_E_STREAM)
        s->borrowing->failure = failure;
    if (frame->type == FRAME_OPEN || frame->type == FRAME_SELECT)
        close_volume(s);
    end_work(s);
    return error_restore(&failure);
}

void requests_end(struct requests *s)
{
    error_save(&s->deferred, CBT_E_IO);
    close_volume(s);
    (void)error_restore(&s->deferred);
    piece_free(&s->piece);
}
