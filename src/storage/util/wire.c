#include "storage/util/wire.h"

void wire_text(struct wire *wire, char *text, size_t size)
{
    uint64_t length = wire->writing ? strlen(text) : 0;
    wire_number(wire, &length, 2);
    wire_require(wire, length < size);
    if (!wire->failed)
        wire_bytes(wire, text, length);
    if (wire->writing)
        return;
    text[wire->failed ? 0 : length] = 0;
    wire_require(wire, strlen(text) == length);
}

void wire_checksum(struct wire *wire, uint32_t seed)
{
    uint32_t expected = checksum(seed, wire->bytes, wire->used);
    uint32_t stored = expected;
    wire_u32(wire, &stored);
    wire_require(wire, stored == expected);
}

static uint32_t preamble(struct wire *wire, const struct document_type *type)
{
    char magic[sizeof type->magic];
    uint32_t version = STORAGE_FORMAT;
    memcpy(magic, type->magic, sizeof magic);
    wire_bytes(wire, magic, sizeof magic);
    wire_u32(wire, &version);
    wire_require(wire, version && memcmp(magic, type->magic, sizeof magic) == 0);
    return version;
}

size_t document_encode(const struct document_type *type, const void *value, void *bytes,
                       size_t size)
{
    struct wire wire = wire_writer(bytes, size);
    preamble(&wire, type);
    type->body(&wire, (void *)value);
    wire_checksum(&wire, 0);
    return wire.used;
}

int document_decode(const struct document_type *type, void *value, const void *bytes, size_t length,
                    const char *name)
{
    struct wire wire = wire_reader(bytes, length);
    uint32_t version = preamble(&wire, type);
    if (!wire.failed && version > STORAGE_FORMAT)
        return fail(CBT_E_VERSION,
                    "the %s '%s' has format version %u, and this release reads up to version %d",
                    type->noun, name, version, STORAGE_FORMAT);
    type->body(&wire, value);
    wire_checksum(&wire, 0);
    if (wire.failed || wire.used != length)
        return fail(CBT_E_CORRUPT, "the %s '%s' is damaged", type->noun, name);
    return 0;
}
