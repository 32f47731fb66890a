#include "agent/commands/describe.h"

#include "agent/host/areas.h"
#include "agent/host/export_names.h"

#include <stdlib.h>

void describe_type(json_t *row, uint32_t type)
{
    static const char *const types[] = {"normal", "no-data", "light"};
    PUT_NAME(row, "type", types, type);
}

static const char *data_state(uint32_t flags)
{
    if (!(flags & CBT_CHECKPOINT_HAS_DATA))
        return "none";
    if (flags & CBT_CHECKPOINT_PARTIAL)
        return "partial";
    return flags & CBT_CHECKPOINT_TRANSIENT ? "transient" : "whole";
}

void describe_checkpoint(json_t *row, const cbt_checkpoint_info *info)
{
    put_text(row, "id", info->id);
    if (info->flags & CBT_CHECKPOINT_BOOKMARK)
        put_text(row, "type", "bookmark");
    else
        describe_type(row, info->type);
    put_text(row, "data", data_state(info->flags));
    put_bool(row, "has_data", info->flags & CBT_CHECKPOINT_HAS_DATA);
    put_bool(row, "transient", info->flags & CBT_CHECKPOINT_TRANSIENT);
    put_bool(row, "in_realm", info->flags & CBT_CHECKPOINT_IN_REALM);
    put_bool(row, "held", info->flags & CBT_CHECKPOINT_HELD);
    put_time(row, "created", info->created_ns);
    put_number(row, "size", info->volume_size);
    put_number(row, "commit_id", info->commit_id);
    put_guid(row, "guid", &info->guid);
}

void describe_hold(json_t *row, const cbt_hold_info *info)
{
    put_text(row, "checkpoint", info->id);
    put_text(row, "name", info->name);
    put_bool(row, "data", info->flags & CBT_HOLD_DATA);
    put_time(row, "created", info->created_ns);
    put_guid(row, "guid", &info->guid);
}

static const char *or_null(const char *text)
{
    return *text ? text : NULL;
}

int describe_volume(struct job *job, json_t *row, const cbt_volume_info *info)
{
    static const char *const modes[] = {NULL, "copy-on-write", "versioned", "frozen"};
    static const char *const unfinished[] = {NULL, "rollback", "receive", "import"};
    static const char *const kinds[] = {NULL, "dedup", "plain", "image", "device"};
    char export[EXPORT_NAME_SIZE];
    cbt_storage_info disk;
    TRY(disk_describe(job->host, info->name, &disk));
    char *lender;
    TRY(disk_lender(job->host, info->name, &lender));
    put_text(row, "name", info->name);
    put_text(row, "export", export_name_format(info->name, NULL, export));
    put_number(row, "size", info->size);
    put_number(row, "block_size", info->block_size);
    put_number(row, "chunk_size", info->chunk_size);
    PUT_NAME(row, "mode", modes, info->mode);
    PUT_NAME(row, "unfinished", unfinished, info->unfinished);
    put_number(row, "checkpoint_count", info->checkpoints);
    put_guid(row, "guid", &info->guid);
    put_guid(row, "generation", &info->generation);
    PUT_NAME(row, "storage", kinds, disk.kind);
    put_text(row, "image", or_null(disk.image));
    put_text(row, "rados_pool", or_null(disk.pool));
    put_text(row, "template",
             *disk.template_id ? export_name_format(disk.template_volume, disk.template_id, export)
                               : NULL);
    put_bool(row, "tlog", disk.flags & CBT_STORAGE_LOG);
    put_text(row, "registered_by", lender);
    free(lender);
    put_number_or_null(row, "power_loss_limit", info->power_loss_limit, info->power_loss_limit);
    put_number(row, "power_loss_allowance", info->power_loss_allowance);
    put_number(row, "power_loss_bytes", info->intent_bytes);
    put_bool(row, "power_loss_widened", info->flags & CBT_VOLUME_WIDENED);
    put_number(row, "intent_waits", info->intent_waits);
    return 0;
}

struct area_rows {
    struct host *host;
    json_t *rows;
};

static int add_area_row(void *user, const cbt_area_info *info)
{
    const struct area_rows *areas = user;
    json_t *row = put_row(areas->rows);
    const char *state = info->flags & CBT_AREA_ATTACHED ? "ok" : "missing";
    char *path;
    int rc = area_path(areas->host, info->name, &path);
    put_text(row, "name", info->name);
    put_text(row, "state", info->flags & CBT_AREA_FAILED ? "failed" : state);
    put_text(row, "path", path);
    put_number(row, "offset", info->offset);
    put_number(row, "length", info->length);
    put_number(row, "used_bytes", info->used_bytes);
    free(path);
    return rc;
}

int describe_pool(struct job *job, json_t *row)
{
    cbt_pool_stats stats = {.struct_size = sizeof stats};
    int rc = cbt_pool_get_stats(job->store, &stats);
    put_number(row, "pool_used_bytes", stats.used_bytes);
    put_number(row, "pool_free_bytes", stats.free_bytes);
    struct area_rows areas = {job->host, put(row, "areas", json_array())};
    return rc ? rc : cbt_pool_list_areas(job->store, add_area_row, &areas);
}

void describe_stream(json_t *row, const cbt_stream_result *result)
{
    put_text(row, "id", result->id);
    put_guid(row, "guid", &result->guid);
    put_bool(row, "full", result->flags & CBT_STREAM_FULL);
    put_bool(row, "already_present", result->flags & CBT_STREAM_PRESENT);
    put_number(row, "size", result->volume_size);
    put_number(row, "resumed_at", result->resumed_at);
    put_number(row, "data_bytes", result->data_bytes);
    put_number(row, "zero_bytes", result->zero_bytes);
    put_number(row, "stream_bytes", result->stream_bytes);
}
