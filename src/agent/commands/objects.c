/* Checkpoints in object storage, reached without the store that owns them. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/commands/places.h"
#include "agent/host/image.h"

#define OPTIONS_PLACE                                                                              \
    {"rados", "POOL", "Look in this Ceph pool."},                                                  \
        {"store", "STORE", "Look in this store's embedded objects."}, OPTION_CEPH_CONF,            \
        OPTION_CEPH_USER, OPTION_CEPH_TIMEOUT

static int check_place(const struct job *job)
{
    return job_require_one(job, "rados", "store");
}

static int add_checkpoint_row(void *rows, const cbt_storage_checkpoint *checkpoint)
{
    char name[EXPORT_NAME_SIZE];
    json_t *row = put_row(rows);
    put_text(row, "name", export_name_format(checkpoint->volume, checkpoint->info->id, name));
    put_text(row, "volume", checkpoint->volume);
    describe_checkpoint(row, checkpoint->info);
    put_text(row, "storage", checkpoint->kind == CBT_STORAGE_DEDUP ? "dedup" : "plain");
    put_guid(row, "store", &checkpoint->store);
    return 0;
}

static int run_browse(struct job *job)
{
    struct place place;
    json_t *report = json_object();
    int rc = place_fill(job, job_option(job, "rados"), job_option(job, "store"), &place);
    if (!rc)
        rc = cbt_storage_list_checkpoints(&place.location, add_checkpoint_row,
                                          put(report, "checkpoints", json_array()));
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("CHECKPOINT", "name"), SIZE_COLUMN("SIZE", "size"),
                TEXT_COLUMN("CREATED", "created"), TEXT_COLUMN("GUID", "guid"));
    return report_print(job, rc, report, SECTIONS({"checkpoints", columns, "No checkpoints."}));
}

static int copy_checkpoint(struct job *job, cbt_device *image, void *checkpoint)
{
    uint64_t size = 0;
    TRY(cbt_device_get_size(checkpoint, &size));
    TRY(cbt_device_resize(image, size, NULL));
    return image_scan(&(struct image_scan){checkpoint, image, job_progress, job});
}

static int check_fetch(const struct job *job)
{
    struct export_name name;
    int rc = check_place(job);
    return rc ? rc : parse_checkpoint_name(job->operands[0], &name);
}

static int run_fetch(struct job *job)
{
    struct place place;
    struct export_name name;
    cbt_storage_source source = {.struct_size = sizeof source,
                                 .volume = name.volume,
                                 .id = name.high,
                                 .location = &place.location};
    job_guid(job, &source.guid);
    cbt_device *checkpoint = NULL;
    int rc = parse_checkpoint_name(job->operands[0], &name);
    if (!rc)
        rc = place_fill(job, job_option(job, "rados"), job_option(job, "store"), &place);
    if (!rc)
        rc = cbt_storage_open_checkpoint(&source, &checkpoint);
    if (!rc)
        rc = write_new_image(job, job->operands[1], copy_checkpoint, checkpoint);
    cbt_device_close(checkpoint);
    return rc;
}

const struct command object_commands[] = {
    {.name = "browse",
     .operands = "",
     .summary = "List the checkpoints in a Ceph pool, from the pool alone.",
     .details = "It needs no store, and writes nothing. 'fetch' copies one out, and 'add "
                "--template' serves one without copying. Give --rados or --store.",
     .options = OPTIONS(OPTIONS_PLACE, OPTION_JSON),
     .flags = RUNS_ALONE | NO_STORE,
     .check = check_place,
     .run = run_browse},
    {.name = "fetch",
     .operands = "VOL@ID FILE",
     .summary = "Copy a checkpoint that 'browse' lists into a new raw image.",
     .details = "FILE must not exist. If several stores have that VOL@ID, give --guid.",
     .options = OPTIONS(OPTIONS_PLACE, OPTION_GUID),
     .flags = RUNS_ALONE | NO_STORE,
     .check = check_fetch,
     .run = run_fetch},
    {0},
};
