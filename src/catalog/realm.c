#include "catalog/realm.h"

#include "base/error.h"
#include "catalog/volume.h"

#include <stdlib.h>

#define ROOT 1U

struct realm {
    uint32_t number;
    uint32_t parent_number; /* while loading */
    struct realm *parent;
    struct array children; /* by name */
    char name[NAME_SIZE];
};

struct realm *realm_numbered(const cbt_store *store, uint32_t number)
{
    return radix_get(&store->catalog.realms, number);
}

uint32_t realm_number(const struct realm *realm)
{
    return realm->number;
}

int realm_result(const char *path, int rc)
{
    return rc && path ? fail_within(rc, "realm '%.300s'", path) : rc;
}

static void free_realm(void *realm)
{
    array_free(&((struct realm *)realm)->children);
    free(realm);
}

void realms_free(cbt_store *store)
{
    radix_clear(&store->catalog.realms, free_realm);
}

/* Registers it by number, but leaves it out of the tree. */
static int new_realm(cbt_store *store, uint32_t number, const char *name, struct realm **realm)
{
    *realm = calloc(1, sizeof **realm);
    if (!*realm || radix_set(&store->catalog.realms, number, *realm)) {
        free(*realm);
        return fail_memory();
    }
    (*realm)->number = number;
    name_copy((*realm)->name, name);
    return 0;
}

static void drop_realm(cbt_store *store, struct realm *realm)
{
    radix_remove(&store->catalog.realms, realm->number);
    free_realm(realm);
}

static bool name_is_before(const void *realm, const void *name)
{
    return strcmp(((const struct realm *)realm)->name, name) < 0;
}

static struct realm *child_named(const struct realm *parent, const char *name)
{
    size_t index = pointer_rank(&parent->children, name_is_before, name);
    struct realm *child =
        index < parent->children.count ? pointer_at(&parent->children, index) : NULL;
    return child && strcmp(child->name, name) == 0 ? child : NULL;
}

static int adopt(struct realm *parent, struct realm *child)
{
    child->parent = parent;
    return array_insert(&parent->children, sizeof(void *),
                        pointer_rank(&parent->children, name_is_before, child->name), &child);
}

static void disown(const struct realm *child)
{
    struct array *siblings = &child->parent->children;
    array_remove(siblings, sizeof(void *), pointer_rank(siblings, name_is_before, child->name));
}

/* Stops counting past the limit, so that a stored cycle ends too. */
static unsigned depth_of(const struct realm *realm)
{
    unsigned depth = 0;
    for (; realm->parent && depth <= CBT_REALM_DEPTH_MAX; realm = realm->parent)
        depth++;
    return depth;
}

static unsigned height_of(const struct realm *realm)
{
    unsigned height = 0;
    for (size_t i = 0; i < realm->children.count; i++) {
        unsigned below = height_of(pointer_at(&realm->children, i)) + 1;
        height = MAX(height, below);
    }
    return height;
}

static bool contains(const struct realm *ancestor, const struct realm *realm)
{
    while (realm && realm != ancestor)
        realm = realm->parent;
    return realm != NULL;
}

static void put_realm(struct txn *txn, uint32_t number, uint32_t parent, const char *name)
{
    uint8_t bytes[4 + NAME_SIZE];
    struct encoder out = ENCODER(bytes);
    struct key key = key_numbered(STORE_OWNER, RECORD_REALM, number);
    put_u32(&out, parent);
    put_name(&out, name);
    txn_put(txn, &key, &out);
}

static void load_realm(struct txn *txn, struct record *record, void *store)
{
    char name[NAME_SIZE];
    struct realm *realm;
    uint64_t number = get_be64(&record->key);
    uint32_t parent = get_u32(&record->value);
    get_name(&record->value, name);
    if (txn_decoded(txn, record,
                    number > ROOT && number < UINT32_MAX && *name && !strchr(name, '/'), "realm") &&
        txn_check(txn, new_realm(store, (uint32_t)number, name, &realm)))
        realm->parent_number = parent;
}

void realms_load(cbt_store *store, struct txn *txn)
{
    struct key prefix = key_of(STORE_OWNER, RECORD_REALM);
    struct realm *realm;
    txn_check(txn, new_realm(store, ROOT, "", &realm));
    txn_scan(txn, &prefix, load_realm, store);
    bool valid = true;
    for (uint64_t n = ROOT + 1; valid && (realm = radix_next(&store->catalog.realms, &n)); n++) {
        struct realm *parent = realm_numbered(store, realm->parent_number);
        valid = txn_ok(txn) && parent && !child_named(parent, realm->name) &&
                txn_check(txn, adopt(parent, realm));
    }
    for (uint64_t n = ROOT + 1; valid && (realm = radix_next(&store->catalog.realms, &n)); n++)
        valid = depth_of(realm) <= CBT_REALM_DEPTH_MAX;
    if (!valid && txn_ok(txn))
        txn_check(txn, fail(CBT_E_CORRUPT, "the metadata's realms are not a tree"));
}

