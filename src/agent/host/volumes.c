#include "agent/host/volumes.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

/* A client that has just exited still counts until nbdkit has closed its connection. */
enum { PARTING_WAIT_MS = 2000 };

struct volume {
    struct volume_table *table;
    struct volume *next; /* under the table's lock */
    unsigned references; /* likewise: one for each thread here, each user, and being open */

    pthread_mutex_t lock; /* the rest; held while the disk opens, and taken before the table's */
    pthread_cond_t released;
    unsigned users[USE_REWRITE + 1];
    struct disk disk;
    struct saved_error problem; /* why it is open without its disk */
    struct view_list *views;
    struct health *health;
    atomic_bool has_disk; /* read without the lock */
    char name[CBT_NAME_MAX + 1];
};

struct volume_table {
    struct host *host;
    pthread_mutex_t lock; /* never held across I/O, so one stuck disk stops no other */
    struct volume *first;
    atomic_size_t open;
    size_t open_limit; /* beyond it, a volume closes when its last user goes */
};

static void table_lock(struct volume_table *table)
{
    pthread_mutex_lock(&table->lock);
}

static void table_unlock(struct volume_table *table)
{
    pthread_mutex_unlock(&table->lock);
}

struct volume_table *volume_table_new(struct host *host)
{
    struct volume_table *table = calloc(1, sizeof *table);
    if (!table)
        return NULL;
    table->host = host;
    pthread_mutex_init(&table->lock, NULL);
    struct rlimit limit = {1024, 1024};
    getrlimit(RLIMIT_NOFILE, &limit);
    table->open_limit = limit.rlim_cur / 2;
    return table;
}

bool volume_table_is_full(struct volume_table *table)
{
    return table->open >= table->open_limit;
}

static struct volume *entry_new(struct volume_table *table, const char *name)
{
    struct volume *volume = calloc(1, sizeof *volume);
    struct health *health = volume ? health_new() : NULL;
    struct view_list *views = health ? view_list_new() : NULL;
    if (!views) {
        health_free(health);
        free(volume);
        return NULL;
    }
    volume->table = table;
    volume->views = views;
    volume->health = health;
    snprintf(volume->name, sizeof volume->name, "%s", name);
    pthread_mutex_init(&volume->lock, NULL);
    cond_init(&volume->released);
    volume->next = table->first;
    table->first = volume;
    return volume;
}

static void entry_free(struct volume *volume)
{
    view_list_free(volume->views);
    health_free(volume->health);
    pthread_cond_destroy(&volume->released);
    pthread_mutex_destroy(&volume->lock);
    free(volume);
}

static struct volume *entry_find(struct volume_table *table, const char *name)
{
    struct volume *volume = table->first;
    while (volume && strcmp(volume->name, name))
        volume = volume->next;
    return volume;
}

/* Finds or makes the entry, and locks it. */
static int entry_enter(struct volume_table *table, const char *name, struct volume **entered)
{
    if (!*name || strlen(name) > CBT_NAME_MAX)
        return fail(CBT_E_INVALID, "a volume's name must be 1 to %d bytes", CBT_NAME_MAX);
    table_lock(table);
    struct volume *volume = entry_find(table, name);
    if (!volume)
        volume = entry_new(table, name);
    if (volume)
        volume->references++;
    table_unlock(table);
    if (!volume)
        return fail_memory();
    pthread_mutex_lock(&volume->lock);
    *entered = volume;
    return 0;
}

static void entry_count(struct volume *volume, bool opened)
{
    volume->has_disk = opened && !volume->problem.code;
    table_lock(volume->table);
    volume->references = opened ? volume->references + 1 : volume->references - 1;
    table_unlock(volume->table);
    if (opened)
        volume->table->open++;
    else
        volume->table->open--;
}

static void entry_leave(struct volume *volume)
{
    struct volume_table *table = volume->table;
    pthread_mutex_unlock(&volume->lock);
    table_lock(table);
    bool last = --volume->references == 0;
    if (last) {
        struct volume **link = &table->first;
        while (*link != volume)
            link = &(*link)->next;
        *link = volume->next;
    }
    table_unlock(table);
    if (last)
        entry_free(volume);
}

