/* A store's directory: finding, locking and creating it. */
#ifndef CBT_LIFETIME_DIRECTORY_H
#define CBT_LIFETIME_DIRECTORY_H

#include "base/events.h"

/*
 * Opens and locks the one at `path` or, if that is NULL, the one that `at` is a descriptor of. With
 * CBT_STORE_CREATE it makes the store if there is none.
 */
int directory_open(int at, const char *path, uint32_t flags, struct events *events, int *directory,
                   int *lock_file);
void directory_close(int directory, int lock_file);

#endif
