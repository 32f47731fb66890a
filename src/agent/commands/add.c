/* Adding a volume: on an image, or on object storage. */
#include "agent/commands/commands.h"

#include "agent/commands/places.h"
#include "agent/host/image.h"
#include "agent/host/overlap.h"

struct addition {
    struct job *job;
    const char *name;
    cbt_volume_options options;
    char path[PATH_MAX];
};

/* Fails if one of `names` is given. */
static int refuse_options(const struct job *job, const char *const *names, const char *why)
{
    for (; *names; names++)
        if (job_option(job, *names))
            return fail(CBT_E_INVALID, "--%s %s", *names, why);
    return 0;
}

#define NAMES(...) ((const char *const[]){__VA_ARGS__, NULL})

static int check_power_of_two(const struct job *job, const char *name)
{
    uint64_t size = job_number(job, name);
    if (!job_option(job, name) ||
        (size >= CBT_BLOCK_SIZE_MIN && size <= CBT_BLOCK_SIZE_MAX && !(size & (size - 1))))
        return 0;
    return fail(CBT_E_INVALID, "--%s must be a power of two from 512 to 64M", name);
}

static int check_image_usage(const struct job *job)
{
    TRY(refuse_options(job, NAMES("size", "storage", "storage-block-size", "template"),
                       "is for a volume without an IMAGE"));
    return job_option(job, "tlog")
               ? refuse_options(job, NAMES("direct"), "does not go with --tlog")
               : refuse_options(job, NAMES("rados"), "needs --tlog or --storage");
}

static int check_object_usage(const struct job *job)
{
    struct export_name name;
    const char *template = job_option(job, "template");
    if (!job_option(job, "storage") || (!job_option(job, "size") && !template))
        return fail(CBT_E_INVALID, "give an IMAGE, or --size and --storage");
    if (job_option(job, "template-store") && job_option(job, "template-rados"))
        return fail(CBT_E_INVALID, "a template is in one place: a store or a RADOS pool");
    int rc = refuse_options(job, NAMES("raw", "direct", "frozen", "chunk-size"), "is for an IMAGE");
    return rc || !template ? rc : parse_checkpoint_name(template, &name);
}

static int check_add(const struct job *job)
{
    int rc = job->operands[1] ? check_image_usage(job) : check_object_usage(job);
    if (!rc && !job_option(job, "template"))
        rc = refuse_options(job, NAMES("template-store", "template-rados"), "needs --template");
    if (!rc && !job_option(job, "tlog"))
        rc = refuse_options(job, NAMES("tlog-retention"), "needs --tlog");
    for (const char *const *place = NAMES("rados", "template-store", "template-rados");
         !rc && *place; place++)
        rc = job_option(job, *place) ? job_require(job, *place) : 0;
    for (const char *const *size = NAMES("block-size", "chunk-size", "storage-block-size");
         !rc && *size; size++)
        rc = check_power_of_two(job, *size);
    return rc;
}

static int create_in_storage(struct addition *addition, cbt_storage_spec *spec, struct disk *disk)
{
    struct job *job = addition->job;
    struct place place;
    TRY(place_fill(job, job_option(job, "rados"), NULL, &place));
    cbt_storage_spec whole = *spec;
    whole.struct_size = sizeof whole;
    whole.flags = job_flag(job, "tlog", CBT_STORAGE_LOG);
    whole.location = place.location.pool ? &place.location : NULL;
    whole.volume_options = &addition->options;
    whole.log_retention_s = job_number(job, "tlog-retention");
    int rc = cbt_storage_create(host_storage(job->host), addition->name, &whole, &disk->handle);
    disk->in_storage = !rc;
    if (!rc)
        disk_settle(job->host, addition->name, disk);
    return rc;
}

static int add_objects(void *user, struct disk *disk)
{
    struct addition *addition = user;
    struct job *job = addition->job;
    cbt_storage_spec spec = {.kind =
                                 job_choice(job, "storage") ? CBT_STORAGE_PLAIN : CBT_STORAGE_DEDUP,
                             .storage_block_size = job_number32(job, "storage-block-size", 1),
                             .size = job_number(job, "size")};
    if (!job_option(job, "template"))
        return create_in_storage(addition, &spec, disk);
    const char *pool = job_option(job, "template-rados");
    const char *store = job_option(job, "template-store");
    struct export_name name;
    struct place place;
    int rc = parse_checkpoint_name(job_option(job, "template"), &name);
    if (!rc)
        rc = place_fill(job, pool, store, &place);
    cbt_storage_source source = {.struct_size = sizeof source,
                                 .volume = name.volume,
                                 .id = name.high,
                                 .location = pool || store ? &place.location : NULL};
    job_guid(job, &source.guid);
    spec.template_source = &source;
    return rc ? rc : create_in_storage(addition, &spec, disk);
}

