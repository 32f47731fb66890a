/*
 * The byte codec. It runs in either direction, so one function describes a format for both its
 * writer and its reader. Integers are big-endian, which makes keys sort. Running off the end sets
 * `failed` and is otherwise harmless.
 */
#ifndef STORAGE_UTIL_WIRE_H
#define STORAGE_UTIL_WIRE_H

#include "storage/util/util.h"

#include <endian.h>

#define STORAGE_FORMAT 1

struct wire {
    uint8_t *bytes;
    size_t size;
    size_t used;
    bool writing;
    bool failed;
};

static inline struct wire wire_writer(void *bytes, size_t size)
{
    return (struct wire){.bytes = bytes, .size = size, .writing = true};
}

static inline struct wire wire_reader(const void *bytes, size_t size)
{
    return (struct wire){.bytes = (uint8_t *)bytes, .size = size};
}

static inline void wire_bytes(struct wire *wire, void *value, size_t length)
{
    if (length > wire->size - wire->used) {
        wire->failed = true;
        return;
    }
    if (wire->writing)
        memcpy(wire->bytes + wire->used, value, length);
    else
        memcpy(value, wire->bytes + wire->used, length);
    wire->used += length;
}

/* The low `width` bytes of a number. */
static inline void wire_number(struct wire *wire, uint64_t *value, size_t width)
{
    uint64_t big = wire->writing ? htobe64(*value) : 0;
    wire_bytes(wire, (uint8_t *)&big + sizeof big - width, width);
    if (!wire->writing)
        *value = be64toh(big);
}

static inline void wire_u64(struct wire *wire, uint64_t *value)
{
    wire_number(wire, value, 8);
}

static inline void wire_i64(struct wire *wire, int64_t *value)
{
    wire_number(wire, (uint64_t *)value, 8);
}

static inline void wire_u32(struct wire *wire, uint32_t *value)
{
    uint64_t wide = wire->writing ? *value : 0;
    wire_number(wire, &wide, 4);
    if (!wire->writing)
        *value = (uint32_t)wide;
}

static inline void wire_u8(struct wire *wire, uint8_t *value)
{
    wire_bytes(wire, value, 1);
}

static inline void wire_guid(struct wire *wire, cbt_guid *guid)
{
    wire_bytes(wire, guid->bytes, sizeof guid->bytes);
}

/* A two-byte length and that many bytes, none of them NUL. */
void wire_text(struct wire *wire, char *text, size_t size);

/* Fails the decoding unless `condition` holds. */
static inline void wire_require(struct wire *wire, bool condition)
{
    wire->failed |= !condition;
}

/* The CRC-32 of all the bytes before it, continuing from `seed`. */
void wire_checksum(struct wire *wire, uint32_t seed);

/* A document is a magic string, the format version, a body and a checksum. */
struct document_type {
    char magic[8];
    const char *noun;
    void (*body)(struct wire *wire, void *value);
};

#define DOCUMENT_MAX 32768

/* Returns the length. `size` must be enough, as DOCUMENT_MAX always is. */
size_t document_encode(const struct document_type *type, const void *value, void *bytes,
                       size_t size);
/* Errors: CBT_E_CORRUPT, CBT_E_VERSION. `name` is for the message. */
int document_decode(const struct document_type *type, void *value, const void *bytes, size_t length,
                    const char *name);

#endif
