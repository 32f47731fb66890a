#include "model/model.h"

#include <stdio.h>
#include <stdlib.h>

struct model *model_new(uint32_t block_size, uint64_t size, uint64_t capacity, bool declared_empty)
{
    struct model *model = test_zalloc(sizeof *model);
    model->block_size = block_size;
    model->capacity = capacity;
    model->declared_empty = declared_empty;
    model->now.bytes = test_zalloc(capacity);
    model->now.size = size;
    require(size <= capacity && model_blocks(model, capacity) <= MODEL_BLOCKS_MAX);
    return model;
}

void model_free(struct model *model)
{
    for (unsigned i = 0; i < model->count; i++) {
        free(model->checkpoints[i]->image.bytes);
        free(model->checkpoints[i]);
    }
    free(model->now.bytes);
    free(model);
}

uint64_t model_blocks(const struct model *model, uint64_t bytes)
{
    return (bytes + model->block_size - 1) / model->block_size;
}

static void count(const struct model *model, uint32_t *counts, uint64_t length, uint64_t offset)
{
    uint64_t end = length ? model_blocks(model, offset + length) : 0;
    for (uint64_t block = offset / model->block_size; block < end; block++)
        counts[block]++;
}

void model_mark(struct model *model, uint64_t length, uint64_t offset)
{
    count(model, model->now.writes, length, offset);
}

void model_write(struct model *model, const void *buffer, uint64_t length, uint64_t offset)
{
    require(offset + length <= model->capacity);
    if (buffer)
        memcpy(model->now.bytes + offset, buffer, length);
    else
        memset(model->now.bytes + offset, 0, length);
    model_mark(model, length, offset);
}

void model_resize(struct model *model, uint64_t size)
{
    uint64_t smaller = MIN(size, model->now.size);
    model_write(model, NULL, MAX(size, model->now.size) - smaller, smaller);
    model->now.size = size;
}

void model_reset(struct model *model, bool keeps_data)
{
    model->now.resets++;
    model_restart(model);
    for (unsigned i = 0; i < model->count && !keeps_data; i++)
        model_delete_data(model->checkpoints[i]);
}

void model_restart(struct model *model)
{
    model->light_pair[0] = model->light_pair[1] = 0;
}

static struct model_checkpoint *insert(struct model *model, const char *id, uint64_t cut,
                                       const struct model_image *image)
{
    require(model->count < MODEL_CHECKPOINTS_MAX && !model_find(model, id));
    struct model_checkpoint *checkpoint = test_zalloc(sizeof *checkpoint);
    require(snprintf(checkpoint->id, MODEL_ID_SIZE, "%s", id) < MODEL_ID_SIZE);
    checkpoint->cut = cut;
    checkpoint->image = *image;
    checkpoint->image.bytes = memcpy(test_zalloc(model->capacity), image->bytes, image->size);

    unsigned at = model->count++;
    for (; at && model->checkpoints[at - 1]->cut > cut; at--)
        model->checkpoints[at] = model->checkpoints[at - 1];
    return model->checkpoints[at] = checkpoint;
}

struct model_checkpoint *model_create(struct model *model, const char *id, uint32_t type)
{
    struct model_checkpoint *checkpoint = insert(model, id, ++model->cuts, &model->now);
    checkpoint->type = type;
    if (type == CBT_CHECKPOINT_NORMAL)
        checkpoint->flags = CBT_CHECKPOINT_HAS_DATA;
    if (type == CBT_CHECKPOINT_LIGHT) {
        model->light_pair[0] = model->light_pair[1];
        model->light_pair[1] = checkpoint->cut;
    }
    return checkpoint;
}

void model_bookmark(struct model *model, const struct model_checkpoint *twin, const char *id)
{
    struct model_checkpoint *bookmark = insert(model, id, twin->cut, &twin->image);
    bookmark->type = CBT_CHECKPOINT_NO_DATA;
    bookmark->flags = CBT_CHECKPOINT_BOOKMARK;
}

struct model_checkpoint *model_find(const struct model *model, const char *id)
{
    for (unsigned i = 0; i < model->count; i++) {
        if (strcmp(model->checkpoints[i]->id, id) == 0)
            return model->checkpoints[i];
    }
    return NULL;
}

void model_delete(struct model *model, struct model_checkpoint *checkpoint)
{
    unsigned kept = 0;
    for (unsigned i = 0; i < model->count; i++) {
        if (model->checkpoints[i] != checkpoint)
            model->checkpoints[kept++] = model->checkpoints[i];
    }
    model->count = kept;
    free(checkpoint->image.bytes);
    free(checkpoint);
}

void model_delete_data(struct model_checkpoint *checkpoint)
{
    checkpoint->flags &= ~(CBT_CHECKPOINT_HAS_DATA | CBT_CHECKPOINT_PARTIAL);
}

void model_release(const struct model *model, struct model_checkpoint *checkpoint, uint64_t block)
{
    require(block < model_blocks(model, checkpoint->image.size));
    checkpoint->released[block] = true;
    checkpoint->flags |= CBT_CHECKPOINT_PARTIAL;
}

/* As if the range had been written once just before the cut, and once just after it. */
void model_view_write(struct model *model, const struct model_checkpoint *checkpoint,
                      uint64_t length, uint64_t offset)
{
    for (unsigned i = 0; i < model->count; i++) {
        struct model_checkpoint *other = model->checkpoints[i];
        if (other->cut >= checkpoint->cut)
            count(model, other->image.view_writes, length, offset);
        if (other->cut > checkpoint->cut)
            count(model, other->image.view_writes, length, offset);
    }
    count(model, model->now.view_writes, length, offset);
    count(model, model->now.view_writes, length, offset);
}

void model_rollback(struct model *model, const struct model_checkpoint *checkpoint)
{
    const struct model_image *image = &checkpoint->image;
    model_resize(model, image->size);
    for (uint64_t block = 0; block < model_blocks(model, image->size); block++)
        model->now.writes[block] += model_changed(image, &model->now, block);
    memcpy(model->now.bytes, image->bytes, image->size);
}

bool model_changed(const struct model_image *low, const struct model_image *high, uint64_t block)
{
    return low->resets != high->resets || low->writes[block] != high->writes[block] ||
           low->view_writes[block] != high->view_writes[block];
}
