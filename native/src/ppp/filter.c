/* Code and phase each have their own receiver clock for each system, new at every epoch. So neither a bias between
 * systems nor a clock that jumps in one of the two needs a model. */
#include "pitwall/ppp_filter.h"

#include <stdlib.h>
#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"
#include "math/w_test.h"

enum { POSITION = 0, AIR = 3, CLOCKS = 6, CLOCK_COUNT = 2 * PW_OBSERVABLES, SHARED_STATES = CLOCKS + CLOCK_COUNT };

static const double UNKNOWN_M = 100; /* the sigma of a position, clock or ambiguity that is first taken from the code */
static const double NOISE_M[PW_OBSERVABLES] = {0.5, 0.003}; /* ionosphere-free; it grows as 1 / sin(elevation) */
static const double WET_M = 0.15, WET_WALK_M2_S = 1e-8;     /* 6 mm in an hour */
static const double GRADIENT_M = 0.001, GRADIENT_S = 6 * 3600;
/* What no averaging over minutes removes from a phase: multipath, and the errors of orbits, clocks and antennas. */
static const double SLOW_M = 0.008, ROUGH_SLOW_M = 0.04, SLOW_S = 3600;
static const double CODE_BIAS_M = 0.7, CODE_BIAS_S = 4 * 3600;
static const double MIDNIGHT_M = 0.5; /* each day's products are a solution of their own */
static const int64_t FORGET_NS = 600 * SECOND_NS;

/* Each state becomes `factors` times itself, plus noise of `variances`. */
typedef struct {
    double factors[PW_MAX_STATES], variances[PW_MAX_STATES];
} transition;

static double seconds_between(int64_t a_ns, int64_t b_ns) {
    return (double)llabs(a_ns - b_ns) * 1e-9;
}

/* A first-order Gauss-Markov process. After an infinite time it is new. */
static void fade(transition *t, int state, double sigma, double elapsed) {
    t->factors[state] = exp(-elapsed);
    t->variances[state] = square(sigma) * (1 - square(t->factors[state]));
}

/* The covariance of the interpolated clock's errors at two times: that of a Brownian bridge. */
static double bridge_m2(const pw_clock_span *span, int64_t a_ns, int64_t b_ns) {
    double since_s = fmax((double)((a_ns < b_ns ? a_ns : b_ns) - span->from_ns) * 1e-9, 0);
    double until_s = fmax((double)(span->until_ns - (a_ns < b_ns ? b_ns : a_ns)) * 1e-9, 0);
    return span->walk_m2_s * since_s * until_s / seconds_between(span->from_ns, span->until_ns);
}

/* The number of the products' day. It rises evenly across the span that joins two days. */
static double product_day(const pw_clock_span *span, int64_t time_ns) {
    double share = (double)(time_ns - span->from_ns) / (double)(span->until_ns - span->from_ns);
    return (double)(span->from_ns / DAY_NS) + share * (double)(span->until_ns / DAY_NS - span->from_ns / DAY_NS);
}

static void predict_shared(pw_ppp_filter *f, int64_t time_ns, const double marker_m[3], transition *t) {
    bool is_new = !f->kalman.size;
    double elapsed_s = is_new ? INFINITY : seconds_between(time_ns, f->time_ns);
    while (f->kalman.size < SHARED_STATES) pw_add_state(&f->kalman, 0);
    if (is_new || f->is_kinematic) {
        memcpy(f->origin_m, marker_m, sizeof f->origin_m);
        for (int i = 0; i < 3; i++) fade(t, POSITION + i, UNKNOWN_M, INFINITY);
    }
    t->variances[AIR] = fmin(WET_WALK_M2_S * elapsed_s, square(WET_M));
    for (int i = 1; i < 3; i++) fade(t, AIR + i, GRADIENT_M, elapsed_s / GRADIENT_S);
    for (int i = 0; i < CLOCK_COUNT; i++) fade(t, CLOCKS + i, UNKNOWN_M, INFINITY);
    f->time_ns = time_ns;
}

static void drop_track(pw_ppp_filter *f, pw_ppp_track *track) {
    for (int i = 0; track->satellite && i < PW_PPP_TRACK_STATES; i++) pw_remove_state(&f->kalman, track->states[i]);
    *track = (pw_ppp_track){0};
}

