#include "pitwall/kalman.h"

#include <string.h>

#include "math/algebra.h"

int pw_add_state(pw_kalman *k, double variance) {
    int state = 0;
    while (state < PW_MAX_STATES - 1 && k->used[state]) state++;
    k->used[state] = true;
    k->covariance[state][state] = variance;
    if (state >= k->size) k->size = state + 1;
    return state;
}

void pw_remove_state(pw_kalman *k, int state) {
    for (int i = 0; i < k->size; i++) k->covariance[i][state] = k->covariance[state][i] = 0;
    k->estimate[state] = 0;
    k->used[state] = false;
    while (k->size && !k->used[k->size - 1]) k->size--;
}

void pw_copy_filter(pw_kalman *to, const pw_kalman *from) {
    size_t n = (size_t)(to->size > from->size ? to->size : from->size);
    for (size_t i = 0; i < n; i++) memcpy(to->covariance[i], from->covariance[i], n * sizeof(double));
    memcpy(to->estimate, from->estimate, sizeof to->estimate);
    memcpy(to->used, from->used, sizeof to->used);
    to->size = from->size;
}

WIDE void pw_fade_states(pw_kalman *k, const double *factors, const double *variances) {
    for (int i = 0, n = k->size; i < n; i++) {
        double factor = factors[i], *restrict row = k->covariance[i];
        for (int j = 0; j < n; j++) row[j] *= factor * factors[j];
        k->covariance[i][i] += variances[i];
        k->estimate[i] *= factor;
    }
}

void pw_couple_states(pw_kalman *k, int to, int from, double factor) {
    add_scaled(k->size, factor, k->covariance[from], k->covariance[to]);
    for (int i = 0; i < k->size; i++) k->covariance[i][to] += factor * k->covariance[i][from];
    k->estimate[to] += factor * k->estimate[from];
}

double pw_combine(const pw_combination *c, const double *vector) {
    double sum = 0;
    for (int t = 0; t < c->count; t++) sum += c->factors[t] * vector[c->states[t]];
    return sum;
}

void pw_spread(const pw_kalman *k, const pw_combination *c, double *covariances) {
    const double *rows[PW_MAX_TERMS];
    for (int t = 0; t < c->count; t++) rows[t] = k->covariance[c->states[t]];
    memset(covariances, 0, (size_t)pw_padded(k->size) * sizeof *covariances);
    pw_add_rows(pw_padded(k->size), c->count, c->factors, rows, covariances);
}

double pw_constrain(pw_kalman *k, const pw_combination *c, double value) {
    double spread[PW_MAX_STATES];
    pw_spread(k, c, spread);
    double variance = pw_combine(c, spread), miss = value - pw_combine(c, k->estimate);
    if (!(variance > 1e-14)) return 0;
    add_scaled(k->size, miss / variance, spread, k->estimate);
    for (int i = 0; i < k->size; i++) add_scaled(k->size, -spread[i] / variance, spread, k->covariance[i]);
    return -(log(variance) + square(miss) / variance) / 2;
}

void pw_shift_states(pw_kalman *k, const double *const directions[3], const double d[3], const double *c) {
    pw_add_rows(k->size, 3, d, directions, k->estimate);
    for (int i = 0; i < k->size; i++) {
        double along[3] = {directions[0][i], directions[1][i], directions[2][i]};
        double scales[3] = {dot3(c, along), dot3(c + 3, along), dot3(c + 6, along)};
        pw_add_rows(k->size, 3, scales, directions, k->covariance[i]);
    }
}

double pw_weigh(const pw_evidence *e, double estimate[3], double *covariance) {
    double inverse[3][3], d[3];
    memcpy(inverse, e->normal, sizeof inverse);
    for (int i = 0; i < 3; i++) inverse[i][i] += 1e-2; /* a prior of 10 m, for directions that no satellite sees */
    if (!pw_invert(3, 3, (double *)inverse)) memset(inverse, 0, sizeof inverse);
    for (int i = 0; i < 3; i++) d[i] = dot3(inverse[i], e->right);
    if (estimate) memcpy(estimate, d, sizeof d);
    if (covariance) memcpy(covariance, inverse, sizeof inverse);
    return dot3(d, e->right);
}
