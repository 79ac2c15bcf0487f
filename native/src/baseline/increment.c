#include "pitwall/increment.h"

#include <math.h>

#include "math/adjustment.h"
#include "math/algebra.h"
#include "math/constants.h"
#include "model/weights.h"
#include "tuning.h"

/* A receiver that has not yet found the sign of the data bits may turn its phase over when it does. */
static bool lock_flags_show_slip(const pw_difference *before, const pw_difference *now) {
    return (now->flags & PW_LOST_LOCK) || ((now->flags ^ before->flags) & PW_HALF_CYCLE);
}

/* The change of phase less code is free of geometry and clocks (Andersson 2006, eq. 153), and with two bands so is
 * the wide lane (his eq. 160). The code makes both coarse, but they need no position and no other satellite, and they
 * see the pairs of slips that leave the geometry-free phase unchanged. */
typedef struct {
    double change_m, variance_m2, code_m, wavelength_m;
} code_check;

static bool code_shows_slip(int count, const code_check *checks, double common_m) {
    const code_check *a = checks;
    for (const code_check *b = checks; b < checks + count; b++) {
        if (square(b->change_m - b->code_m - common_m) > square(CODE_SIGMAS) * b->variance_m2) return true;
        double ratio = a->wavelength_m / b->wavelength_m; /* of the frequencies, b's over a's */
        if (fabs(1 - ratio) < 0.1) continue;
        double wide_m = (a->change_m - ratio * b->change_m) / (1 - ratio),
               narrow_m = (a->code_m + ratio * b->code_m) / (1 + ratio);
        double variance_m2 = (a->variance_m2 + square(ratio) * b->variance_m2) / square(1 + ratio);
        if (square(wide_m - narrow_m - common_m) > square(CODE_SIGMAS) * variance_m2) return true;
    }
    return false;
}

/* Some receivers jump their code by a millisecond and not their phase. That is common to all, and is no slip. */
static double common_drift_m(int count, const code_check *checks) {
    double drifts_m[PW_MAX_DIFFERENCES];
    int known = 0;
    for (int i = 0; i < count; i++)
        if (!isnan(checks[i].code_m)) drifts_m[known++] = checks[i].change_m - checks[i].code_m;
    return known ? pw_median(known, drifts_m) : 0;
}

static int difference_in_time(const pw_differences *before, const pw_differences *now, pw_increment *out,
                              code_check *checks, int64_t *slips) {
    int count = 0;
    for (int i = 0; i < now->count; i++) {
        const pw_difference *row = &now->rows[i], *earlier = pw_same_signal(before, row);
        if (!earlier) continue;
        if (lock_flags_show_slip(earlier, row)) {
            ++*slips;
            continue;
        }
        const pw_geometry *g = &now->geometries[row->geometry], *h = &before->geometries[earlier->geometry];
        checks[count] = (code_check){row->phase_m - earlier->phase_m, 2 * pw_code_variance_m2(row, g),
                                     row->code_m - earlier->code_m, row->wavelength_m};
        out[count++] = (pw_increment){.now = {g->design[0], g->design[1], g->design[2]},
                                      .before = {h->design[0], h->design[1], h->design[2]},
                                      .change_m = row->phase_m - earlier->phase_m,
                                      .variance_m2 = 2 * pw_phase_variance_m2(row, g),
                                      .satellite = row->satellite,
                                      .group = (uint8_t)pw_carrier(row->satellite, row->band),
                                      .row = (uint8_t)i};
    }
    return count;
}

/* Andersson (2006) eq. 154. For each increment, its geometry-free change against its satellite's first, less the median
 * over the satellites that have the same two carriers: a geometry-free triple difference. 0 for the first itself. */
