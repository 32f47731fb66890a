/* What the kernel can tell about which disk, or which file, a descriptor is. */
#ifndef CBT_DEVICE_IDENTITY_H
#define CBT_DEVICE_IDENTITY_H

#include <stdbool.h>
#include <stdint.h>

/* Each trait is a hash that outlasts renaming and rebooting, or 0 where it is not known. */
enum trait {
    TRAIT_NAME,   /* a UUID or world-wide name; of a file, or a loop device's file, the inode */
    TRAIT_SERIAL, /* of a file, its time of birth */
    TRAIT_START,  /* where a partition or a loop device begins */
    TRAITS
};

struct identity {
    uint32_t traits[TRAITS];
    int64_t born_ns; /* of a file, or 0 */
};

struct identity identity_of_file(int fd);
struct identity identity_of_disk(int fd);

/* True only if they are known to be two things. */
bool identities_differ(const struct identity *a, const struct identity *b);

/* Whether its file system is one that keeps inode numbers, and dates files by our own clock. */
bool identity_is_local(int fd);

#endif
