/*
 * An object store: flat names, ranged reads and durable writes. Any thread may call.
 *
 * A large object is built in a local, staged file, which is what outlives a killed process, and
 * ranges of that file are then uploaded. In the embedded store the staged file is the object, and
 * an upload is a sync.
 */
#ifndef STORAGE_OBJECTS_OBJECTS_H
#define STORAGE_OBJECTS_OBJECTS_H

#include "storage/objects/place.h"

#define OBJECT_NAME_SIZE 112
#define OBJECT_PREFIX_SIZE 80
#define OBJECT_READS_MAX 64

struct object_read {
    char name[OBJECT_NAME_SIZE];
    void *buffer;
    size_t length;
    uint64_t offset;
    size_t done; /* less than `length` only at the object's end */
};

struct upload {
    const char *name;
    int fd;
    cbt_extent parts[3]; /* empty ones are skipped */
    void *request;       /* the store's own */
};

struct objects;
typedef int (*object_name_fn)(void *user, const char *name);

struct objects_ops {
    /* Up to OBJECT_READS_MAX at once. Errors: CBT_E_NOT_FOUND. */
    int (*read)(struct objects *objects, struct object_read *reads, size_t count);
    /* After a begin that succeeds, call end; when that succeeds, the parts are durable. */
    int (*begin_upload)(struct objects *objects, struct upload *upload);
    int (*end_upload)(struct objects *objects, struct upload *upload);
    /* Writes a whole, small object, atomically and durably. */
    int (*replace)(struct objects *objects, const char *name, const void *data, size_t length);
    /* A missing object succeeds. Durable after `settle`. */
    int (*remove)(struct objects *objects, const char *name);
    int (*settle)(struct objects *objects);
    /* In any order. The callback may remove the object that it is given. */
    int (*list)(struct objects *objects, const char *prefix, object_name_fn visit, void *user);
    void (*close)(struct objects *objects);
};

struct objects {
    const struct objects_ops *ops;
    /* The embedded store that holds the staged files: itself, another, or NULL for a reader. */
    struct objects *staging;
};

/* For the owner, whose local files are in `directory`; or with NULL, for reading alone. */
int objects_open(const struct place *place, const char *directory, struct objects **objects);
/* Makes a reader of a RADOS pool its owner. */
int objects_add_staging(struct objects *objects, const char *directory);
/* NULL is ignored. */
void objects_close(struct objects *objects);

static inline bool objects_are_remote(const struct objects *objects)
{
    return objects->staging != objects;
}

/* Numbered objects are named by a prefix and 16 hexadecimal digits. */
void object_name(char name[OBJECT_NAME_SIZE], const char *prefix, uint64_t number);
/* Adds the numbers in use to a list of uint64_t, and sorts it. */
int objects_list_numbers(struct objects *objects, const char *prefix, struct array *numbers);
int objects_remove_number(struct objects *objects, const char *prefix, uint64_t number);

int objects_read(struct objects *objects, const char *name, void *buffer, size_t length,
                 size_t *done);
int objects_load(struct objects *objects, const char *name, const struct document_type *type,
                 void *value);
int objects_save(struct objects *objects, const char *name, const struct document_type *type,
                 const void *value);

#endif
