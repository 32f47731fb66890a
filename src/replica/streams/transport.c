#include "replica/streams/transport.h"

#include "base/args.h"
#include "base/error.h"

#include <inttypes.h>
#include <stdlib.h>

struct cbt_transport {
    cbt_transport_ops ops;
    void *self;
    uint64_t read_bytes;
    uint64_t written_bytes;
};

int cbt_transport_new(const cbt_transport_ops *ops, void *self, cbt_transport **transport)
{
    if (!ops || !transport)
        return fail_null();
    cbt_transport_ops ours;
    TRY(struct_read(&ours, sizeof ours, ops, "cbt_transport_ops"));
    TRY(flags_check(ours.flags, 0, "cbt_transport_ops"));
    if (!ours.read && !ours.write)
        return fail(CBT_E_INVALID, "a transport needs a read or a write operation");
    *transport = malloc(sizeof **transport);
    if (!*transport)
        return fail_memory();
    **transport = (cbt_transport){.ops = ours, .self = self};
    return 0;
}

void cbt_transport_close(cbt_transport *transport)
{
    if (transport && transport->ops.close)
        transport->ops.close(transport->self);
    free(transport);
}

/* A host's operation may have returned anything, with or without a message. */
static int explain(int rc, const char *verb)
{
    int code = error_from_host(rc, CBT_E_TRANSPORT, "its operation failed");
    return fail_within(code, "cannot %s the transport", verb);
}

int cbt_transport_read(cbt_transport *transport, void *buffer, size_t capacity, size_t *length)
{
    if (!transport || !buffer || !length)
        return fail_null();
    if (!transport->ops.read)
        return fail(CBT_E_INVALID, "the transport cannot read");
    *length = 0;
    error_clear();
    int rc = capacity ? transport->ops.read(transport->self, buffer, capacity, length) : 0;
    if (rc)
        return explain(rc, "read from");
    if (*length > capacity)
        return fail(CBT_E_INVALID, "the transport read more than it was asked for");
    transport->read_bytes += *length;
    return 0;
}

int cbt_transport_write(cbt_transport *transport, const void *buffer, size_t length)
{
    if (!transport || !buffer)
        return fail_null();
    if (!transport->ops.write)
        return fail(CBT_E_INVALID, "the transport cannot write");
    error_clear();
    int rc = length ? transport->ops.write(transport->self, buffer, length) : 0;
    if (rc)
        return explain(rc, "write to");
    transport->written_bytes += length;
    return 0;
}

int transport_fill(cbt_transport *transport, void *buffer, size_t length, bool *ended)
{
    if (ended)
        *ended = false;
    for (size_t done = 0, got; done < length; done += got) {
        TRY(cbt_transport_read(transport, (uint8_t *)buffer + done, length - done, &got));
        if (!got && !done && ended) {
            *ended = true;
            return 0;
        }
        if (!got)
            return fail(CBT_E_TRANSPORT, "the input is truncated: it ended after %" PRIu64 " bytes",
                        transport->read_bytes);
    }
    return 0;
}

uint64_t transport_traffic(const cbt_transport *transport)
{
    return transport->read_bytes + transport->written_bytes;
}