static unsigned user_count(const struct volume *volume)
{
    unsigned count = 0;
    for (size_t use = 0; use < COUNT_OF(volume->users); use++)
        count += volume->users[use];
    return count;
}

static unsigned client_count(const struct volume *volume)
{
    return volume->users[USE_LIVE];
}

static bool wait_for_none(struct volume *volume, unsigned (*count)(const struct volume *))
{
    uint64_t deadline = deadline_after(PARTING_WAIT_MS);
    while (count(volume) && cond_wait_until(&volume->released, &volume->lock, deadline))
        continue;
    return !count(volume);
}

static int detach(struct volume *volume)
{
    if (!volume->disk.handle)
        return 0;
    view_list_clear(volume->views);
    health_reset(volume->health);
    int rc = disk_close(volume->table->host, &volume->disk);
    if (!volume->disk.handle)
        entry_count(volume, false);
    return rc;
}

/* Opens it on its disk or, for USE_RECORDS, on none if the disk cannot be had. */
static int open_existing(struct volume *volume, enum use use)
{
    struct host *host = volume->table->host;
    const cbt_volume_options existing = {.struct_size = sizeof existing,
                                         .flags = CBT_VOLUME_EXISTING};
    volume->problem.code = 0;
    error_note(&volume->problem, disk_open(host, volume->name, 0, NULL, &volume->disk));
    if (volume->problem.code &&
        (use != USE_RECORDS ||
         cbt_volume_open(host_store(host), volume->name, NULL, &existing, &volume->disk.handle)))
        return error_restore(&volume->problem);
    entry_count(volume, true);
    return 0;
}

static int admit(struct volume *volume, enum use use)
{
    if (use == USE_REWRITE && !wait_for_none(volume, client_count))
        return fail(CBT_E_BUSY,
                    "volume '%s' has NBD clients, which would see the disk change under them: "
                    "stop them first",
                    volume->name);
    if (use == USE_LIVE && volume->users[USE_REWRITE])
        return fail(CBT_E_BUSY, "volume '%s' is being rewritten by a command", volume->name);
    if (!volume->disk.handle)
        return open_existing(volume, use);
    return use == USE_RECORDS ? 0 : volume_problem(volume);
}

int volume_acquire(struct host *host, const char *name, enum use use, struct volume **acquired)
{
    struct volume *volume;
    TRY(entry_enter(host_volumes(host), name, &volume));
    int rc = admit(volume, use);
    if (rc) {
        entry_leave(volume);
        return rc;
    }
    volume->users[use]++;
    pthread_mutex_unlock(&volume->lock);
    *acquired = volume;
    return 0;
}

/* One without its disk closes too, so that the next use looks for the disk again. */
static void close_if_unwanted(struct volume *volume)
{
    struct volume_table *table = volume->table;
    bool surplus = table->open > table->open_limit && view_list_is_empty(volume->views);
    if (user_count(volume) || (!volume->problem.code && !surplus))
        return;
    struct saved_error callers = {0};
    error_note(&callers, CBT_E_INVALID);
    if (detach(volume))
        host_log(table->host, "%s", cbt_error_message());
    error_restore(&callers);
}

void volume_release(struct volume *volume, enum use use)
{
    if (!volume)
        return;
    pthread_mutex_lock(&volume->lock);
    volume->users[use]--;
    close_if_unwanted(volume);
    pthread_cond_broadcast(&volume->released);
    entry_leave(volume);
}

void volume_release_handle(struct host *host, cbt_volume *handle, enum use use)
{
    cbt_volume_info info = {.struct_size = sizeof info};
    struct volume *volume;
    if (cbt_volume_get_info(handle, &info) || entry_enter(host_volumes(host), info.name, &volume))
        return;
    entry_leave(volume); /* the use that is about to end keeps it */
    volume_release(volume, use);
}

