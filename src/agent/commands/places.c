#include "agent/commands/places.h"

#include "agent/host/image.h"

#include <unistd.h>

int place_fill(const struct job *job, const char *pool, const char *store, struct place *place)
{
    place->location = (cbt_storage_location){.struct_size = sizeof place->location};
    if (store) {
        char path[PATH_MAX] = "";
        int rc = job_path(job, store, path);
        snprintf(place->directory, sizeof place->directory, "%s/" STORAGE_DIRECTORY, path);
        place->location.directory = place->directory;
        return rc;
    }
    const char *config = job_option(job, "ceph-conf");
    if (!config)
        config = job->ceph_conf;
    place->location.pool = pool;
    place->location.user = job_option(job, "ceph-user");
    place->location.timeout_ms = job_number32(job, "ceph-timeout", 1000);
    if (!pool || !*config)
        return 0;
    place->location.config = place->config;
    return job_path(job, config, place->config);
}

int parse_checkpoint_name(const char *text, struct export_name *name)
{
    int rc = export_name_parse(text, name);
    if (!rc && (!*name->volume || !*name->high || name->diff || name->view))
        return fail(CBT_E_INVALID, "'%s' does not name a checkpoint as VOL@ID", text);
    return rc;
}

int write_new_image(struct job *job, const char *given, fill_fn fill, void *user)
{
    char path[PATH_MAX];
    TRY(job_path(job, given, path));
    TRY(image_create(path, 0));
    cbt_device *image = NULL;
    int rc = image_open(path, 0, &image);
    if (!rc)
        rc = fill(job, image, user);
    if (!rc)
        rc = cbt_device_flush(image);
    cbt_device_close(image);
    if (rc)
        unlink(path);
    return rc;
}
