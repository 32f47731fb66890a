/* A device's life, and the operations that move no data. Errors always have a message. */
#ifndef CBT_DEVICE_DEVICE_H
#define CBT_DEVICE_DEVICE_H

#include <libcbt/device.h>
#include <stdbool.h>

/* Whether device_resize() could succeed: a device without the operation must have that size. */
int device_check_resize(cbt_device *device, uint64_t size);

enum { DATA_OWN = 1, DATA_TEMPLATE = 2, DATA_ANY = 3 };

/* cbt_device_find_data(), for some kinds of data and within `end`. */
int device_find_data(cbt_device *device, unsigned kinds, uint64_t offset, uint64_t end,
                     cbt_extent *found);

/* All zeros if the device has no stamp. */
int device_stamp(cbt_device *device, uint8_t stamp[CBT_STAMP_SIZE]);

/* The optional versioned operations. Absent ones do nothing, except that usage is refused. */
int device_collect(cbt_device *device, const cbt_context *context, bool *more);
int device_announce(cbt_device *device, const cbt_checkpoint_info *info);
int device_usage(cbt_device *device, const cbt_context *context, uint64_t commit_id,
                 cbt_usage *usage);

bool device_flush_has_failed(const cbt_device *device);
bool device_is_writable(const cbt_device *device);
bool device_is_versioned(const cbt_device *device);

/* Takes a reference for one volume (exclusive) or for one of several pool areas. */
int device_claim(cbt_device *device, bool exclusive);
void device_unclaim(cbt_device *device);

#endif
