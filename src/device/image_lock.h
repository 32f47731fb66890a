/* Locking an image so that libcbt and QEMU each see the other's use of it. */
#ifndef CBT_DEVICE_IMAGE_LOCK_H
#define CBT_DEVICE_IMAGE_LOCK_H

#include <stdbool.h>

/* Returns an errno value: EBUSY if there is a writer or, for a writer, any other user. */
int image_lock(int fd, bool writing);
void image_unlock(int fd);

#endif
