#include "agent/host/host.h"

#include "agent/host/state.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void host_log(struct host *host, const char *format, ...)
{
    char text[ERROR_MESSAGE_SIZE];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    char *escaped = host->log ? text_escape(text) : NULL;
    if (escaped)
        host->log(host->log_user, escaped);
    free(escaped);
}

cbt_store *host_store(struct host *host)
{
    return host->store;
}

cbt_storage *host_storage(struct host *host)
{
    return host->storage;
}

int host_directory(struct host *host)
{
    return host->directory;
}

const char *host_path(struct host *host)
{
    return host->path;
}

bool host_contains(struct host *host, const char *path)
{
    size_t length = strlen(host->path);
    return !strncmp(path, host->path, length) && path[length] == '/';
}

struct entry_table *host_entries(struct host *host)
{
    return host->entries;
}

bool host_opens_disks(struct host *host)
{
    return host->owns_store;
}

const char *host_program(void)
{
    return program_invocation_short_name;
}

uint32_t host_recovery(struct host *host)
{
    return host->recovery;
}

void host_set_recovery(struct host *host, uint32_t recovery)
{
    host->recovery = recovery;
}

struct search {
    const char *name;
    cbt_volume_info *found;
};

static int match_volume(void *user, const cbt_volume_info *info)
{
    struct search *search = user;
    if (strcmp(info->name, search->name))
        return 0;
    *search->found = *info;
    return 1;
}

int volume_find(struct host *host, const char *name, cbt_volume_info *info)
{
    struct search search = {name, info};
    int rc = cbt_volume_list(host_store(host), match_volume, &search);
    if (!rc)
        return fail(CBT_E_NOT_FOUND, "the store has no volume '%s'", name);
    return rc < 0 ? rc : 0;
}

int attribute_read(struct host *host, const char *volume, const char *key, char **text)
{
    char value[ATTRIBUTE_SIZE];
    size_t length = 0;
    *text = NULL;
    int rc = cbt_attribute_get(host->store, volume, key, value, sizeof value, &length);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    *text = strndup(value, length);
    return *text ? 0 : fail_memory();
}

int attribute_write(struct host *host, const char *volume, const char *key, const char *text)
{
    char *before;
    TRY(attribute_read(host, volume, key, &before));
    bool same = before && text ? !strcmp(before, text) : before == text;
    free(before);
    return same ? 0 : cbt_attribute_set(host->store, volume, key, text, text ? strlen(text) : 0);
}
