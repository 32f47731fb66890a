/* Image files: making, opening and scanning them. */
#ifndef CBT_AGENT_IMAGE_H
#define CBT_AGENT_IMAGE_H

#include "agent/host/host.h"

/* Opens and locks it, and says what to do if someone else has. */
int image_open(const char *path, uint32_t flags, cbt_device **device);

/* Refuses qcow2, VMDK and the like, whose offsets are not the guest's. */
int image_check_raw(cbt_device *device, const char *path);

/* Makes a sparse, owner-only file that did not exist. Durable. */
int image_create(const char *path, uint64_t size);
int sync_parent(const char *path);

/* Makes a path absolute. Its last part stays as given: a link there is often the stable name. */
int path_resolve(const char *directory, const char *given, char path[PATH_MAX]);

/* Reads what is allocated. Data goes to `copy`; without one, it is CBT_E_EXISTS. */
struct image_scan {
    cbt_device *device;
    cbt_device *copy;
    cbt_progress_fn progress;
    void *user;
};
int image_scan(const struct image_scan *scan);

#endif
