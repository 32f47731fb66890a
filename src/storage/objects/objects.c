#include "storage/objects/objects.h"

#include "storage/objects/embedded.h"
#include "storage/objects/rados.h"
#include "storage/util/files.h"

#include <stdio.h>

static int open_folder(const char *directory, const char *name, bool create,
                       struct objects **objects)
{
    char path[ST_TEXT_SIZE];
    TRY(st_join(path, directory, name));
    if (create)
        TRY(st_make_directory(path));
    return embedded_open(path, objects);
}

int objects_add_staging(struct objects *objects, const char *directory)
{
    return open_folder(directory, "staging", true, &objects->staging);
}

int objects_open(const struct place *place, const char *directory, struct objects **objects)
{
    if (!*place->pool) {
        if (!directory && !*place->directory)
            return fail(CBT_E_INVALID, "the location has neither a directory nor a pool");
        return open_folder(directory ? directory : place->directory, "objects", directory != NULL,
                           objects);
    }
    TRY(rados_objects_open(place, objects));
    int rc = directory ? objects_add_staging(*objects, directory) : 0;
    if (rc) {
        objects_close(*objects);
        *objects = NULL;
    }
    return rc;
}

void objects_close(struct objects *objects)
{
    if (!objects)
        return;
    if (objects->staging && objects_are_remote(objects))
        objects->staging->ops->close(objects->staging);
    objects->ops->close(objects);
}

void object_name(char name[OBJECT_NAME_SIZE], const char *prefix, uint64_t number)
{
    snprintf(name, OBJECT_NAME_SIZE, "%.79s%016" PRIx64, prefix, number);
}

struct number_search {
    size_t prefix_length;
    struct array *numbers;
};

static int add_number(void *user, const char *name)
{
    struct number_search *search = user;
    const char *digits = name + search->prefix_length;
    if (strlen(digits) != 16 || strspn(digits, "0123456789abcdef") != 16)
        return 0;
    uint64_t number = strtoull(digits, NULL, 16);
    return array_append(search->numbers, sizeof number, &number);
}

int objects_list_numbers(struct objects *objects, const char *prefix, struct array *numbers)
{
    struct number_search search = {strlen(prefix), numbers};
    TRY(objects->ops->list(objects, prefix, add_number, &search));
    st_sort_numbers(numbers);
    return 0;
}

int objects_remove_number(struct objects *objects, const char *prefix, uint64_t number)
{
    char name[OBJECT_NAME_SIZE];
    object_name(name, prefix, number);
    return objects->ops->remove(objects, name);
}

int objects_read(struct objects *objects, const char *name, void *buffer, size_t length,
                 size_t *done)
{
    struct object_read read = {.buffer = buffer, .length = length};
    snprintf(read.name, sizeof read.name, "%s", name);
    int rc = objects->ops->read(objects, &read, 1);
    *done = rc ? 0 : read.done;
    return rc;
}

int objects_load(struct objects *objects, const char *name, const struct document_type *type,
                 void *value)
{
    size_t length;
    void *bytes = malloc(DOCUMENT_MAX);
    int rc = bytes ? objects_read(objects, name, bytes, DOCUMENT_MAX, &length) : fail_memory();
    if (!rc)
        rc = document_decode(type, value, bytes, length, name);
    free(bytes);
    return rc;
}

int objects_save(struct objects *objects, const char *name, const struct document_type *type,
                 const void *value)
{
    void *bytes = malloc(DOCUMENT_MAX);
    if (!bytes)
        return fail_memory();
    size_t length = document_encode(type, value, bytes, DOCUMENT_MAX);
    int rc = objects->ops->replace(objects, name, bytes, length);
    free(bytes);
    return rc;
}
