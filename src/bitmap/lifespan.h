/* Whether a file system in memory would go with this process. */
#ifndef CBT_BITMAP_LIFESPAN_H
#define CBT_BITMAP_LIFESPAN_H

#include <stdbool.h>

/*
 * True if no other process has the directory's file system mounted, as where a container or a
 * service has a /dev/shm of its own. False where that cannot be known.
 */
bool lifespan_is_ours(int at, const char *directory);

#endif
