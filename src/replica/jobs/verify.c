#include "replica/jobs/verify.h"

#include "base/error.h"
#include "catalog/volume.h"
#include "replica/streams/repair.h"
#include "replica/streams/source.h"

#include <inttypes.h>

struct verifier {
    struct client *client;
    cbt_volume *volume;
    const cbt_compare_options *options;
    cbt_compare_result *result;
    cbt_checkpoint_info checkpoint;
    cbt_device *view; /* NULL: read the live disk, where it has not changed */
    struct piece piece;
    bool repairing;
    cbt_extent damage; /* found and not yet reported */
};

static uint64_t range_length(const struct verifier *v, uint64_t offset)
{
    return MIN(RANGE_SIZE, v->checkpoint.volume_size - offset);
}

/* A write is marked before it lands, so a diff asked after the read shows any that the read saw. */
static int read_unchanged(struct verifier *v, void *buffer, uint64_t offset, bool *have)
{
    uint64_t length = range_length(v, offset);
    cbt_extent changed;
    cbt_diff_options options = {.struct_size = sizeof options, .end = offset + length};
    cbt_diff_result diff = {.struct_size = sizeof diff};
    int rc = cbt_read(v->volume, buffer, length, offset);
    if (!rc)
        rc = cbt_changed_extents(v->volume, v->checkpoint.id, NULL, offset, &changed, 1, &options,
                                 &diff);
    *have = !rc && !diff.count && diff.volume_size >= offset + length;
    if (rc && rc != CBT_E_RANGE)
        return rc;
    return source_check_end(v->volume, v->checkpoint.id, v->checkpoint.commit_id);
}

static int read_range(struct verifier *v, void *buffer, uint64_t offset, bool *have)
{
    *have = true;
    return v->view ? cbt_device_read(v->view, buffer, range_length(v, offset), offset)
                   : read_unchanged(v, buffer, offset, have);
}

static void report_damage(struct verifier *v)
{
    if (v->damage.length && v->options->differs)
        v->options->differs(v->options->user, &v->damage);
    v->damage.length = 0;
}

static void note_damage(struct verifier *v, uint64_t offset, uint64_t length)
{
    if (v->damage.offset + v->damage.length != offset)
        report_damage(v);
    if (!v->damage.length)
        v->damage.offset = offset;
    v->damage.length += length;
    v->result->differing_bytes += length;
}

static int send_patches(struct verifier *v)
{
    if (v->piece.count)
        TRY(client_send_piece(v->client, FRAME_PATCH, &v->piece, false));
    piece_clear(&v->piece);
    return 0;
}

static int patch(struct verifier *v, uint64_t offset)
{
    uint64_t length = range_length(v, offset);
    if (v->piece.data_length + length > PIECE_DATA_SIZE)
        TRY(send_patches(v));
    bool have;
    TRY(read_range(v, piece_tail(&v->piece), offset, &have));
    if (!have)
        return fail(CBT_E_AGAIN, "the source was written where the replica needs repair");
    piece_add(&v->piece, offset, length, is_zero(piece_tail(&v->piece), length));
    v->result->repaired_bytes += length;
    return 0;
}

static int exchange_digests(struct verifier *v, uint64_t *position, uint64_t *offsets,
                            uint32_t *count, uint8_t *differs)
{
    struct client *client = v->client;
    *count = 0;
    for (uint32_t i = 0; i < BATCH_MAX && *position < v->checkpoint.volume_size; i++) {
        uint64_t offset = *position;
        uint64_t length = range_length(v, offset);
        bool have;
        TRY(read_range(v, v->piece.buffer, offset, &have));
        *position += length;
        *(have ? &v->result->compared_bytes : &v->result->skipped_bytes) += length;
        if (!have)
            continue;
        offsets[(*count)++] = offset;
        put_u64(&client->request, offset);
        put_u64(&client->request, range_digest(v->piece.buffer, length));
    }
    TRY(client_call(client, FRAME_DIGESTS));
    get_bytes(&client->reply.payload, differs, *count);
    return frame_check_done(&client->reply);
}

