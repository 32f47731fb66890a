/* File calls that finish or fail with a message. `name` is for that message. */
#ifndef STORAGE_UTIL_FILES_H
#define STORAGE_UTIL_FILES_H

#include "storage/util/util.h"

/* Stops early only at the end of the file. With a NULL `done`, that is an error. */
int st_read(int fd, const char *name, void *buffer, size_t length, uint64_t offset, size_t *done);
int st_write(int fd, const char *name, const void *buffer, size_t length, uint64_t offset);
int st_sync_data(int fd, const char *name);
int st_sync_directory(int fd, const char *name);

/* openat(), close-on-exec. */
int st_open(int directory, const char *name, int flags, int *fd);
/* Creates the directory if it is missing, and makes its name durable either way. */
int st_make_directory(const char *path);
int st_join(char path[ST_TEXT_SIZE], const char *directory, const char *name);

#endif
