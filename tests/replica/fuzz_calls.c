/*
 * Everything that reads from a transport: streams of both formats, exports, the receiver's side of
 * a session and the sender's. The first byte picks which, and whether checksums are made right
 * first.
 */
#include "fuzz/fuzz.h"
#include "history.h"

#include <stdlib.h>

enum { RECEIVE, IMPORT, SERVE, STEP, TOKEN, LIST, FETCH, RESTORE, TARGETS };
#define KEEP_CHECKSUMS 0x80

/* Its blocks are large, so that absurd sizes stay cheap. */
#define FUZZ_BLOCK (64U << 10)

static struct pair *pair;
static struct wire first_stream;

static void seed(uint8_t target, struct wire wire)
{
    struct wire input = {0};
    wire_append(&input, &target, 1);
    wire_append(&input, wire.bytes, wire.length);
    fuzz_seed(input.bytes, input.length);
    wire_free(&input);
    wire_free(&wire);
}

static void clean_up(void)
{
    wire_free(&first_stream);
    pair_free(pair);
}

/* Both sides have been written since "one", which the receiver has without its data. */
static void seed_resync(void)
{
    struct pair *p = history_pair();
    struct wire requests = {0}, replies = {0};
    struct host fresh;
    pair_add_host(p, &fresh, "fresh", HISTORY_SIZE);
    for (int side = 0; side < 2; side++) {
        struct host *host = side ? &fresh : &p->replica;
        struct wire first = wire_send(p->source.volume, NULL, "one", (cbt_send_options){0});
        assert_ok(wire_receive(first, host->volume, 0));
        assert_ok(cbt_checkpoint_delete_data(host->volume, "one"));
        assert_ok(write_fill(host->volume, 'x', 1, 3000));
        wire_free(&first);
    }
    struct breaker tap = {.copy = &requests};
    cbt_transport *transport = breaker_open(&tap, host_connect(&p->replica));
    cbt_job_options options = job_options(CBT_FORCE, 0, NULL);
    assert_ok(cbt_replica_step(p->source.volume, "job", NULL, "two", transport, &options));
    cbt_transport_close(transport);
    assert_ok(wire_serve(requests, &fresh, &replies));
    assert_ok(host_close(&fresh));
    seed(SERVE, requests);
    seed(STEP, replies);
    pair_free(p);
}

static int ignore_checkpoint(void *user, const char *volume, const cbt_checkpoint_info *info)
{
    (void)user;
    require(volume && *info->id);
    return 0;
}

static int read_from_receiver(int target, cbt_transport *transport, cbt_volume *volume)
{
    cbt_restore_options options = {
        .struct_size = sizeof options, .flags = CBT_FORCE, .replica = "vda"};
    cbt_device *device = memory_device_new(0);
    int rc = target == LIST    ? cbt_replica_list(transport, NULL, ignore_checkpoint, NULL)
             : target == FETCH ? cbt_replica_fetch(transport, "vda", "two", NULL, device, NULL)
                               : cbt_replica_restore(&volume, 1, NULL, transport, &options);
    cbt_device_close(device);
    cbt_transport_close(transport);
    return rc;
}

static void seed_reading(void)
{
    struct pair *p = history_pair();
    for (int target = LIST; target <= RESTORE; target++) {
        struct wire requests = {0}, replies = {0};
        struct breaker tap = {.copy = &requests, .heard = &replies};
        cbt_transport *transport = wire_connect(host_serve_options(&p->source), 1 << 16);
        assert_ok(read_from_receiver(target, breaker_open(&tap, transport), p->replica.volume));
        seed((uint8_t)target, replies);
        seed(SERVE, requests);
    }
    pair_free(p);
}

