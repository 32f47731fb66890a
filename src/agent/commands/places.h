/* Where commands on object storage read and write. */
#ifndef CBT_AGENT_PLACES_H
#define CBT_AGENT_PLACES_H

#include "agent/host/export_names.h"
#include "agent/run/options.h"

/* A place for objects, and the room for its paths. */
struct place {
    cbt_storage_location location;
    char config[PATH_MAX];
    char directory[PATH_MAX + sizeof STORAGE_DIRECTORY];
};

/* Either of `pool` and `store` may be NULL. The Ceph options are the job's. */
int place_fill(const struct job *job, const char *pool, const char *store, struct place *place);

/* Reads VOL@ID. */
int parse_checkpoint_name(const char *text, struct export_name *name);

/* Fills a new image at `given`, and removes it if `fill` fails. */
typedef int (*fill_fn)(struct job *job, cbt_device *image, void *user);
int write_new_image(struct job *job, const char *given, fill_fn fill, void *user);

#endif
