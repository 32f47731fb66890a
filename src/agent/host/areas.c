#include "agent/host/areas.h"

#include "agent/host/homes.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define KEY_PREFIX "cbtctl.area."
#define HOME_PREFIX "cbtctl.home." /* no longer than that */

static int area_key(const char *name, char key[CBT_NAME_MAX + 1])
{
    if (*name && snprintf(key, CBT_NAME_MAX + 1, KEY_PREFIX "%s", name) <= CBT_NAME_MAX)
        return 0;
    return fail(CBT_E_LIMIT, "an area's name must be 1 to %zu bytes",
                CBT_NAME_MAX - strlen(KEY_PREFIX));
}

static const char *home_key(const char *name, char key[CBT_NAME_MAX + 1])
{
    snprintf(key, CBT_NAME_MAX + 1, HOME_PREFIX "%.*s", CBT_NAME_MAX - (int)strlen(HOME_PREFIX),
             name);
    return key;
}

int area_path(struct host *host, const char *name, char **path)
{
    char key[CBT_NAME_MAX + 1];
    *path = NULL;
    return area_key(name, key) ? 0 : attribute_read(host, NULL, key, path);
}

static int attach(struct host *host, const char *name, const char *path, uint64_t length,
                  uint64_t offset)
{
    cbt_device *device = NULL;
    struct saved_error failure = {0};
    error_note(&failure, cbt_device_open_file(path, 0, &device));
    if (!failure.code)
        error_note(&failure, cbt_pool_add_area(host_store(host), name, device, length, offset));
    cbt_device_close(device);
    return error_restore(&failure);
}

static int attach_known(void *user, const cbt_area_info *area)
{
    struct host *host = user;
    char key[CBT_NAME_MAX + 1], found[PATH_MAX];
    char *path;
    if (area->flags & CBT_AREA_ATTACHED)
        return 0;
    int rc = area_path(host, area->name, &path);
    if (!rc && !path && !host_opens_disks(host))
        return 0; /* the program's own */
    if (!rc)
        rc = path ? home_find(host, &(struct homed_file){NULL, home_key(area->name, key), path},
                              found)
                  : fail(CBT_E_NOT_FOUND, "no path is recorded");
    if (!rc)
        rc = area_add(host, area->name, found, area->length, area->offset);
    if (rc)
        host_log(host,
                 "area '%s' is not attached: %s; give its path with 'cbtctl add-area --offset "
                 "%" PRIu64 " --length %" PRIu64 "'",
                 area->name, cbt_error_message(), area->offset, area->length);
    free(path);
    return 0;
}

int areas_attach(struct host *host)
{
    return cbt_pool_list_areas(host_store(host), attach_known, host);
}

int area_add(struct host *host, const char *name, const char *path, uint64_t length,
             uint64_t offset)
{
    char key[CBT_NAME_MAX + 1];
    TRY(area_key(name, key));
    TRY(attach(host, name, path, length, offset));
    TRY(attribute_write(host, NULL, key, path));
    if (home_record(host, &(struct homed_file){NULL, home_key(name, key), path}))
        host_log(host, "area '%s': %s", name, cbt_error_message());
    return 0;
}

int area_remove(struct host *host, const char *name)
{
    char key[CBT_NAME_MAX + 1];
    int rc = cbt_pool_remove_area(host_store(host), name);
    if (rc || area_key(name, key))
        return rc;
    rc = attribute_write(host, NULL, key, NULL);
    return rc ? rc : attribute_write(host, NULL, home_key(name, key), NULL);
}
