/*
 * What is under each volume: an image, whose path is in the volume's attributes, or devices that
 * libcbt-storage keeps track of.
 */
#ifndef CBT_AGENT_DISK_H
#define CBT_AGENT_DISK_H

#include "agent/host/host.h"

#include <sys/stat.h>

/* An open volume. */
struct disk {
    cbt_volume *handle;
    cbt_device *image; /* NULL if it is libcbt-storage's, or was opened without its disk */
    bool in_storage;
    bool on_loan;       /* the program has opened it, and will close it */
    char *path;         /* of the image, with a log or without; else NULL */
    struct stat status; /* of that, when it was opened */
};

/* Opens an existing volume. `flags` are CBT_VOLUME_*; `moved_to`, if set, is its new image. */
int disk_open(struct host *host, const char *volume, uint32_t flags, const char *moved_to,
              struct disk *disk);

/* Adds a volume on an open image, which it takes a reference to. */
int disk_add_image(struct host *host, const char *volume, cbt_device *image, const char *path,
                   bool direct, const cbt_volume_options *options, struct disk *disk);

/* For a volume that has just been opened: its image and objects are this store's from now on. */
void disk_settle(struct host *host, const char *volume, struct disk *disk);

/* Records whose disk it is, and the raw image that stands for it meanwhile, or NULL for none. */
int disk_record_lender(struct host *host, const char *volume, const char *lender,
                       const char *image);

/* That text to free, or NULL if no program has registered the volume. */
int disk_lender(struct host *host, const char *volume, char **lender);

/* Fails if the open image has been deleted, replaced or cut short, or has no room to grow. */
int disk_check_image(const struct disk *disk);

/* CBT_E_MISMATCH if this store is a copy, whose original has the volume's image or objects. */
int disk_check_home(struct host *host, const char *volume);

/* What opening a volume can have to wait for. */
enum reach { REACH_IMAGE, REACH_STORAGE, REACH_NETWORK };
enum reach disk_reach(struct host *host, const char *volume);

/* After CBT_E_BUSY nothing has changed. */
int disk_close(struct host *host, struct disk *disk);

/* Forgets a closed volume. */
int disk_remove(struct host *host, const char *volume);

/* For one of libcbt-storage's volumes this never calls that library, and gives CBT_E_NOT_FOUND. */
int disk_check_is_image(struct host *host, const char *volume);

/* An image without a log has the kind CBT_STORAGE_IMAGE too. A volume with no disk has kind 0. */
int disk_describe(struct host *host, const char *volume, cbt_storage_info *info);

#endif
