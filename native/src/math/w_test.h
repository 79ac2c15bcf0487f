/* Baarda's w-test on a Kalman filter's innovations, and its external reliability (Xu 2011, eq. 14 and 15). */
#ifndef PITWALL_W_TEST_H
#define PITWALL_W_TEST_H

#include "pitwall/kalman.h"

enum { MAX_MEASUREMENTS = 80 };

typedef struct {
    pw_combination design;
    double value, variance;
    double w; /* NaN if nothing checks this measurement */
    bool rejected;
} measurement;

/* Reject the worst measurement until all pass. Returns the longest shift of the first three states that an outlier
 * of the minimal detectable size in one of the others would cause. */
double pw_w_test(const pw_kalman *k, int count, measurement *all);

/* Update the filter with those that were not rejected. */
void pw_absorb(pw_kalman *k, int count, const measurement *all);

#endif
