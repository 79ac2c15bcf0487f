#include "baseline/innovations.h"

#include <math.h>
#include <string.h>

#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"

static const double CRITICAL_W = 4; /* a good observation fails once in 16,000 */

static double dot(int n, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

static void weighted(const innovations *v, const double *vector, double *product) {
    const double *rows[PW_MAX_TRACKS];
    for (int i = 0; i < v->count; i++) rows[i] = v->weights[i], product[i] = 0;
    pw_add_rows(v->count, v->count, vector, rows, product);
}

/* Give a bias along `pattern` a free parameter: W becomes W - W a a'W / a'W a. */
static void eliminate(innovations *v, const double *pattern) {
    double product[PW_MAX_TRACKS];
    weighted(v, pattern, product);
    double weight = dot(v->count, pattern, product);
    for (int i = 0; weight > 0 && i < v->count; i++) add_scaled(v->count, -product[i] / weight, product, v->weights[i]);
}

static void eliminate_clocks(const pw_phase_model *model, innovations *v) {
    bool done[PW_MAX_TRACKS] = {0};
    for (int first = 0; first < v->count; first++) {
        if (done[first]) continue;
        double members[PW_MAX_TRACKS], clock_m = v->values[first];
        for (int i = 0; i < v->count; i++) {
            members[i] = model->tracks[i].group == model->tracks[first].group;
            if (members[i] != 0) v->values[i] -= clock_m, done[i] = true; /* to keep the precision */
        }
        eliminate(v, members);
    }
}

bool pw_form_innovations(const pw_phase_model *model, const pw_differences *epoch, innovations *v) {
    v->count = model->count;
    for (int i = 0; i < v->count; i++) {
        const pw_track *t = &model->tracks[i];
        const pw_difference *row = &epoch->rows[t->row];
        v->rows[i] = pw_phase_combination(t, epoch);
        v->values[i] = pw_reduced_phase_m(t, epoch) - pw_combine(&v->rows[i], model->kalman.vectors[0]);
        pw_spread(&model->kalman, &v->rows[i], v->spreads[i]);
        for (int j = 0; j <= i; j++) v->weights[i][j] = v->weights[j][i] = pw_combine(&v->rows[j], v->spreads[i]);
        v->weights[i][i] += pw_white_m2(&model->noise, row, &epoch->geometries[row->geometry]);
        v->least_weight[i] = 1 / square(row->wavelength_m);
    }
    if (!pw_invert(v->count, PW_MAX_TRACKS, (double *)v->weights)) return false;
    eliminate_clocks(model, v);
    return true;
}

static double test_step(const innovations *v, double step_m[3]) {
    double effects[3][PW_MAX_TRACKS] = {{0}}, product[PW_MAX_TRACKS];
    pw_evidence e;
    for (int i = 0; i < v->count; i++)
        for (int t = 0; t < v->rows[i].count; t++)
            if (v->rows[i].states[t] < PW_VELOCITY) effects[v->rows[i].states[t]][i] = v->rows[i].factors[t];
    for (int a = 0; a < 3; a++) {
        weighted(v, effects[a], product);
        e.right[a] = dot(v->count, product, v->values);
        for (int b = 0; b < 3; b++) e.normal[a][b] = dot(v->count, product, effects[b]);
    }
    return pw_weigh(&e, step_m, NULL);
}

/* The largest test of an error common to one satellite's signals, as diffraction gives. */
static double test_satellites(const pw_phase_model *model, const innovations *v, const double *scores) {
    double largest = 0;
    for (int first = 0, last = 0; first < v->count; first = last) {
        while (last < v->count && model->tracks[last].satellite == model->tracks[first].satellite) last++;
        double score = 0, weight = 0;
        for (int i = first; i < last; i++) {
            score += scores[i];
            for (int j = first; j < last; j++) weight += v->weights[i][j];
        }
        if (weight > v->least_weight[first]) largest = fmax(largest, square(score) / weight);
    }
    return largest;
}

verdict pw_snoop(pw_phase_model *model, innovations *v, double step_test) {
    verdict result = {.misfit = 1};
    for (;; result.rejected++) {
        double scores[PW_MAX_TRACKS], largest = 0, total = 0;
        int worst = -1, tested = 0;
        weighted(v, v->values, scores);
        for (int i = 0; i < v->count; i++) {
            if (!(v->weights[i][i] > v->least_weight[i])) continue;
            double w2 = square(scores[i]) / v->weights[i][i];
            if (w2 > largest) largest = w2, worst = i;
            total += fmin(w2, square(CRITICAL_W)), tested++;
        }
        if (!result.rejected && tested) result.misfit = total / tested;
        if (dot(v->count, scores, v->values) > step_test) { /* which no test can exceed */
            double test = test_step(v, result.step_m), rival = fmax(largest, test_satellites(model, v, scores));
            result.stepped = test > step_test && test > rival + square(CRITICAL_W);
        }
        if (result.stepped || largest <= square(CRITICAL_W)) return result;
        double alone[PW_MAX_TRACKS] = {0};
        alone[worst] = 1;
        eliminate(v, alone);
        model->tracks[worst].broken = true;
    }
}

/* The innovations of every vector: v for the estimate, and -H E for the signatures. */
static void find_effects(const pw_kalman *k, const innovations *v, double effects[PW_VECTORS][PW_MAX_TRACKS]) {
    for (int i = 0; i < v->count; i++) {
        const pw_combination *row = &v->rows[i];
        double sums[PW_VECTORS] = {0};
        for (int t = 0; t < row->count; t++)
            for (int c = 1; c < PW_VECTORS; c++) sums[c] -= row->factors[t] * k->vectors[c][row->states[t]];
        for (int c = 0; c < PW_VECTORS; c++) effects[c][i] = c ? sums[c] : v->values[i];
    }
}

void pw_update(pw_kalman *k, const innovations *v) {
    int m = v->count, n = pw_padded(k->size);
    const double *spreads[PW_MAX_TRACKS], *gains[PW_MAX_TRACKS];
    double effects[PW_VECTORS][PW_MAX_TRACKS], scores[PW_VECTORS][PW_MAX_TRACKS], gain[PW_MAX_TRACKS][PW_MAX_STATES];
    for (int i = 0; i < m; i++) spreads[i] = v->spreads[i], gains[i] = gain[i];
    find_effects(k, v, effects);
    for (int c = 0; c < PW_VECTORS; c++) {
        weighted(v, effects[c], scores[c]);
        pw_add_rows(n, m, scores[c], spreads, k->vectors[c]);
    }
    for (int s = 0; s < PW_ONSETS; s++)
        for (int a = 0; a < 3; a++) {
            const double *score = scores[1 + 3 * s + a];
            k->evidence[s].right[a] -= dot(m, score, effects[0]);
            for (int b = 0; b < 3; b++) k->evidence[s].normal[a][b] += dot(m, score, effects[1 + 3 * s + b]);
        }
    for (int i = 0; i < m; i++) { /* K' = W H P */
        memset(gain[i], 0, (size_t)n * sizeof gain[i][0]);
        pw_add_rows(n, m, v->weights[i], spreads, gain[i]);
    }
    for (int row = 0; row < n; row++) { /* P -= (H P)' K', as a triangle and its mirror */
        double column[PW_MAX_TRACKS];
        if (!k->used[row]) continue;
        for (int i = 0; i < m; i++) column[i] = -v->spreads[i][row];
        pw_add_rows(pw_padded(row + 1), m, column, gains, k->covariance[row]);
        for (int j = 0; j < row; j++) k->covariance[j][row] = k->covariance[row][j];
    }
}