/* The satellite's own, else a new one in the place that has been idle longest. */
static pw_ppp_track *track_of(pw_ppp_filter *f, int satellite) {
    pw_ppp_track *idle = f->tracks;
    for (pw_ppp_track *track = f->tracks; track < f->tracks + PW_PPP_TRACKS; track++) {
        if (track->satellite == satellite) return track;
        if (llabs(track->time_ns - f->time_ns) > llabs(idle->time_ns - f->time_ns)) idle = track;
    }
    drop_track(f, idle);
    idle->satellite = satellite;
    for (int i = 0; i < PW_PPP_TRACK_STATES; i++) idle->states[i] = pw_add_state(&f->kalman, 0);
    return idle;
}

/* Returns whether the ambiguity is new. A phase that has failed the w-test twice running has slipped. */
static bool predict_track(pw_ppp_filter *f, pw_ppp_track *track, const pw_ppp_range *range, transition *t) {
    const int32_t *states = track->states;
    const pw_clock_span *span = &range->clock;
    double elapsed_s = track->arc ? seconds_between(f->time_ns, track->time_ns) : INFINITY;
    double slow_m = hypot(SLOW_M * f->noise_scales[PW_PHASE], range->is_rough ? ROUGH_SLOW_M : 0);
    fade(t, states[PW_SLOW_ERROR], slow_m, elapsed_s / SLOW_S);
    fade(t, states[PW_CODE_BIAS], CODE_BIAS_M * f->noise_scales[PW_CODE], elapsed_s / CODE_BIAS_S);

    double shared_m2 = track->clock.from_ns == span->from_ns ? bridge_m2(span, track->time_ns, f->time_ns) : 0;
    double factor = shared_m2 > 0 ? shared_m2 / bridge_m2(span, track->time_ns, track->time_ns) : 0;
    t->factors[states[PW_CLOCK_ERROR]] = factor;
    t->variances[states[PW_CLOCK_ERROR]] =
        f->walk_scales[range->satellite] * fmax(bridge_m2(span, f->time_ns, f->time_ns) - factor * shared_m2, 0);

    bool has_slipped = track->arc == range->arc && track->failures >= 2,
         is_new = track->arc != range->arc || has_slipped;
    if (is_new) {
        fade(t, states[PW_AMBIGUITY], UNKNOWN_M, INFINITY);
        track->failures = 0;
    } else {
        double days = product_day(span, f->time_ns) - product_day(&track->clock, track->time_ns);
        t->variances[states[PW_AMBIGUITY]] = square(MIDNIGHT_M) * fabs(days);
    }
    f->slips += has_slipped;
    track->arc = range->arc, track->time_ns = f->time_ns, track->clock = *span;
    return is_new;
}

static int clock_of(const pw_ppp_range *range, int observable) {
    return CLOCKS + PW_OBSERVABLES * (range->satellite / PW_SYSTEM_SIZE != PW_GPS) + observable;
}

static void add_term(measurement *m, int state, double factor) {
    m->design.states[m->design.count] = state;
    m->design.factors[m->design.count++] = factor;
}

static measurement measure(const pw_ppp_filter *f, const pw_ppp_track *track, const pw_ppp_range *range,
                           const double marker_m[3], int observable) {
    double sigma_m = NOISE_M[observable] * f->noise_scales[observable] / range->sin_elevation;
    measurement m = {.value = range->misclosures_m[observable], .variance = square(sigma_m)};
    for (int i = 0; i < 3; i++) {
        m.value += range->by_position[i] * (marker_m[i] - f->origin_m[i]);
        add_term(&m, POSITION + i, range->by_position[i]);
        add_term(&m, AIR + i, range->by_air[i]);
    }
    add_term(&m, clock_of(range, observable), 1);
    add_term(&m, track->states[PW_CLOCK_ERROR], 1);
    add_term(&m, track->states[observable == PW_CODE ? PW_CODE_BIAS : PW_AMBIGUITY], 1);
    if (observable == PW_PHASE) add_term(&m, track->states[PW_SLOW_ERROR], 1);
    return m;
}

