#include "replica/jobs/step.h"

#include "base/error.h"
#include "base/guid.h"
#include "catalog/volume.h"
#include "control/hold.h"
#include "replica/jobs/job.h"
#include "replica/jobs/resync.h"
#include "replica/jobs/verify.h"
#include "replica/streams/admit.h"
#include "replica/streams/source.h"
#include "replica/streams/transport.h"

struct step {
    cbt_volume *volume;
    const char *job;
    cbt_job_options options;
    bool loan; /* it protects nothing, and trusts nothing that the receiver has tracked */
    char hold[NAME_SIZE];
    char cursor[NAME_SIZE];

    cbt_checkpoint_info high;
    cbt_checkpoint_info low; /* an empty id for a full stream */
    bool low_given;
    /* A low end that is gone matters only if the receiver turns out to need it. */
    struct saved_error low_error;

    struct client client;
    struct source *source;      /* NULL until the receiver has accepted a stream */
    cbt_checkpoint_info common; /* what a full stream turned out to need only the changes since */
    uint32_t full_reason;
    uint64_t matched_bytes;
    cbt_stream_result result;
};

static const char *const full_messages[] = {
    [CBT_FULL_FIRST] = "the receiver has no checkpoint yet",
    [CBT_FULL_NO_COMMON] = "the two sides have no checkpoint in common",
    [CBT_FULL_NO_BASE] = "the receiver has no data to go back to a common checkpoint",
    [CBT_FULL_RESUMED] = "an earlier run began a full copy",
    [CBT_FULL_UNTRACKED] = "tracking was reset or lost, so every block counts as changed",
};

static int release_stale(const struct step *s, uint32_t flags)
{
    struct hold_sweep sweep = {.name = s->hold, .flags = flags, .keep = {s->high.id, s->low.id}};
    return s->loan ? 0 : inventory_release(s->volume, sweep);
}

/* A hold on another job's cursor would stop that job, so this job's cursor goes there instead. */
static int protect_low(struct step *s)
{
    cbt_checkpoint_info *low = &s->low;
    if (name_is_reserved(low->id) && strcmp(low->id, s->cursor) != 0) {
        TRY(cbt_hold_release(s->volume, s->cursor, NULL, s->hold));
        TRY(bookmark_create(s->volume, low->id, &low->guid, s->cursor, CBT_BOOKMARK_MOVE));
        TRY(inventory_get(s->volume, s->cursor, low));
    }
    return *low->id ? hold_create(s->volume, low->id, &low->guid, s->hold, 0) : 0;
}

static int protect_ends(struct step *s, const char *low, const char *high)
{
    TRY(inventory_get(s->volume, high, &s->high));
    if (s->high.flags & CBT_CHECKPOINT_BOOKMARK)
        return fail(CBT_E_NO_DATA, "'%s' is a bookmark, and has no data to send", high);
    s->low_given = low && *low;
    int rc = s->low_given ? inventory_get(s->volume, low, &s->low) : 0;
    if (rc && rc != CBT_E_NOT_FOUND)
        return rc;
    error_save(&s->low_error, rc);
    /* The cursor may have moved past `high` since this step first ran. */
    if (s->low.commit_id > s->high.commit_id && name_is_reserved(s->low.id)) {
        error_save(&s->low_error, fail(CBT_E_INVALID, "'%s' is newer than '%s'", low, high));
        s->low = (cbt_checkpoint_info){0};
    }
    struct stream_head head;
    TRY(source_describe(s->volume, &s->low, &s->high, 0, &head));
    TRY(inventory_hold(s->volume, &s->high, s->hold));
    TRY(protect_low(s));
    /* An abandoned step's low end may be chosen again, so for now only its data is let go. */
    return release_stale(s, s->low_given ? 0 : CBT_HOLD_DATA);
}

static int request(struct step *s, uint32_t type, const struct stream_head *head)
{
    struct encoder *out = &s->client.request;
    put_u32(out, (s->options.flags & CBT_FORCE) | (s->low_given ? 0 : ADMIT_REWIND));
    put_name(out, s->job);
    stream_head_put(out, head);
    return client_call(&s->client, type);
}

