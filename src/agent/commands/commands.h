/* The commands of each file, and the options that several have. */
#ifndef CBT_AGENT_COMMANDS_H
#define CBT_AGENT_COMMANDS_H

#include "agent/run/report.h"

#define OPTION_GUID BRACED("guid", "GUID", "Only if the checkpoint has this GUID.")
#define OPTION_CEPH_CONF                                                                           \
    BRACED("ceph-conf", "FILE",                                                                    \
           "The cluster's ceph.conf. Default: $CEPH_CONF, or the usual places.")
#define OPTION_CEPH_USER                                                                           \
    BRACED("ceph-user", "NAME", "The Ceph user, without 'client.'. Default: admin.")
#define OPTION_CEPH_TIMEOUT                                                                        \
    BRACED("ceph-timeout", "SECONDS", "For each request to Ceph. Default: 30.")
#define OPTION_FROM_STORE BRACED("from", "STORE2", "The store that has the replicas, on this host.")
#define OPTION_VIA_READABLE                                                                        \
    BRACED("via", "COMMAND", "Or a command such as 'ssh host cbtctl serve STORE2 --readable'.")
#define OPTION_TIMEOUT_OF_REPLICAS                                                                 \
    BRACED("timeout", "SECONDS", "Fail if that store is silent for this long.")

extern const struct command store_commands[], report_commands[], status_commands[], add_commands[],
    volume_commands[], checkpoint_commands[], changed_commands[], hold_commands[], realm_commands[],
    pool_commands[], stream_commands[], replicate_commands[], restore_commands[], serve_commands[],
    publish_commands[], object_commands[], log_commands[];

#endif
