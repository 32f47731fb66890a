/* LMDB opens files by path alone. This gives it one that leads into a directory's descriptor. */
#ifndef CBT_META_ANCHOR_H
#define CBT_META_ANCHOR_H

/* Calls `use` with a path to the file `name` there, and returns its result or an errno value. */
int anchor_call(int directory, const char *name, int (*use)(void *user, const char *path),
                void *user);

#endif
