/* The table behind volumes.c and loans.c: an entry for each volume that is open or wanted. */
#ifndef CBT_AGENT_ENTRIES_H
#define CBT_AGENT_ENTRIES_H

#include "agent/host/health.h"
#include "agent/host/views.h"

enum use {
    USE_RECORDS, /* checkpoints and diffs: it works while the disk is missing */
    USE_DISK,
    USE_LIVE, /* an NBD client of the live disk */
    USE_RESIZE,
    USE_REWRITE /* replaces the disk's contents, so it shuts out USE_LIVE */
};

/* One use of an entry. */
struct volume {
    struct entry *entry;
    struct volume *next; /* under the entry's lock */
    enum use use;
    int client;
    const char *_Atomic revoked; /* what the program has done, if it wants this use to end */
};

struct entry {
    struct host *host;
    struct entry *next;  /* under the table's lock */
    unsigned references; /* likewise: each thread here, each user, being open, being reserved */

    pthread_mutex_t lock; /* the rest; held while the disk opens, and taken before the table's */
    pthread_cond_t released;
    struct volume *users;
    struct disk disk;
    struct saved_error problem; /* why it is open without its disk */
    struct view_list *views;
    struct health *health;
    uint32_t allowed;     /* CBT_AGENT_ALLOW_*, for a disk that is on loan */
    unsigned evictions;   /* threads that wait for the users to go; none may come meanwhile */
    bool reserved;        /* nor while this is set */
    atomic_bool has_disk; /* read without the lock */
    char name[CBT_NAME_MAX + 1];
};

/* Whether the program that has lent the disk of a locked entry forbids this use. */
bool entry_forbids(const struct entry *entry, enum use use);

struct entry_table *entry_table_new(void);

/* Closes the disks, which must have no users, and frees the table. */
int entry_table_close(struct entry_table *table);

/* How many more disks may stay open while they have no users. It can be negative. */
int64_t entry_table_room(struct entry_table *table);

/* Finds or makes the entry, and locks it. Leaving unlocks it, and frees one that is not wanted. */
int entry_enter(struct host *host, const char *name, struct entry **entered);
void entry_leave(struct entry *entry);

/* Takes or drops a reference to a locked entry, beyond the caller's own. */
void entry_keep(struct entry *entry, bool kept);

/* For a locked entry: counts the disk that has just been opened, or closes the one that it has. */
void entry_attach(struct entry *entry);
int entry_detach(struct entry *entry);

/* Never waits for a disk. */
bool entry_has_disk(struct entry_table *table, const char *name);

/* Forgets the views whose checkpoints no longer have data. */
void entries_sweep_views(struct host *host);

#endif
