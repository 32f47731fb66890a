/* The simulator's record, shared by the files of this folder. */
#ifndef TESTS_CRASH_SIM_RECORD_H
#define TESTS_CRASH_SIM_RECORD_H

#include "sim.h"

#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/stat.h>

#define SECTOR UINT64_C(512)
#define FOLIO (UINT64_C(2) << 20)
#define FAULTS_MAX 16
#define NODE_BUCKETS 1024

/* A file or directory, whatever its names. Node 0 is the root. */
struct node {
    uint32_t index;
    uint32_t links;
    mode_t mode;
    dev_t device;
    ino_t inode;
    const char *path;  /* the latest, from the root */
    uint64_t clean_to; /* every earlier write was synced or lost */
    bool has_lost;     /* some write */
    struct node *next_in_bucket;
};

enum op_type {
    OP_WRITE,      /* whole sectors, as the page cache held them afterwards */
    OP_ZERO,       /* whole sectors */
    OP_RESIZE,     /* to `size` */
    OP_TOUCH,      /* only the modification time */
    OP_SYNC,       /* of the node's operations before `offset` */
    OP_SYNC_WRITE, /* of the one write at `offset`: O_DSYNC */
    OP_SYNC_FAILED,
    OP_NAME /* `node` loses the name `from`, gains the name `to`, or both */
};

struct name {
    const struct node *directory; /* NULL for no name */
    const char *text;
};

struct op {
    enum op_type type;
    bool with_times; /* fsync(), not fdatasync() */
    bool lost;       /* a sync failed on it */
    const struct node *node;
    uint64_t offset;
    uint64_t length;
    uint64_t size; /* OP_WRITE: where the bytes that exist end */
    const uint8_t *data;
    struct timespec modified;
    struct name from, to;
};

struct armed {
    struct sim_fault fault;
    bool active;
    uint64_t serial;
    uint64_t seen;
    uint64_t hits;
};

/* It lives, with all that it points to, in one mapping that children share. */
struct sim {
    bool cache_pinned;
    /* Held across each real call and its record, so that both have one order. */
    pthread_mutex_t lock;
    char root[PATH_MAX];
    size_t used;
    struct op *ops;
    _Atomic uint64_t count;
    uint64_t base; /* the operations before this describe the tree at the start */
    uint32_t nodes;
    struct node *buckets[NODE_BUCKETS];
    struct armed faults[FAULTS_MAX];
    uint64_t serial;
    bool killed;
};

/* What the faults made of one call. */
struct verdict {
    int error;
    bool late;
    bool shorten;
    bool fatal;
};

_Noreturn void sim_die(const char *what, const char *path);

bool sim_ends_with(const char *text, const char *suffix);

/* The simulator that is recording, locked; NULL if none is, or if this thread is inside it. */
struct sim *sim_enter(void);
void sim_leave(struct sim *sim);
/* Brackets the simulator's own I/O. */
void sim_bypass(bool on);

/* The rest need the lock. sim_judge() drops it while a call is held or delayed. */
struct verdict sim_judge(struct sim *sim, unsigned kind, const char *path);
struct node *sim_find_node(struct sim *sim, const struct stat *status);
struct node *sim_add_node(struct sim *sim, const struct stat *status, const char *path);
const char *sim_keep_text(struct sim *sim, const char *text);
void sim_append(struct sim *sim, struct op op);
/* Records the sectors that hold a range, as `fd` now has them. */
void sim_record_range(struct sim *sim, struct node *node, int fd, uint64_t offset, uint64_t length);
void sim_record_sync(struct sim *sim, struct node *node, uint64_t began, bool with_times, bool ok);
/* The same for a write of the program's. One that is `synchronous` is saved, unless it `failed`. */
void sim_record_write(struct sim *sim, struct node *node, int fd, uint64_t offset, uint64_t length,
                      bool synchronous, bool failed);
/* Drops the clean folios within a range: what a failed sync lost now reads as the disk has it. */
void sim_evict(struct sim *sim, struct node *node, int fd, uint64_t start, uint64_t end);

/* Looks up libc's own functions. */
void sim_bind_libc(void);

#endif
