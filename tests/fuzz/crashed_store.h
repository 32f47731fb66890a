/* A store that was killed with one of everything in it, for targets that change one file. */
#ifndef TESTS_FUZZ_CRASHED_STORE_H
#define TESTS_FUZZ_CRASHED_STORE_H

#include "crash/harness/files.h"

enum store_file { FILE_METADATA, FILE_STATE, FILE_POOL, FILE_INTENT, FILE_LIVE_MAPS, STORE_FILES };

void crashed_store_make(void);
const char *crashed_store_path(enum store_file file);
/* As the kill left it. */
struct contents crashed_store_contents(enum store_file file);

/* The run's tag, and the sequence of the intent log's first slot, where recovery starts. */
struct log_position {
    uint64_t tag, first;
};

struct log_position crashed_store_log_position(void);

/* Puts every file back. */
void crashed_store_restore(void);

/* Recovers it, and makes every kind of call. Any may fail; returns how many did. */
unsigned crashed_store_use(void);

#endif
