#include "pitwall/checksums.h"

#include <stdbool.h>

/* A CRC is a polynomial over GF(2), modulo its generator. */
typedef struct {
    uint32_t generator;
    int degree;
    bool reflected; /* the highest power is in the lowest bit */
} crc;

static const crc CRCS[] = {
    [PW_RTCM3] = {0x1864CFB, 24, false},
    [PW_NOVATEL] = {0xEDB88320, 32, true},
    [PW_SBF] = {0x11021, 16, false},
    [PW_NOVATEL_ASCII] = {0xEDB88320, 32, true},
};

static uint32_t power_of_x(const crc *code, int power) {
    return UINT32_C(1) << (code->reflected ? code->degree - 1 - power : power);
}

static uint32_t times_x(const crc *code, uint32_t value) {
    if (code->reflected) return value >> 1 ^ (value & 1) * code->generator;
    return value << 1 ^ (value >> (code->degree - 1)) * code->generator;
}

static uint32_t multiply(const crc *code, uint32_t a, uint32_t b) {
    uint32_t product = 0;
    for (int power = 0; power < code->degree; power++, a = times_x(code, a)) {
        product ^= b & power_of_x(code, power) ? a : 0;
    }
    return product;
}

/* sum * x^(8 size): what `size` zero bytes make of a running CRC. */
static uint32_t after_zeros(const crc *code, uint32_t sum, size_t size) {
    for (uint32_t factor = power_of_x(code, 8); size && sum; size >>= 1, factor = multiply(code, factor, factor)) {
        if (size & 1) sum = multiply(code, sum, factor);
    }
    return sum;
}

static uint32_t fletcher(uint32_t a, uint32_t b) {
    return (a & 0xFF) | (b & 0xFF) << 8;
}

/* A byte's effect on a CRC is the sum of the effects of its two halves, whose tables are quickly made. */
static uint32_t run_crc(const crc *code, uint32_t sum, const uint8_t *data, size_t size, uint32_t *sums) {
    int first = code->reflected ? 0 : code->degree - 8;
    uint32_t effects[2][16] = {{0}}, mask = UINT32_MAX >> (32 - code->degree);
    for (int bit = 0; bit < 8; bit++) {
        uint32_t effect = UINT32_C(1) << (first + bit), *nibble = effects[bit / 4];
        for (int shift = 0; shift < 8; shift++) effect = times_x(code, effect);
        for (int lower = 0, own = 1 << bit % 4; lower < own; lower++) nibble[own + lower] = nibble[lower] ^ effect;
    }
    for (size_t i = 0; i < size; i++) {
        uint32_t byte = (sum >> first ^ data[i]) & 0xFF;
        sum = (code->reflected ? sum >> 8 : sum << 8 & mask) ^ effects[0][byte & 15] ^ effects[1][byte >> 4];
        if (sums) sums[i] = sum;
    }
    return sum;
}

uint32_t pw_checksum_run(int protocol, uint32_t sum, const uint8_t *data, size_t size, uint32_t *sums) {
    if (protocol != PW_UBX && protocol != PW_NMEA) return run_crc(&CRCS[protocol], sum, data, size, sums);
    uint32_t a = sum, b = sum >> 8;
    for (size_t i = 0; i < size; i++) {
        a += data[i];
        b += a;
        sum = protocol == PW_NMEA ? sum ^ data[i] : fletcher(a, b);
        if (sums) sums[i] = sum;
    }
    return sum;
}

uint32_t pw_checksum(int protocol, const uint8_t *data, size_t size) {
    return pw_checksum_run(protocol, 0, data, size, NULL);
}

/* Every one of these checksums is linear, so the share of `before` in `after` can be taken out again. */
uint32_t pw_checksum_between(int protocol, uint32_t before, uint32_t after, size_t size) {
    if (protocol == PW_UBX) return fletcher(after - before, (after >> 8) - (before >> 8) - (uint32_t)size * before);
    if (protocol == PW_NMEA) return after ^ before;
    return after ^ after_zeros(&CRCS[protocol], before, size);
}
