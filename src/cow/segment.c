#include "cow/segment.h"

#include "base/error.h"
#include "base/os.h"

#include <stdlib.h>

#define PAGE 4096U
#define LEAF_COPIES (PAGE / COPY_ENCODED_SIZE)
#define LEAVES_MAX ((size_t)SEGMENT_SLOT_SIZE / PAGE - 1)
#define FENCE_SIZE 12U /* in the head, for each leaf: its first key and its checksum */
#define RECORD_SIZE 74

#define GUIDE_BITS (1U << 18) /* about ten for each copy */
#define GUIDE_HASHES 3U
#define GUIDE_KEYS_MAX 32U /* for more, reading is as quick */
#define GUIDE_ROUND 128U   /* probes that earn one */
#define GUIDES_MAX 96U
#define GUIDES_FOR_BUSIEST 32U

/* The head, and a Bloom filter of the keys. */
struct guide {
    uint8_t head[PAGE];
    uint64_t bits[GUIDE_BITS / 64];
};

size_t segment_capacity(void)
{
    return LEAVES_MAX * LEAF_COPIES;
}

static size_t leaves_for(size_t count)
{
    return (count + LEAF_COPIES - 1) / LEAF_COPIES;
}

static void widen(struct bounds *bounds, uint64_t value)
{
    *bounds = (struct bounds){MIN(bounds->low, value), MAX(bounds->high, value)};
}

static void encode(struct segment *segment, const struct copy *copies, uint8_t *pages)
{
    struct encoder head = {.data = pages, .capacity = PAGE};
    segment->keys = segment->born = segment->died = (struct bounds){UINT64_MAX, 0};
    for (size_t first = 0; first < segment->count; first += LEAF_COPIES) {
        struct encoder leaf = {.data = pages + (first / LEAF_COPIES + 1) * PAGE, .capacity = PAGE};
        for (size_t i = first; i < MIN(segment->count, first + LEAF_COPIES); i++) {
            copy_encode(&leaf, &copies[i]);
            widen(&segment->keys, segment_key_of(&copies[i]));
            widen(&segment->born, copies[i].born);
            widen(&segment->died, copies[i].died);
            segment->levels |= (uint16_t)BIT(copies[i].level);
            segment->bytes += copy_bytes(&copies[i]);
        }
        put_u64(&head, segment_key_of(&copies[first]));
        put_u32(&head, checksum(0, leaf.data, leaf.length));
    }
    segment->crc = checksum(0, head.data, head.length);
}

static struct segment *segment_new(struct segment_file *file, unsigned chunk_shift)
{
    struct segment *segment = malloc(sizeof *segment);
    if (segment)
        *segment = (struct segment){.file = file, .references = 1, .chunk_shift = chunk_shift};
    return segment;
}

int segment_write(struct segment_file *file, const struct copy *copies, size_t count,
                  struct segment **segment)
{
    size_t size = (leaves_for(count) + 1) * PAGE;
    struct segment *made = segment_new(file, copies->chunk_shift);
    if (!made)
        return fail_memory();
    uint8_t *pages = scratch_alloc(size);
    int rc = pages ? segment_file_take(file, &made->slot) : fail_memory();
    if (!rc) {
        made->retired = true;
        made->count = (uint32_t)count;
        encode(made, copies, pages);
        rc = segment_file_write(file, made->slot, pages, size);
    }
    scratch_free(pages, size);
    if (rc)
        segment_release(made);
    else
        *segment = made;
    return rc;
}

void segment_release(struct segment *segment)
{
    if (atomic_fetch_sub(&segment->references, 1) > 1)
        return;
    if (segment->retired)
        segment_file_give(segment->file, segment->slot);
    segment->file->guides -= segment->guide != NULL;
    free(segment->guide);
    free(segment);
}

struct key segment_record_key(uint32_t volume, const struct segment *segment)
{
    return key_numbered(volume, RECORD_SEGMENT, segment->slot);
}

void segment_put(struct txn *txn, uint32_t volume, const struct segment *segment)
{
    uint8_t bytes[RECORD_SIZE];
    struct encoder out = ENCODER(bytes);
    struct key key = segment_record_key(volume, segment);
    const struct bounds bounds[] = {segment->keys, segment->born, segment->died};
    put_u32(&out, segment->count);
    put_u32(&out, segment->crc);
    put_u16(&out, segment->levels);
    for (size_t i = 0; i < COUNT_OF(bounds); i++) {
        put_u64(&out, bounds[i].low);
        put_u64(&out, bounds[i].high);
    }
    put_u64(&out, segment->bytes);
    put_u64(&out, segment->census);
    txn_put(txn, &key, &out);
}

static bool decode(struct decoder *in, struct segment *segment)
{
    struct bounds *bounds[] = {&segment->keys, &segment->born, &segment->died};
    bool ordered = true;
    segment->count = get_u32(in);
    segment->crc = get_u32(in);
    segment->levels = get_u16(in);
    for (size_t i = 0; i < COUNT_OF(bounds); i++) {
        bounds[i]->low = get_u64(in);
        bounds[i]->high = get_u64(in);
        ordered &= bounds[i]->low <= bounds[i]->high;
    }
    segment->bytes = get_u64(in);
    segment->census = get_u64(in);
    return ordered && segment->count && leaves_for(segment->count) <= LEAVES_MAX &&
           segment->levels < BIT(COPY_LEVELS) &&
           segment->keys.high < CBT_BLOCKS_MAX << KEY_LEVEL_BITS;
}

