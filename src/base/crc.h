/* zlib's CRC-32, at the speed of a read from the page cache where the processor allows. */
#ifndef CBT_BASE_CRC_H
#define CBT_BASE_CRC_H

#include <stddef.h>
#include <stdint.h>

/* Continues from `crc`; start from 0. */
uint32_t checksum(uint32_t crc, const void *data, size_t length);

/* What checksum() does on a processor without AVX-512, so that tests reach it on any. */
uint32_t checksum_narrow(uint32_t crc, const void *data, size_t length);

#endif