/* One pass over the disk, which notes what differs or, when repairing, sends it. */
static int scan(struct verifier *v)
{
    uint64_t size = v->checkpoint.volume_size;
    v->result->compared_bytes = v->result->skipped_bytes = 0;
    for (uint64_t position = 0; position < size;) {
        uint64_t offsets[BATCH_MAX];
        uint8_t differs[BATCH_MAX];
        uint32_t count;
        TRY(exchange_digests(v, &position, offsets, &count, differs));
        for (uint32_t i = 0; i < count; i++) {
            if (differs[i] && v->repairing)
                TRY(patch(v, offsets[i]));
            else if (differs[i])
                note_damage(v, offsets[i], range_length(v, offsets[i]));
        }
        TRY(send_patches(v));
        TRY(progress_report(v->options->progress, v->options->user, position, size));
    }
    return 0;
}

/* The second pass sees a disk that nobody else can write, and so misses nothing. */
static int repair(struct verifier *v)
{
    v->repairing = true;
    put_u8(&v->client->request, !v->view);
    TRY(client_call(v->client, FRAME_REPAIR));
    TRY(scan(v));
    return client_call(v->client, FRAME_SEAL);
}

static int agree_on_checkpoint(struct verifier *v, const char *id, uint64_t *live_size,
                               bool *half_repaired)
{
    struct client *client = v->client;
    struct decoder *in = &client->reply.payload;
    if (id && *id)
        TRY(inventory_get(v->volume, id, &v->checkpoint));
    put_guid(&client->request, &v->checkpoint.guid);
    TRY(client_call(client, FRAME_COMPARE));
    cbt_guid guid;
    get_guid(in, &guid);
    uint64_t size = get_u64(in);
    *live_size = get_u64(in);
    *half_repaired = get_u8(in);
    get_name(in, v->result->id);
    TRY(frame_check_done(&client->reply));
    TRY(inventory_find(v->volume, &guid, &v->checkpoint));
    if (!*v->checkpoint.id)
        return fail(CBT_E_NOT_FOUND, "the receiver's checkpoint '%s' is not here", v->result->id);
    if (size != v->checkpoint.volume_size)
        return fail(CBT_E_MISMATCH, "checkpoint '%s' has another size on the receiver",
                    v->result->id);
    return 0;
}

static int compare(struct verifier *v, const char *id)
{
    uint64_t live_size;
    bool half_repaired;
    TRY(piece_init(&v->piece));
    TRY(agree_on_checkpoint(v, id, &live_size, &half_repaired));
    if (checkpoint_is_whole(&v->checkpoint))
        TRY(source_open_view(v->volume, &v->checkpoint, &v->view));
    TRY(scan(v));
    uint64_t size = v->checkpoint.volume_size;
    if (live_size > size)
        note_damage(v, size, live_size - size);
    report_damage(v);

    const cbt_compare_result *result = v->result;
    if (size && !result->compared_bytes)
        return fail(CBT_E_NO_DATA, "checkpoint '%s' has no data, and all of the disk has changed",
                    v->checkpoint.id);
    if (!result->differing_bytes && !half_repaired && live_size == size)
        return 0;
    if (v->options->flags & CBT_REPAIR)
        return repair(v);
    return fail(CBT_E_MISMATCH, "the replica of '%s' differs from it in %" PRIu64 " bytes%s",
                result->id, result->differing_bytes,
                half_repaired       ? ", and a repair is unfinished"
                : live_size != size ? ", and in size"
                                    : "");
}

int verify_run(struct client *client, cbt_volume *volume, const char *id,
               const cbt_compare_options *options, cbt_compare_result *result)
{
    *result = (cbt_compare_result){.struct_size = sizeof *result};
    struct verifier v = {.client = client, .volume = volume, .options = options, .result = result};
    int rc = compare(&v, id);
    cbt_device_close(v.view);
    piece_free(&v.piece);
    return rc;
}

int cbt_replica_verify(cbt_volume *volume, const char *id, cbt_transport *transport,
                       const cbt_compare_options *their_options, cbt_compare_result *result)
{
    cbt_compare_options options;
    TRY(volume_check(volume));
    if (!transport)
        return fail_null();
    TRY(struct_read(&options, sizeof options, their_options, "cbt_compare_options"));
    TRY(flags_check(options.flags, CBT_REPAIR, "cbt_compare_options"));
    if (options.target)
        TRY(name_check(options.target, "target volume"));
    if (result)
        TRY(struct_check(result, "cbt_compare_result"));

    struct client client;
    cbt_compare_result ours = {0};
    int rc = client_open(&client, transport, volume, options.target);
    if (!rc)
        rc = verify_run(&client, volume, id, &options, &ours);
    rc = client_close(&client, rc);
    if (result)
        struct_write(result, &ours, sizeof ours);
    return rc ? fail_within(rc, "verifying the replica of '%s'", volume->name) : 0;
}
