/* A binary arithmetic code without carries, and numbers in it. */
#include "codec/compact_parts.h"

enum { VALUE_BITS = 48, ODDS_MEMORY = 126, SCALE_MEMORY = 8, GREATEST_LEAN = 32768 - 64, WINDOW_BYTES = 4 };

/* The bit length that each quantity is expected to have before any has been seen. */
static const int16_t FIRST_LENGTHS[PW_COMPACT_QUANTITIES] = {[FIRST_TIME] = 41,
                                                             [CLOCK] = 8,
                                                             [CHANNEL] = 2,
                                                             [FIRST_CODE] = 27,
                                                             [NEXT_CODE] = 7,
                                                             [FIRST_AMBIGUITY] = 14,
                                                             [NEXT_AMBIGUITY] = 13,
                                                             [SLIP] = 12,
                                                             [RANGE_AT_AGE_0] = 22,
                                                             [RANGE_AT_AGE_1] = 12,
                                                             [RANGE_AT_AGE_2] = 6,
                                                             [RANGE_BY_CODE] = 6,
                                                             [RANGE_BY_PHASE] = 4,
                                                             [CODE] = 4,
                                                             [PHASE] = 3,
                                                             [FIRST_CN0] = 3,
                                                             [CN0] = 1};

int64_t pw_wrapped(int64_t value) {
    const uint64_t half = UINT64_C(1) << (VALUE_BITS - 1);
    return (int64_t)(((uint64_t)value + half) & (2 * half - 1)) - (int64_t)half;
}

int pw_bit_length(int64_t value) {
    int length = 0;
    for (uint64_t rest = (uint64_t)(value < 0 ? -value : value); rest; rest >>= 1) length++;
    return length;
}

void pw_reset_quantities(pw_quantity quantities[PW_COMPACT_QUANTITIES]) {
    for (int i = 0; i < PW_COMPACT_QUANTITIES; i++) {
        quantities[i] = (pw_quantity){.scale.mean = (int16_t)(16 * FIRST_LENGTHS[i])};
    }
}

/* The reader runs ahead of the writer by its window, and takes zeros past the end. */
static void pass_byte(pw_coder *coder, uint32_t byte) {
    bool inside = coder->at < coder->size;
    if (coder->reading) coder->window = coder->window << 8 | (inside ? coder->bytes[coder->at] : 0u);
    if (!coder->reading && inside) coder->bytes[coder->at] = (uint8_t)byte;
    coder->failed |= ++coder->at > coder->size + (coder->reading ? WINDOW_BYTES - 1u : 0u);
}

void pw_compact_open(pw_compact *state, uint8_t *bytes, size_t size, bool reading) {
    state->coder = (pw_coder){.bytes = bytes, .size = size, .high = UINT32_MAX, .reading = reading};
    for (int i = 0; reading && i < WINDOW_BYTES; i++) pass_byte(&state->coder, 0);
}

int pw_compact_close(pw_compact *state) {
    pw_coder *coder = &state->coder;
    uint32_t last = (coder->low >> 24) + 1;
    if (coder->reading) {
        bool is_at_end = coder->at == coder->size + WINDOW_BYTES - 1 && coder->window == last << 24;
        return is_at_end && !coder->failed ? (int)coder->size : -1;
    }
    pass_byte(coder, last);
    return coder->failed ? -1 : (int)coder->at;
}

static bool code_decision(pw_coder *coder, int lean, bool bit) {
    uint32_t middle = coder->low + (uint32_t)((uint64_t)(coder->high - coder->low) * (uint32_t)(32768 + lean) >> 16);
    if (coder->reading) bit = coder->window <= middle;
    coder->high = bit ? middle : coder->high;
    coder->low = bit ? coder->low : middle + 1;
    while (coder->low >> 24 == coder->high >> 24) {
        pass_byte(coder, coder->low >> 24);
        coder->low <<= 8;
        coder->high = coder->high << 8 | 255;
    }
    return bit;
}

bool pw_code_bit(pw_coder *coder, pw_odds *odds, bool bit) {
    bit = code_decision(coder, odds->lean, bit);
    odds->lean = (int16_t)(odds->lean + ((bit ? GREATEST_LEAN : -GREATEST_LEAN) - odds->lean) / (odds->count + 2));
    if (odds->count < ODDS_MEMORY) odds->count++;
    return bit;
}

uint64_t pw_code_bits(pw_coder *coder, int width, uint64_t bits) {
    uint64_t coded = 0;
    while (width--) coded = coded << 1 | code_decision(coder, 0, bits >> width & 1);
    return coded;
}

/* Whether the length reaches the usual one, then a step at a time away from that. */
static int code_length(pw_coder *coder, pw_quantity *odds, int usual, int length) {
    bool longer = pw_code_bit(coder, &odds->longer, length >= usual);
    int at = longer ? usual : usual - 1, end = longer ? VALUE_BITS : 0;
    for (int steps = 0; at != end; steps++, at += longer ? 1 : -1) {
        if (!pw_code_bit(coder, &odds->further[longer][steps < 3 ? steps : 3], length != at)) break;
    }
    return at;
}

static void learn_length(pw_scale *scale, int length) {
    scale->mean = (int16_t)(scale->mean + (16 * length - scale->mean) / (scale->count + 2));
    if (scale->count + 2 < SCALE_MEMORY) scale->count++;
}

int64_t pw_code_number(pw_compact *state, quantity kind, pw_scale *own, int64_t expected, int64_t value) {
    pw_coder *coder = &state->coder;
    pw_quantity *shared = &state->model.quantities[kind];
    if (own && !own->count) *own = (pw_scale){shared->scale.mean, 1};
    int64_t miss = coder->reading ? 0 : pw_wrapped(value - expected);
    int usual = (own ? own->mean : shared->scale.mean) / 16 + 1;
    int length = code_length(coder, shared, usual < VALUE_BITS ? usual : VALUE_BITS, pw_bit_length(miss));
    learn_length(&shared->scale, length);
    if (own) learn_length(own, length);
    if (!length) return pw_wrapped(expected);
    uint64_t low_bits = pw_code_bits(coder, length - 1, (uint64_t)(miss < 0 ? -miss : miss));
    int64_t size = (int64_t)(UINT64_C(1) << (length - 1) | low_bits);
    return pw_wrapped(expected + (pw_code_bits(coder, 1, miss < 0) ? -size : size));
}
