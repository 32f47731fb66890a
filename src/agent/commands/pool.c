/* The pool's settings and areas. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/host/areas.h"
#include "agent/host/image.h"
#include "agent/host/overlap.h"

#include <stdlib.h>

static int apply_settings(struct job *job, cbt_pool_settings *settings)
{
    bool limit = job_option(job, "limit"), low = job_option(job, "low-space");
    bool stall = job_option(job, "stall-timeout");
    int rc = cbt_pool_get_settings(job->store, settings);
    if (limit)
        settings->file_limit = job_number(job, "limit");
    if (low)
        settings->low_space = job_number(job, "low-space");
    if (stall)
        settings->stall_timeout_ms = job_number32(job, "stall-timeout", 1000);
    return !rc && (limit || low || stall) ? cbt_pool_set_settings(job->store, settings) : rc;
}

static int run_pool(struct job *job)
{
    cbt_pool_settings settings = {.struct_size = sizeof settings};
    int rc = apply_settings(job, &settings);
    json_t *report = json_object();
    put_number_or_null(report, "limit", settings.file_limit, settings.file_limit);
    put_number_or_null(report, "low_space", settings.low_space, settings.low_space);
    put_number_or_null(report, "stall_timeout_ms", settings.stall_timeout_ms,
                       settings.stall_timeout_ms);
    if (!rc)
        rc = describe_pool(job, report);
    const struct column *fields =
        COLUMNS(SIZE_COLUMN("In use", "pool_used_bytes"), SIZE_COLUMN("Free", "pool_free_bytes"),
                SIZE_COLUMN("Limit of the file", "limit"), SIZE_COLUMN("Warn below", "low_space"),
                TEXT_COLUMN("Stall timeout (ms)", "stall_timeout_ms"));
    const struct column *areas =
        COLUMNS(TEXT_COLUMN("AREA", "name"), TEXT_COLUMN("STATE", "state"),
                SIZE_COLUMN("USED", "used_bytes"), SIZE_COLUMN("LENGTH", "length"),
                SIZE_COLUMN("OFFSET", "offset"), TEXT_COLUMN("PATH", "path"));
    return report_print(job, rc, report, SECTIONS({NULL, fields, NULL}, {"areas", areas, NULL}));
}

/* A slip of the fingers must not turn someone's disk image into scratch space. */
static int check_blank(struct job *job, const char *path)
{
    cbt_device *device = NULL;
    int rc = image_open(path, 0, &device);
    if (!rc)
        rc = image_scan(&(struct image_scan){device, NULL, job_progress, job});
    cbt_device_close(device);
    if (rc == CBT_E_EXISTS)
        return fail(rc, "%s would be overwritten, and %s: pass --force if that may be lost", path,
                    cbt_error_message());
    return rc;
}

/* 1 if the area is attached as asked. Its file cannot be opened a second time to find that out. */
static int match_attached(void *user, const cbt_area_info *info)
{
    const struct job *job = user;
    uint64_t length = job_number(job, "length");
    if (strcmp(info->name, job->operands[0]) || !(info->flags & CBT_AREA_ATTACHED))
        return 0;
    if (info->offset == job_number(job, "offset") && (!length || length == info->length))
        return 1;
    return fail(CBT_E_MISMATCH,
                "area '%s' has another range of that file: to change it, first use "
                "'cbtctl remove-area'",
                info->name);
}

static int run_add_area(struct job *job)
{
    const char *name = job->operands[0];
    char path[PATH_MAX];
    char *known = NULL;
    int rc = job_path(job, job->operands[1], path);
    if (!rc)
        rc = overlap_check(job->host, path, NULL, name);
    if (!rc)
        rc = area_path(job->host, name, &known);
    if (!rc && !known && !job_option(job, "force"))
        rc = check_blank(job, path);
    if (!rc && known && !strcmp(known, path))
        rc = cbt_pool_list_areas(job->store, match_attached, job);
    free(known);
    if (rc)
        return rc < 0 ? rc : 0;
    return area_add(job->host, name, path, job_number(job, "length"), job_number(job, "offset"));
}

static int match_name(void *user, const cbt_area_info *info)
{
    const struct job *job = user;
    return !strcmp(info->name, job->operands[0]);
}

static int run_remove_area(struct job *job)
{
    if (!cbt_pool_list_areas(job->store, match_name, job)) {
        error_format("the pool has no area '%s'", job->operands[0]);
        job_note_no_effect(job);
    }
    int rc = cbt_store_maintain(job->store, CBT_MAINTAIN_ALL, NULL);
    if (!rc)
        rc = area_remove(job->host, job->operands[0]);
    if (rc == CBT_E_BUSY)
        return fail(rc, "%s; drop the data of the checkpoints that 'cbtctl status' lists",
                    cbt_error_message());
    return rc;
}

const struct command pool_commands[] = {
    {.name = "pool",
     .operands = "",
     .summary = "Show or change the pool, which holds checkpoints' old data.",
     .details = "The pool is a file in the store that grows as needed, and any added areas. When "
                "it is full the oldest checkpoints lose their data, and writes go on. A setting "
                "of 0 is the default, and is shown as '-'.",
     .options = OPTIONS(
         {"limit", "SIZE", "For the store's own file; 1 leaves only the areas. Default: none."},
         {"low-space", "SIZE",
          "The server warns when less is free. Default: a quarter, or 1G without a limit."},
         {"stall-timeout", "SECONDS", "How long a write waits for an area. Default: 30."},
         OPTION_JSON),
     .run = run_pool},
    {.name = "add-area",
     .operands = "NAME FILE",
     .summary = "Give the pool a file or block device.",
     .details = "This works while checkpoints have data. The path is recorded, and attached "
                "whenever the store opens. If the file moves, repeat the command with the same "
                "NAME and range.",
     .options = OPTIONS({"offset", "OFFSET", "Where the area starts. Default: 0."},
                        {"length", "LENGTH", "Default: the rest."},
                        {"force", NULL, "Also if FILE is not all zeros."}),
     .run = run_add_area},
    {.name = "remove-area",
     .operands = "NAME",
     .summary = "Take an unused area out of the pool.",
     .details = "Its file is left in place. An unknown NAME succeeds.",
     .run = run_remove_area},
    {0},
};
