/*
 * The same CRC-32 as checksum(), for bulk data. zlib's is slower than a read from the page cache,
 * and would halve the speed of a send.
 */
#ifndef CBT_REPLICA_CRC_H
#define CBT_REPLICA_CRC_H

#include <stddef.h>
#include <stdint.h>

uint32_t crc_of(const void *data, size_t length);

/* What crc_of() does on a processor without AVX-512, so that tests reach it on any. */
uint32_t crc_narrow(const void *data, size_t length);

#endif
