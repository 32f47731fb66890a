/*
 * Writes the files of fixtures/v1 into the folder in argv[1]. Those stay as release 1.0 made them;
 * a new format version gets a new folder.
 */
#include "history.h"

#include <stdio.h>

static void save(struct wire wire, const char *folder, const char *name)
{
    char path[TEMP_PATH_SIZE];
    wire_save(wire, temp_path(path, folder, name));
    wire_free(&wire);
}

/* The token of the incremental stream when all but its end record has arrived, and the rest. */
static void save_resumed(struct pair *p, const char *folder)
{
    char token[CBT_TOKEN_SIZE];
    struct wire wire = wire_send(p->source.volume, "one", "two", (cbt_send_options){0});
    assert_ok(copy_over(p, NULL, "one", 0));
    assert_code(CBT_E_TRANSPORT,
                wire_receive(wire_cut(wire, wire.length - 1), p->replica.volume, 0));
    assert_ok(cbt_receive_get_token(p->replica.volume, token));
    save(wire_send(p->source.volume, NULL, NULL, (cbt_send_options){.token = token}), folder,
         "resumed.cbt");
    wire.length = 0;
    wire_append(&wire, token, strlen(token));
    save(wire, folder, "token");
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        fputs("usage: replica_make_fixtures FOLDER\n", stderr);
        return 2;
    }
    struct pair *p = history_pair();
    cbt_volume *source = p->source.volume;
    const cbt_send_options compressed = {.flags = CBT_COMPRESS}, rbd = {.format = CBT_FORMAT_RBD};
    save(wire_send(source, NULL, "one", compressed), argv[1], "full.cbt");
    save(wire_send(source, "one", "two", (cbt_send_options){0}), argv[1], "incremental.cbt");
    save(wire_send(source, "one", "two", rbd), argv[1], "incremental.rbd");
    save(wire_export(source), argv[1], "chain.cbt");
    save_resumed(p, argv[1]);
    pair_free(p);

    p = history_pair();
    save(history_record_session(p), argv[1], "session.cbt");
    pair_free(p);
    return 0;
}
