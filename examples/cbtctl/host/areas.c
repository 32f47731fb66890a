#include "host/areas.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define KEY_PREFIX "cbtctl.area."

static int area_key(const char *name, char key[CBT_NAME_MAX + 1])
{
    if (*name && snprintf(key, CBT_NAME_MAX + 1, KEY_PREFIX "%s", name) <= CBT_NAME_MAX)
        return 0;
    return fail(CBT_E_LIMIT, "an area's name must be 1 to %zu bytes",
                CBT_NAME_MAX - strlen(KEY_PREFIX));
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
    struct failure failure = {0};
    failure_note(&failure, cbt_device_open_file(path, 0, &device));
    if (!failure.code)
        failure_note(&failure, cbt_pool_add_area(host_store(host), name, device, length, offset));
    cbt_device_close(device);
    return failure_return(&failure);
}

static int attach_known(void *user, const cbt_area_info *area)
{
    struct host *host = user;
    char *path;
    int rc = area_path(host, area->name, &path);
    if (!rc)
        rc = path ? attach(host, area->name, path, area->length, area->offset)
                  : fail(CBT_E_NOT_FOUND, "no path is recorded");
    if (rc)
        host_log(host, "area '%s' is not attached: %s; give its path with 'cbtctl add-area'",
                 area->name, cbt_error_message());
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
    int rc = area_key(name, key);
    if (!rc)
        rc = attach(host, name, path, length, offset);
    return rc ? rc : attribute_write(host, NULL, key, path);
}

int area_remove(struct host *host, const char *name)
{
    char key[CBT_NAME_MAX + 1];
    int rc = cbt_pool_remove_area(host_store(host), name);
    return rc || area_key(name, key) ? rc : attribute_write(host, NULL, key, NULL);
}