static int run_change(struct volume *volume, volume_change_fn change, void *user)
{
    volume->problem.code = 0;
    int rc = change(user, &volume->disk);
    if (volume->disk.handle)
        entry_count(volume, true);
    return rc;
}

int volume_change(struct host *host, const char *name, volume_change_fn change, void *user)
{
    struct volume *volume;
    TRY(entry_enter(host_volumes(host), name, &volume));
    struct saved_error failure = {0};
    if (!wait_for_none(volume, user_count))
        error_note(&failure, fail(CBT_E_BUSY,
                                  "volume '%s' is in use by an NBD client or another command: "
                                  "stop that first",
                                  name));
    bool was_open = volume->disk.handle;
    if (!failure.code)
        error_note(&failure, detach(volume));
    if (!failure.code)
        error_note(&failure, run_change(volume, change, user));
    /* A refused change must not leave a served image unlocked. */
    if (failure.code && was_open && !volume->disk.handle)
        open_existing(volume, USE_DISK);
    close_if_unwanted(volume);
    entry_leave(volume);
    return error_restore(&failure);
}

/* Visits the open volumes, each under its lock; with `viewed`, only those that have a view. */
static void visit_open(struct volume_table *table, bool viewed,
                       void (*visit)(void *, struct volume *), void *user)
{
    table_lock(table);
    struct volume *volume = table->first;
    if (volume)
        volume->references++;
    while (volume) {
        struct volume *next = volume->next;
        if (next)
            next->references++;
        if (viewed && view_list_is_empty(volume->views) && volume->references > 1) {
            volume->references--;
        } else {
            table_unlock(table);
            pthread_mutex_lock(&volume->lock);
            if (volume->disk.handle)
                visit(user, volume);
            entry_leave(volume);
            table_lock(table);
        }
        volume = next;
    }
    table_unlock(table);
}

static void sweep_views(void *unused, struct volume *volume)
{
    (void)unused;
    view_list_sweep(volume->views, volume->disk.handle);
}

void volumes_sweep_views(struct host *host)
{
    visit_open(host_volumes(host), true, sweep_views, NULL);
}

static void close_unused(void *failure, struct volume *volume)
{
    if (!user_count(volume))
        error_note(failure, detach(volume));
}

int volume_table_close(struct volume_table *table)
{
    /* The first round closes the volumes that were using others as their templates. */
    struct saved_error failure = {0};
    visit_open(table, false, close_unused, &failure);
    visit_open(table, false, close_unused, &failure);
    while (table->first) {
        struct volume *volume = table->first;
        health_reset(volume->health);
        table->first = volume->next;
        entry_free(volume);
    }
    pthread_mutex_destroy(&table->lock);
    free(table);
    return error_restore(&failure);
}

cbt_volume *volume_handle(const struct volume *volume)
{
    return volume->disk.handle;
}

cbt_device *volume_image(const struct volume *volume)
{
    return volume->disk.image;
}

const char *volume_name(const struct volume *volume)
{
    return volume->name;
}

struct view_list *volume_views(struct volume *volume)
{
    return volume->views;
}

int volume_problem(const struct volume *volume)
{
    return error_restore(&volume->problem);
}

struct health *volume_health(struct volume *volume)
{
    return volume->health;
}

int volume_check(struct volume *volume)
{
    return volume->problem.code ? volume_problem(volume)
                                : health_check(volume->health, &volume->disk);
}

bool volume_is_at_hand(struct host *host, const char *name)
{
    struct volume_table *table = host_volumes(host);
    table_lock(table);
    const struct volume *volume = entry_find(table, name);
    bool open = volume && volume->has_disk;
    table_unlock(table);
    return open || disk_reach(host, name) != REACH_NETWORK;
}

unsigned volume_clients(struct volume *volume)
{
    pthread_mutex_lock(&volume->lock);
    unsigned count = client_count(volume);
    pthread_mutex_unlock(&volume->lock);
    return count;
}
