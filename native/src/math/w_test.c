#include "math/w_test.h"

#include "math/algebra.h"

static const double CRITICAL_W = 3.29;    /* one good measurement in 1000 fails */
static const double NONCENTRALITY = 4.13; /* an outlier of this many sigmas is found four times in five */
static const double UNCHECKED = 1e-4;     /* a redundancy number below this is none */

typedef struct {
    int count;
    double innovations[MAX_MEASUREMENTS];
    double weights[MAX_MEASUREMENTS][MAX_MEASUREMENTS]; /* the inverse of their covariance */
    double with_position[MAX_MEASUREMENTS][3];          /* H P, for the first three states */
} evidence;

static bool weigh(const pw_kalman *k, const measurement *all, evidence *e) {
    for (int i = 0; i < e->count; i++) {
        double spread[PW_MAX_STATES];
        pw_spread(k, &all[i].design, spread);
        for (int j = 0; j <= i; j++) e->weights[i][j] = e->weights[j][i] = pw_combine(&all[j].design, spread);
        for (int axis = 0; axis < 3; axis++) e->with_position[i][axis] = spread[axis];
        e->weights[i][i] += all[i].variance;
        e->innovations[i] = all[i].value - pw_combine(&all[i].design, k->estimate);
    }
    return pw_invert(e->count, MAX_MEASUREMENTS, (double *)e->weights);
}

static double statistic(const evidence *e, int i) {
    double sum = 0;
    for (int j = 0; j < e->count; j++) sum += e->weights[i][j] * e->innovations[j];
    return sum / sqrt(e->weights[i][i]);
}

/* The weights of the others, as if this one had never been measured. */
static void leave_out(evidence *e, int out) {
    for (int i = 0; i < e->count; i++) {
        if (i == out) continue;
        add_scaled(e->count, -e->weights[i][out] / e->weights[out][out], e->weights[out], e->weights[i]);
        e->weights[i][out] = 0;
    }
}

static int find_worst(const evidence *e, measurement *all) {
    int worst = -1;
    double largest = CRITICAL_W;
    for (int i = 0; i < e->count; i++) {
        if (all[i].rejected) continue;
        all[i].w = e->weights[i][i] * all[i].variance > UNCHECKED ? statistic(e, i) : NAN;
        if (fabs(all[i].w) > largest) largest = fabs(all[worst = i].w);
    }
    return worst;
}

static double external_reliability(const evidence *e, const measurement *all) {
    double longest2 = 0;
    for (int i = 0; i < e->count; i++) {
        if (all[i].rejected || !(e->weights[i][i] > 0)) continue;
        double gain[3] = {0};
        for (int j = 0; j < e->count; j++) add_scaled(3, e->weights[i][j], e->with_position[j], gain);
        longest2 = fmax(longest2, dot3(gain, gain) / e->weights[i][i]);
    }
    return NONCENTRALITY * sqrt(longest2);
}

double pw_w_test(const pw_kalman *k, int count, measurement *all) {
    evidence e;
    e.count = count;
    bool is_sound = weigh(k, all, &e);
    for (int i = 0; i < count; i++) all[i].rejected = !is_sound, all[i].w = NAN;
    for (int worst; (worst = find_worst(&e, all)) >= 0;) {
        all[worst].rejected = true;
        leave_out(&e, worst);
    }
    return external_reliability(&e, all);
}

/* One at a time, since the weights above are too ill-conditioned to update a covariance with. */
WIDE void pw_absorb(pw_kalman *k, int count, const measurement *all) {
    for (const measurement *m = all; m < all + count; m++) {
        if (m->rejected) continue;
        double spread[PW_MAX_STATES];
        pw_spread(k, &m->design, spread);
        double scale = 1 / sqrt(pw_combine(&m->design, spread) + m->variance);
        for (int i = 0; i < k->size; i++) spread[i] *= scale;
        add_scaled(k->size, scale * (m->value - pw_combine(&m->design, k->estimate)), spread, k->estimate);
        for (int i = 0; i < k->size; i++) add_scaled(k->size, -spread[i], spread, k->covariance[i]);
    }
}
