#include "pitwall/ambiguity_function.h"

#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"
#include "tuning.h"

enum { ACROSS = 48, UPWARD = 80, PEAKS = 8 };
static const double SPACING_M = 0.03; /* a peak is about three times as wide */
static const double APART_M = 0.08;

void pw_record_phase(pw_phase_history *history, const double near_m[3], const double design[3], double phase_m,
                     double wavelength_m, double variance_m2) {
    if (!history->count) memcpy(history->origin_m, near_m, sizeof history->origin_m);
    pw_phase_sample *s = &history->samples[history->next];
    history->next = (history->next + 1) % PW_PHASE_SAMPLES;
    if (history->count < PW_PHASE_SAMPLES) history->count++;
    double rad_m = 2 * PI / wavelength_m;
    for (int i = 0; i < 3; i++) s->wave_rad_m[i] = (float)(rad_m * design[i]);
    s->phase_rad = (float)(rad_m * remainder(phase_m - dot3(design, history->origin_m), wavelength_m));
    s->weight = (float)(1 / (0.1 + square(rad_m) * variance_m2)); /* no sample may outweigh all others */
}

static double residual_rad(const pw_phase_sample *s, const double offset_m[3]) {
    return s->phase_rad -
           (s->wave_rad_m[0] * offset_m[0] + s->wave_rad_m[1] * offset_m[1] + s->wave_rad_m[2] * offset_m[2]);
}

pw_peak pw_climb(const pw_phase_history *history, const double start_m[3]) {
    pw_peak peak = {0};
    double offset_m[3], alike = PATH_S / SAMPLE_S; /* so many samples of a signal share one error */
    for (int i = 0; i < 3; i++) offset_m[i] = start_m[i] - history->origin_m[i];
    for (int pass = 0; pass < 6; pass++) { /* Gauss-Newton on the sines of the residuals */
        double normal[3][3] = {{0}}, right[3] = {0}, total = 0, height = 0;
        for (const pw_phase_sample *s = history->samples; s < history->samples + history->count; s++) {
            double residual = residual_rad(s, offset_m),
                   wave[3] = {s->wave_rad_m[0], s->wave_rad_m[1], s->wave_rad_m[2]};
            for (int i = 0; i < 3; i++) add_scaled(3, s->weight * wave[i], wave, normal[i]);
            add_scaled(3, s->weight * sin(residual), wave, right);
            height += s->weight * cos(residual), total += s->weight;
        }
        if (!pw_invert(3, 3, (double *)normal)) break;
        peak.height = height / total;
        for (int i = 0; i < 3; i++) {
            offset_m[i] += dot3(normal[i], right);
            for (int j = 0; j < 3; j++) peak.covariance_m2[i][j] = normal[i][j] * alike;
        }
    }
    for (int i = 0; i < 3; i++) peak.baseline_m[i] = history->origin_m[i] + offset_m[i];
    return peak;
}

static bool are_near(const pw_peak *a, const pw_peak *b) {
    double gap_m[3];
    for (int i = 0; i < 3; i++) gap_m[i] = a->baseline_m[i] - b->baseline_m[i];
    return dot3(gap_m, gap_m) < square(APART_M);
}

/* Keep the highest points that are apart, highest first. */
static void offer(pw_peak peaks[PEAKS], pw_peak point) {
    int place = 0;
    while (place < PEAKS - 1 && !are_near(&peaks[place], &point)) place++;
    if (point.height <= peaks[place].height) return;
    for (; place > 0 && peaks[place - 1].height < point.height; place--) peaks[place] = peaks[place - 1];
    peaks[place] = point;
}

/* The function over a level square. The cosine of a sum splits by axis, which leaves two products for each point. */
static void sum_level(const pw_phase_history *history, const double corner_m[3], float level[ACROSS][ACROSS]) {
    memset(level, 0, sizeof(float[ACROSS][ACROSS]));
    for (const pw_phase_sample *s = history->samples; s < history->samples + history->count; s++) {
        float real[2][ACROSS], imaginary[2][ACROSS];
        double start_rad = residual_rad(s, corner_m);
        real[0][0] = s->weight * (float)cos(start_rad), imaginary[0][0] = s->weight * (float)sin(start_rad);
        real[1][0] = 1, imaginary[1][0] = 0;
        for (int axis = 0; axis < 2; axis++) {
            float step_rad = -s->wave_rad_m[axis] * (float)SPACING_M, c = cosf(step_rad), n = sinf(step_rad);
            for (int i = 1; i < ACROSS; i++) {
                real[axis][i] = real[axis][i - 1] * c - imaginary[axis][i - 1] * n;
                imaginary[axis][i] = real[axis][i - 1] * n + imaginary[axis][i - 1] * c;
            }
        }
        for (int e = 0; e < ACROSS; e++)
            for (int n = 0; n < ACROSS; n++) level[e][n] += real[0][e] * real[1][n] - imaginary[0][e] * imaginary[1][n];
    }
}

bool pw_search_peak(const pw_phase_history *history, const double centre_m[3], pw_peak *best) {
    pw_peak coarse[PEAKS] = {0}, fine[PEAKS] = {0};
    float level[ACROSS][ACROSS];
    for (int u = 0; u < UPWARD; u++) {
        double corner_m[3] = {centre_m[0] - SPACING_M * ACROSS / 2, centre_m[1] - SPACING_M * ACROSS / 2,
                              centre_m[2] + SPACING_M * (u - UPWARD / 2)},
               offset_m[3];
        for (int i = 0; i < 3; i++) offset_m[i] = corner_m[i] - history->origin_m[i];
        sum_level(history, offset_m, level);
        for (int e = 0; e < ACROSS; e++)
            for (int n = 0; n < ACROSS; n++)
                if (level[e][n] > coarse[PEAKS - 1].height)
                    offer(coarse, (pw_peak){.baseline_m = {corner_m[0] + SPACING_M * e, corner_m[1] + SPACING_M * n,
                                                           corner_m[2]},
                                            .height = level[e][n]});
    }
    for (int i = 0; i < PEAKS && coarse[i].height > 0; i++) offer(fine, pw_climb(history, coarse[i].baseline_m));
    *best = fine[0];
    return pw_is_high(best) && 1 - fine[1].height > CLEARANCE * (1 - best->height) &&
           best->height - fine[1].height > LEAST_LEAD;
}

bool pw_search_beside(const pw_phase_history *history, const double centre_m[3], int tile, pw_peak *best) {
    static const int8_t TILES[10][3] = {{0, 0, -1}, {0, 0, 1}, {1, 0, 0},   {-1, 0, 0}, {0, 1, 0},
                                        {0, -1, 0}, {1, 1, 0}, {-1, -1, 0}, {1, -1, 0}, {-1, 1, 0}};
    double beside_m[3];
    for (int i = 0; i < 3; i++) beside_m[i] = centre_m[i] + TILES[tile % 10][i] * SPACING_M * (i < 2 ? ACROSS : UPWARD);
    return pw_search_peak(history, beside_m, best);
}

bool pw_is_high(const pw_peak *peak) {
    return peak->height > HIGH_PEAK;
}