/* Offers the stream from `low`. Once the receiver accepts it, the step has its source. */
static int offer(struct step *s, uint64_t start)
{
    struct source *source;
    TRY(source_open(s->volume, &s->low, &s->high, start, &source));
    int rc = request(s, FRAME_RECEIVE, &source->head);
    if (rc)
        source_close(source);
    else
        s->source = source;
    return rc;
}

/* The same from a GUID, or from none for a full stream. It passes over one that is gone. */
static int offer_from(struct step *s, const cbt_guid *base, uint64_t start)
{
    if (!guid_equal(&s->low.guid, base))
        TRY(inventory_lookup(s->volume, s->cursor, &s->low));
    if (!guid_equal(&s->low.guid, base))
        TRY(inventory_find(s->volume, base, &s->low));
    if (!guid_equal(&s->low.guid, base))
        return 0;
    int rc = protect_low(s);
    if (rc)
        return rc == CBT_E_NOT_FOUND || rc == CBT_E_MISMATCH ? 0 : rc;
    return offer(s, start);
}

/* Asks what the receiver has of up to BATCH_MAX GUIDs. */
static int ask(struct step *s, const cbt_guid *guids, size_t count, uint8_t *holdings)
{
    for (size_t i = 0; i < count; i++)
        put_guid(&s->client.request, &guids[i]);
    TRY(client_call(&s->client, FRAME_FIND));
    get_bytes(&s->client.reply.payload, holdings, count);
    return frame_check_done(&s->client.reply);
}

/*
 * Offers the newest common checkpoint. If the receiver has left that one and lacks its data, this
 * keeps the refusal and offers the newest that it can go back to.
 */
static int offer_common(struct step *s, const struct array *guids, struct saved_error *refusal)
{
    uint8_t holdings[BATCH_MAX];
    for (size_t left = guids->count; left && !s->source;) {
        size_t count = MIN(left, BATCH_MAX);
        left -= count;
        const cbt_guid *batch = (const cbt_guid *)guids->items + left;
        TRY(ask(s, batch, count, holdings));
        while (count-- && !s->source) {
            if (holdings[count] < (refusal->code ? HAS_DATA : HAS_BOOKMARK) ||
                guid_equal(&batch[count], &s->high.guid))
                continue;
            int rc = offer_from(s, &batch[count], 0);
            if (rc && (rc != CBT_E_DIVERGED || holdings[count] == HAS_DATA))
                return rc;
            if (rc)
                error_save(refusal, rc);
        }
    }
    return 0;
}

static int confirm_overwrite(struct step *s)
{
    if (!s->options.overwriting || (s->options.flags & CBT_FORCE))
        return 0;
    int rc = client_call(&s->client, FRAME_INSPECT);
    if (rc)
        return rc == CBT_E_UNSUPPORTED ? 0 : rc;
    bool unguarded = get_u8(&s->client.reply.payload);
    TRY(frame_check_done(&s->client.reply));
    const char *target = s->options.target ? s->options.target : s->volume->name;
    return unguarded ? admit_confirm(s->options.overwriting, s->options.user, target) : 0;
}

static int offer_best(struct step *s)
{
    struct array guids = {0};
    struct saved_error refusal = {0};
    int rc = s->client.checkpoints ? inventory_collect(s->volume, s->high.commit_id, &guids) : 0;
    if (!rc)
        rc = offer_common(s, &guids, &refusal);
    array_free(&guids);
    if (rc || s->source)
        return rc;
    s->full_reason = refusal.code            ? CBT_FULL_NO_BASE
                     : s->client.checkpoints ? CBT_FULL_NO_COMMON
                                             : CBT_FULL_FIRST;
    TRY(confirm_overwrite(s));
    rc = offer_from(s, &(cbt_guid){0}, 0);
    return rc == CBT_E_DIVERGED ? fail_within(rc, "%s", full_messages[s->full_reason]) : rc;
}

