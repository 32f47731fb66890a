/* What the files of this folder share. */
#ifndef STORAGE_API_STATE_H
#define STORAGE_API_STATE_H

#include "storage/api/recipe.h"

#include <pthread.h>
#include <sys/types.h>

/* It is open for as long as something uses it, so that reopening gets past a failure. */
struct site {
    struct site *next;
    unsigned users;
    struct site_record record;
    struct objects *objects;
    struct blocks *blocks;
};

/* A connection to a site's pool, made before the lock was taken. */
struct dial {
    cbt_guid site;
    struct objects *objects; /* NULL if there is none, or the site has taken it */
};

/* A volume of this store that is open on another's behalf. */
struct loan {
    cbt_volume *volume;
    struct stack *stack; /* NULL if the host lent it */
    bool own;            /* opened here, with no device */
};

/* An open volume and the devices under it. */
struct stack {
    struct stack *next;
    unsigned users;      /* the host's opens and the loans */
    unsigned host_opens; /* so that a surplus close cannot take a template away */
    char name[NAME_SIZE];
    struct recipe recipe;
    struct site *site;
    struct loan template_loan;
    cbt_device *template_device;
    cbt_device *device;
    cbt_device *base; /* the same, or what the log is in front of */
    struct tlog *log;
    cbt_volume *volume;
};

struct cbt_storage {
    cbt_store *store;
    cbt_storage_options options;
    char directory[ST_TEXT_SIZE];
    pid_t owner;

    /* Held for the whole of a call. It is recursive, as the host's callbacks may call back. */
    pthread_mutex_t lock;
    int directory_fd; /* holds the flock, once a site has been opened */
    struct site *sites;
    struct dial *dial; /* that of the call which holds the lock, if any */
    unsigned nesting;  /* of templates being opened */

    /* Changing this list takes both, so that calls on a log need not wait for `lock`. */
    pthread_mutex_t stacks_lock;
    struct stack *stacks;
};

#endif
