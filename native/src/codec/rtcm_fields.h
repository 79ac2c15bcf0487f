/* Big-endian bit fields of up to 32 bits, and the units that RTCM 3 observations share. */
#ifndef PITWALL_RTCM_FIELDS_H
#define PITWALL_RTCM_FIELDS_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>

#include "math/constants.h"

#define LIGHT_M_MS (LIGHT_M_S / 1000)

/* Past the end, fields read as zero and are not written, so `at > end` need only be checked once. */
typedef struct {
    const uint8_t *source;
    uint8_t *target; /* zeroed, or NULL when reading */
    size_t at, end;  /* in bits */
} bit_cursor;

static inline uint32_t take(bit_cursor *bits, unsigned width) {
    size_t first = bits->at / 8;
    bits->at += width;
    if (bits->at > bits->end) return 0;
    uint64_t window = 0;
    for (size_t i = first; 8 * i < bits->at; i++) window = window << 8 | bits->source[i];
    return (uint32_t)(window >> (-bits->at % 8) & ((UINT64_C(1) << width) - 1));
}

static inline void put(bit_cursor *bits, unsigned width, uint32_t value) {
    bits->at += width;
    if (bits->at > bits->end) return;
    uint64_t window = (value & ((UINT64_C(1) << width) - 1)) << (-bits->at % 8);
    for (size_t i = (bits->at - 1) / 8; window; i--, window >>= 8) bits->target[i] |= (uint8_t)window;
}

/* The value of a two's complement field, whose lowest number means "invalid". */
static inline double from_signed(uint32_t field, unsigned width, double step) {
    uint32_t sign = UINT32_C(1) << (width - 1);
    return field == sign ? (double)NAN : ((double)(field ^ sign) - sign) * step;
}

static inline uint32_t to_signed(double value, unsigned width, double step) {
    uint32_t sign = UINT32_C(1) << (width - 1);
    double steps = round(value / step);
    return fabs(steps) < sign ? (uint32_t)(int32_t)steps & (2 * sign - 1) : sign;
}

#endif