static int check_contents(struct job *job, cbt_device *image, const char *path)
{
    int rc = job_option(job, "raw") ? 0 : image_check_raw(image, path);
    if (rc || !job_option(job, "empty"))
        return rc;
    rc = image_scan(&(struct image_scan){image, NULL, job_progress, job});
    if (rc == CBT_E_EXISTS)
        return fail(rc, "%s is not empty: %s, which backups would miss; leave out --empty", path,
                    cbt_error_message());
    return rc;
}

static int add_image(void *user, struct disk *disk)
{
    struct addition *addition = user;
    struct job *job = addition->job;
    bool logged = job_option(job, "tlog"), direct = job_option(job, "direct");
    cbt_device *image = NULL;
    int rc = image_open(addition->path, direct ? CBT_FILE_DIRECT : 0, &image);
    if (!rc)
        rc = check_contents(job, image, addition->path);
    if (!rc && !logged)
        rc = disk_add_image(job->host, addition->name, image, addition->path, direct,
                            &addition->options, disk);
    cbt_device_close(image);
    cbt_storage_spec spec = {.kind = CBT_STORAGE_IMAGE, .image = addition->path};
    return rc || !logged ? rc : create_in_storage(addition, &spec, disk);
}

/* Release 1.0 took these without a word, so scripts may have them. */
static void warn_of_unused(struct job *job)
{
    bool has_pool = job_option(job, "rados") || job_option(job, "template-rados");
    if (!has_pool && refuse_options(job, NAMES("ceph-conf", "ceph-user", "ceph-timeout"),
                                    "has no effect: without --rados, nothing is kept in Ceph"))
        job_note(job, "%s", cbt_error_message());
    if (!job_option(job, "template") &&
        refuse_options(job, NAMES("guid"), "has no effect without --template"))
        job_note(job, "%s", cbt_error_message());
}

static int run_add(struct job *job)
{
    struct addition addition = {
        .job = job,
        .name = job->operands[0],
        .options = {.struct_size = sizeof addition.options,
                    .flags = CBT_VOLUME_EXCLUSIVE | job_flag(job, "empty", CBT_VOLUME_EMPTY),
                    .block_size = job_number32(job, "block-size", 1),
                    .chunk_size = job_number32(job, "chunk-size", 1),
                    .mode = job_flag(job, "frozen", CBT_MODE_FROZEN)}};
    cbt_volume_info info;
    if (!volume_find(job->host, addition.name, &info))
        return fail(CBT_E_EXISTS,
                    "the store has a volume '%s' already: choose another name, or if its image "
                    "has moved, use 'cbtctl relocate'",
                    addition.name);
    warn_of_unused(job);
    if (!job->operands[1])
        return volume_change(job->host, addition.name, add_objects, &addition);
    TRY(job_path(job, job->operands[1], addition.path));
    TRY(overlap_check(job->host, addition.path, NULL, NULL));
    return volume_change(job->host, addition.name, add_image, &addition);
}

const struct command add_commands[] = {
    {.name = "add",
     .operands = "VOL [IMAGE]",
     .summary = "Start tracking a raw image, or make a volume on object storage.",
     .details = "IMAGE is a raw file or a block device that nothing else is using. Its full path "
                "is recorded. From now on it must be written only through the store. Without an "
                "IMAGE, --size and --storage make an empty volume whose checkpoints copy nothing.",
     .options = OPTIONS(
         {"block-size", "SIZE", "The unit of tracking, fixed for life. Default: 4K."},
         {"chunk-size", "SIZE", "The unit in which old data is preserved. Default: one block."},
         {"empty", NULL, "The image is all zeros, so a full backup copies only what is written."},
         {"raw", NULL, "The image is raw, although it starts like a qcow2 or VMDK file."},
         {"direct", NULL, "Bypass the page cache with O_DIRECT."},
         {"frozen", NULL, "Preserve nothing, and refuse writes while a checkpoint has data."},
         {"size", "SIZE", "The size of a volume on object storage. Default: its template's."},
         {"storage", "dedup|plain", "Store equal blocks once, or store blocks without hashing."},
         {"storage-block-size", "SIZE", "The unit of object storage, up to 1M. Default: 16K."},
         {"rados", "POOL", "Keep the objects and the log in this Ceph pool, not in the store."},
         OPTION_CEPH_CONF, OPTION_CEPH_USER, OPTION_CEPH_TIMEOUT,
         {"template", "VOL@ID", "Start as this checkpoint, which serves the unwritten blocks."},
         {"template-store", "STORE2", "The template is of an object volume in this other store."},
         {"template-rados", "POOL", "The template is in this Ceph pool; see 'browse'."},
         {"guid", "GUID", "The template must have this GUID."},
         {"tlog", NULL, "Log every write, so that 'restore' can reach any moment."},
         {"tlog-retention", "SECONDS", "How far back restores must reach. Default: for ever."}),
     .check = check_add,
     .run = run_add},
    {0},
};
