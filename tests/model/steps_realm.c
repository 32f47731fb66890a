/* Steps on the tree of realms and on its checkpoints. */
#include "model/run.h"

#include <stdio.h>
#include <stdlib.h>

#define PATH_SIZE (4 * RUN_REALMS)

static const char *path_of(const struct run *run, unsigned realm, char path[PATH_SIZE])
{
    char *start = path + PATH_SIZE - 1;
    *start = '\0';
    for (; realm; realm = run->realms[realm].parent) {
        *--start = (char)('0' + realm);
        *--start = 'r';
        *--start = '/';
    }
    return *start ? start : "/";
}

static bool is_within(const struct run *run, unsigned realm, unsigned ancestor)
{
    while (realm && realm != ancestor)
        realm = run->realms[realm].parent;
    return realm == ancestor;
}

static bool covers(const struct run *run, unsigned realm, const struct run_volume *v)
{
    for (unsigned i = 0; i < RUN_REALMS; i++) {
        if (v->realms >> i & 1 && is_within(run, i, realm))
            return true;
    }
    return false;
}

static unsigned pick_realm(struct run *run)
{
    uint64_t realm = rng_below(&run->rng, RUN_REALMS);
    while (!run->realms[realm].exists)
        realm--;
    return (unsigned)realm;
}

static bool belongs_to(const struct model_checkpoint *checkpoint, unsigned realm)
{
    return checkpoint->id[0] == 'r' && checkpoint->id[1] == (char)('0' + realm);
}

static bool is_busy(const struct run *run, unsigned realm)
{
    bool busy = false;
    for (unsigned i = 1; i < RUN_REALMS; i++)
        busy |= run->realms[i].exists && run->realms[i].parent == realm;
    for (const struct run_volume *v = run->volumes; v < run->volumes + run->config.volumes; v++) {
        busy |= (v->realms >> realm & 1) != 0;
        for (unsigned i = 0; i < v->model->count; i++)
            busy |= belongs_to(v->model->checkpoints[i], realm);
    }
    return busy;
}

/* Creates, moves or removes a realm. */
void step_realm_shape(struct run *run, struct run_volume *v)
{
    (void)v;
    cbt_store *store = run->fixture->store;
    unsigned realm = 1 + (unsigned)rng_below(&run->rng, RUN_REALMS - 1);
    unsigned parent = pick_realm(run);
    char buffers[2][PATH_SIZE];
    char target[2 * PATH_SIZE];
    snprintf(target, sizeof target, "%s/r%u", parent ? path_of(run, parent, buffers[0]) : "",
             realm);
    if (!run->realms[realm].exists) {
        run_trace(run, "create realm %s", target);
        assert_ok(cbt_realm_create(store, target));
        run->realms[realm] = (struct run_realm){true, parent};
        return;
    }
    const char *path = path_of(run, realm, buffers[1]);
    if (parent == run->realms[realm].parent) {
        run_trace(run, "remove realm %s", path);
        run->realms[realm].exists = is_busy(run, realm);
        assert_code(run->realms[realm].exists ? CBT_E_BUSY : 0, cbt_realm_remove(store, path));
        return;
    }
    bool cycle = is_within(run, parent, realm);
    run_trace(run, "move realm %s to %s", path, target);
    assert_code(cycle ? CBT_E_INVALID : 0, cbt_realm_move(store, path, target));
    if (!cycle)
        run->realms[realm].parent = parent;
}

void step_realm_link(struct run *run, struct run_volume *v)
{
    char buffer[PATH_SIZE];
    unsigned realm = pick_realm(run);
    const char *path = path_of(run, realm, buffer);
    bool move = rng_one_in(&run->rng, 2);
    if (v->realms >> realm & 1 && !move) {
        run_trace(run, "%s: unlink from %s", v->name, path);
        assert_ok(cbt_realm_unlink(run->fixture->store, path, v->name));
        v->realms &= ~(1U << realm);
        v->realms = v->realms ? v->realms : 1;
    } else {
        run_trace(run, "%s: %s to %s", v->name, move ? "move" : "link", path);
        assert_ok(cbt_realm_link(run->fixture->store, path, v->name, move ? CBT_LINK_MOVE : 0));
        v->realms = (move ? 0 : v->realms) | 1U << realm;
    }
}

