/* A cbt_storage_location with its defaults filled in, in the form that is stored. */
#ifndef STORAGE_OBJECTS_PLACE_H
#define STORAGE_OBJECTS_PLACE_H

#include "storage/util/wire.h"

#define OBJECT_SIZE_MIN (64U << 10)
#define OBJECT_SIZE_MAX (64U << 20)
#define DEPTH_MAX 256U

struct place {
    uint32_t timeout_ms;
    uint32_t object_size;
    uint32_t depth;
    char directory[ST_TEXT_SIZE];
    char pool[NAME_SIZE]; /* empty if embedded */
    char config[ST_TEXT_SIZE];
    char user[NAME_SIZE];
};

int place_import(struct place *place, const cbt_storage_location *location);
/* Whether both name the same objects, as far as their text tells. */
bool place_same(const struct place *a, const struct place *b);
void wire_place(struct wire *wire, struct place *place);

enum { ORIGIN_NONE, ORIGIN_STORE, ORIGIN_POOL, ORIGIN_EXTERNAL };

/* Likewise a cbt_storage_source. */
struct origin {
    uint8_t kind;
    cbt_guid guid;
    char volume[NAME_SIZE];
    char id[NAME_SIZE];
    char external[ST_TEXT_SIZE];
    struct place place; /* ORIGIN_POOL */
};

int origin_import(struct origin *origin, const cbt_storage_source *source);
void wire_origin(struct wire *wire, struct origin *origin);

/*
 * Names the template in the message of a failure to open or read it. A failure that may pass keeps
 * its code, and any other becomes CBT_E_TEMPLATE.
 */
int origin_blame(const struct origin *origin, int code);

#endif
