/* The NBD server on a fixture's volumes. */
#ifndef TESTS_NBD_RIG_H
#define TESTS_NBD_RIG_H

#include "agent/nbd/server.h"
#include "client.h"

#define BLOCK FIXTURE_BLOCK

struct rig {
    struct fixture *fixture;
    cbt_volume *volume; /* "vda" */
    struct nbd_host host;
    struct nbd_server *server;
    atomic_int leases;
    atomic_uint logged;
};

/* With "vda" on the device, which it takes over. It does not listen yet. */
struct rig *rig_new(cbt_device *device, cbt_volume_options options);
void rig_listen(struct rig *rig);
void rig_free(struct rig *rig);

/*
 * It listens. Checkpoint "a" has blocks 0 to 3 filled with 1; "b" also has block 2 filled with 2;
 * and "c" also has blocks 64 to 127 filled with 3.
 */
#define rig_test(f) cmocka_unit_test_setup_teardown(f, rig_setup, rig_teardown)
int rig_setup(void **state);
int rig_teardown(void **state);
void rig_fill(struct rig *rig);

int rig_connect(const struct rig *rig);
/* Connects and agrees on structured replies. */
void rig_greet(const struct rig *rig, struct client *client);
/* Also selects all of the contexts, if any, and the export. */
void rig_open(const struct rig *rig, struct client *client, const char *name,
              const char *const *queries);

void rig_publish(const struct rig *rig, const char *name, const char *export, const char *bitmap,
                 bool trim);

#endif
