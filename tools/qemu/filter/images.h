/* The files under a node, and what tells whether they have changed while QEMU was stopped. */
#ifndef QCBT_IMAGES_H
#define QCBT_IMAGES_H

#include <libcbt/cbt.h>

struct qcbt_images {
    char *description; /* for cbtctl */
    char *raw;         /* the file that has the disk's bytes at the disk's offsets, if any */
    bool has_bitmaps;  /* persistent ones, for which QEMU writes to an image as it opens it */
    GString *layout;   /* the formats; images_open() adds what it finds of the read-only files */
    GPtrArray *written_paths;
    GPtrArray *read_only_paths;
    GPtrArray *written; /* a cbt_device for each path, which is used for its stamp alone */
};

/* For g_free(). QEMU leaves its directory when it becomes a daemon. */
char *qcbt_absolute_path(const char *path);

/* Looks at the graph, and at no file. */
struct qcbt_images *qcbt_images_new(BlockDriverState *top);
void qcbt_images_free(struct qcbt_images *images);

/* These wait, so they are for a thread that runs no event loop. */
int qcbt_images_open(struct qcbt_images *images, uint64_t size);
int qcbt_images_stamp(const struct qcbt_images *images, uint8_t stamp[CBT_STAMP_SIZE]);

#endif
