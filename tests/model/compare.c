/* Compares a volume with its model. */
#include "model/model.h"

#include <inttypes.h>
#include <stdlib.h>

/* One diff, as the library gave it. */
struct diff {
    const struct model *model;
    cbt_volume *volume;
    const char *low;
    const char *high;
    uint64_t size;
    uint64_t blocks;
    bool exact;
    bool changed[MODEL_BLOCKS_MAX];
};

static bool is_light(const struct model_checkpoint *checkpoint)
{
    return checkpoint && checkpoint->type == CBT_CHECKPOINT_LIGHT;
}

/* Fills diff->changed from pages of extents, and returns their total length. */
static uint64_t read_extents(struct diff *diff, struct rng *rng)
{
    const uint32_t block_size = diff->model->block_size;
    cbt_extent extents[16];
    cbt_diff_result page = {.struct_size = sizeof page};
    uint64_t bytes = 0;
    uint64_t end = 0;
    diff->exact = true;
    do {
        uint32_t capacity = 1 + (uint32_t)rng_below(rng, COUNT_OF(extents));
        assert_ok(cbt_changed_extents(diff->volume, diff->low, diff->high, page.next_offset,
                                      extents, capacity, NULL, &page));
        require(page.volume_size == diff->size && page.block_size == block_size);
        require(page.count <= capacity);
        diff->exact &= page.exact != 0;
        for (const cbt_extent *extent = extents; extent < extents + page.count; extent++) {
            require(extent->length && (!bytes || extent->offset > end));
            end = extent->offset + extent->length;
            require(extent->offset % block_size == 0 && end <= diff->size);
            require(end % block_size == 0 || end == diff->size);
            for (uint64_t at = extent->offset; at < end; at += block_size)
                diff->changed[at / block_size] = true;
            bytes += extent->length;
        }
    } while (page.more);
    return bytes;
}

static void compare_bitmask(const struct diff *diff, struct rng *rng)
{
    uint8_t bits[MODEL_BLOCKS_MAX / 8 + 1];
    uint64_t first = rng_below(rng, diff->blocks);
    uint64_t count = 1 + rng_below(rng, diff->blocks - first);
    cbt_diff_result result = {.struct_size = sizeof result};
    memset(bits, 0xa5, sizeof bits);
    assert_ok(cbt_changed_bitmask(diff->volume, diff->low, diff->high, first, bits, count, NULL,
                                  &result));
    require(result.exact || !diff->exact);
    require(bits[(count + 7) / 8] == 0xa5);
    for (uint64_t i = 0; i < (count + 7) / 8 * 8; i++)
        require(((bits[i / 8] >> (i % 8)) & 1) == (i < count && diff->changed[first + i]));
}

/* Asks in all three ways, which must agree. */
static void read_diff(struct diff *diff, struct rng *rng)
{
    uint64_t bytes = read_extents(diff, rng);
    cbt_diff_result total = {.struct_size = sizeof total};
    assert_ok(cbt_changed_bytes(diff->volume, diff->low, diff->high, NULL, &total));
    require(total.bytes == bytes && total.exact == diff->exact);
    if (diff->blocks)
        compare_bitmask(diff, rng);
}

static void expect_block(const struct diff *diff, uint64_t block, bool must, bool may)
{
    if (diff->changed[block] ? !may : must)
        fail_test("the %s diff %s..%s of %s %s block %" PRIu64, diff->exact ? "exact" : "inexact",
                  diff->low, diff->high, volume_info_of(diff->volume).name,
                  must ? "MISSES" : "wrongly has", block);
}

static void expect_exactness(const struct diff *diff, bool exact)
{
    if (diff->exact != exact)
        fail_test("the diff %s..%s of %s should be %s", diff->low, diff->high,
                  volume_info_of(diff->volume).name, exact ? "exact" : "inexact");
}

static void expect_unknown(const struct diff *diff)
{
    expect_exactness(diff, false);
    for (uint64_t block = 0; block < diff->blocks; block++)
        expect_block(diff, block, true, true);
}

static void expect_between(const struct diff *diff, const struct model_image *low,
                           const struct model_image *high, bool light)
{
    if (low->resets != high->resets) {
        expect_unknown(diff);
        return;
    }
    expect_exactness(diff, true);
    for (uint64_t block = 0; block < diff->blocks; block++) {
        bool changed = model_changed(low, high, block);
        expect_block(diff, block, light ? low->writes[block] != high->writes[block] : changed,
                     changed);
    }
}

static void expect_non_zero(const struct diff *diff, const struct model_image *high)
{
    static const struct model_image empty;
    const uint32_t block_size = diff->model->block_size;
    if (diff->model->declared_empty && !high->resets) {
        expect_between(diff, &empty, high, false);
        return;
    }
    for (uint64_t block = 0; block < diff->blocks; block++) {
        uint64_t offset = block * block_size;
        bool zero = is_zero(high->bytes + offset, MIN(block_size, high->size - offset));
        expect_block(diff, block, !zero, true);
    }
}

static bool in_light_pair(const struct model *model, const struct model_checkpoint *checkpoint)
{
    return checkpoint->cut == model->light_pair[0] || checkpoint->cut == model->light_pair[1];
}

static bool is_refused(const struct model_checkpoint *low, const struct model_checkpoint *high)
{
    return low && high && (low->cut > high->cut || is_light(low) != is_light(high));
}

