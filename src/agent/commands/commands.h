/* What the files of commands share. */
#ifndef CBT_AGENT_COMMANDS_H
#define CBT_AGENT_COMMANDS_H

#include "agent/run/report.h"

#define OPTION_GUID                                                                                \
    {                                                                                              \
        "guid", "GUID", "Only if the checkpoint has this GUID."                                    \
    }
#define OPTION_CEPH_CONF                                                                           \
    {                                                                                              \
        "ceph-conf", "FILE", "The cluster's ceph.conf. Default: $CEPH_CONF, or the usual places."  \
    }
#define OPTION_CEPH_USER                                                                           \
    {                                                                                              \
        "ceph-user", "NAME", "The Ceph user, without 'client.'. Default: admin."                   \
    }
#define OPTION_CEPH_TIMEOUT                                                                        \
    {                                                                                              \
        "ceph-timeout", "SECONDS", "For each request to Ceph. Default: 30."                        \
    }

extern const struct command store_commands[], report_commands[], add_commands[], volume_commands[],
    checkpoint_commands[], changed_commands[], hold_commands[], realm_commands[], pool_commands[],
    stream_commands[], replicate_commands[], serve_commands[], object_commands[], log_commands[];

/* describe.c: the rows that several reports have. */
void describe_checkpoint(json_t *row, const cbt_checkpoint_info *info);
void describe_hold(json_t *row, const cbt_hold_info *info);
int describe_volume(struct job *job, json_t *row, const cbt_volume_info *info);
int describe_pool(struct job *job, json_t *row);
void describe_type(json_t *row, uint32_t type);
void describe_stream(json_t *row, const cbt_stream_result *result);

/* status.c */
int run_status(struct job *job);

/* What 'verify --json' prints for a store that is too damaged for the command to run. */
void report_unopenable(struct job *job, const char *message);

/* objects.c: a place for objects, and the room for its paths. */
struct place {
    cbt_storage_location location;
    char config[PATH_MAX];
    char directory[PATH_MAX + sizeof STORAGE_DIRECTORY];
};

/* Either of `pool` and `store` may be NULL. The Ceph options are the job's. */
int place_fill(const struct job *job, const char *pool, const char *store, struct place *place);

/* Reads VOL@ID. */
struct export_name;
int parse_checkpoint_name(const char *text, struct export_name *name);

/* Fills a new image at `given`, and removes it if `fill` fails. */
typedef int (*fill_fn)(struct job *job, cbt_device *image, void *user);
int write_new_image(struct job *job, const char *given, fill_fn fill, void *user);

#endif
