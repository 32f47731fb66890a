/* Whole small files, for tests that copy or damage them. */
#ifndef TESTS_CRASH_FILES_H
#define TESTS_CRASH_FILES_H

#include <stddef.h>
#include <stdint.h>

struct contents {
    uint8_t *bytes; /* for free() */
    size_t size;
};

struct contents file_load(const char *path);
/* Replaces the file's contents, or creates it. Zeros stay holes. */
void file_store(const char *path, struct contents contents);

#endif
