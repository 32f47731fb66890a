#include "rig.h"

#include "agent/nbd/ends.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static int acquire(void *user, const char *name, int socket, cbt_volume **volume, void **lease)
{
    struct rig *rig = user;
    (void)socket;
    for (unsigned i = 0; i < rig->fixture->count; i++) {
        if (strcmp(name, rig->fixture->names[i]) != 0)
            continue;
        *lease = *volume = rig->fixture->volumes[i];
        rig->leases++;
        return 0;
    }
    return cbt_error_set(CBT_E_NOT_FOUND, "no such volume");
}

static void release(void *user, void *lease)
{
    struct rig *rig = user;
    require(lease && rig->leases-- > 0);
}

static void count_message(void *user, const char *message)
{
    struct rig *rig = user;
    require(*message);
    rig->logged++;
}

struct rig *rig_new(cbt_device *device, cbt_volume_options options)
{
    struct rig *rig = test_zalloc(sizeof *rig);
    options.struct_size = sizeof options;
    rig->fixture = fixture_new(0);
    rig->volume = fixture_add(rig->fixture, device, &options);
    rig->host = (struct nbd_host){rig->fixture->store, rig, acquire, release, count_message};
    return rig;
}

static struct sockaddr_un address_of(const struct rig *rig)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    require(snprintf(address.sun_path, sizeof address.sun_path, "%s/nbd", rig->fixture->dir) <
            (int)sizeof address.sun_path);
    return address;
}

void rig_listen(struct rig *rig)
{
    struct sockaddr_un address = address_of(rig);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    require(fd >= 0 && !bind(fd, (struct sockaddr *)&address, sizeof address) && !listen(fd, 256));
    assert_ok(nbd_server_start(&rig->host, fd, &rig->server));
    close(fd);
}

void rig_free(struct rig *rig)
{
    nbd_server_stop(rig->server);
    require(!rig->leases);
    fixture_free(rig->fixture);
    free(rig);
}

void rig_fill(struct rig *rig)
{
    assert_ok(write_fill(rig->volume, 1, 4 * BLOCK, 0));
    assert_ok(cbt_checkpoint_create(rig->volume, "a", NULL));
    assert_ok(write_fill(rig->volume, 2, BLOCK, 2 * BLOCK));
    assert_ok(cbt_checkpoint_create(rig->volume, "b", NULL));
    assert_ok(write_fill(rig->volume, 3, 64 * BLOCK, 64 * BLOCK));
    assert_ok(cbt_checkpoint_create(rig->volume, "c", NULL));
}

int rig_setup(void **state)
{
    struct rig *rig =
        rig_new(memory_device_new(FIXTURE_SIZE), (cbt_volume_options){.flags = CBT_VOLUME_EMPTY});
    rig_fill(rig);
    rig_listen(rig);
    *state = rig;
    return 0;
}

int rig_teardown(void **state)
{
    rig_free(*state);
    return 0;
}

int rig_connect(const struct rig *rig)
{
    struct sockaddr_un address = address_of(rig);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    require(fd >= 0 && !connect(fd, (struct sockaddr *)&address, sizeof address));
    return fd;
}

void rig_greet(const struct rig *rig, struct client *client)
{
    require(client_greet(client, rig_connect(rig), 3));
    require(client_option(client, OPT_STRUCTURED, NULL, 0) == REP_ACK);
}

void rig_open(const struct rig *rig, struct client *client, const char *name,
              const char *const *queries)
{
    rig_greet(rig, client);
    if (queries)
        require(client_meta(client, OPT_SET_META, name, queries) == REP_ACK &&
                !queries[client->context_count]);
    if (client_go(client, OPT_GO, name) != REP_ACK)
        fail_test("refused: %s", client->message);
}

void rig_publish(const struct rig *rig, const char *name, const char *export, const char *bitmap,
                 bool trim)
{
    struct published entry = {.trim = trim};
    struct ends ends;
    name_copy(entry.name, name);
    name_copy(entry.bitmap, bitmap);
    assert_ok(export_name_parse(export, &entry.target));
    assert_ok(ends_find(rig->volume, &entry, &ends));
    entry.low_guid = ends.low.guid;
    entry.high_guid = ends.high.guid;
    assert_ok(published_set(rig->fixture->store, &entry));
}
