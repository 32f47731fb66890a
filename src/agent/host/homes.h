/*
 * A store names its images and areas by full paths, so a copy of it would write to the original's.
 * Beside each path it therefore records its home: where the store was when it last used that file.
 */
#ifndef CBT_AGENT_HOMES_H
#define CBT_AGENT_HOMES_H

#include "agent/host/host.h"

#include <limits.h>

/* A recorded file, and the attribute that holds its home. `volume` is NULL for the store's own. */
struct homed_file {
    const char *volume;
    const char *key;
    const char *path;
};

/*
 * Where the file is now: at its path, or where it has moved to along with the store. In a store
 * that may be a copy it gives CBT_E_MISMATCH, and `found` is the copy's own file, or empty.
 */
int home_find(struct host *host, const struct homed_file *file, char found[PATH_MAX]);

/* For what has no path, such as objects in a RADOS pool: CBT_E_MISMATCH beside the original. */
int home_check_alone(struct host *host, const char *volume, const char *key);

/* Records that the file belongs to the store as it is now. It commits only if that is news. */
int home_record(struct host *host, const struct homed_file *file);

#endif
