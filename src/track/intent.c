#include "track/intent.h"

#include "base/error.h"
#include "base/os.h"
#include "bitmap/set_builder.h"
#include "track/layer.h"

#define SHIFT_MIN 4U
#define SHIFT_MAX 25U /* at the largest volume */

/*
 * A burst of misses fades by half in the time of this many commits. Misses that come faster than
 * that widen the regions, so commits stay a small share of the time.
 */
#define HALF_LIFE_COMMITS 50
#define HALF_LIFE_MIN (100 * NS_PER_MS)

/* Less than either is not worth a commit to be rid of. */
#define WIDE_BLOCKS_MIN 16384U
#define WIDE_SHARE 128U

void intent_init(struct intent *intent, struct meta *meta, struct state *state, uint32_t volume)
{
    *intent = (struct intent){
        .lock = PTHREAD_MUTEX_INITIALIZER, .meta = meta, .state = state, .volume = volume};
    cond_init(&intent->idle);
}

void intent_destroy(struct intent *intent)
{
    pthread_cond_destroy(&intent->idle);
}

static struct run regions_of(const struct intent *intent, struct run blocks)
{
    return (struct run){blocks.start >> intent->shift, units_for(blocks.end, intent->shift)};
}

static bool is_covered(const struct intent *intent, uint64_t region)
{
    return atomic_load(&intent->regions[region]) != REGION_UNCOVERED;
}

/* Makes the covered ones hot. True if that was all of them. */
static bool refresh(struct intent *intent, struct run regions)
{
    bool covered = true;
    for (uint64_t region = regions.start; region < regions.end; region++) {
        uint8_t seen = atomic_load(&intent->regions[region]);
        while (seen > REGION_HOT &&
               !atomic_compare_exchange_weak(&intent->regions[region], &seen, REGION_HOT))
            continue;
        covered &= seen != REGION_UNCOVERED;
    }
    return covered;
}

static void want_all(struct intent *intent, uint64_t from, uint64_t to)
{
    for (uint64_t region = from; region < MIN(to, intent->count); region++) {
        if (!is_covered(intent, region) && !bits_test(intent->wanted, region)) {
            bits_assign(intent->wanted, region, region + 1, true);
            intent->burst++;
        }
    }
}

static uint64_t count_covered(const struct intent *intent)
{
    uint64_t count = 0;
    for (uint32_t region = 0; region < intent->count; region++)
        count += is_covered(intent, region);
    return count;
}

/* With time, and with the regions that have been settled since. */
static void fade_burst(struct intent *intent)
{
    uint64_t covered = count_covered(intent);
    intent->burst = MIN(intent->burst, covered);
    uint64_t half_life = MAX(HALF_LIFE_MIN, HALF_LIFE_COMMITS * intent->commit_ns);
    uint64_t halvings = (monotonic_ns() - intent->burst_time) / half_life;
    intent->burst = halvings < 32 ? intent->burst >> halvings : 0;
    intent->burst_time += halvings * half_life;
}

/*
 * Asks for the regions and, as a guess, for more: an aligned window of up to a quarter of the
 * burst, and ahead of a stream half of what is covered behind it. Each grows geometrically, so
 * covering a whole disk takes a few dozen commits, and a busy area stays within 2.4 times its size.
 */
static void want(struct intent *intent, struct run regions)
{
    uint64_t miss = regions.start;
    while (miss < regions.end && (is_covered(intent, miss) || bits_test(intent->wanted, miss)))
        miss++;
    if (miss == regions.end)
        return;
    fade_burst(intent);
    uint64_t window = BIT(log2_of(intent->burst / 4 | 1));
    uint64_t behind = 0;
    while (behind < miss && is_covered(intent, miss - behind - 1))
        behind++;
    want_all(intent, miss / window * window, (miss / window + 1) * window);
    want_all(intent, miss, regions.end + behind / 2);
}

static void cover_now(struct intent *intent, const uint64_t *bits)
{
    for (uint64_t region = 0;
         (region = bits_find(bits, region, intent->count, true)) < intent->count; region++)
        atomic_store(&intent->regions[region], REGION_HOT);
    for (size_t i = 0; i < INTENT_WORDS; i++)
        intent->wanted[i] &= ~bits[i];
}

/* With the lock held. True if the regions are covered. */
static bool request(struct intent *intent, struct run regions)
{
    if (refresh(intent, regions))
        return true;
    if (intent->durable) {
        want(intent, regions);
        return false;
    }
    for (uint64_t region = regions.start; region < regions.end; region++)
        atomic_store(&intent->regions[region], REGION_HOT);
    return true;
}

