/* A store's directory: finding, locking and creating it. */
#ifndef CBT_LIFETIME_DIRECTORY_H
#define CBT_LIFETIME_DIRECTORY_H

#include "base/events.h"

/* Opens and locks it, and with CBT_STORE_CREATE makes the store if there is none. */
int directory_open(const char *path, uint32_t flags, struct events *events, int *directory,
                   int *lock_file);
void directory_close(int directory, int lock_file);

#endif
