/* Temporary directories. */
#ifndef TESTS_SUPPORT_TEMP_H
#define TESTS_SUPPORT_TEMP_H

#include <stdint.h>

#define TEMP_PATH_SIZE 512

/* Each is removed at exit at the latest. Use it as runtime_dir too, and no live map is left. */
void temp_dir_create(char path[TEMP_PATH_SIZE]);
/* The same on a real file system: TMPDIR, or /var/tmp. */
void temp_dir_create_on_disk(char path[TEMP_PATH_SIZE]);
void temp_dir_remove(const char *path);

/* Writes "<dir>/<name>" and returns it. */
char *temp_path(char path[TEMP_PATH_SIZE], const char *dir, const char *name);

/* Makes a sparse file. */
void temp_file_create(const char *path, uint64_t size);
/* The bytes that a file takes in its file system. */
uint64_t temp_file_allocated(const char *path);

#endif