bool intent_request(struct intent *intent, struct run blocks)
{
    struct run regions = regions_of(intent, blocks);
    if (refresh(intent, regions))
        return true;
    pthread_mutex_lock(&intent->lock);
    bool covered = request(intent, regions);
    pthread_mutex_unlock(&intent->lock);
    return covered;
}

/* Writes the record: what is covered now, and `extra`. Only while busy. */
static void put_record(struct intent *intent, struct txn *txn, const uint64_t *extra)
{
    uint8_t bytes[1 + INTENT_REGIONS / 8] = {(uint8_t)intent->shift};
    size_t length = 0;
    for (uint32_t region = 0; region < intent->count; region++) {
        if (is_covered(intent, region) || (extra && bits_test(extra, region))) {
            bytes[1 + region / 8] |= (uint8_t)(1U << region % 8);
            length = 2 + region / 8;
        }
    }
    struct key key = key_of(intent->volume, RECORD_INTENT);
    if (length)
        txn_put(txn, &key, &(struct encoder){.data = bytes, .length = length});
    else
        txn_delete(txn, &key);
}

static void regain(struct intent *intent)
{
    if (intent->lost)
        state_regain_intent(intent->state);
    intent->lost = false;
}

static int commit_record(struct intent *intent, const uint64_t *extra)
{
    struct txn txn;
    txn_begin(intent->meta, &txn);
    put_record(intent, &txn, extra);
    TRY(txn_finish(&txn));
    regain(intent);
    return 0;
}

static void become_busy(struct intent *intent)
{
    pthread_mutex_lock(&intent->lock);
    while (intent->busy)
        pthread_cond_wait(&intent->idle, &intent->lock);
    intent->busy = true;
    pthread_mutex_unlock(&intent->lock);
}

static void become_idle(struct intent *intent)
{
    pthread_mutex_lock(&intent->lock);
    intent->busy = false;
    pthread_cond_broadcast(&intent->idle);
    pthread_mutex_unlock(&intent->lock);
}

/* With the lock held, which it drops meanwhile. */
static int commit_wanted(struct intent *intent)
{
    uint64_t batch[INTENT_WORDS];
    memcpy(batch, intent->wanted, sizeof batch);
    intent->busy = true;
    pthread_mutex_unlock(&intent->lock);

    uint64_t start = monotonic_ns();
    int rc = commit_record(intent, batch);
    if (rc) {
        /* The live disk comes first: say durably that writes may now be anywhere. */
        rc = intent->lost ? 0 : state_lose_intent(intent->state, rc);
        intent->lost = !rc;
        memset(batch, 0xff, sizeof batch);
    }

    pthread_mutex_lock(&intent->lock);
    intent->commit_ns = (3 * intent->commit_ns + monotonic_ns() - start) / 4;
    if (!rc)
        cover_now(intent, batch);
    intent->busy = false;
    pthread_cond_broadcast(&intent->idle);
    return rc;
}

int intent_cover(struct intent *intent, struct run blocks)
{
    struct run regions = regions_of(intent, blocks);
    if (refresh(intent, regions))
        return 0;
    int rc = 0;
    pthread_mutex_lock(&intent->lock);
    while (!rc && !request(intent, regions)) {
        if (intent->busy)
            pthread_cond_wait(&intent->idle, &intent->lock);
        else
            rc = commit_wanted(intent);
    }
    pthread_mutex_unlock(&intent->lock);
    return rc ? fail_within(rc, "cannot record the write before making it") : 0;
}

void intent_assume_durable(struct intent *intent, bool durable)
{
    pthread_mutex_lock(&intent->lock);
    intent->durable = durable;
    memset(intent->wanted, 0, sizeof intent->wanted);
    pthread_mutex_unlock(&intent->lock);
}

int intent_set_durable(struct intent *intent, bool durable)
{
    if (intent->durable == durable)
        return 0;
    become_busy(intent);
    intent_assume_durable(intent, durable);
    int rc = durable ? commit_record(intent, NULL) : 0;
    if (rc)
        intent_assume_durable(intent, false);
    /* A record that stays behind is ignored, and replaced when it matters again. */
    if (!durable)
        regain(intent);
    become_idle(intent);
    return rc;
}

void intent_erase(struct txn *txn, uint32_t volume)
{
    struct key key = key_of(volume, RECORD_INTENT);
    txn_delete(txn, &key);
}

