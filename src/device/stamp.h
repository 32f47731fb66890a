/*
 * The stamps of files and block devices. Beside what changes with the contents, they say which disk
 * it is; that part stays on record while the volume is open. A host's own stamp is opaque.
 */
#ifndef CBT_DEVICE_STAMP_H
#define CBT_DEVICE_STAMP_H

#include <libcbt/device.h>
#include <time.h>

/*
 * Returns an errno value, and only once a write would change the stamp. `seen` is the file's
 * modification time as of the last call, or of its opening.
 */
int stamp_file(int fd, struct timespec *seen, uint8_t stamp[CBT_STAMP_SIZE]);
void stamp_disk(int fd, uint8_t stamp[CBT_STAMP_SIZE]);

/* As a volume opens: leaves what will hold through writes. */
void stamp_keep_identity(uint8_t stamp[CBT_STAMP_SIZE]);

enum stamp_verdict { STAMP_SAME, STAMP_WRITTEN, STAMP_OTHER_DISK };

enum stamp_verdict stamp_compare(const uint8_t recorded[CBT_STAMP_SIZE],
                                 const uint8_t found[CBT_STAMP_SIZE]);

#endif
