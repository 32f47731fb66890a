#include "agent/host/volumes.h"

#include <stdlib.h>

/* A client that has just exited still counts until nbdkit has closed its connection. */
enum { PARTING_WAIT_MS = 2000 };

static unsigned count_users(const struct entry *entry, enum use use)
{
    unsigned count = 0;
    for (const struct volume *user = entry->users; user; user = user->next)
        count += user->use == use;
    return count;
}

static bool has_users(const struct entry *entry)
{
    return entry->users;
}

static bool has_clients(const struct entry *entry)
{
    return count_users(entry, USE_LIVE);
}

static bool wait_for_none(struct entry *entry, bool (*has_any)(const struct entry *))
{
    uint64_t deadline = deadline_after(PARTING_WAIT_MS);
    while (has_any(entry) && cond_wait_until(&entry->released, &entry->lock, deadline))
        continue;
    return !has_any(entry);
}

static int open_disk(struct entry *entry, enum use use)
{
    cbt_volume_info info;
    if (host_opens_disks(entry->host))
        return disk_open(entry->host, entry->name, use == USE_RESIZE ? CBT_VOLUME_GROWN : 0, NULL,
                         &entry->disk);
    TRY(volume_find(entry->host, entry->name, &info));
    if (info.flags & CBT_VOLUME_OPEN)
        return fail(CBT_E_BUSY,
                    "volume '%s' is open in %s, which has not registered it with its agent",
                    entry->name, host_program());
    return fail(CBT_E_NO_DEVICE, "volume '%s' has no disk: %s has the store, and has not opened it",
                entry->name, host_program());
}

/* Opens it on its disk or, for USE_RECORDS, on none if the disk cannot be had. */
static int open_existing(struct entry *entry, enum use use)
{
    const cbt_volume_options existing = {.struct_size = sizeof existing,
                                         .flags = CBT_VOLUME_EXISTING};
    error_save(&entry->problem, open_disk(entry, use));
    if (entry->problem.code &&
        (use != USE_RECORDS || cbt_volume_open(host_store(entry->host), entry->name, NULL,
                                               &existing, &entry->disk.handle)))
        return error_restore(&entry->problem);
    entry_attach(entry);
    return 0;
}

static int check_not_barred(const struct entry *entry)
{
    if (!entry->evictions && !entry->reserved)
        return 0;
    return fail(CBT_E_BUSY, "volume '%s' is being opened or closed by %s: try again", entry->name,
                host_program());
}

static int check_allowed(const struct entry *entry, enum use use)
{
    if (!entry_forbids(entry, use))
        return 0;
    return fail(CBT_E_PERMISSION,
                "volume '%s' is in use by %s, which does not allow commands to %s it", entry->name,
                host_program(), use == USE_RESIZE ? "resize" : "rewrite");
}

static int admit(struct entry *entry, enum use use)
{
    if (use == USE_REWRITE && !wait_for_none(entry, has_clients))
        return fail(CBT_E_BUSY,
                    "volume '%s' has NBD clients, which would see the disk change under them: "
                    "stop them first",
                    entry->name);
    if (use == USE_LIVE && count_users(entry, USE_REWRITE))
        return fail(CBT_E_BUSY, "volume '%s' is being rewritten by a command", entry->name);
    TRY(check_not_barred(entry));
    TRY(check_allowed(entry, use));
    if (!entry->disk.handle)
        return open_existing(entry, use);
    return use == USE_RECORDS ? 0 : error_restore(&entry->problem);
}

int volume_acquire(struct host *host, const char *name, enum use use, int client,
                   struct volume **acquired)
{
    struct entry *entry;
    TRY(entry_enter(host, name, &entry));
    struct volume *volume = malloc(sizeof *volume);
    int rc = volume ? admit(entry, use) : fail_memory();
    if (rc) {
        free(volume);
        entry_leave(entry);
        return rc;
    }
    *volume = (struct volume){.entry = entry, .next = entry->users, .use = use, .client = client};
    *acquired = entry->users = volume;
    pthread_mutex_unlock(&entry->lock);
    return 0;
}

