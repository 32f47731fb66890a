/* The RADOS object store. This is the only file that sees librados. */
#ifndef STORAGE_OBJECTS_RADOS_H
#define STORAGE_OBJECTS_RADOS_H

#include "storage/objects/objects.h"

int rados_objects_open(const struct place *place, struct objects **objects);

#endif