static void load_link(struct txn *txn, struct record *record, void *user)
{
    cbt_volume *volume = user;
    uint64_t number = get_be64(&record->key);
    struct realm *realm =
        number < UINT32_MAX ? realm_numbered(volume->store, (uint32_t)number) : NULL;
    if (txn_decoded(txn, record, realm != NULL, "link"))
        txn_check(txn, pointer_append(&volume->listing.realms, realm));
}

void realm_load_links(cbt_volume *volume, struct txn *txn)
{
    struct key prefix = key_of(volume->number, RECORD_LINK);
    txn_scan(txn, &prefix, load_link, volume);
}

int realm_check_path(const char *path)
{
    if (!path || *path != '/')
        return fail(CBT_E_INVALID, "a realm's path starts with a slash");
    if (!path[1])
        return 0;
    for (unsigned depth = 1; *path; depth++) {
        size_t length = strcspn(++path, "/");
        if (!length)
            return fail(CBT_E_INVALID, "its path has an empty name");
        if (length > CBT_NAME_MAX)
            return fail(CBT_E_LIMIT, "its path has a name longer than %d bytes", CBT_NAME_MAX);
        if (depth > CBT_REALM_DEPTH_MAX)
            return fail(CBT_E_LIMIT, "realms nest at most %u deep", CBT_REALM_DEPTH_MAX);
        path += length;
    }
    return 0;
}

/* Takes the first name off a checked path. False at its end. */
static bool next_name(const char **path, char name[NAME_SIZE])
{
    if (!**path || !(*path)[1])
        return false;
    size_t length = strcspn(*path + 1, "/");
    memcpy(name, *path + 1, length);
    name[length] = 0;
    *path += 1 + length;
    return true;
}

/* The deepest realm of a checked path that exists. *path keeps the rest, or "" if there is none. */
static struct realm *descend(const cbt_store *store, const char **path)
{
    struct realm *realm = realm_numbered(store, ROOT);
    char name[NAME_SIZE];
    for (const char *rest = *path; next_name(&rest, name); *path = rest) {
        struct realm *child = child_named(realm, name);
        if (!child)
            return realm;
        realm = child;
    }
    *path = "";
    return realm;
}

int realm_find(const cbt_store *store, const char *path, struct realm **realm)
{
    TRY(realm_check_path(path));
    *realm = descend(store, &path);
    return *path ? fail(CBT_E_NOT_FOUND, "there is no such realm") : 0;
}

char *realm_path(const struct realm *realm)
{
    size_t length = 0;
    for (const struct realm *at = realm; at->parent; at = at->parent)
        length += 1 + strlen(at->name);
    char *path = calloc(1, length + 2);
    if (!path)
        return NULL;
    *path = '/';
    for (; realm->parent; realm = realm->parent) {
        size_t size = strlen(realm->name);
        length -= size + 1;
        path[length] = '/';
        memcpy(path + length + 1, realm->name, size);
    }
    return path;
}

bool realm_is_linked(const struct realm *realm, const cbt_volume *volume)
{
    for (size_t i = 0; i < volume->listing.realms.count; i++)
        if (pointer_at(&volume->listing.realms, i) == realm)
            return true;
    return !volume->listing.realms.count && !realm->parent;
}

bool realm_covers(const struct realm *realm, const cbt_volume *volume)
{
    for (size_t i = 0; i < volume->listing.realms.count; i++)
        if (contains(realm, pointer_at(&volume->listing.realms, i)))
            return true;
    return !realm->parent;
}

const struct realm *realm_child(const struct realm *realm, size_t index)
{
    return index < realm->children.count ? pointer_at(&realm->children, index) : NULL;
}

int realm_members(const cbt_store *store, const struct realm *realm, const char *id,
                  struct array *members)
{
    TRY(name_check(id, "checkpoint id"));
    for (size_t i = 0; i < store->catalog.volumes.count; i++) {
        cbt_volume *volume = store_volume_at(store, i);
        struct member member = {volume, checkpoints_find(volume_checkpoints(volume), id)};
        if (member.checkpoint && member.checkpoint->realm == realm->number)
            TRY(array_append(members, sizeof member, &member));
    }
    return 0;
}

/* Builds the missing realms as a chain of their own, and hangs it in the tree after the commit. */
int realm_create(cbt_store *store, const char *path)
{
    TRY(realm_check_path(path));
    struct realm *existing = descend(store, &path);
    struct realm *chain[CBT_REALM_DEPTH_MAX + 1] = {existing};
    size_t count = 1;
    uint32_t number = ROOT;
    char name[NAME_SIZE];
    struct txn txn;
    txn_begin(store->meta, &txn);
    catalog_lock(store);
    txn_check(&txn, array_reserve(&existing->children, sizeof(void *), 1));
    while (txn_ok(&txn) && next_name(&path, name)) {
        while (realm_numbered(store, number))
            number++;
        if (!txn_check(&txn, new_realm(store, number, name, &chain[count])))
            break;
        if (count++ > 1)
            txn_check(&txn, adopt(chain[count - 2], chain[count - 1]));
        put_realm(&txn, number, chain[count - 2]->number, name);
    }
    catalog_unlock(store);
    int rc = txn_commit(&txn);
    catalog_lock(store);
    if (!rc && count > 1)
        adopt(existing, chain[1]);
    while (rc && count > 1)
        drop_realm(store, chain[--count]);
    catalog_unlock(store);
    return txn_end(&txn);
}

