/*
 * Byte codecs for everything that is stored or sent. Running off either end sets `failed` and is
 * otherwise harmless, so callers check once, at the end.
 */
#ifndef CBT_BASE_CODEC_H
#define CBT_BASE_CODEC_H

#include "base/args.h"
#include "base/crc.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct encoder {
    uint8_t *data;
    size_t capacity;
    size_t length;
    bool failed;
};

struct decoder {
    const uint8_t *data;
    size_t left;
    bool failed;
};

#define ENCODER(array) ((struct encoder){.data = (array), .capacity = sizeof(array)})
#define DECODER(bytes, length) ((struct decoder){.data = (bytes), .left = (length)})

/* Integers are little-endian, except the *_be ones, which sort as keys. */
void put_bytes(struct encoder *out, const void *bytes, size_t length);
void put_u8(struct encoder *out, uint8_t value);
void put_u16(struct encoder *out, uint16_t value);
void put_u32(struct encoder *out, uint32_t value);
void put_u64(struct encoder *out, uint64_t value);
void put_be32(struct encoder *out, uint32_t value);
/* A length byte, then up to 255 bytes. */
void put_name(struct encoder *out, const char *name);
/* The CRC-32 of all that was put before. */
void put_checksum(struct encoder *out);

void get_bytes(struct decoder *in, void *bytes, size_t length);
/* Steps over `length` bytes and returns them, or NULL. */
const uint8_t *get_span(struct decoder *in, size_t length);
uint8_t get_u8(struct decoder *in);
uint16_t get_u16(struct decoder *in);
uint32_t get_u32(struct decoder *in);
uint64_t get_u64(struct decoder *in);
uint32_t get_be32(struct decoder *in);
uint64_t get_be64(struct decoder *in);
/* Fails on a NUL; the name may be empty. */
void get_name(struct decoder *in, char name[NAME_SIZE]);

/* Whether everything was read, and nothing more. */
bool decoder_done(const struct decoder *in);

/* Whether `length` bytes end with what put_checksum() would have put. */
bool checksum_matches(const uint8_t *data, size_t length);

static inline uint16_t load_u16(const uint8_t *bytes)
{
    return (uint16_t)(bytes[0] | bytes[1] << 8);
}

static inline uint32_t load_u32(const uint8_t *bytes)
{
    return load_u16(bytes) | (uint32_t)load_u16(bytes + 2) << 16;
}

static inline uint64_t load_u64(const uint8_t *bytes)
{
    return load_u32(bytes) | (uint64_t)load_u32(bytes + 4) << 32;
}

#endif
