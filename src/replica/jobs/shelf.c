#include "replica/jobs/shelf.h"

#include "base/error.h"

static int read_page(struct client *client, struct shelf *shelf, uint64_t *after)
{
    struct decoder *in = &client->reply.payload;
    while (in->left) {
        cbt_checkpoint_info info = {.struct_size = sizeof info, .flags = CBT_CHECKPOINT_HAS_DATA};
        info.commit_id = get_u64(in);
        info.volume_size = get_u64(in);
        info.created_ns = (int64_t)get_u64(in);
        get_guid(in, &info.guid);
        get_name(in, info.id);
        if (in->failed || !*info.id || info.commit_id <= *after ||
            shelf->checkpoints.count == 2 * (size_t)CBT_CHECKPOINTS_MAX)
            return frame_refuse(&client->reply);
        *after = info.commit_id;
        TRY(array_append(&shelf->checkpoints, sizeof info, &info));
    }
    return 0;
}

int shelf_select(struct client *client, const char *volume, struct shelf *shelf)
{
    put_name(&client->request, volume);
    TRY(client_call(client, FRAME_SELECT));
    if (!shelf)
        return 0;
    get_guid(&client->reply.payload, &shelf->guid);
    get_guid(&client->reply.payload, &shelf->source);
    TRY(frame_check_done(&client->reply));
    for (uint64_t after = 0;;) {
        put_u64(&client->request, after);
        TRY(client_call(client, FRAME_LIST));
        if (!client->reply.payload.left)
            return 0;
        TRY(read_page(client, shelf, &after));
    }
}

void shelf_free(struct shelf *shelf)
{
    array_free(&shelf->checkpoints);
}

const cbt_checkpoint_info *shelf_find(const struct shelf *shelf, const char *id)
{
    const cbt_checkpoint_info *checkpoints = shelf->checkpoints.items;
    for (size_t i = shelf->checkpoints.count; i--;)
        if (strcmp(checkpoints[i].id, id) == 0)
            return &checkpoints[i];
    return NULL;
}

int shelf_read_options(const cbt_transport *transport, const cbt_restore_options *theirs,
                       cbt_restore_options *options)
{
    if (!transport)
        return fail(CBT_E_INVALID, "the transport is NULL");
    TRY(struct_read(options, sizeof *options, theirs, "cbt_restore_options"));
    TRY(flags_check(options->flags, CBT_COMPRESS | CBT_FORCE, "cbt_restore_options"));
    return options->replica ? name_check(options->replica, "replica volume") : 0;
}

int shelf_borrow(struct client *client, uint32_t type, const cbt_checkpoint_info *checkpoint,
                 const cbt_restore_options *options)
{
    put_guid(&client->request, &checkpoint->guid);
    put_u32(&client->request, options->flags & CBT_COMPRESS);
    return client_call(client, type);
}

static int list_volume(struct client *client, const char *name, cbt_replica_fn visit, void *user)
{
    struct shelf shelf = {0};
    int rc = shelf_select(client, name, &shelf);
    for (size_t i = 0; !rc && i < shelf.checkpoints.count; i++)
        rc = visit(user, name, (const cbt_checkpoint_info *)shelf.checkpoints.items + i);
    shelf_free(&shelf);
    return rc;
}

static int list_all(struct client *client, cbt_replica_fn visit, void *user)
{
    char last[NAME_SIZE] = "";
    for (size_t count = 0;;) {
        uint8_t names[MESSAGE_SIZE];
        put_name(&client->request, last);
        TRY(client_call(client, FRAME_VOLUMES));
        struct decoder page = DECODER(names, MIN(client->reply.payload.left, sizeof names));
        if (!page.left)
            return 0;
        get_bytes(&client->reply.payload, names, page.left);
        TRY(frame_check_done(&client->reply));
        while (page.left) {
            get_name(&page, last);
            if (page.failed || ++count > 2 * (size_t)CBT_VOLUMES_MAX)
                return frame_refuse(&client->reply);
            /* Its host need not offer them all. */
            int rc = list_volume(client, last, visit, user);
            if (rc && rc != CBT_E_NOT_FOUND)
                return rc;
        }
    }
}

int cbt_replica_list(cbt_transport *transport, const char *volume, cbt_replica_fn visit, void *user)
{
    struct client client;
    if (!transport || !visit)
        return fail_null();
    if (volume)
        TRY(name_check(volume, "volume name"));
    int rc = client_hello(&client, transport);
    if (!rc)
        rc = volume ? list_volume(&client, volume, visit, user) : list_all(&client, visit, user);
    return client_close(&client, rc);
}