static double innovation_m(const pw_kalman *k, const measurement *m) {
    return m->value - pw_combine(&m->design, k->estimate);
}

/* Start each clock at the median of what it has to explain, and then each new ambiguity at what is left. */
static void start_unknowns(pw_kalman *k, int count, const pw_ppp_range *ranges, pw_ppp_track *const *tracks,
                           const bool *is_new, const measurement *all) {
    for (int clock = CLOCKS; clock < SHARED_STATES; clock++) {
        double left_m[PW_MAX_PPP_RANGES];
        int found = 0, observable = (clock - CLOCKS) % PW_OBSERVABLES;
        for (int i = 0; i < count; i++)
            if (clock_of(&ranges[i], observable) == clock && (observable == PW_CODE || !is_new[i]))
                left_m[found++] = innovation_m(k, &all[PW_OBSERVABLES * i + observable]);
        if (found) k->estimate[clock] = pw_median(found, left_m);
    }
    for (int i = 0; i < count; i++)
        if (is_new[i])
            k->estimate[tracks[i]->states[PW_AMBIGUITY]] = innovation_m(k, &all[PW_OBSERVABLES * i + PW_PHASE]);
}

static void predict(pw_ppp_filter *f, int64_t time_ns, const double marker_m[3], int count, const pw_ppp_range *ranges,
                    pw_ppp_track **tracks, bool *is_new) {
    transition t = {{0}, {0}};
    for (int i = 0; i < PW_MAX_STATES; i++) t.factors[i] = 1;
    for (pw_ppp_track *track = f->tracks; track < f->tracks + PW_PPP_TRACKS; track++)
        if (track->satellite && llabs(time_ns - track->time_ns) > FORGET_NS) drop_track(f, track);
    predict_shared(f, time_ns, marker_m, &t);
    for (int i = 0; i < count; i++) {
        tracks[i] = track_of(f, ranges[i].satellite);
        is_new[i] = predict_track(f, tracks[i], &ranges[i], &t);
    }
    pw_fade_states(&f->kalman, t.factors, t.variances);
}

void pw_ppp_update(pw_ppp_filter *f, int64_t time_ns, const double marker_m[3], int count, pw_ppp_range *ranges,
                   pw_ppp_fix *fix) {
    pw_kalman *k = &f->kalman;
    pw_ppp_track *tracks[PW_MAX_PPP_RANGES];
    bool is_new[PW_MAX_PPP_RANGES];
    measurement all[MAX_MEASUREMENTS];
    predict(f, time_ns, marker_m, count, ranges, tracks, is_new);
    for (int i = 0; i < count; i++)
        for (int o = 0; o < PW_OBSERVABLES; o++)
            all[PW_OBSERVABLES * i + o] = measure(f, tracks[i], &ranges[i], marker_m, o);
    start_unknowns(k, count, ranges, tracks, is_new, all);
    *fix = (pw_ppp_fix){.time_ns = time_ns, .reliability_m = pw_w_test(k, PW_OBSERVABLES * count, all)};
    pw_absorb(k, PW_OBSERVABLES * count, all);

    for (int i = 0; i < count; i++) {
        for (int o = 0; o < PW_OBSERVABLES; o++) {
            ranges[i].rejected[o] = all[PW_OBSERVABLES * i + o].rejected;
            ranges[i].w[o] = (float)all[PW_OBSERVABLES * i + o].w;
        }
        tracks[i]->failures = ranges[i].rejected[PW_PHASE] ? tracks[i]->failures + 1 : 0;
        fix->satellites += !ranges[i].rejected[PW_PHASE];
    }
    for (int i = 0; i < 3; i++) {
        fix->marker_m[i] = f->origin_m[i] + k->estimate[POSITION + i];
        memcpy(fix->covariance_m2[i], k->covariance[POSITION + i], sizeof fix->covariance_m2[i]);
    }
    fix->zenith_m = ranges->zenith_m + k->estimate[AIR];
    for (int i = 0; i < 3; i++) fix->zenith_m += ranges->zenith_slopes[i] * (fix->marker_m[i] - marker_m[i]);
}
