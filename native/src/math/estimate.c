#include "pitwall/estimate.h"

#include <math.h>

#include "math/algebra.h"

double pw_largest_sigma_m(const pw_estimate *e) {
    return sqrt(fmax(e->covariance_m2[0][0], fmax(e->covariance_m2[1][1], e->covariance_m2[2][2])));
}

double pw_disagreement(const pw_estimate *a, const pw_estimate *b) {
    double gap_m[3], weight[9];
    for (int i = 0; i < 3; i++) {
        gap_m[i] = a->baseline_m[i] - b->baseline_m[i];
        for (int j = 0; j < 3; j++) weight[3 * i + j] = a->covariance_m2[i][j] + b->covariance_m2[i][j];
    }
    if (!pw_invert(3, 3, weight)) return 0;
    return gap_m[0] * dot3(weight, gap_m) + gap_m[1] * dot3(weight + 3, gap_m) + gap_m[2] * dot3(weight + 6, gap_m);
}

void pw_doubt(pw_estimate *e, const pw_estimate *witness) {
    double gap_m[3];
    for (int i = 0; i < 3; i++) gap_m[i] = e->baseline_m[i] - witness->baseline_m[i];
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) e->covariance_m2[i][j] += witness->covariance_m2[i][j] + gap_m[i] * gap_m[j];
}
