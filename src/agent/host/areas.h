/* The pool's added areas. The library remembers an area, and an attribute remembers its file. */
#ifndef CBT_AGENT_AREAS_H
#define CBT_AGENT_AREAS_H

#include "agent/host/host.h"

/* Attaches each area whose file can be opened, and logs the others. */
int areas_attach(struct host *host);

/* Adds an area, or attaches a known one again from a new path. */
int area_add(struct host *host, const char *name, const char *path, uint64_t length,
             uint64_t offset);
int area_remove(struct host *host, const char *name);

/* The path to free, or NULL if none is recorded. */
int area_path(struct host *host, const char *name, char **path);

#endif
