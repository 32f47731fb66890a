#include "agent/host/entries.h"

#include <libcbt/agent.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>

struct entry_table {
    pthread_mutex_t lock; /* never held across I/O, so one stuck disk stops no other */
    struct entry *first;
    _Atomic int64_t room;
};

bool entry_forbids(const struct entry *entry, enum use use)
{
    uint32_t needed = use == USE_REWRITE  ? CBT_AGENT_ALLOW_REWRITE
                      : use == USE_RESIZE ? CBT_AGENT_ALLOW_RESIZE
                                          : 0;
    return entry->disk.on_loan && (needed & ~entry->allowed);
}

struct entry_table *entry_table_new(void)
{
    struct entry_table *table = calloc(1, sizeof *table);
    if (!table)
        return NULL;
    pthread_mutex_init(&table->lock, NULL);
    /* Each image takes a descriptor. */
    struct rlimit limit = {1024, 1024};
    getrlimit(RLIMIT_NOFILE, &limit);
    table->room = (int64_t)(limit.rlim_cur / 2);
    return table;
}

int64_t entry_table_room(struct entry_table *table)
{
    return table->room;
}

static struct entry *entry_new(struct host *host, const char *name)
{
    struct entry_table *table = host_entries(host);
    struct entry *entry = calloc(1, sizeof *entry);
    struct health *health = entry ? health_new() : NULL;
    struct view_list *views = health ? view_list_new() : NULL;
    if (!views) {
        health_free(health);
        free(entry);
        return NULL;
    }
    entry->host = host;
    entry->views = views;
    entry->health = health;
    snprintf(entry->name, sizeof entry->name, "%s", name);
    pthread_mutex_init(&entry->lock, NULL);
    cond_init(&entry->released);
    entry->next = table->first;
    table->first = entry;
    return entry;
}

static void entry_free(struct entry *entry)
{
    view_list_free(entry->views);
    health_free(entry->health);
    pthread_cond_destroy(&entry->released);
    pthread_mutex_destroy(&entry->lock);
    free(entry);
}

static struct entry *find(struct entry_table *table, const char *name)
{
    struct entry *entry = table->first;
    while (entry && strcmp(entry->name, name))
        entry = entry->next;
    return entry;
}

int entry_enter(struct host *host, const char *name, struct entry **entered)
{
    struct entry_table *table = host_entries(host);
    if (!*name || strlen(name) > CBT_NAME_MAX)
        return fail(CBT_E_INVALID, "a volume's name must be 1 to %d bytes", CBT_NAME_MAX);
    pthread_mutex_lock(&table->lock);
    struct entry *entry = find(table, name);
    if (!entry)
        entry = entry_new(host, name);
    if (entry)
        entry->references++;
    pthread_mutex_unlock(&table->lock);
    if (!entry)
        return fail_memory();
    pthread_mutex_lock(&entry->lock);
    *entered = entry;
    return 0;
}

void entry_leave(struct entry *entry)
{
    struct entry_table *table = host_entries(entry->host);
    pthread_mutex_unlock(&entry->lock);
    pthread_mutex_lock(&table->lock);
    bool last = --entry->references == 0;
    if (last) {
        struct entry **link = &table->first;
        while (*link != entry)
            link = &(*link)->next;
        *link = entry->next;
    }
    pthread_mutex_unlock(&table->lock);
    if (last)
        entry_free(entry);
}

void entry_keep(struct entry *entry, bool kept)
{
    struct entry_table *table = host_entries(entry->host);
    pthread_mutex_lock(&table->lock);
    entry->references = kept ? entry->references + 1 : entry->references - 1;
    pthread_mutex_unlock(&table->lock);
}

void entry_attach(struct entry *entry)
{
    entry->has_disk = !entry->problem.code;
    host_entries(entry->host)->room--;
    entry_keep(entry, true);
}

int entry_detach(struct entry *entry)
{
    if (!entry->disk.handle)
        return 0;
    view_list_clear(entry->views);
    health_reset(entry->health);
    int rc = disk_close(entry->host, &entry->disk);
    if (!entry->disk.handle) {
        entry->has_disk = false;
        host_entries(entry->host)->room++;
        entry_keep(entry, false);
    }
    return rc;
}

bool entry_has_disk(struct entry_table *table, const char *name)
{
    pthread_mutex_lock(&table->lock);
    const struct entry *entry = find(table, name);
    bool has_disk = entry && entry->has_disk;
    pthread_mutex_unlock(&table->lock);
    return has_disk;
}

/* Visits the open entries, each under its lock; with `viewed`, only those that have a view. */
static void visit_open(struct entry_table *table, bool viewed,
                       void (*visit)(void *, struct entry *), void *user)
{
    pthread_mutex_lock(&table->lock);
    struct entry *entry = table->first;
    if (entry)
        entry->references++;
    while (entry) {
        struct entry *next = entry->next;
        if (next)
            next->references++;
        if (viewed && view_list_is_empty(entry->views) && entry->references > 1) {
            entry->references--;
        } else {
            pthread_mutex_unlock(&table->lock);
            pthread_mutex_lock(&entry->lock);
            if (entry->disk.handle)
                visit(user, entry);
            entry_leave(entry);
            pthread_mutex_lock(&table->lock);
        }
        entry = next;
    }
    pthread_mutex_unlock(&table->lock);
}

static void sweep_views(void *unused, struct entry *entry)
{
    (void)unused;
    view_list_sweep(entry->views, entry->disk.handle);
}

void entries_sweep_views(struct host *host)
{
    visit_open(host_entries(host), true, sweep_views, NULL);
}

static void close_unused(void *failure, struct entry *entry)
{
    if (!entry->users)
        error_note(failure, entry_detach(entry));
}

int entry_table_close(struct entry_table *table)
{
    /* The first round closes the volumes that were using others as their templates. */
    struct saved_error failure = {0};
    visit_open(table, false, close_unused, &failure);
    visit_open(table, false, close_unused, &failure);
    while (table->first) {
        struct entry *entry = table->first;
        health_reset(entry->health);
        table->first = entry->next;
        entry_free(entry);
    }
    pthread_mutex_destroy(&table->lock);
    free(table);
    return error_restore(&failure);
}