void model_compare_diff(const struct model *model, cbt_volume *volume,
                        const struct model_checkpoint *low, const struct model_checkpoint *high,
                        struct rng *rng)
{
    const struct model_image *image = high ? &high->image : &model->now;
    struct diff diff = {.model = model,
                        .volume = volume,
                        .low = low ? low->id : "",
                        .high = high ? high->id : "",
                        .size = image->size,
                        .blocks = model_blocks(model, image->size)};
    if (is_refused(low, high)) {
        cbt_diff_result result = {.struct_size = sizeof result};
        assert_code(CBT_E_INVALID, cbt_changed_bytes(volume, diff.low, diff.high, NULL, &result));
        return;
    }
    read_diff(&diff, rng);
    if (!low && !is_light(high))
        expect_non_zero(&diff, image);
    else if (!low || (is_light(low) && !diff.exact && (low == high || !in_light_pair(model, low))))
        expect_unknown(&diff);
    else
        expect_between(&diff, &low->image, image, is_light(low));
}

static int expected_read(const struct model *model, const struct model_checkpoint *checkpoint,
                         uint64_t length, uint64_t offset)
{
    if (!checkpoint || is_light(checkpoint))
        return 0;
    if (!(checkpoint->flags & CBT_CHECKPOINT_HAS_DATA))
        return CBT_E_NO_DATA;
    for (uint64_t b = offset / model->block_size; b < model_blocks(model, offset + length); b++) {
        if (checkpoint->released[b])
            return CBT_E_RELEASED;
    }
    return 0;
}

void model_compare_data(const struct model *model, cbt_volume *volume,
                        const struct model_checkpoint *checkpoint, struct rng *rng)
{
    const struct model_image *image =
        checkpoint && !is_light(checkpoint) ? &checkpoint->image : &model->now;
    bool partial = checkpoint && checkpoint->flags & CBT_CHECKPOINT_PARTIAL;
    uint8_t *buffer = test_zalloc(image->size);
    for (uint64_t offset = 0, length; offset < image->size; offset += length) {
        length = 1 + rng_below(rng, partial ? 2 * model->block_size : image->size);
        length = MIN(length, image->size - offset);
        memset(buffer, 0xa5, length);
        int rc = checkpoint ? cbt_checkpoint_read(volume, checkpoint->id, buffer, length, offset)
                            : cbt_read(volume, buffer, length, offset);
        assert_code(expected_read(model, checkpoint, length, offset), rc);
        if (!rc && memcmp(buffer, image->bytes + offset, length) != 0)
            fail_test("%s of %s has wrong data in the %" PRIu64 " bytes at %" PRIu64,
                      checkpoint ? checkpoint->id : "the live disk", volume_info_of(volume).name,
                      length, offset);
    }
    free(buffer);
}

struct listing {
    const struct model *model;
    unsigned count;
    uint64_t cut;
    cbt_checkpoint_info last;
    uint32_t barrier_count;
    uint64_t barriers[MODEL_CHECKPOINTS_MAX];
};

static int compare_listed(void *user, const cbt_checkpoint_info *info)
{
    struct listing *listing = user;
    const struct model_checkpoint *checkpoint = model_find(listing->model, info->id);
    require(checkpoint);
    if (info->flags != checkpoint->flags)
        fail_test("%s has flags %#x, not %#x", info->id, info->flags, checkpoint->flags);
    require(info->type == checkpoint->type && info->volume_size == checkpoint->image.size);

    bool twin = checkpoint->cut == listing->cut;
    require(checkpoint->cut >= listing->cut && info->commit_id >= listing->last.commit_id);
    require(twin == (info->commit_id == listing->last.commit_id));
    require(twin == (memcmp(&info->guid, &listing->last.guid, sizeof info->guid) == 0));
    if (info->flags & CBT_CHECKPOINT_HAS_DATA)
        listing->barriers[listing->barrier_count++] = info->commit_id;
    listing->count++;
    listing->cut = checkpoint->cut;
    listing->last = *info;
    return 0;
}

static void compare_list(const struct model *model, cbt_volume *volume)
{
    struct listing listing = {.model = model};
    assert_ok(cbt_checkpoint_list(volume, compare_listed, &listing));
    require(listing.count == model->count);

    uint64_t barriers[MODEL_CHECKPOINTS_MAX];
    cbt_context context = {.struct_size = sizeof context};
    assert_ok(cbt_volume_get_context(volume, barriers, MODEL_CHECKPOINTS_MAX, &context));
    require(context.commit_id > listing.last.commit_id);
    require(context.barrier_count == listing.barrier_count);
    require(memcmp(barriers, listing.barriers, context.barrier_count * sizeof *barriers) == 0);

    cbt_volume_info info = volume_info_of(volume);
    require(info.size == model->now.size && info.lowest_barrier == listing.barriers[0]);
}

void model_compare(const struct model *model, cbt_volume *volume, struct rng *rng)
{
    compare_list(model, volume);
    for (unsigned i = 0; i <= model->count; i++) {
        const struct model_checkpoint *low = i < model->count ? model->checkpoints[i] : NULL;
        model_compare_data(model, volume, low, rng);
        for (unsigned j = 0; j <= model->count; j++)
            model_compare_diff(model, volume, low, j < model->count ? model->checkpoints[j] : NULL,
                               rng);
    }
}