/* Sometimes with an id that one of the covered volumes has from elsewhere. */
void step_realm_create(struct run *run, struct run_volume *v)
{
    char buffer[PATH_SIZE];
    char id[MODEL_ID_SIZE];
    unsigned realm = pick_realm(run);
    const char *path = path_of(run, realm, buffer);
    cbt_checkpoint_options options = run_pick_options(run);
    const struct model_checkpoint *rival = run_pick(run, v, 0);
    int expected = CBT_E_INVALID;
    for (unsigned i = 0; i < run->config.volumes; i++) {
        const struct run_volume *member = &run->volumes[i];
        if (member->model->count >= RUN_CHECKPOINTS || member->history_count > RUN_HISTORY / 2)
            return;
        if (covers(run, realm, member))
            expected = 0;
    }
    snprintf(id, sizeof id, "r%u.%u", realm, ++run->ids);
    if (rival && !belongs_to(rival, realm) && covers(run, realm, v) && rng_one_in(&run->rng, 6)) {
        memcpy(id, rival->id, sizeof id);
        expected = CBT_E_EXISTS;
    }
    run_trace(run, "%s: create %s, type %u, flags %u", path, id, options.type, options.flags);
    int rc = cbt_realm_checkpoint_create(run->fixture->store, path, id, &options);
    assert_code(expected, run_await(run, &options, rc));
    for (v = run->volumes; v < run->volumes + run->config.volumes && !expected; v++) {
        if (covers(run, realm, v))
            run_created(v, id, &options)->flags |= CBT_CHECKPOINT_IN_REALM;
    }
}

static void roll_back(struct run *run, const char *path, const char *id)
{
    struct run_volume *end = run->volumes + run->config.volumes;
    for (struct run_volume *v = run->volumes; v < end; v++) {
        const struct model_checkpoint *member = model_find(v->model, id);
        if (member && !run_can_roll_back(v, member))
            return;
    }
    run_trace(run, "%s: roll back to %s", path, id);
    assert_ok(cbt_realm_checkpoint_rollback(run->fixture->store, path, id, NULL));
    for (struct run_volume *v = run->volumes; v < end; v++) {
        const struct model_checkpoint *member = model_find(v->model, id);
        if (member)
            model_rollback(v->model, member);
    }
}

static void delete_everywhere(struct run *run, const char *path, const char *id, bool data_only)
{
    cbt_store *store = run->fixture->store;
    struct run_volume *end = run->volumes + run->config.volumes;
    int expected = 0;
    for (struct run_volume *v = run->volumes; v < end && !expected; v++) {
        const struct model_checkpoint *member = model_find(v->model, id);
        expected = member ? run_expect_delete(member, data_only) : 0;
    }
    run_trace(run, "%s: delete %s%s", path, data_only ? "the data of " : "", id);
    assert_code(expected, data_only ? cbt_realm_checkpoint_delete_data(store, path, id)
                                    : cbt_realm_checkpoint_delete(store, path, id, NULL));
    for (struct run_volume *v = run->volumes; v < end && !expected; v++) {
        struct model_checkpoint *member = model_find(v->model, id);
        if (member)
            run_deleted(v, member, data_only);
    }
}

void step_realm_act(struct run *run, struct run_volume *v)
{
    char buffer[PATH_SIZE];
    char id[MODEL_ID_SIZE];
    const struct model_checkpoint *checkpoint = run_pick(run, v, CBT_CHECKPOINT_IN_REALM);
    if (!checkpoint)
        return;
    memcpy(id, checkpoint->id, sizeof id);
    const char *path = path_of(run, (unsigned)(id[1] - '0'), buffer);
    uint64_t action = rng_below(&run->rng, 4);
    if (action == 0)
        roll_back(run, path, id);
    else
        delete_everywhere(run, path, id, action == 1);
}

static int print_entry(void *user, const cbt_realm_entry *entry)
{
    fprintf(user, "%s:%s ", entry->path, entry->volume ? entry->volume : "");
    return 0;
}

static void print_tree(const struct run *run, unsigned realm, FILE *out)
{
    char buffer[PATH_SIZE];
    const char *path = path_of(run, realm, buffer);
    fprintf(out, "%s: ", path);
    for (const struct run_volume *v = run->volumes; v < run->volumes + run->config.volumes; v++) {
        if (v->realms >> realm & 1)
            fprintf(out, "%s:%s ", path, v->name);
    }
    for (unsigned i = 1; i < RUN_REALMS; i++) {
        if (run->realms[i].exists && run->realms[i].parent == realm)
            print_tree(run, i, out);
    }
}

void run_compare_realms(const struct run *run)
{
    char actual[1024] = "";
    char expected[sizeof actual] = "";
    FILE *out = fmemopen(actual, sizeof actual, "w");
    require(out);
    assert_ok(cbt_realm_list(run->fixture->store, "/", print_entry, out));
    fclose(out);
    out = fmemopen(expected, sizeof expected, "w");
    require(out);
    print_tree(run, 0, out);
    fclose(out);
    if (strcmp(actual, expected) != 0)
        fail_test("the realms are\n  %s\nnot\n  %s", actual, expected);
}
