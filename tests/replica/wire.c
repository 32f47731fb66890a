#include "wire.h"

#include "base/codec.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>
#include <zlib.h>

#define PREAMBLE 12
#define HEADER 20

void wire_append(struct wire *wire, const void *bytes, size_t length)
{
    if (!wire->bytes || wire->length + length > wire->capacity) {
        wire->capacity = 2 * (wire->length + length) + 1;
        uint8_t *larger = realloc(wire->bytes, wire->capacity);
        require(larger);
        wire->bytes = larger;
    }
    if (length)
        memcpy(wire->bytes + wire->length, bytes, length);
    wire->length += length;
}

void wire_free(struct wire *wire)
{
    free(wire->bytes);
    *wire = (struct wire){0};
}

static int wire_read(void *self, void *buffer, size_t capacity, size_t *length)
{
    struct wire *wire = self;
    if (wire->position % 3 == 0)
        capacity = (capacity + 1) / 2;
    *length = MIN(capacity, wire->length - wire->position);
    if (*length)
        memcpy(buffer, wire->bytes + wire->position, *length);
    wire->position += *length;
    return 0;
}

static int wire_write(void *self, const void *buffer, size_t length)
{
    wire_append(self, buffer, length);
    return 0;
}

cbt_transport *wire_open(struct wire *wire)
{
    cbt_transport_ops ops = {.struct_size = sizeof ops, .read = wire_read, .write = wire_write};
    cbt_transport *transport = NULL;
    wire->position = 0;
    assert_ok(cbt_transport_new(&ops, wire, &transport));
    return transport;
}

struct wire wire_send(cbt_volume *volume, const char *low, const char *high,
                      cbt_send_options options)
{
    struct wire wire = {0};
    cbt_stream_result sent = {.struct_size = sizeof sent}, estimate = sent;
    cbt_transport *transport = wire_open(&wire);
    options.struct_size = sizeof options;
    assert_ok(cbt_send_estimate(volume, low, high, &options, &estimate));
    assert_ok(cbt_send(volume, low, high, transport, &options, &sent));
    cbt_transport_close(transport);
    require(sent.stream_bytes == wire.length && wire.length <= estimate.stream_bytes);
    return wire;
}

struct wire wire_export(cbt_volume *volume)
{
    struct wire wire = {0};
    cbt_transport *transport = wire_open(&wire);
    assert_ok(cbt_chain_export(volume, transport, NULL));
    cbt_transport_close(transport);
    return wire;
}

int wire_receive(struct wire wire, cbt_volume *volume, uint32_t flags)
{
    cbt_transport *transport = wire_open(&wire);
    cbt_receive_options options = {.struct_size = sizeof options, .flags = flags};
    int rc = cbt_receive(volume, transport, &options, NULL);
    cbt_transport_close(transport);
    return rc;
}

int wire_import(struct wire wire, cbt_volume *volume)
{
    cbt_transport *transport = wire_open(&wire);
    int rc = cbt_chain_import(volume, transport, NULL);
    cbt_transport_close(transport);
    return rc;
}

struct duplex {
    struct wire input; /* first, so that wire_read() takes the whole for it */
    struct wire *output;
};

static int duplex_write(void *self, const void *buffer, size_t length)
{
    return wire_write(((struct duplex *)self)->output, buffer, length);
}

int wire_serve(struct wire requests, struct host *host, struct wire *replies)
{
    struct duplex duplex = {requests, replies};
    cbt_transport_ops ops = {.struct_size = sizeof ops, .read = wire_read, .write = duplex_write};
    cbt_serve_options options = host_serve_options(host);
    cbt_transport *transport = NULL;
    duplex.input.position = 0;
    assert_ok(cbt_transport_new(&ops, &duplex, &transport));
    int rc = cbt_serve(transport, &options);
    cbt_transport_close(transport);
    return rc;
}

struct wire wire_cut(struct wire wire, size_t length)
{
    require(length <= wire.length);
    wire.length = length;
    return wire;
}

int copy_over(struct pair *pair, const char *low, const char *high, uint32_t flags)
{
    struct wire wire = wire_send(pair->source.volume, low, high,
                                 (cbt_send_options){.flags = flags & CBT_COMPRESS});
    int rc = wire_receive(wire, pair->replica.volume, flags & CBT_FORCE);
    wire_free(&wire);
    return rc;
}

struct wire wire_load(const char *path)
{
    struct wire wire = {0};
    uint8_t bytes[16384];
    FILE *file = fopen(path, "rbe");
    if (!file)
        fail_test("cannot open %s", path);
    while (!feof(file) && !ferror(file))
        wire_append(&wire, bytes, fread(bytes, 1, sizeof bytes, file));
    require(!ferror(file) && fclose(file) == 0);
    return wire;
}

void wire_save(struct wire wire, const char *path)
{
    FILE *file = fopen(path, "wbe");
    require(file && fwrite(wire.bytes, 1, wire.length, file) == wire.length && fclose(file) == 0);
}

size_t wire_frames(struct wire wire, size_t *offsets, size_t capacity)
{
    size_t count = 0;
    for (offsets[0] = PREAMBLE; offsets[count] < wire.length; count++) {
        require(count + 1 < capacity);
        offsets[count + 1] = offsets[count] + HEADER + load_u32(wire.bytes + offsets[count] + 4);
    }
    require(offsets[count] == wire.length);
    return count;
}

