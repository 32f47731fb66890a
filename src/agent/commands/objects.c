/* Checkpoints in object storage or in replicas, reached without a store of one's own. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"
#include "agent/commands/link.h"
#include "agent/commands/places.h"
#include "agent/host/image.h"

#define OPTIONS_PLACE                                                                              \
    {"rados", "POOL", "Look in this Ceph pool."},                                                  \
        {"store", "STORE",                                                                         \
         "Look in this store's embedded objects, and the replicas that 'serve' added."},           \
        OPTION_FROM_STORE, OPTION_VIA_READABLE, OPTION_TIMEOUT_OF_REPLICAS, OPTION_CEPH_CONF,      \
        OPTION_CEPH_USER, OPTION_CEPH_TIMEOUT

static int check_place(const struct job *job)
{
    static const char *const places[] = {"rados", "store", "from", "via"};
    size_t given = 0, which = 0;
    for (size_t i = 0; i < COUNT_OF(places); i++) {
        given += job_option(job, places[i]) != NULL;
        which = job_option(job, places[i]) ? i : which;
    }
    if (given != 1)
        return fail(CBT_E_INVALID, "give either --rados or --store, or else --from or --via");
    return job_require(job, places[which]);
}

static bool has_objects(const struct job *job)
{
    return job_option(job, "rados") || job_option(job, "store");
}

static bool has_replicas(const struct job *job)
{
    return job->fds[FD_TO_PEER] >= 0;
}

static json_t *add_row(json_t *rows, const char *volume, const cbt_checkpoint_info *info)
{
    char name[EXPORT_NAME_SIZE];
    json_t *row = put_row(rows);
    put_text(row, "name", export_name_format(volume, info->id, name));
    put_text(row, "volume", volume);
    describe_checkpoint(row, info);
    return row;
}

static int add_checkpoint_row(void *rows, const cbt_storage_checkpoint *checkpoint)
{
    json_t *row = add_row(rows, checkpoint->volume, checkpoint->info);
    put_text(row, "storage", checkpoint->kind == CBT_STORAGE_DEDUP ? "dedup" : "plain");
    put_guid(row, "store", &checkpoint->store);
    return 0;
}

struct browsing {
    json_t *rows;
    size_t objects; /* the first rows */
};

static int add_replica_row(void *user, const char *volume, const cbt_checkpoint_info *info)
{
    const struct browsing *browsing = user;
    char name[EXPORT_NAME_SIZE];
    export_name_format(volume, info->id, name);
    for (size_t i = 0; i < browsing->objects; i++) {
        const char *listed =
            json_string_value(json_object_get(json_array_get(browsing->rows, i), "name"));
        if (listed && !strcmp(listed, name))
            return 0;
    }
    json_t *row = add_row(browsing->rows, volume, info);
    put_text(row, "storage", "replica");
    put_text(row, "store", NULL);
    return 0;
}

static int browse_replicas(struct job *job, json_t *rows)
{
    struct link link;
    struct browsing browsing = {rows, json_array_size(rows)};
    int rc = link_open(job, FD_FROM_PEER, FD_TO_PEER, &link);
    if (!rc)
        rc = cbt_replica_list(link.transport, NULL, add_replica_row, &browsing);
    rc = link_finish_reading(&link, rc);
    /* Objects can be had from a store that no longer opens. */
    if (rc && browsing.objects)
        job_note(job, "warning: the replicas are not listed: %s", cbt_error_message());
    return browsing.objects ? 0 : rc;
}

static int browse_objects(struct job *job, json_t *rows)
{
    struct place place;
    TRY(place_fill(job, job_option(job, "rados"), job_option(job, "store"), &place));
    int rc = cbt_storage_list_checkpoints(&place.location, add_checkpoint_row, rows);
    return rc == CBT_E_NOT_FOUND && has_replicas(job) ? 0 : rc;
}

static int run_browse(struct job *job)
{
    json_t *report = json_object();
    json_t *rows = put(report, "checkpoints", json_array());
    int rc = has_objects(job) ? browse_objects(job, rows) : 0;
    if (!rc && has_replicas(job))
        rc = browse_replicas(job, rows);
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

static int copy_replica(struct job *job, cbt_device *image, void *user)
{
    const struct export_name *name = user;
    cbt_restore_options options = {.struct_size = sizeof options,
                                   .flags = job_flag(job, "compress", CBT_COMPRESS),
                                   .progress = job_progress,
                                   .user = job};
    cbt_guid guid;
    struct link link;
    int rc = link_open(job, FD_FROM_PEER, FD_TO_PEER, &link);
    if (!rc)
        rc = cbt_replica_fetch(link.transport, name->volume, name->high, job_guid(job, &guid),
                               image, &options);
    return link_finish_reading(&link, rc);
}

static int open_objects(struct job *job, const struct export_name *name, cbt_device **checkpoint)
{
    struct place place;
    cbt_storage_source source = {.struct_size = sizeof source,
                                 .volume = name->volume,
                                 .id = name->high,
                                 .location = &place.location};
    job_guid(job, &source.guid);
    TRY(place_fill(job, job_option(job, "rados"), job_option(job, "store"), &place));
    return cbt_storage_open_checkpoint(&source, checkpoint);
}

static int run_fetch(struct job *job)
{
    struct export_name name;
    cbt_device *checkpoint = NULL;
    TRY(parse_checkpoint_name(job->operands[0], &name));
    int rc = has_objects(job) ? open_objects(job, &name, &checkpoint) : CBT_E_NOT_FOUND;
    if (rc == CBT_E_NOT_FOUND && has_replicas(job))
        return write_new_image(job, job->operands[1], copy_replica, &name);
    if (!rc)
        rc = write_new_image(job, job->operands[1], copy_checkpoint, checkpoint);
    cbt_device_close(checkpoint);
    return rc;
}

const struct command object_commands[] = {
    {.name = "browse",
     .operands = "",
     .summary = "List the checkpoints in a Ceph pool, from the pool alone, or those of replicas.",
     .details = "Objects are read without their store, and nothing is written. 'fetch' copies a "
                "checkpoint out, and 'add --template' serves one in objects without copying. Give "
                "--rados, --store, --from or --via.",
     .options = OPTIONS(OPTIONS_PLACE, OPTION_JSON),
     .flags = RUNS_ALONE | NO_STORE | HAS_PEER,
     .check = check_place,
     .run = run_browse},
    {.name = "fetch",
     .operands = "VOL@ID FILE",
     .summary = "Copy a checkpoint that 'browse' lists into a new raw image.",
     .details = "FILE must not exist. If several stores have that VOL@ID, give --guid.",
     .options =
         OPTIONS(OPTIONS_PLACE, OPTION_GUID, {"compress", NULL, "Deflate a replica on the way."}),
     .flags = RUNS_ALONE | NO_STORE | HAS_PEER,
     .check = check_fetch,
     .run = run_fetch},
    {0},
};
