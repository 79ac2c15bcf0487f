/* Variance components, learnt as the epochs come. Each is the logarithm of a factor on an a priori variance, and
 * creeps towards where its source shows as much power as the filter expects of it. */
#ifndef PITWALL_VARIANCE_H
#define PITWALL_VARIANCE_H

#include <math.h>

#include "tuning.h"

typedef struct {
    double seen, expected;
} power;

/* The share by which more was seen than expected. It is damped where little is expected, and capped for outliers. */
static inline double pw_surplus(power p) {
    return fmin((p.seen - p.expected) / (p.expected + 1), LARGEST_SURPLUS);
}

/* `least` and `most` bound the factor. */
static inline void pw_nudge(double *logarithm, double change, double least, double most) {
    *logarithm = fmin(fmax(*logarithm + change, log(least)), log(most));
}

/* What one update's surplus is worth: a new site is learnt fast, and a known one slowly. It counts the time. */
static inline double pw_learning_gain(double *observed_s, double interval_s) {
    interval_s = fmin(interval_s, LONGEST_CREDIT_S);
    *observed_s += interval_s;
    return interval_s / fmin(FIRST_LEARNING_S + *observed_s / 4, LEARNING_S);
}

#endif