static void geometry_free(int count, const pw_increment *rows, double *changes_m) {
    int pairs[PW_MAX_DIFFERENCES];
    for (int i = 0, first = 0; i < count; i++) {
        if (rows[i].satellite != rows[first].satellite) first = i;
        pairs[i] = i == first ? 0 : rows[first].group * MAX_GROUPS + rows[i].group;
        changes_m[i] = rows[i].change_m - rows[first].change_m;
    }
    for (int i = 0; i < count; i++) {
        double alike[PW_MAX_DIFFERENCES];
        int pair = pairs[i], members = 0;
        if (!pair) continue;
        for (int j = i; j < count; j++)
            if (pairs[j] == pair) alike[members++] = changes_m[j];
        double common_m = members >= 4 ? pw_median(members, alike) : 0; /* among fewer, it would hide their noise */
        for (int j = i; j < count; j++)
            if (pairs[j] == pair) changes_m[j] -= common_m, pairs[j] = 0;
    }
}

/* The variance of one signal's change: half that of the geometry-free change, which holds two. */
static double window_variance_m2(const pw_noise_window *window, double model_m2) {
    double sum_m2 = MODEL_SAMPLES * model_m2;
    for (int i = 0; i < window->count; i++) sum_m2 += window->squares_m2[i] / 2;
    return sum_m2 / (MODEL_SAMPLES + window->count);
}

static void remember(pw_noise_window *window, double square_m2) {
    window->squares_m2[window->next] = (float)square_m2;
    window->next = (uint8_t)((window->next + 1) % PW_NOISE_WINDOW);
    if (window->count < PW_NOISE_WINDOW) window->count++;
}

/* Weigh the signals of one satellite by its window. False if one of them has slipped: there is no telling which. */
static bool screen_satellite(pw_noise_window *window, int64_t time_ns, double growth, int count, pw_increment *rows,
                             const double *changes_m) {
    if (time_ns - window->time_ns > 1800 * SECOND_NS) window->count = window->next = 0;
    window->time_ns = time_ns;
    double model_m2 = (rows[0].variance_m2 + rows[1].variance_m2) / 2;
    double limit_m = SLIP_SIGMAS * sqrt(2 * growth * window_variance_m2(window, model_m2));
    limit_m = fmin(fmax(limit_m, SLIP_FLOOR_M), SLIP_CEILING_M);
    double mean_square_m2 = 0;
    bool clean = true;
    for (int i = 1; i < count; i++) {
        clean = clean && fabs(changes_m[i]) <= limit_m;
        mean_square_m2 += square(fmin(fabs(changes_m[i]), limit_m)) / (count - 1); /* a slip is not noise */
    }
    remember(window, mean_square_m2 / growth);
    for (int i = 0; i < count; i++) rows[i].variance_m2 = window_variance_m2(window, model_m2);
    return clean;
}

int pw_form_increments(const pw_differences *before, const pw_differences *now, pw_noise_window *windows,
                       pw_increment *out, int64_t *slips) {
    double interval_s = (double)(now->time_ns - before->time_ns) * 1e-9, changes_m[PW_MAX_DIFFERENCES];
    if (interval_s > LONGEST_GAP_S) return 0;
    double growth = fmax(1, interval_s / SLOW_INTERVAL_S);
    code_check checks[PW_MAX_DIFFERENCES];
    int count = difference_in_time(before, now, out, checks, slips), kept = 0;
    double common_m = common_drift_m(count, checks);
    geometry_free(count, out, changes_m);
    for (int first = 0, last = 0; first < count; first = last) {
        while (last < count && out[last].satellite == out[first].satellite) last++;
        int signals = last - first;
        pw_noise_window *window = &windows[out[first].satellite];
        if ((signals > 1 && !screen_satellite(window, now->time_ns, growth, signals, out + first, changes_m + first)) ||
            code_shows_slip(signals, checks + first, common_m)) {
            *slips += signals;
            continue;
        }
        for (int i = first; i < last; i++) {
            out[kept] = out[i];
            out[kept++].variance_m2 *= growth;
        }
    }
    return kept;
}
