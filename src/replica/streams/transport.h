/* Whole reads on top of a transport. */
#ifndef CBT_REPLICA_TRANSPORT_H
#define CBT_REPLICA_TRANSPORT_H

#include <libcbt/transport.h>
#include <stdbool.h>

/*
 * Reads exactly `length` bytes, and never ahead. Input that ends before the first byte sets *ended
 * where that is not NULL; any other early end is an error.
 */
int transport_fill(cbt_transport *transport, void *buffer, size_t length, bool *ended);

/* All that has been read and written. */
uint64_t transport_traffic(const cbt_transport *transport);

#endif
