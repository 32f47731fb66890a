#include "base/crc.h"

#include <zlib.h>

static uint32_t plain(uint32_t crc, const void *data, size_t length)
{
    /* zlib takes a NULL buffer as a request for the initial value. */
    return length ? (uint32_t)crc32_z(crc, data, length) : crc;
}

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

/*
 * A CRC is a remainder, so a 16-byte lane may be replaced by anything congruent to it. Each turn of
 * a loop multiplies every lane by x^D, D being the bits in all the lanes, and adds the next input.
 * The constants are x^(D+32) and x^(D-32) modulo the polynomial, bit-reversed and shifted by one.
 * zlib then sums the lanes that are left, and the tail.
 */
#define FOLD_1024 _mm_set_epi64x(0x14a7fe880, 0x1e88ef372)
#define FOLD_2048 _mm_set_epi64x(0x1322d1430, 0x11542778a)
#define FOLD_MIN 512

static uint32_t finish(const void *lanes, size_t size, const uint8_t *tail, size_t length)
{
    /* The first lane has taken in the earlier CRC, so zlib must start from a register of zeros. */
    return plain(plain(UINT32_MAX, lanes, size), tail, length);
}

__attribute__((target("avx512f,vpclmulqdq"))) static uint32_t
fold_wide(uint32_t crc, const uint8_t *data, size_t length)
{
    __m512i lanes[4];
    const __m512i factors = _mm512_broadcast_i32x4(FOLD_2048);
    for (size_t i = 0; i < 4; i++)
        lanes[i] = _mm512_loadu_si512(data + 64 * i);
    lanes[0] = _mm512_xor_si512(lanes[0], _mm512_maskz_set1_epi32(1, (int)~crc));
    size_t done = sizeof lanes;
    for (; length - done >= sizeof lanes; done += sizeof lanes) {
#pragma GCC unroll 4
        for (size_t i = 0; i < 4; i++)
            lanes[i] = _mm512_loadu_si512(data + done + 64 * i) ^
                       _mm512_clmulepi64_epi128(lanes[i], factors, 0x00) ^
                       _mm512_clmulepi64_epi128(lanes[i], factors, 0x11);
    }
    return finish(lanes, sizeof lanes, data + done, length - done);
}

__attribute__((target("pclmul"))) static uint32_t fold_narrow(uint32_t crc, const uint8_t *data,
                                                              size_t length)
{
    __m128i lanes[8];
    for (size_t i = 0; i < 8; i++)
        lanes[i] = _mm_loadu_si128((const void *)(data + 16 * i));
    lanes[0] = _mm_xor_si128(lanes[0], _mm_cvtsi32_si128((int)~crc));
    size_t done = sizeof lanes;
    for (; length - done >= sizeof lanes; done += sizeof lanes) {
#pragma GCC unroll 8
        for (size_t i = 0; i < 8; i++)
            lanes[i] = _mm_loadu_si128((const void *)(data + done + 16 * i)) ^
                       _mm_clmulepi64_si128(lanes[i], FOLD_1024, 0x00) ^
                       _mm_clmulepi64_si128(lanes[i], FOLD_1024, 0x11);
    }
    return finish(lanes, sizeof lanes, data + done, length - done);
}

uint32_t checksum_narrow(uint32_t crc, const void *data, size_t length)
{
    if (length >= FOLD_MIN && __builtin_cpu_supports("pclmul"))
        return fold_narrow(crc, data, length);
    return plain(crc, data, length);
}

uint32_t checksum(uint32_t crc, const void *data, size_t length)
{
    if (length >= FOLD_MIN && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("vpclmulqdq"))
        return fold_wide(crc, data, length);
    return checksum_narrow(crc, data, length);
}

#else

uint32_t checksum_narrow(uint32_t crc, const void *data, size_t length)
{
    return plain(crc, data, length);
}

uint32_t checksum(uint32_t crc, const void *data, size_t length)
{
    return checksum_narrow(crc, data, length);
}

#endif
