/* The tree of realms. */
#include "agent/commands/commands.h"

#include "agent/commands/describe.h"

static int put_in_realm(struct job *job, uint32_t flags)
{
    cbt_volume_info info;
    TRY(volume_find(job->host, job->operands[0], &info));
    TRY(cbt_realm_create(job->store, job->operands[1]));
    return cbt_realm_link(job->store, job->operands[1], job->operands[0], flags);
}

static int stop_at_first(void *user, const cbt_realm_entry *entry)
{
    (void)user;
    (void)entry;
    return 1;
}

static int move_realm(struct job *job, const char *from, const char *to)
{
    int rc = cbt_realm_list(job->store, from, stop_at_first, NULL);
    if (rc < 0)
        return rc;
    /* A move that will be refused must not leave new parents behind. */
    size_t length = strlen(from);
    bool into_itself = length == 1 || (!strncmp(to, from, length) && to[length] == '/');
    char parent[CBT_REALM_DEPTH_MAX * (CBT_NAME_MAX + 1) + 1];
    int parent_length = (int)(strrchr(to, '/') - to);
    snprintf(parent, sizeof parent, "%.*s", parent_length, to);
    rc = parent_length && to[parent_length + 1] && !into_itself
             ? cbt_realm_create(job->store, parent)
             : 0;
    return rc ? rc : cbt_realm_move(job->store, from, to);
}

static int run_move(struct job *job)
{
    return job_realm(job) ? move_realm(job, job_realm(job), job->operands[1])
                          : put_in_realm(job, CBT_LINK_MOVE);
}

static int run_link(struct job *job)
{
    return put_in_realm(job, 0);
}

static int run_unlink(struct job *job)
{
    return cbt_realm_unlink(job->store, job->operands[1], job->operands[0]);
}

struct tree {
    cbt_store *store;
    json_t *realms;
    json_t *volumes; /* of the realm visited last */
};

static int add_checkpoint(void *rows, const cbt_checkpoint_info *info)
{
    describe_checkpoint(put_row(rows), info);
    return 0;
}

static int add_entry(void *user, const cbt_realm_entry *entry)
{
    struct tree *tree = user;
    if (entry->volume) {
        put_text(put_row(tree->volumes), "name", entry->volume);
        return 0;
    }
    json_t *row = put_row(tree->realms);
    put_text(row, "path", entry->path);
    tree->volumes = put(row, "volumes", json_array());
    return cbt_realm_checkpoint_list(tree->store, entry->path, add_checkpoint,
                                     put(row, "checkpoints", json_array()));
}

static int run_realms(struct job *job)
{
    json_t *report = json_object();
    struct tree tree = {job->store, put(report, "realms", json_array()), NULL};
    int rc = cbt_realm_list(job->store, job_realm(job) ? job_realm(job) : "/", add_entry, &tree);
    const struct column *columns =
        COLUMNS(TEXT_COLUMN("REALM", "path"), LIST_COLUMN("VOLUMES", "volumes", "name"),
                LIST_COLUMN("CHECKPOINTS", "checkpoints", "id"));
    return report_print(job, rc, report, SECTIONS({"realms", columns, NULL}));
}

const struct command realm_commands[] = {
    {.name = "move",
     .operands = "VOL|/REALM /REALM",
     .summary = "Put a volume in a realm, or give a realm a new path.",
     .details = "A realm, such as /tenant/vm1, groups volumes that are checkpointed together. "
                "Missing realms are created. What moves keeps its checkpoints and gains none.",
     .run = run_move},
    {.name = "link",
     .operands = "VOL /REALM",
     .summary = "Put a volume in one more realm.",
     .details = "This is for a disk that several machines share. Missing realms are created.",
     .run = run_link},
    {.name = "unlink",
     .operands = "VOL /REALM",
     .summary = "Take a volume out of a realm.",
     .details = "A volume that is then in no realm goes to the root.",
     .run = run_unlink},
    {.name = "realms",
     .operands = "[/REALM]",
     .summary = "List realms with their volumes and checkpoints.",
     .details = "With a path, only that realm and those below it.",
     .options = OPTIONS(OPTION_JSON),
     .run = run_realms},
    {0},
};
