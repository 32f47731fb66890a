/* What the files of this folder share. */
#ifndef STORAGE_API_STATE_H
#define STORAGE_API_STATE_H

#include "storage/api/recipe.h"
#include "storage/log/log.h"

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
    unsigned nesting; /* of templates being opened */

    /* Changing this list takes both, so that calls on a log need not wait for `lock`. */
    pthread_mutex_t stacks_lock;
    struct stack *stacks;
};

/* storage.c: the lock is held only if this succeeds. */
int storage_enter(cbt_storage *storage);
int storage_leave(cbt_storage *storage, int code);
int storage_check(const cbt_storage *storage);
/* Adds the name of each of the store's volumes to a list, in NAME_SIZE bytes. */
int storage_list_names(cbt_storage *storage, struct array *names);

/* site.c */
int site_acquire(cbt_storage *storage, const cbt_guid *guid, struct site **site);
/* The store's site at that place, which is created if there is none. */
int site_acquire_at(cbt_storage *storage, const struct place *place, struct site **site);
/* NULL is ignored. */
int site_release(cbt_storage *storage, struct site *site);

/* stack.c */
struct stack *stack_find(cbt_storage *storage, const char *name);
struct stack *stack_of(cbt_storage *storage, const cbt_volume *volume);
/* The name, the recipe, the site and the template must be set. It then has one user. */
int stack_assemble(cbt_storage *storage, struct stack *stack, bool create, cbt_device *device,
                   const cbt_volume_options *options);
int stack_acquire(cbt_storage *storage, const char *name, const cbt_storage_open_options *options,
                  struct stack **result);
int stack_release(cbt_storage *storage, struct stack *stack);
/* Frees one whose volume is not open. */
int stack_free(cbt_storage *storage, struct stack *stack);

/* template.c */
/* Fills in the origin's GUID if it is zero, and otherwise checks it. */
int template_open(cbt_storage *storage, struct stack *stack, uint32_t flags);
int template_close(cbt_storage *storage, struct stack *stack);
int template_hold(struct stack *stack);
/* How a host that has only the pool can reach the template. */
void template_describe(cbt_storage *storage, const struct stack *stack, struct volume_label *label);
/* Releases the holds on a volume's checkpoints that belong to none of the GUIDs in `living`. */
int template_release_holds(cbt_storage *storage, const char *name, const struct array *living);

/* collect.c: finishes the removal of a volume that the store no longer has. */
int storage_clear_remains(cbt_storage *storage, const struct recipe *recipe);

/* create.c */
int storage_undo_create(cbt_storage *storage);

#endif
