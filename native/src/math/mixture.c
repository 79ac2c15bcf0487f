#include "math/mixture.h"

#include <string.h>

#include "math/algebra.h"

static const double LEAST_PROBABILITY = 1e-100; /* so that no share is ever 0 / 0 */

void pw_mix(int count, pw_kalman *filters, double shares[][MOST_MODELS]) {
    int n = pw_padded(filters->size);
    size_t bytes = (size_t)n * sizeof(double);
    double means[MOST_MODELS][PW_MAX_STATES] = {{0}}, gaps[MOST_MODELS][MOST_MODELS][PW_MAX_STATES];
    for (int to = 0; to < count; to++) {
        for (int from = 0; from < count; from++) add_scaled(n, shares[to][from], filters[from].estimate, means[to]);
        for (int from = 0; from < count; from++)
            for (int i = 0; i < n; i++) gaps[to][from][i] = filters[from].estimate[i] - means[to][i];
    }
    for (int i = 0; i < filters->size; i++) {
        double mixed[MOST_MODELS][PW_MAX_STATES], scales[2 * MOST_MODELS];
        const double *rows[2 * MOST_MODELS];
        if (!filters->used[i]) continue;
        for (int to = 0; to < count; to++) {
            for (int from = 0; from < count; from++) {
                rows[from] = filters[from].covariance[i], scales[from] = shares[to][from];
                rows[count + from] = gaps[to][from], scales[count + from] = shares[to][from] * gaps[to][from][i];
            }
            memset(mixed[to], 0, bytes);
            pw_add_rows(n, 2 * count, scales, rows, mixed[to]);
        }
        for (int to = 0; to < count; to++) memcpy(filters[to].covariance[i], mixed[to], bytes);
    }
    for (int to = 0; to < count; to++) memcpy(filters[to].estimate, means[to], bytes);
}

static double covariance_of(const pw_kalman *k, const pw_combination *a, const pw_combination *b) {
    double sum = 0;
    for (int t = 0; t < a->count; t++) sum += a->factors[t] * pw_combine(b, k->covariance[a->states[t]]);
    return sum;
}

void pw_blend(int count, const pw_kalman *filters, const double *probabilities, int n,
              const pw_combination *combinations, double *means, double *covariance) {
    for (int i = 0; i < n; i++) {
        const pw_combination *a = &combinations[i];
        means[i] = 0;
        for (int m = 0; m < count; m++) means[i] += probabilities[m] * pw_combine(a, filters[m].estimate);
        for (int j = 0; j <= i; j++) {
            const pw_combination *b = &combinations[j];
            double sum = 0;
            for (int m = 0; m < count; m++) {
                const pw_kalman *k = &filters[m];
                double scatter = (pw_combine(a, k->estimate) - means[i]) * (pw_combine(b, k->estimate) - means[j]);
                sum += probabilities[m] * (covariance_of(k, a, b) + scatter);
            }
            covariance[i * n + j] = covariance[j * n + i] = sum;
        }
    }
}

void pw_reweigh(int count, double *probabilities, const double *log_likelihoods) {
    double best = -INFINITY, total = 0;
    for (int m = 0; m < count; m++) best = fmax(best, log_likelihoods[m]);
    for (int m = 0; m < count; m++)
        total += probabilities[m] = fmax(probabilities[m] * exp(log_likelihoods[m] - best), LEAST_PROBABILITY);
    for (int m = 0; m < count; m++) probabilities[m] /= total;
}