void intent_reset(struct intent *intent, uint64_t blocks)
{
    unsigned shift = SHIFT_MIN;
    while (units_for(blocks, shift) > INTENT_REGIONS)
        shift++;
    regain(intent);
    pthread_mutex_lock(&intent->lock);
    intent_distrust(intent);
    intent->shift = shift;
    intent->count = (uint32_t)units_for(blocks, shift);
    intent->burst = 0;
    memset(intent->wanted, 0, sizeof intent->wanted);
    pthread_mutex_unlock(&intent->lock);
}

void intent_distrust(struct intent *intent)
{
    for (uint32_t region = 0; region < intent->count; region++)
        atomic_store(&intent->regions[region], REGION_UNCOVERED);
}

void intent_age(struct intent *intent, bool fully)
{
    for (uint32_t region = 0; region < intent->count; region++) {
        uint8_t seen = atomic_load(&intent->regions[region]);
        if (seen == REGION_HOT || seen == REGION_COOL)
            atomic_compare_exchange_strong(&intent->regions[region], &seen,
                                           (uint8_t)(fully ? REGION_COLD : seen + 1));
    }
}

uint64_t intent_blocks(struct intent *intent)
{
    pthread_mutex_lock(&intent->lock);
    uint64_t blocks = intent->durable ? count_covered(intent) << intent->shift : 0;
    pthread_mutex_unlock(&intent->lock);
    return blocks;
}

bool intent_is_wide(struct intent *intent)
{
    uint64_t blocks = intent_blocks(intent);
    return blocks >= WIDE_BLOCKS_MIN && (blocks >> intent->shift) > intent->count / WIDE_SHARE;
}

static bool retire(struct intent *intent, uint32_t region)
{
    uint8_t cold = REGION_COLD;
    return atomic_compare_exchange_strong(&intent->regions[region], &cold, REGION_UNCOVERED);
}

static uint32_t next_cold(const struct intent *intent, uint32_t region)
{
    while (region < intent->count && atomic_load(&intent->regions[region]) != REGION_COLD)
        region++;
    return region;
}

int intent_settle(struct intent *intent, intent_save_fn save, void *user, bool *more)
{
    uint32_t region = next_cold(intent, 0);
    *more = false;
    if (!intent->durable) {
        for (; region < intent->count; region = next_cold(intent, region + 1))
            retire(intent, region);
        return 0;
    }
    if (region == intent->count)
        return 0;

    uint64_t retired[INTENT_WORDS] = {0};
    struct txn txn;
    become_busy(intent);
    txn_begin(intent->meta, &txn);
    while (txn_ok(&txn) && !txn_is_large(&txn) && region < intent->count) {
        /* Neighbours go together, so that a tile that they share is merged once. */
        uint64_t start = region;
        while (region < intent->count && retire(intent, region)) {
            if (((uint64_t)++region << intent->shift) % TILE_BITS == 0)
                break;
        }
        bits_assign(retired, start, region, true);
        save(user, &txn, (struct run){start << intent->shift, (uint64_t)region << intent->shift});
        region = next_cold(intent, region);
    }
    put_record(intent, &txn, NULL);
    int rc = txn_finish(&txn);
    if (rc && !meta_get_stats(intent->meta).broken) {
        /* Their marks were not saved, so no later record may leave them out. */
        pthread_mutex_lock(&intent->lock);
        cover_now(intent, retired);
        pthread_mutex_unlock(&intent->lock);
    }
    if (!rc)
        regain(intent);
    become_idle(intent);
    *more = !rc && region < intent->count;
    return rc;
}

void intent_recover(struct txn *txn, uint32_t volume, uint64_t layer)
{
    struct key key = key_of(volume, RECORD_INTENT);
    struct record record;
    if (!txn_get(txn, &key, &record))
        return;
    unsigned shift = get_u8(&record.value);
    uint64_t count = record.value.left * 8;
    const uint8_t *bits = get_span(&record.value, record.value.left);
    if (!txn_decoded(txn, &record, shift <= SHIFT_MAX && count <= INTENT_REGIONS, "intent"))
        return;

    struct block_set set = {0};
    struct set_builder builder = {.set = &set};
    for (uint64_t region = 0; txn_ok(txn) && region < count; region++)
        if (bits[region / 8] >> region % 8 & 1)
            txn_check(txn, set_builder_add(&builder,
                                           (struct run){region << shift, (region + 1) << shift}));
    txn_check(txn, set_builder_finish(&builder));
    layer_add_flags(txn, volume, layer, LAYER_INEXACT);
    layer_add_set(txn, volume, layer, &set);
    block_set_clear(&set);
}
