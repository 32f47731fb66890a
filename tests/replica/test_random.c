/* Seeded histories, checked against a plain array that gets the same writes. */
#include "wire.h"

#include <stdio.h>

#define SIZE_LIMIT (3 * MIB)
#define ROUNDS 12

static uint8_t bytes[SIZE_LIMIT];

static void change(cbt_volume *volume, struct rng *rng, struct disk *model)
{
    uint64_t offset = rng_below(rng, model->size + 1);
    uint64_t longest = BIT(rng_below(rng, 23));
    uint64_t length = rng_below(rng, MIN(model->size - offset, longest) + 1);
    uint8_t *range = model->bytes + offset;
    switch (rng_below(rng, 8)) {
    case 0:
        length = rng_below(rng, SIZE_LIMIT);
        if (length > model->size)
            memset(model->bytes + model->size, 0, length - model->size);
        model->size = length;
        assert_ok(cbt_volume_resize(volume, length));
        return;
    case 1:
        memset(range, 0, length);
        assert_ok(cbt_zero(volume, length, offset, CBT_UNMAP));
        return;
    case 2:
        memset(range, (int)rng_below(rng, 2), length);
        break;
    default:
        rng_fill(rng, range, length);
    }
    assert_ok(cbt_write(volume, range, length, offset, 0));
}

static cbt_send_options any_options(struct rng *rng)
{
    return (cbt_send_options){.flags = rng_one_in(rng, 3) ? CBT_COMPRESS : 0};
}

/* Cuts a stream short, then resumes it, abandons it or leaves it for the next to replace. */
static bool deliver(struct pair *p, const char *low, const char *high, uint32_t flags)
{
    cbt_volume *replica = p->replica.volume;
    struct rng *rng = &p->rng;
    char token[CBT_TOKEN_SIZE] = "";
    for (;;) {
        cbt_send_options options = any_options(rng);
        options.token = token;
        struct wire wire = wire_send(p->source.volume, low, high, options);
        size_t length = rng_one_in(rng, 2) ? wire.length : rng_below(rng, wire.length);
        bool whole = length == wire.length;
        assert_code(whole ? 0 : CBT_E_TRANSPORT,
                    wire_receive(wire_cut(wire, length), replica, flags));
        wire_free(&wire);
        if (whole || rng_one_in(rng, 4))
            return whole;
        if (rng_one_in(rng, 4))
            assert_ok(cbt_receive_abandon(replica, NULL, NULL));
        if (rng_one_in(rng, 4))
            require(!host_close(&p->replica) && !host_open(&p->replica, 0));
        replica = p->replica.volume;
        /* A stream that broke before its head has left an earlier one's token. */
        options.struct_size = sizeof options;
        if (cbt_receive_get_token(replica, token) ||
            cbt_send_estimate(p->source.volume, low, high, &options,
                              &(cbt_stream_result){.struct_size = sizeof(cbt_stream_result)}))
            *token = 0;
    }
}

static cbt_volume_options any_volume(struct rng *rng)
{
    return (cbt_volume_options){.flags = rng_one_in(rng, 2) ? CBT_VOLUME_EMPTY : 0,
                                .block_size = 512U << rng_below(rng, 10)};
}

static void run_history(struct rng *rng)
{
    struct disk model = {bytes, rng_below(rng, SIZE_LIMIT)};
    memset(bytes, 0, sizeof bytes);
    cbt_volume_options source_options = any_volume(rng);
    struct pair *p = pair_new(model.size, source_options, any_volume(rng));
    p->rng.state = rng_next(rng);
    char base[16] = "", id[16];
    uint32_t flags = 0;
    for (int round = 0; round < ROUNDS; round++) {
        for (uint64_t i = rng_below(rng, 10); i; i--)
            change(p->source.volume, rng, &model);
        snprintf(id, sizeof id, "c%d", round);
        checkpoint(p->source.volume, id);
        if (!volume_info_of(p->replica.volume).unfinished && rng_one_in(rng, 4)) {
            scribble(p->replica.volume, rng);
            flags = CBT_FORCE;
        }
        if (deliver(p, rng_one_in(rng, 6) ? NULL : base, id, flags)) {
            require(disk_matches(model, p->replica.volume, id));
            require(disk_matches(model, p->replica.volume, NULL));
            memcpy(base, id, sizeof base);
            flags = 0;
        }
        assert_ok(cbt_checkpoint_delete_data(p->source.volume, id));
    }
    pair_free(p);
}

static void the_replica_equals_the_model_whatever_happens_on_the_way(void **state)
{
    (void)state;
    struct rng rng = {test_seed()};
    for (unsigned i = 0; i < test_amount(20, 3); i++)
        run_history(&rng);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_replica_equals_the_model_whatever_happens_on_the_way),
    };
    return run_tests_matching(tests, argc, argv);
}
