#include "history.h"

void history_write(cbt_volume *volume)
{
    assert_ok(write_fill(volume, 'a', 1500, 512));
    checkpoint(volume, "one");
    assert_ok(cbt_bookmark_create(volume, "one", NULL, "twin", 0));
    assert_ok(cbt_zero(volume, 512, 1024, 0));
    checkpoint(volume, "gone");
    assert_ok(cbt_bookmark_create(volume, "gone", NULL, "orphan", 0));
    assert_ok(cbt_checkpoint_delete(volume, "gone", NULL));
    assert_ok(cbt_volume_resize(volume, HISTORY_SIZE + 1000));
    assert_ok(write_fill(volume, 'b', 600, HISTORY_SIZE + 400));
    checkpoint(volume, "two");
    assert_ok(cbt_hold_create(volume, "two", NULL, "tape", 0));
    assert_ok(write_fill(volume, 'c', 1, 0));
}

struct pair *history_pair(void)
{
    cbt_volume_options options = {.flags = CBT_VOLUME_EMPTY, .block_size = 512};
    struct pair *pair = pair_new(HISTORY_SIZE, options, options);
    history_write(pair->source.volume);
    return pair;
}

struct wire history_record_session(struct pair *pair)
{
    struct wire requests = {0};
    struct breaker tap = {.copy = &requests};
    cbt_transport *transport = breaker_open(&tap, host_connect(&pair->replica));
    cbt_job_options options = job_options(CBT_COMPRESS, 1, NULL);
    assert_ok(cbt_replica_step(pair->source.volume, "job", NULL, "one", transport, &options));
    assert_ok(cbt_replica_step(pair->source.volume, "job", NULL, "two", transport, &options));
    host_rot(&pair->replica, 0);
    options.flags |= CBT_REPAIR;
    assert_ok(cbt_replica_step(pair->source.volume, "job", NULL, "two", transport, &options));
    cbt_transport_close(transport);
    return requests;
}
