/* From the greeting until the client has chosen its export. */
#ifndef CBT_AGENT_NBD_HANDSHAKE_H
#define CBT_AGENT_NBD_HANDSHAKE_H

#include "agent/nbd/export.h"
#include "agent/nbd/wire.h"
#include "base/util.h"

/* What the two sides have agreed on. Zeroed is nothing. */
struct terms {
    struct nbd_export *export;
    bool structured;
    /* The low end of each, as a cbt_checkpoint_info; an empty id stands for base:allocation. */
    struct array contexts;
};

/*
 * True if requests follow. With a `refusal`, each option gets that as its answer. Either way the
 * terms must be cleared.
 */
bool handshake_run(const struct nbd_host *host, struct wire *wire, const char *refusal,
                   struct terms *terms);
void terms_clear(struct terms *terms);

#endif