/* One without its disk closes too, so that the next use looks for the disk again. */
static void close_if_unwanted(struct entry *entry)
{
    bool surplus =
        entry_table_room(host_entries(entry->host)) < 0 && view_list_is_empty(entry->views);
    if (entry->users || entry->disk.on_loan || (!entry->problem.code && !surplus))
        return;
    struct saved_error callers;
    error_save(&callers, CBT_E_INVALID);
    if (entry_detach(entry))
        host_log(entry->host, "%s", cbt_error_message());
    error_restore(&callers);
}

/* Of a locked entry, which it leaves. */
static void end_use(struct volume *volume)
{
    struct entry *entry = volume->entry;
    struct volume **link = &entry->users;
    while (*link != volume)
        link = &(*link)->next;
    *link = volume->next;
    free(volume);
    close_if_unwanted(entry);
    pthread_cond_broadcast(&entry->released);
    entry_leave(entry);
}

void volume_release(struct volume *volume)
{
    if (!volume)
        return;
    pthread_mutex_lock(&volume->entry->lock);
    end_use(volume);
}

void volume_release_handle(struct host *host, cbt_volume *handle, enum use use, int client)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    struct entry *entry;
    if (cbt_volume_get_info(handle, &info) || entry_enter(host, info.name, &entry))
        return;
    entry_keep(entry, false); /* the use that is about to end keeps it */
    struct volume *volume = entry->users;
    while (volume->use != use || volume->client != client)
        volume = volume->next;
    end_use(volume);
}

static int run_change(struct entry *entry, volume_change_fn change, void *user)
{
    bool unused = wait_for_none(entry, has_users); /* first, since it lets go of the lock */
    TRY(check_not_barred(entry));
    if (entry->disk.on_loan)
        return fail(CBT_E_BUSY, "volume '%s' is in use by %s: detach the disk there first",
                    entry->name, host_program());
    if (!unused)
        return fail(CBT_E_BUSY,
                    "volume '%s' is in use by an NBD client or another command: stop that first",
                    entry->name);
    TRY(entry_detach(entry));
    entry->problem.code = 0;
    int rc = change(user, &entry->disk);
    if (entry->disk.handle)
        entry_attach(entry);
    return rc;
}

static int change_closed(struct host *host, const char *name, volume_change_fn change, void *user)
{
    struct entry *entry;
    struct saved_error failure;
    TRY(entry_enter(host, name, &entry));
    bool was_open = entry->has_disk;
    error_save(&failure, run_change(entry, change, user));
    /* A refused change must not leave a served image unlocked. */
    if (failure.code && was_open && !entry->disk.handle)
        open_existing(entry, USE_DISK);
    close_if_unwanted(entry);
    entry_leave(entry);
    return error_restore(&failure);
}

int volume_change(struct host *host, const char *name, volume_change_fn change, void *user)
{
    if (host_opens_disks(host))
        return change_closed(host, name, change, user);
    return fail(CBT_E_PERMISSION,
                "volume '%s': %s has the store, and opens all of its disks itself", name,
                host_program());
}

struct removal {
    struct host *host;
    const char *name;
};

static int forget(void *user, struct disk *disk)
{
    const struct removal *removal = user;
    (void)disk;
    return disk_remove(removal->host, removal->name);
}

int volume_remove(struct host *host, const char *name)
{
    return change_closed(host, name, forget, &(struct removal){host, name});
}

cbt_volume *volume_handle(const struct volume *volume)
{
    return volume->entry->disk.handle;
}

cbt_device *volume_image(const struct volume *volume)
{
    return volume->entry->disk.image;
}

const char *volume_name(const struct volume *volume)
{
    return volume->entry->name;
}

struct view_list *volume_views(struct volume *volume)
{
    return volume->entry->views;
}

struct health *volume_health(struct volume *volume)
{
    return volume->entry->health;
}

int volume_problem(const struct volume *volume)
{
    return error_restore(&volume->entry->problem);
}

int volume_check(struct volume *volume)
{
    TRY(volume_problem(volume));
    return health_check(volume->entry->health, &volume->entry->disk);
}

const char *volume_revocation(const struct volume *volume)
{
    return volume->revoked;
}

bool volume_is_at_hand(struct host *host, const char *name)
{
    return entry_has_disk(host_entries(host), name) || disk_reach(host, name) != REACH_NETWORK;
}

unsigned volume_clients(struct volume *volume)
{
    pthread_mutex_lock(&volume->entry->lock);
    unsigned count = count_users(volume->entry, USE_LIVE);
    pthread_mutex_unlock(&volume->entry->lock);
    return count;
}
