/* How a satellite's range changes: a least-squares parabola through its rates, kept by recursion in integers.
 * With n rates behind it and d = (n+1)(n+2)(n+3), a miss goes into the rate, acceleration and jerk with the gains
 * 3(3n^2+3n+2)/d, 18(2n+1)/d and 60/d. Holding n at a limit makes old rates fade. */
#include "codec/compact_parts.h"

enum { MEMORY = 6 }; /* the size of the code hardly depends on it */

/* These bounds keep every product below 2^63. The greatest rate is 37 km/s. */
static const int64_t GREATEST_RATE = INT64_C(1) << 42, GREATEST_CHANGE = INT64_C(1) << 36;
static const int64_t LONGEST_MS = 1000000, ONE = 65536;

static int64_t bounded(int64_t value, int64_t limit) {
    return value > limit ? limit : value < -limit ? -limit : value;
}

static int64_t times_seconds(int64_t rate, int64_t ms) {
    return bounded(rate * ms / 1000, GREATEST_RATE);
}

static int64_t by_seconds(int64_t change, int64_t ms) {
    return bounded(change * 1000 / ms, GREATEST_RATE);
}

static bool is_in_reach(int64_t interval_ms) {
    return interval_ms > 0 && interval_ms <= LONGEST_MS;
}

/* From the middle of the last interval to the middle of this one. */
static int64_t lead_ms(const pw_satellite_past *past, int64_t interval_ms) {
    return (past->interval_ms + interval_ms + 1) / 2;
}

static int64_t rate_after(const pw_satellite_past *past, int64_t ms) {
    return bounded(past->rate + times_seconds(past->acceleration + times_seconds(past->jerk, ms) / 2, ms),
                   GREATEST_RATE);
}

int64_t pw_expected_change(const pw_satellite_past *past, int64_t time_ms) {
    int64_t interval_ms = time_ms - past->time_ms;
    if (!is_in_reach(interval_ms)) return 0;
    return rate_after(past, lead_ms(past, interval_ms)) * interval_ms / (1000 * ONE);
}

static void fit(pw_satellite_past *past, int64_t interval_ms, int64_t rate) {
    int64_t ms = lead_ms(past, interval_ms), expected = rate_after(past, ms), miss = rate - expected;
    int64_t n = past->age, d = (n + 1) * (n + 2) * (n + 3);
    int64_t slope = n < 2 ? n * miss : 18 * (2 * n + 1) * miss / d, bend = n < 2 ? 0 : 60 * miss / d;
    int64_t acceleration = past->acceleration + times_seconds(past->jerk, ms) + by_seconds(slope, ms);
    past->rate = bounded(expected + 3 * (3 * n * n + 3 * n + 2) * miss / d, GREATEST_RATE);
    past->acceleration = bounded(acceleration, GREATEST_RATE);
    past->jerk = bounded(past->jerk + by_seconds(by_seconds(bend, ms), ms), GREATEST_RATE);
    if (past->age < MEMORY) past->age++;
}

/* One surprise is a slip or a jump of the clock, and is passed over. A second one means that the rates are wrong. */
void pw_learn_change(pw_satellite_past *past, int64_t time_ms, int64_t change, bool is_surprise) {
    int64_t interval_ms = time_ms - past->time_ms;
    if (!is_in_reach(interval_ms) || (is_surprise && past->jumped)) {
        past->rate = past->acceleration = past->jerk = past->age = 0;
        is_surprise = false;
    }
    if (is_in_reach(interval_ms)) {
        if (is_surprise) change = pw_expected_change(past, time_ms);
        fit(past, interval_ms, by_seconds(bounded(change, GREATEST_CHANGE) * ONE, interval_ms));
        past->interval_ms = interval_ms;
    }
    past->jumped = is_surprise;
}
