/* The receiver's side of replication. */
#include "agent/commands/commands.h"

#include "agent/commands/link.h"
#include "agent/host/image.h"

#include <sys/stat.h>
#include <unistd.h>

struct newcomer {
    struct job *job;
    const cbt_volume_info *source;
    char path[PATH_MAX];
};

/* The name is the sender's, so little of it goes into the path, and the GUID makes it unique. */
static int choose_path(struct newcomer *newcomer)
{
    char label[49], guid[CBT_GUID_TEXT_SIZE];
    const char *name = newcomer->source->name;
    size_t length = 0;
    for (; name[length] && length < sizeof label - 1; length++) {
        char c = name[length];
        bool plain = (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9');
        label[length] = (char)(plain ? c : '_');
    }
    label[length] = 0;
    int rc = cbt_guid_format(&newcomer->source->guid, guid);
    char directory[PATH_MAX + sizeof IMAGES_DIRECTORY];
    snprintf(directory, sizeof directory, "%s/" IMAGES_DIRECTORY, host_path(newcomer->job->host));
    if (!rc)
        rc = mkdir(directory, S_IRWXU) && errno != EEXIST ? fail_errno(errno, "%s", directory)
                                                          : sync_parent(directory);
    for (unsigned attempt = 0; !rc; attempt++) {
        /* With a precision of 0, the first attempt's number prints as nothing. */
        if (snprintf(newcomer->path, PATH_MAX, "%s/%s-%.8s%s%.0u.img", directory, label, guid,
                     attempt ? "-" : "", attempt) >= PATH_MAX)
            return fail(CBT_E_LIMIT, "the store's path is too long for an image inside it");
        if (access(newcomer->path, F_OK))
            break;
    }
    return rc;
}

static int add_replica(void *user, struct disk *disk)
{
    struct newcomer *newcomer = user;
    const cbt_volume_info *source = newcomer->source;
    cbt_volume_options options = {.struct_size = sizeof options,
                                  .flags = CBT_VOLUME_EXCLUSIVE | CBT_VOLUME_EMPTY,
                                  .block_size = source->block_size};
    TRY(choose_path(newcomer));
    TRY(image_create(newcomer->path, source->size));
    cbt_device *image = NULL;
    int rc = image_open(newcomer->path, 0, &image);
    if (!rc)
        rc = disk_add_image(newcomer->job->host, source->name, image, newcomer->path, false,
                            &options, disk);
    cbt_device_close(image);
    if (rc)
        unlink(newcomer->path);
    return rc;
}

static int add_if_missing(struct job *job, const cbt_volume_info *source)
{
    cbt_volume_info info;
    int rc = volume_find(job->host, source->name, &info);
    if (rc != CBT_E_NOT_FOUND)
        return rc;
    if (job_option(job, "existing") || source->name[0] == '/')
        return fail(rc, "%s: add it there with 'cbtctl add'", cbt_error_message());
    struct newcomer newcomer = {.job = job, .source = source};
    rc = volume_change(job->host, source->name, add_replica, &newcomer);
    if (!rc)
        job_note(job, "the receiver added volume '%s', on %s", source->name, newcomer.path);
    return rc;
}

static int open_receiver(void *user, const cbt_volume_info *source, cbt_volume **handle)
{
    struct link *link = user;
    struct volume *volume;
    TRY(add_if_missing(link->job, source));
    TRY(job_acquire(link->job, source->name, USE_REWRITE, &volume));
    *handle = volume_handle(volume);
    link_occupy(link, *handle, &source->guid);
    return 0;
}

static int open_to_read(void *user, const char *name, cbt_volume **handle)
{
    struct link *link = user;
    struct volume *volume;
    TRY(job_acquire(link->job, name, USE_RECORDS, &volume));
    *handle = volume_handle(volume);
    link->volume = NULL;
    return 0;
}

static int claim_receiver(void *user, cbt_volume *handle, const char *name)
{
    (void)handle;
    return link_take_over(user, name);
}

static void close_receiver(void *user, cbt_volume *handle)
{
    struct link *link = user;
    link_vacate(link);
    volume_release_handle(link->job->host, handle, link->volume ? USE_REWRITE : USE_RECORDS,
                          link->job->cancel);
}

static int run_serve(struct job *job)
{
    struct link link;
    cbt_serve_options options = {.struct_size = sizeof options,
                                 .open = open_receiver,
                                 .close = close_receiver,
                                 .claiming = claim_receiver,
                                 .store = job_option(job, "readable") ? job->store : NULL,
                                 .open_to_read = open_to_read,
                                 .user = &link};
    int rc = link_open(job, FD_IN, FD_OUT, &link);
    if (!rc)
        rc = cbt_serve(link.transport, &options);
    link_close(&link);
    return rc;
}

const struct command serve_commands[] = {
    {.name = "serve",
     .operands = "",
     .summary = "Be the receiver of 'replicate', on standard input and output.",
     .details = "The sender can overwrite any volume of the store, so give replicas a store of "
                "their own. A volume that is missing is added, on a sparse file in STORE/images.",
     .options =
         OPTIONS({"existing", NULL, "Refuse a volume that has not been added."},
                 {"readable", NULL, "Let the other side browse, fetch and restore every volume."},
                 {"timeout", "SECONDS", "Fail if the sender is silent for this long."}),
     .flags = RUNS_LONG | FREES_SPACE | READS_INPUT,
     .run = run_serve},
    {0},
};