static int check_unused(const cbt_store *store, const struct realm *realm)
{
    if (realm->children.count)
        return fail(CBT_E_BUSY, "it holds realm '%s'", realm_child(realm, 0)->name);
    for (size_t v = 0; v < store->catalog.volumes.count; v++) {
        const cbt_volume *volume = store_volume_at(store, v);
        if (realm_is_linked(realm, volume))
            return fail(CBT_E_BUSY, "it holds volume '%s'", volume->name);
        for (size_t i = 0; i < checkpoints_count(volume_checkpoints(volume)); i++)
            if (checkpoints_at(volume_checkpoints(volume), i)->realm == realm->number)
                return fail(CBT_E_BUSY, "delete its checkpoint '%s' first",
                            checkpoints_at(volume_checkpoints(volume), i)->id);
    }
    return 0;
}

int realm_remove(cbt_store *store, const char *path)
{
    struct realm *realm;
    int rc = realm_find(store, path, &realm);
    if (rc)
        return rc == CBT_E_NOT_FOUND ? 0 : rc;
    if (!realm->parent)
        return fail(CBT_E_INVALID, "the root cannot be removed");
    TRY(check_unused(store, realm));
    struct key key = key_numbered(STORE_OWNER, RECORD_REALM, realm->number);
    struct txn txn;
    txn_begin(store->meta, &txn);
    txn_delete(&txn, &key);
    if (!txn_commit(&txn)) {
        catalog_lock(store);
        disown(realm);
        drop_realm(store, realm);
        catalog_unlock(store);
    }
    return txn_end(&txn);
}

int realm_move(cbt_store *store, const char *path, const char *new_path)
{
    struct realm *realm;
    char name[NAME_SIZE];
    const char *rest = new_path;
    TRY(realm_find(store, path, &realm));
    TRY(realm_check_path(new_path));
    struct realm *parent = descend(store, &rest);
    if (!realm->parent)
        return fail(CBT_E_INVALID, "the root cannot move");
    if (!next_name(&rest, name))
        return parent == realm ? 0 : fail(CBT_E_EXISTS, "'%.300s' already exists", new_path);
    if (contains(realm, parent))
        return fail(CBT_E_INVALID, "it cannot move into itself");
    if (*rest)
        return fail(CBT_E_NOT_FOUND, "the parent of '%.300s' does not exist", new_path);
    if (depth_of(parent) + 1 + height_of(realm) > CBT_REALM_DEPTH_MAX)
        return fail(CBT_E_LIMIT, "realms nest at most %u deep", CBT_REALM_DEPTH_MAX);

    struct txn txn;
    txn_begin(store->meta, &txn);
    catalog_lock(store);
    txn_check(&txn, array_reserve(&parent->children, sizeof(void *), 1));
    catalog_unlock(store);
    put_realm(&txn, realm->number, parent->number, name);
    if (!txn_commit(&txn)) {
        catalog_lock(store);
        disown(realm);
        name_copy(realm->name, name);
        adopt(parent, realm);
        catalog_unlock(store);
    }
    return txn_end(&txn);
}

/* Takes the list over. */
static int set_links(cbt_volume *volume, struct array *realms, int rc)
{
    struct key prefix = key_of(volume->number, RECORD_LINK);
    struct txn txn;
    txn_begin(volume->store->meta, &txn);
    txn_check(&txn, rc);
    txn_delete_prefix(&txn, &prefix);
    for (size_t i = 0; i < realms->count; i++) {
        struct key key =
            key_numbered(volume->number, RECORD_LINK, realm_number(pointer_at(realms, i)));
        txn_put(&txn, &key, &(struct encoder){0});
    }
    if (!txn_commit(&txn)) {
        catalog_lock(volume->store);
        struct array old = volume->listing.realms;
        volume->listing.realms = *realms;
        *realms = old;
        catalog_unlock(volume->store);
    }
    array_free(realms);
    return txn_end(&txn);
}

int realm_relink(cbt_store *store, const char *path, const char *name, bool keep_others, bool link)
{
    struct realm *realm;
    cbt_volume *volume;
    TRY(realm_find(store, path, &realm));
    TRY(store_need_volume(store, name, &volume));
    if (keep_others && realm_is_linked(realm, volume) == link)
        return 0;
    struct array realms = {0};
    struct realm *root;
    int rc = link ? pointer_append(&realms, realm) : 0;
    /* No link at all stands for one to the root. */
    if (!rc && link && keep_others && !volume->listing.realms.count &&
        !realm_find(store, "/", &root))
        rc = pointer_append(&realms, root);
    for (size_t i = 0; !rc && keep_others && i < volume->listing.realms.count; i++)
        if (pointer_at(&volume->listing.realms, i) != realm)
            rc = pointer_append(&realms, pointer_at(&volume->listing.realms, i));
    return set_links(volume, &realms, rc);
}