struct segment *segment_load(struct txn *txn, struct record *record, struct segment_file *file,
                             unsigned chunk_shift)
{
    uint64_t slot = get_be64(&record->key);
    struct segment *segment = segment_new(file, chunk_shift);
    if (!segment) {
        txn_check(txn, fail_memory());
        return NULL;
    }
    segment->slot = (uint32_t)slot;
    bool valid = decode(&record->value, segment) && slot < SEGMENT_SLOTS_MAX;
    if (txn_decoded(txn, record, valid, "segment") &&
        txn_check(txn, segment_file_claim(file, segment->slot)))
        return segment;
    free(segment);
    return NULL;
}

static int fail_damaged(void)
{
    return fail(CBT_E_CORRUPT, "the file '" SEGMENT_FILE "' is damaged");
}

static int read_checked(const struct segment *segment, uint8_t *page, size_t length, size_t number,
                        uint32_t crc)
{
    TRY(segment_file_read(segment->file, segment->slot, page, length, number * PAGE));
    return checksum(0, page, length) == crc ? 0 : fail_damaged();
}

static uint64_t fence_key(const uint8_t *head, size_t index)
{
    return load_u64(head + index * FENCE_SIZE);
}

/* One that is malformed counts as high, so that the scan comes to it. */
static uint64_t leaf_key(const uint8_t *leaf, size_t index)
{
    struct copy copy;
    struct decoder in = DECODER(leaf + index * COPY_ENCODED_SIZE, COPY_ENCODED_SIZE);
    return copy_decode(&in, &copy) ? segment_key_of(&copy) : UINT64_MAX;
}

/* How many of a page's sorted items lie below `key`. */
static size_t rank(const uint8_t *page, size_t count, uint64_t (*key_at)(const uint8_t *, size_t),
                   uint64_t key)
{
    size_t low = 0;
    while (low < count) {
        size_t middle = (low + count) / 2;
        if (key_at(page, middle) < key)
            low = middle + 1;
        else
            count = middle;
    }
    return low;
}

static int scan_leaf(const struct segment *segment, const uint8_t *head, size_t number,
                     struct bounds keys, copy_fn visit, void *user)
{
    uint8_t leaf[PAGE];
    size_t count = MIN(LEAF_COPIES, segment->count - number * LEAF_COPIES);
    TRY(read_checked(segment, leaf, count * COPY_ENCODED_SIZE, number + 1,
                     load_u32(head + number * FENCE_SIZE + 8)));
    for (size_t i = rank(leaf, count, leaf_key, keys.low); i < count; i++) {
        struct copy copy = {0};
        struct decoder in = DECODER(leaf + i * COPY_ENCODED_SIZE, COPY_ENCODED_SIZE);
        if (!copy_decode(&in, &copy) || copy.chunk_shift != segment->chunk_shift ||
            segment_key_of(&copy) < keys.low)
            return fail_damaged();
        if (segment_key_of(&copy) > keys.high)
            break;
        visit(user, &copy);
    }
    return 0;
}

static int read_head(const struct segment *segment, uint8_t head[PAGE])
{
    return read_checked(segment, head, leaves_for(segment->count) * FENCE_SIZE, 0, segment->crc);
}

int segment_scan(const struct segment *segment, struct bounds keys, copy_fn visit, void *user)
{
    uint8_t page[PAGE];
    const struct guide *guide = segment->guide;
    const uint8_t *head = guide ? guide->head : page;
    size_t leaves = leaves_for(segment->count);
    if (!guide)
        TRY(read_head(segment, page));
    /* The leaf before the first that starts with a key may end with it. */
    size_t after = rank(head, leaves, fence_key, keys.low);
    for (size_t i = after - (after != 0); i < leaves && fence_key(head, i) <= keys.high; i++)
        TRY(scan_leaf(segment, head, i, keys, visit, user));
    return 0;
}

static uint64_t guide_bit(uint64_t key, unsigned hash)
{
    uint64_t mixed = key * UINT64_C(0x9e3779b97f4a7c15);
    mixed = (mixed ^ mixed >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return (mixed >> (46 - 18 * hash)) % GUIDE_BITS;
}

static void learn_copy(void *user, const struct copy *copy)
{
    for (unsigned hash = 0; hash < GUIDE_HASHES; hash++) {
        uint64_t bit = guide_bit(segment_key_of(copy), hash);
        ((struct guide *)user)->bits[bit / 64] |= BIT(bit % 64);
    }
}

/* The last guides are for the segments that most look-ups meet, which are soon merged away. */
static void consider_guide(struct segment *segment)
{
    struct segment_file *file = segment->file;
    uint64_t now = ++file->probes;
    if (++segment->probes % GUIDE_ROUND)
        return;
    bool busy = now < atomic_exchange(&segment->probes_due, now + (uint64_t)GUIDE_ROUND * 32);
    struct guide *none = NULL;
    struct guide *guide = file->guides++ < GUIDES_MAX - (busy ? 0 : GUIDES_FOR_BUSIEST)
                              ? calloc(1, sizeof *guide)
                              : NULL;
    if (!guide || read_head(segment, guide->head) ||
        segment_scan(segment, (struct bounds){0, UINT64_MAX}, learn_copy, guide) ||
        !atomic_compare_exchange_strong(&segment->guide, &none, guide)) {
        free(guide);
        file->guides--;
    }
}

bool segment_may_have(struct segment *segment, struct bounds keys, uint64_t step)
{
    if (keys.high < segment->keys.low || keys.low > segment->keys.high)
        return false;
    if ((keys.high - keys.low) / step >= GUIDE_KEYS_MAX)
        return true;
    if (!segment->guide)
        consider_guide(segment);
    const struct guide *guide = segment->guide;
    for (uint64_t key = keys.low; guide && key <= keys.high; key += step) {
        unsigned hash = 0;
        while (hash < GUIDE_HASHES && bits_test(guide->bits, guide_bit(key, hash)))
            hash++;
        if (hash == GUIDE_HASHES)
            return true;
    }
    return !guide;
}
