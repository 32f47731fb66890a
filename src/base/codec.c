#include "base/codec.h"

#include <string.h>

void put_bytes(struct encoder *out, const void *bytes, size_t length)
{
    if (length > out->capacity - out->length) {
        out->failed = true;
    } else if (length) {
        memcpy(out->data + out->length, bytes, length);
        out->length += length;
    }
}

static inline void put_integer(struct encoder *out, uint64_t value, unsigned width, bool big)
{
    uint8_t bytes[8];
    for (unsigned i = 0; i < width; i++)
        bytes[big ? width - 1 - i : i] = (uint8_t)(value >> 8 * i);
    put_bytes(out, bytes, width);
}

void put_u8(struct encoder *out, uint8_t value)
{
    put_integer(out, value, 1, false);
}

void put_u16(struct encoder *out, uint16_t value)
{
    put_integer(out, value, 2, false);
}

void put_u32(struct encoder *out, uint32_t value)
{
    put_integer(out, value, 4, false);
}

void put_u64(struct encoder *out, uint64_t value)
{
    put_integer(out, value, 8, false);
}

void put_be32(struct encoder *out, uint32_t value)
{
    put_integer(out, value, 4, true);
}

void put_name(struct encoder *out, const char *name)
{
    size_t length = strnlen(name, CBT_NAME_MAX);
    put_u8(out, (uint8_t)length);
    put_bytes(out, name, length);
}

void put_checksum(struct encoder *out)
{
    put_u32(out, checksum(0, out->data, out->length));
}

const uint8_t *get_span(struct decoder *in, size_t length)
{
    if (in->failed || length > in->left) {
        in->failed = true;
        return NULL;
    }
    const uint8_t *span = in->data;
    in->data += length;
    in->left -= length;
    return span;
}

void get_bytes(struct decoder *in, void *bytes, size_t length)
{
    const uint8_t *span = get_span(in, length);
    if (span)
        memcpy(bytes, span, length);
    else
        memset(bytes, 0, length);
}

static inline uint64_t get_integer(struct decoder *in, unsigned width, bool big)
{
    const uint8_t *bytes = get_span(in, width);
    uint64_t value = 0;
    for (unsigned i = 0; bytes && i < width; i++)
        value |= (uint64_t)bytes[big ? width - 1 - i : i] << 8 * i;
    return value;
}

uint8_t get_u8(struct decoder *in)
{
    return (uint8_t)get_integer(in, 1, false);
}

uint16_t get_u16(struct decoder *in)
{
    return (uint16_t)get_integer(in, 2, false);
}

uint32_t get_u32(struct decoder *in)
{
    return (uint32_t)get_integer(in, 4, false);
}

uint64_t get_u64(struct decoder *in)
{
    return get_integer(in, 8, false);
}

uint32_t get_be32(struct decoder *in)
{
    return (uint32_t)get_integer(in, 4, true);
}

uint64_t get_be64(struct decoder *in)
{
    return get_integer(in, 8, true);
}

void get_name(struct decoder *in, char name[NAME_SIZE])
{
    size_t length = get_u8(in);
    get_bytes(in, name, length);
    memset(name + length, 0, NAME_SIZE - length);
    if (strlen(name) != length)
        in->failed = true;
}

bool decoder_done(const struct decoder *in)
{
    return !in->failed && !in->left;
}

bool checksum_matches(const uint8_t *data, size_t length)
{
    return length >= 4 && checksum(0, data, length - 4) == load_u32(data + length - 4);
}