void wire_reseal(struct wire wire)
{
    uint32_t link = 0;
    for (size_t at = 0; wire.length - at >= HEADER;) {
        uint8_t *header = wire.bytes + at;
        if (memcmp(header, "CBT ", 4) == 0) {
            link = (uint32_t)crc32_z(0, header, PREAMBLE);
            at += PREAMBLE;
            continue;
        }
        size_t length = load_u32(header + 4);
        if (length > wire.length - at - HEADER)
            return;
        struct encoder out = {.data = header, .capacity = HEADER, .length = 8};
        put_u32(&out, link);
        put_u32(&out, (uint32_t)crc32_z(0, header + HEADER, length));
        link = (uint32_t)crc32_z(0, header, HEADER - 4);
        put_u32(&out, link);
        at += HEADER + length;
    }
}

struct connection {
    cbt_serve_options options;
    int ends[2];
    cbt_transport *near;
    pthread_t thread;
};

static void *serve_far_end(void *argument)
{
    const struct connection *c = argument;
    cbt_transport *far = NULL;
    assert_ok(cbt_transport_open_fds(c->ends[1], c->ends[1], 0, &far));
    (void)cbt_serve(far, &c->options);
    cbt_transport_close(far);
    close(c->ends[1]);
    return NULL;
}

static int connection_read(void *self, void *buffer, size_t capacity, size_t *length)
{
    return cbt_transport_read(((struct connection *)self)->near, buffer, capacity, length);
}

static int connection_write(void *self, const void *buffer, size_t length)
{
    return cbt_transport_write(((struct connection *)self)->near, buffer, length);
}

static void connection_close(void *self)
{
    struct connection *c = self;
    cbt_transport_close(c->near);
    require(!close(c->ends[0]) && !pthread_join(c->thread, NULL));
    free(c);
}

cbt_transport *wire_connect(cbt_serve_options options, int buffer_size)
{
    cbt_transport_ops ops = {.struct_size = sizeof ops,
                             .read = connection_read,
                             .write = connection_write,
                             .close = connection_close};
    struct connection *c = test_zalloc(sizeof *c);
    cbt_transport *transport = NULL;
    c->options = options;
    require(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, c->ends));
    for (int i = 0; i < 2; i++)
        require(!setsockopt(c->ends[i], SOL_SOCKET, SO_SNDBUF, &buffer_size, sizeof buffer_size));
    require(!pthread_create(&c->thread, NULL, serve_far_end, c));
    assert_ok(cbt_transport_open_fds(c->ends[0], c->ends[0], 120000, &c->near));
    assert_ok(cbt_transport_new(&ops, c, &transport));
    return transport;
}

/* What happens to the next operation. */
static enum breakage next_fate(struct breaker *breaker)
{
    if (breaker->before_each)
        breaker->before_each(breaker->user);
    if (breaker->hit)
        return breaker->how == BREAK_FLIP ? BREAK_NEVER : BREAK_BEFORE;
    bool due = breaker->operations++ >= breaker->at && breaker->written >= breaker->at_byte;
    breaker->hit = due && breaker->how != BREAK_NEVER;
    return due ? breaker->how : BREAK_NEVER;
}

static int breaker_read(void *self, void *buffer, size_t capacity, size_t *length)
{
    struct breaker *breaker = self;
    enum breakage fate = next_fate(breaker);
    if (fate == BREAK_BEFORE || fate == BREAK_AFTER) {
        *length = 0;
        return fate == BREAK_AFTER ? CBT_E_TRANSPORT : 0;
    }
    int rc = cbt_transport_read(breaker->inner, buffer,
                                fate == BREAK_HALFWAY ? capacity / 2 : capacity, length);
    if (!rc && breaker->heard)
        wire_append(breaker->heard, buffer, *length);
    if (!rc && *length && fate == BREAK_FLIP)
        ((uint8_t *)buffer)[*length / 2] ^= 1;
    return rc;
}

static int breaker_write(void *self, const void *buffer, size_t length)
{
    struct breaker *breaker = self;
    enum breakage fate = next_fate(breaker);
    struct wire copy = {0};
    wire_append(&copy, buffer, length);
    require(length);
    if (fate == BREAK_FLIP)
        copy.bytes[length / 2] = ((const uint8_t *)buffer)[length / 2] ^ 1;
    length = fate == BREAK_BEFORE ? 0 : fate == BREAK_HALFWAY ? length / 2 : length;
    breaker->written += length;
    if (breaker->copy)
        wire_append(breaker->copy, buffer, length);
    int rc = cbt_transport_write(breaker->inner, copy.bytes, length);
    wire_free(&copy);
    if (fate == BREAK_NEVER || fate == BREAK_FLIP)
        return rc;
    return cbt_error_set(CBT_E_TRANSPORT, "the cable is cut");
}

static void breaker_close(void *self)
{
    cbt_transport_close(((struct breaker *)self)->inner);
}

cbt_transport *breaker_open(struct breaker *breaker, cbt_transport *inner)
{
    cbt_transport_ops ops = {.struct_size = sizeof ops,
                             .read = breaker_read,
                             .write = breaker_write,
                             .close = breaker_close};
    cbt_transport *transport = NULL;
    breaker->inner = inner;
    assert_ok(cbt_transport_new(&ops, breaker, &transport));
    return transport;
}
