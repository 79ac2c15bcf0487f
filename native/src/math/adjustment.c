#include "math/adjustment.h"

#include <math.h>
#include <string.h>

#include "math/algebra.h"

typedef struct {
    double design[MAX_UNKNOWNS], value, weight;
    int members;
} group_mean;

static void take_means(int count, const equation *rows, group_mean means[MAX_GROUPS]) {
    memset(means, 0, MAX_GROUPS * sizeof *means);
    for (const equation *row = rows; row < rows + count; row++) {
        if (row->rejected) continue;
        group_mean *mean = &means[row->group];
        /* A running mean keeps its precision beside a clock term of hundreds of kilometres. */
        double share = row->weight / (mean->weight += row->weight);
        for (int i = 0; i < MAX_UNKNOWNS; i++) mean->design[i] += share * (row->design[i] - mean->design[i]);
        mean->value += share * (row->value - mean->value);
        mean->members++;
    }
}

/* The row less its group's mean. False if it has no part in the solution. */
static bool centred(const equation *row, const group_mean *means, double design[MAX_UNKNOWNS], double *value) {
    const group_mean *mean = &means[row->group];
    if (row->rejected || mean->members < 2) return false;
    for (int i = 0; i < MAX_UNKNOWNS; i++) design[i] = row->design[i] - mean->design[i];
    *value = row->value - mean->value;
    return true;
}

static bool solve(int n, const double *prior, int count, const equation *rows, const group_mean *means, adjustment *a) {
    double right[MAX_UNKNOWNS] = {0}, design[MAX_UNKNOWNS], value;
    int last_satellite = -1;
    *a = (adjustment){.rejected = a->rejected};
    if (prior) memcpy(a->covariance, prior, sizeof a->covariance);
    for (const equation *row = rows; row < rows + count; row++) {
        if (!centred(row, means, design, &value)) continue;
        for (int i = 0; i < n; i++) add_scaled(MAX_UNKNOWNS, row->weight * design[i], design, a->covariance[i]);
        add_scaled(MAX_UNKNOWNS, row->weight * value, design, right);
        a->misfit += row->weight * square(value);
        a->redundancy++;
        a->satellites += row->satellite != last_satellite;
        last_satellite = row->satellite;
    }
    for (int group = 0; group < MAX_GROUPS; group++) a->redundancy -= means[group].members >= 2;
    if (!prior && a->redundancy < n) return false;
    if (!pw_invert(n, MAX_UNKNOWNS, (double *)a->covariance)) return false;
    for (int i = 0; i < n; i++) add_scaled(n, right[i], a->covariance[i], a->estimate);
    for (int i = 0; i < n; i++) a->misfit -= a->estimate[i] * right[i];
    return isfinite(a->misfit);
}

/* The row with the largest w = residual / its standard deviation, if that exceeds `critical_w`; else -1. */
static int worst_row(int n, double critical_w, int count, const equation *rows, const group_mean *means,
                     const adjustment *a) {
    int worst = -1;
    double largest = square(critical_w), design[MAX_UNKNOWNS], residual;
    if (a->misfit <= largest) return -1; /* no w squared can exceed the misfit */
    for (int r = 0; r < count; r++) {
        if (!centred(&rows[r], means, design, &residual)) continue;
        double variance = 1 / rows[r].weight - 1 / means[rows[r].group].weight, spread[MAX_UNKNOWNS] = {0};
        for (int i = 0; i < n; i++) add_scaled(MAX_UNKNOWNS, design[i], a->covariance[i], spread);
        for (int i = 0; i < n; i++) {
            residual -= design[i] * a->estimate[i];
            variance -= design[i] * spread[i];
        }
        bool testable = variance * rows[r].weight > 1e-6;
        if (testable && square(residual) > largest * variance) largest = square(residual) / variance, worst = r;
    }
    return worst;
}

bool pw_adjust(int unknowns, const double *prior, double critical_w, int count, equation *rows, adjustment *result) {
    group_mean means[MAX_GROUPS];
    for (int r = 0; r < count; r++) rows[r].rejected = false;
    for (result->rejected = 0;; result->rejected++) {
        take_means(count, rows, means);
        if (!solve(unknowns, prior, count, rows, means, result)) return false;
        int worst = worst_row(unknowns, critical_w, count, rows, means, result);
        if (worst < 0) return true;
        rows[worst].rejected = true;
    }
}
