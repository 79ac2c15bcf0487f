/* With no dynamics, b(k) = b(k-1) + w, and the paper's eq. 4 becomes  z = (H + J) b(k-1) + H w + v.
 * Estimating the six unknowns b(k-1) and w, with the prior covariance diag(P, Q), and adding them, gives exactly the
 * estimate and covariance of table 1. This form needs no matrix larger than 6 x 6, however many satellites there are.
 */
#include "pitwall/triple.h"

#include <math.h>
#include <string.h>

#include "math/adjustment.h"
#include "math/algebra.h"
#include "tuning.h"

static const double STEP_VARIANCE_M2 = 100; /* in effect, no prior */

typedef struct {
    equation rows[PW_MAX_DIFFERENCES];
    adjustment fit;
} hypothesis;

/* The innovations, z - H b - J b, on the hypothesis that w has the variance `process_m2`. */
static bool test(const pw_triple_filter *filter, double process_m2, int count, const pw_increment *increments,
                 hypothesis *h) {
    const pw_estimate *e = &filter->estimate;
    double prior[MAX_UNKNOWNS][MAX_UNKNOWNS] = {{0}}, inflation = 1 + fmax(filter->excess, 0);
    for (int i = 0; i < 3; i++) {
        memcpy(prior[i], e->covariance_m2[i], sizeof e->covariance_m2[i]);
        prior[3 + i][3 + i] = 1 / fmax(process_m2, 1e-24);
    }
    if (!pw_invert(3, MAX_UNKNOWNS, (double *)prior)) return false;
    for (int r = 0; r < count; r++) {
        const pw_increment *z = &increments[r];
        equation *row = &h->rows[r];
        *row = (equation){.weight = 1 / z->variance_m2, .group = z->group, .satellite = z->satellite};
        for (int i = 0; i < 3; i++) row->design[i] = z->now[i] - z->before[i], row->design[3 + i] = z->now[i];
        row->value = z->change_m - dot3(row->design, e->baseline_m);
    }
    return pw_adjust(6, (double *)prior, OUTLIER_W * sqrt(inflation), count, h->rows, &h->fit);
}

static double cost(const pw_triple_filter *filter, const adjustment *fit) {
    return fit->misfit / (1 + fmax(filter->excess, 0)) + fit->rejected * square(OUTLIER_W);
}

/* A slip shows in one satellite, a sudden movement in all of them as one vector. Without this test the outlier test
 * would throw a large movement away. Four satellites fit any vector, so a fifth must bear it out. */
static bool is_step(const pw_triple_filter *filter, const adjustment *still, const adjustment *moved) {
    if (moved->satellites <= PW_FEWEST_SATELLITES || moved->redundancy < 4) return false;
    bool still_collapsed = 2 * still->redundancy <= moved->redundancy && moved->rejected == 0;
    return still_collapsed || cost(filter, still) > cost(filter, moved) + STEP_MISFIT;
}

static void apply(pw_estimate *e, const adjustment *fit) {
    const double(*c)[MAX_UNKNOWNS] = fit->covariance;
    for (int i = 0; i < 3; i++) {
        e->baseline_m[i] += fit->estimate[i] + fit->estimate[3 + i];
        for (int j = 0; j <= i; j++)
            e->covariance_m2[i][j] = e->covariance_m2[j][i] = c[i][j] + c[i][3 + j] + c[3 + i][j] + c[3 + i][3 + j];
    }
}

void pw_triple_update(pw_triple_filter *filter, double process_m2, int count, const pw_increment *increments,
                      pw_triple_outcome *outcome) {
    hypothesis still, moved, *chosen = &still;
    *outcome = (pw_triple_outcome){0};
    bool solved = test(filter, process_m2, count, increments, &still);
    if (solved && (still.fit.rejected || cost(filter, &still.fit) > STEP_MISFIT) &&
        test(filter, STEP_VARIANCE_M2, count, increments, &moved) && is_step(filter, &still.fit, &moved.fit)) {
        chosen = &moved;
        outcome->stepped = true;
        memcpy(outcome->step_m, moved.fit.estimate + 3, sizeof outcome->step_m);
    }
    const adjustment *fit = &chosen->fit;
    if (solved) outcome->outliers = fit->rejected;
    for (int r = 0; solved && r < count; r++) outcome->continuous[increments[r].row] = !chosen->rows[r].rejected;
    if (!solved || fit->satellites < PW_FEWEST_SATELLITES) {
        for (int i = 0; i < 3; i++) filter->estimate.covariance_m2[i][i] += process_m2;
        return;
    }
    apply(&filter->estimate, fit);
    outcome->satellites = fit->satellites;
    if (!outcome->stepped) filter->excess += (fit->misfit / fit->redundancy - 1 - filter->excess) / EXCESS_EPOCHS;
}