static int negotiate(struct step *s)
{
    const struct token *token = &s->client.token;
    if (guid_equal(&token->guid, &s->high.guid)) {
        cbt_checkpoint_info given = s->low;
        int rc = offer_from(s, &token->base, token->position);
        if (s->source && guid_is_none(&token->base))
            s->full_reason = CBT_FULL_RESUMED;
        if (s->source || (rc && rc != CBT_E_DIVERGED))
            return rc;
        s->low = given;
    }
    TRY(error_restore(&s->low_error));
    return s->low_given ? offer(s, 0) : offer_best(s);
}

/* Whether the stream may hold much that the receiver has. */
static int is_doubtful(struct step *s, bool *doubtful)
{
    cbt_diff_result diff = {.struct_size = sizeof diff};
    *doubtful = true;
    if (!*s->low.id)
        return 0;
    TRY(cbt_changed_bytes(s->volume, s->low.id, s->high.id, NULL, &diff));
    if (!diff.exact && diff.bytes == diff.volume_size)
        s->full_reason = CBT_FULL_UNTRACKED;
    *doubtful = !diff.exact;
    return 0;
}

/* The newest checkpoint that both sides have in any form, which may be `high` itself. */
static int find_common(struct step *s)
{
    struct array guids = {0};
    int rc = s->client.checkpoints ? inventory_collect(s->volume, s->high.commit_id, &guids) : 0;
    for (size_t left = guids.count; !rc && left && !*s->common.id;) {
        uint8_t holdings[BATCH_MAX];
        size_t count = MIN(left, BATCH_MAX);
        left -= count;
        const cbt_guid *batch = (const cbt_guid *)guids.items + left;
        rc = ask(s, batch, count, holdings);
        while (!rc && count-- && !*s->common.id)
            if (holdings[count] >= HAS_BOOKMARK)
                rc = inventory_find(s->volume, &batch[count], &s->common);
    }
    array_free(&guids);
    /* A twin of it may stand later. */
    if (s->common.commit_id > s->high.commit_id)
        s->common = (cbt_checkpoint_info){0};
    return rc;
}

static int send_differences(struct step *s, struct resync *resync)
{
    const struct stream_head *head = &s->source->head;
    if (!*s->low.id && !s->loan)
        TRY(find_common(s));
    TRY(resync_run(resync, &s->common, &s->high));
    s->matched_bytes = resync->matched_bytes;
    if (resync->doubtful_bytes == head->size - head->start)
        s->common = (cbt_checkpoint_info){0};
    return 0;
}

static int send_everything(struct step *s)
{
    for (;;) {
        TRY(source_next(s->source));
        if (!s->source->piece.count)
            return 0;
        TRY(client_send_piece(&s->client, FRAME_PIECE, &s->source->piece,
                              s->options.flags & CBT_COMPRESS));
    }
}

static int transfer(struct step *s)
{
    bool doubtful, agreed = false;
    TRY(s->loan ? offer(s, 0) : negotiate(s));
    TRY(release_stale(s, 0));
    TRY(is_doubtful(s, &doubtful));
    struct source *source = s->source;
    struct resync resync = {
        .client = &s->client, .source = source, .compress = s->options.flags & CBT_COMPRESS};
    cbt_transport *transport = s->client.writer.transport;
    uint64_t before = transport_traffic(transport);
    source->progress = s->options.progress;
    source->user = s->options.user;
    if (doubtful)
        TRY(resync_propose(&resync, &agreed));
    TRY(agreed ? send_differences(s, &resync) : send_everything(s));
    stream_totals_put(&s->client.request, &source->totals);
    TRY(client_call(&s->client, FRAME_END));
    struct stream_head head = source->head;
    if (*s->common.id) {
        head.base = s->common.guid;
        s->full_reason = CBT_FULL_NONE;
    }
    s->result = stream_result(&head, &source->totals, transport_traffic(transport) - before);
    return 0;
}

