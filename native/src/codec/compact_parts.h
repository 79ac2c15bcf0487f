/* The parts of the compact epoch format. Each serves writing and reading alike, so the two cannot drift apart. */
#ifndef PITWALL_COMPACT_PARTS_H
#define PITWALL_COMPACT_PARTS_H

#include "pitwall/compact.h"

/* The bits of a cell's form. A signal that is not there has none. */
enum { HAS_CODE = 1, HAS_PHASE = 2, HAS_CN0 = 4, IS_HALF_CYCLE = 8, IS_LOST = 16 };

enum { CODE_STEP = 32 }; /* in phase steps */

typedef enum {
    FIRST_TIME,
    INTERVAL,
    TIME_REST,
    CLOCK,
    CODE_CLOCK,
    CHANNEL,
    FIRST_CODE, /* of a satellite */
    NEXT_CODE,
    FIRST_AMBIGUITY,
    NEXT_AMBIGUITY,
    SLIP,
    RANGE_AT_AGE_0,
    RANGE_AT_AGE_1,
    RANGE_AT_AGE_2,
    RANGE_BY_CODE,
    RANGE_BY_PHASE,
    CODE,
    PHASE,
    FIRST_CN0,
    CN0
} quantity;

/* All values are taken modulo 2^48, so that no input and no damage can overflow. */
int64_t pw_wrapped(int64_t value);
int pw_bit_length(int64_t value);

bool pw_is_signal(int band, int attribute);

void pw_reset_quantities(pw_quantity quantities[PW_COMPACT_QUANTITIES]);
bool pw_code_bit(pw_coder *coder, pw_odds *odds, bool bit);
uint64_t pw_code_bits(pw_coder *coder, int width, uint64_t bits);

/* A value, by how it differs from `expected`. `own`, if not NULL, learns the size of this one series. */
int64_t pw_code_number(pw_compact *state, quantity kind, pw_scale *own, int64_t expected, int64_t value);

/* Which cells the epoch has, and their forms, channels and lock times. `named` signals were known before it. */
void pw_code_layout(pw_compact *state, const uint8_t named[PW_SYSTEMS]);

/* The code, phase and C/N0 of those cells. */
void pw_code_values(pw_compact *state);

/* The mean rate of a satellite's range from its last epoch up to `time_ms`, times that interval. */
int64_t pw_expected_change(const pw_satellite_past *past, int64_t time_ms);
void pw_learn_change(pw_satellite_past *past, int64_t time_ms, int64_t change, bool is_surprise);

#endif
