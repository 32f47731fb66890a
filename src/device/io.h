/* Reads and writes at any alignment, on devices that may demand one. */
#ifndef CBT_DEVICE_IO_H
#define CBT_DEVICE_IO_H

#include "device/device.h"

/* Unlike the public calls, these leave the range to the caller. `context` may be NULL. */
int device_read(cbt_device *device, void *buffer, uint64_t length, uint64_t offset);
int device_write(cbt_device *device, const void *buffer, uint64_t length, uint64_t offset,
                 uint32_t flags, const cbt_context *context);
int device_readv(cbt_device *device, const struct iovec *vectors, uint32_t count, uint64_t offset);
int device_writev(cbt_device *device, const struct iovec *vectors, uint32_t count, uint64_t offset,
                  uint32_t flags, const cbt_context *context);
int device_zero(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                const cbt_context *context);
int device_discard(cbt_device *device, uint64_t length, uint64_t offset, uint32_t flags,
                   const cbt_context *context);

/* Those of a write's flags that the device acts on itself. */
uint32_t device_native_flags(const cbt_device *device, uint32_t flags);

/* `size` is the device's size at that commit id. */
int device_read_at(cbt_device *device, void *buffer, uint64_t length, uint64_t offset,
                   uint64_t commit_id, uint64_t size);

#endif