/* Ends with the receiver holding `high`, which it may have had before. */
static int deliver(struct step *s)
{
    uint8_t holding;
    TRY(ask(s, &s->high.guid, 1, &holding));
    if (holding < HAS_CHECKPOINT)
        return transfer(s);
    struct stream_head head;
    TRY(source_describe(s->volume, &(cbt_checkpoint_info){0}, &s->high, 0, &head));
    s->result = stream_result(&head, &(struct stream_totals){0}, 0);
    s->result.flags = CBT_STREAM_PRESENT;
    int rc = request(s, FRAME_KEEP, &head);
    /* A disk that has left the checkpoint, and lacks its data, is restored from ours. */
    return rc == CBT_E_DIVERGED && holding < HAS_DATA ? transfer(s) : rc;
}

static int call_back(const struct step *s, uint64_t repaired_bytes)
{
    const char *low = !s->source ? "" : *s->common.id ? s->common.id : s->low.id;
    cbt_step_report report = {.struct_size = sizeof report,
                              .full_reason = s->full_reason,
                              .full_message = full_messages[s->full_reason],
                              .volume = s->volume->name,
                              .low = *low ? low : NULL,
                              .stream = &s->result,
                              .repaired_bytes = repaired_bytes,
                              .matched_bytes = s->matched_bytes};
    if (s->options.received && s->options.received(s->options.user, &report))
        return fail(CBT_E_CANCELLED, "cancelled by the callback");
    return 0;
}

/* The low end goes first: it may be the cursor, which cannot move while it is held. */
static int move_cursor(struct step *s)
{
    cbt_checkpoint_info cursor;
    s->low.id[0] = 0;
    TRY(release_stale(s, 0));
    TRY(inventory_lookup(s->volume, s->cursor, &cursor));
    if (s->source || cursor.commit_id < s->high.commit_id)
        TRY(bookmark_create(s->volume, s->high.id, &s->high.guid, s->cursor, CBT_BOOKMARK_MOVE));
    return cbt_hold_release(s->volume, s->high.id, &s->high.guid, s->hold);
}

/* Damage that a comparison finds is reported last, since the transfer itself is complete. */
static int converse(struct step *s)
{
    cbt_compare_result compared = {0};
    cbt_compare_options options = {.flags = s->options.flags & CBT_REPAIR,
                                   .progress = s->options.progress,
                                   .user = s->options.user};
    TRY(deliver(s));
    int rc = s->options.flags & (CBT_VERIFY | CBT_REPAIR)
                 ? verify_run(&s->client, s->volume, s->high.id, &options, &compared)
                 : 0;
    if (rc && rc != CBT_E_MISMATCH)
        return rc;
    struct saved_error damage;
    error_save(&damage, rc);
    if (!rc)
        TRY(call_back(s, compared.repaired_bytes));
    TRY(move_cursor(s));
    return error_restore(&damage);
}

int cbt_replica_step(cbt_volume *volume, const char *job, const char *low, const char *high,
                     cbt_transport *transport, const cbt_job_options *options)
{
    struct step s = {.volume = volume, .job = job};
    TRY(volume_check(volume));
    TRY(job_check_call(job, transport, options, &s.options));
    job_name(s.hold, CBT_STEP_PREFIX, job);
    job_name(s.cursor, CBT_CURSOR_PREFIX, job);
    int rc = protect_ends(&s, low, high);
    if (!rc)
        rc = client_open(&s.client, transport, volume, s.options.target);
    if (!rc)
        rc = converse(&s);
    source_close(s.source);
    rc = client_close(&s.client, rc);
    return rc ? fail_within(rc, "job '%s' of '%s'", job, volume->name) : 0;
}

int step_lend(cbt_volume *volume, const cbt_checkpoint_info *high, cbt_transport *transport,
              uint32_t flags)
{
    struct step s = {.volume = volume,
                     .job = "restore",
                     .loan = true,
                     .options.flags = flags | CBT_FORCE,
                     .high = *high};
    int rc = client_open(&s.client, transport, volume, NULL);
    if (!rc)
        rc = transfer(&s);
    source_close(s.source);
    return client_close(&s.client, rc);
}
