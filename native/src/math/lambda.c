#include "pitwall/lambda.h"

#include <math.h>
#include <string.h>

#include "math/algebra.h"

enum { N = PW_MAX_INTEGERS, MOST_STEPS = 20000 };

/* Q = L D L', with L unit lower triangular: D holds the variance of each unknown given those before it. */
typedef struct {
    int n;
    double lower[N][N], variances[N], floats[N];
    double back[N][N]; /* row i is what one unit of transformed unknown i adds to the original ones */
} problem;

static bool factorise(problem *p, const double *covariance) {
    for (int i = 0; i < p->n; i++) {
        for (int j = 0; j <= i; j++) {
            double sum = covariance[i * N + j];
            for (int k = 0; k < j; k++) sum -= p->lower[i][k] * p->lower[j][k] * p->variances[k];
            if (j < i)
                p->lower[i][j] = sum / p->variances[j];
            else
                p->variances[i] = sum;
        }
        if (!(p->variances[i] > 0)) return false;
        p->lower[i][i] = 1;
    }
    return true;
}

/* The integer Gauss transformation: take from unknown i the whole multiple of unknown j that it follows. */
static void reduce(problem *p, int i, int j) {
    if (fabs(p->lower[i][j]) <= 0.5) return;
    double multiple = round(p->lower[i][j]);
    add_scaled(j + 1, -multiple, p->lower[j], p->lower[i]);
    p->floats[i] -= multiple * p->floats[j];
    add_scaled(p->n, multiple, p->back[i], p->back[j]);
}

static void exchange(double *a, double *b) {
    double kept = *a;
    *a = *b, *b = kept;
}

/* Exchange unknowns i and i + 1. `first` is the variance that the latter has when it comes first. */
static void swap(problem *p, int i, double first) {
    double link = p->lower[i + 1][i], new_link = link * p->variances[i] / first, rest = p->variances[i + 1] / first;
    p->variances[i + 1] = p->variances[i] * rest;
    p->variances[i] = first;
    p->lower[i + 1][i] = new_link;
    for (int j = 0; j < i; j++) exchange(&p->lower[i][j], &p->lower[i + 1][j]);
    for (int k = i + 2; k < p->n; k++) {
        double a = p->lower[k][i], b = p->lower[k][i + 1];
        p->lower[k][i] = a * new_link + b * rest;
        p->lower[k][i + 1] = a - link * b;
    }
    exchange(&p->floats[i], &p->floats[i + 1]);
    for (int j = 0; j < p->n; j++) exchange(&p->back[i][j], &p->back[i + 1][j]);
}

/* Bring the most precise combinations to the front, where the search begins. */
static void decorrelate(problem *p) {
    for (int i = 0, steps = 0; i < p->n - 1 && steps < MOST_STEPS; steps++) {
        for (int j = i; j >= 0; j--) reduce(p, i + 1, j);
        double first = p->variances[i + 1] + square(p->lower[i + 1][i]) * p->variances[i];
        if (first < 0.999 * p->variances[i]) {
            swap(p, i, first);
            if (i > 0) i--;
        } else {
            i++;
        }
    }
}

static void keep(const problem *p, const double *trial, double distance, pw_integers *result) {
    int place = distance >= result->distances[0];
    if (place == 0) {
        memcpy(result->candidates[1], result->candidates[0], sizeof result->candidates[0]);
        result->distances[1] = result->distances[0];
    }
    result->distances[place] = distance;
    memset(result->candidates[place], 0, sizeof result->candidates[0]);
    for (int i = 0; i < p->n; i++) add_scaled(p->n, trial[i], p->back[i], result->candidates[place]);
}

/* Depth first, nearest integer first at each level, inside an ellipsoid that shrinks to the second best so far. */
static bool search(const problem *p, pw_integers *result) {
    double centre[N], trial[N], step[N], distance[N + 1] = {0};
    bool descending = true;
    for (int level = 0, steps = 0; steps < MOST_STEPS; steps++) {
        if (descending) {
            centre[level] = p->floats[level];
            for (int j = 0; j < level; j++) centre[level] -= p->lower[level][j] * (centre[j] - trial[j]);
            trial[level] = round(centre[level]);
            step[level] = centre[level] > trial[level] ? 1 : -1;
        } else {
            trial[level] += step[level];
            step[level] = -step[level] - copysign(1, step[level]);
        }
        distance[level + 1] = distance[level] + square(centre[level] - trial[level]) / p->variances[level];
        bool inside = distance[level + 1] < result->distances[1];
        descending = inside && level < p->n - 1;
        if (descending)
            level++;
        else if (inside)
            keep(p, trial, distance[p->n], result);
        else if (level-- == 0)
            return isfinite(result->distances[1]);
    }
    return false;
}

bool pw_lambda(int n, const double *floats, const double *covariance, double least_success_rate, pw_integers *result) {
    problem p;
    if (n < 1 || n > N) return false;
    p.n = n;
    for (int i = 0; i < n; i++) {
        p.floats[i] = floats[i];
        for (int j = 0; j < n; j++) p.back[i][j] = i == j;
    }
    *result = (pw_integers){.distances = {INFINITY, INFINITY}};
    if (!factorise(&p, covariance)) return false;
    decorrelate(&p);
    result->success_rate = 1;
    for (int i = 0; i < n; i++) result->success_rate *= erf(1 / sqrt(8 * p.variances[i]));
    return result->success_rate >= least_success_rate && search(&p, result);
}

bool pw_is_convincing(const pw_integers *found, int n, const pw_acceptance *policy) {
    double best = found->distances[0], second = found->distances[1];
    return second > fmin(policy->ratio * best, best + policy->decisive_gap) && second > best + policy->least_gap &&
           best < n + policy->misfit_sigmas * sqrt(2.0 * n);
}
