/* What the server allows a client. docs/nbd.md states these. */
#ifndef CBT_AGENT_NBD_LIMITS_H
#define CBT_AGENT_NBD_LIMITS_H

enum {
    NBD_CONNECTIONS_MAX = 128,
    NBD_REFUSALS_MAX = 16, /* further ones, that are told why; the rest are closed at once */
    NBD_IDLE_HANDSHAKE_MS = 10000,
    NBD_WHOLE_HANDSHAKE_MS = 120000,
    NBD_OPTION_MAX = 64 << 10,
    NBD_CONTEXTS_MAX = 256,
    NBD_PAYLOAD_MAX = 32 << 20,
    NBD_EXTENTS_MAX = (1 << 20) - 1, /* for one context in one reply; oVirt refuses one more */
    NBD_WORKERS_MAX = 8              /* requests of one connection that are served at once */
};

#endif