void fuzz_prepare(void)
{
    pair = history_pair();
    require(!atexit(clean_up));
    cbt_volume *source = pair->source.volume;
    const cbt_send_options compressed = {.flags = CBT_COMPRESS}, rbd = {.format = CBT_FORMAT_RBD};
    first_stream = wire_send(source, NULL, "one", compressed);
    struct wire session = history_record_session(pair), replies = {0}, token = {0};
    struct host fresh;
    pair_add_host(pair, &fresh, "fresh", HISTORY_SIZE);
    assert_ok(wire_serve(session, &fresh, &replies));
    assert_ok(host_close(&fresh));
    wire_append(&token, "cbt1-00", 7);

    seed(RECEIVE, wire_send(source, NULL, "two", compressed));
    seed(RECEIVE, wire_send(source, "one", "two", (cbt_send_options){0}));
    seed(RECEIVE | KEEP_CHECKSUMS, wire_send(source, "one", "two", compressed));
    seed(RECEIVE, wire_send(source, "one", "two", rbd));
    seed(IMPORT, wire_export(source));
    seed(SERVE, session);
    seed(STEP, replies);
    seed(TOKEN, token);
    seed_resync();
    seed_reading();
}

static int release(void *user, const cbt_hold_info *hold)
{
    return cbt_hold_release(user, hold->id, NULL, hold->name);
}

static void feed_receiver(int target, struct wire *input)
{
    struct host host = {.store = pair->replica.store, .count = 1};
    cbt_volume_options options = {.struct_size = sizeof options, .block_size = FUZZ_BLOCK};
    cbt_device *device = memory_device_new(HISTORY_SIZE + 1000);
    assert_ok(cbt_volume_open(host.store, "fuzzed", device, &options, &host.volumes[0]));
    cbt_volume *volume = host.volumes[0];
    struct wire replies = {0};
    if (target == RECEIVE) {
        assert_ok(wire_receive(first_stream, volume, 0));
        struct disk before = disk_of(volume, "one");
        if (wire_receive(*input, volume, 0)) {
            assert_ok(cbt_receive_abandon(volume, NULL, NULL));
            require(disk_matches(before, volume, NULL));
        }
        require(disk_matches(before, volume, "one"));
        disk_free(&before);
    } else if (target == IMPORT) {
        require(!wire_import(*input, volume) || !*checkpoints_of(volume));
    } else if (target > TOKEN) {
        (void)read_from_receiver(target, wire_open(input), volume);
    } else {
        (void)wire_serve(*input, &host, &replies);
    }
    wire_free(&replies);
    assert_ok(cbt_hold_list(volume, release, volume));
    assert_ok(cbt_volume_close(volume));
    assert_ok(cbt_volume_remove(host.store, "fuzzed"));
    assert_ok(cbt_store_maintain(host.store, CBT_MAINTAIN_ALL, NULL));
    cbt_device_close(device);
}

static void feed_sender(int target, struct wire *input)
{
    if (target == TOKEN) {
        wire_append(input, "", 1);
        cbt_send_options options = {.struct_size = sizeof options, .token = (char *)input->bytes};
        cbt_stream_result result = {.struct_size = sizeof result};
        (void)cbt_send_estimate(pair->source.volume, NULL, "two", &options, &result);
        return;
    }
    /* The sender's own requests pile up behind the input, and are of the wrong kind to it. */
    cbt_transport *transport = wire_open(input);
    cbt_job_options options = job_options(0, 0, NULL);
    for (int i = 0, rc = 0; i < 3 && !rc; i++) {
        options.flags = i == 2 ? CBT_REPAIR : 0;
        rc = cbt_replica_step(pair->source.volume, "job", NULL, i ? "two" : "one", transport,
                              &options);
    }
    cbt_transport_close(transport);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!size)
        return 0;
    struct wire input = {0};
    int target = (data[0] & ~KEEP_CHECKSUMS) % TARGETS;
    wire_append(&input, data + 1, size - 1);
    if (!(data[0] & KEEP_CHECKSUMS))
        wire_reseal(input);
    if (target < STEP || target > TOKEN)
        feed_receiver(target, &input);
    else
        feed_sender(target, &input);
    wire_free(&input);
    return 0;
}
