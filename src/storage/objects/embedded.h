/* The embedded object store: a directory with a file for each object. */
#ifndef STORAGE_OBJECTS_EMBEDDED_H
#define STORAGE_OBJECTS_EMBEDDED_H

#include "storage/objects/objects.h"

int embedded_open(const char *path, struct objects **objects);
/* Opens the staged file of an object for writing, and creates it if need be. */
int objects_stage(struct objects *objects, const char *name, int *fd);

#endif
