/*
 * A host is an open store with the devices that belong to it. The plugin has one for as long as it
 * runs, and cbtctl has one for a command on an idle store: those open the store and its disks. An
 * agent's host borrows them from its program.
 */
#ifndef CBT_AGENT_HOST_H
#define CBT_AGENT_HOST_H

#include "agent/host/text.h"

#include <libcbt/storage.h>
#include <limits.h>

struct host;

/* A symbolic link in the store, so that everyone who opens it looks for live maps in one place. */
#define RUNTIME_LINK "runtime"

/* Directories in the store: libcbt-storage's, and that of the replicas that 'serve' adds. */
#define STORAGE_DIRECTORY "storage"
#define IMAGES_DIRECTORY "images"

/* Reports what no caller is waiting to hear. The message is safe to print. */
typedef void (*host_log_fn)(void *user, const char *message);

PRINTF_LIKE(2) void host_log(struct host *host, const char *format, ...);

cbt_store *host_store(struct host *host);
cbt_storage *host_storage(struct host *host);
int host_directory(struct host *host);
const char *host_path(struct host *host);
bool host_contains(struct host *host, const char *path);
struct entry_table *host_entries(struct host *host);

/* False if the store, its events and its disks are the business of the program, by this name. */
bool host_opens_disks(struct host *host);
const char *host_program(void);

/* How the store was recovered. The plugin carries this over from its trial opening. */
uint32_t host_recovery(struct host *host);
void host_set_recovery(struct host *host, uint32_t recovery);

/* Describes a volume without opening it. */
int volume_find(struct host *host, const char *name, cbt_volume_info *info);

enum { ATTRIBUTE_SIZE = PATH_MAX + 64 };

/* A text attribute to free, or NULL if there is none. */
int attribute_read(struct host *host, const char *volume, const char *key, char **text);

/* NULL removes it. It commits only if that changes something. */
int attribute_write(struct host *host, const char *volume, const char *key, const char *text);

#endif
