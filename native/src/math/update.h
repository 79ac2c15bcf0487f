/* The measurement update of a Kalman filter, in terms of W, the inverse of the innovations' covariance H P H' + R.
 * With v the innovations, W v are the scores. Clocks and outliers are taken out of W, so they need no states. */
#ifndef PITWALL_UPDATE_H
#define PITWALL_UPDATE_H

#include "pitwall/kalman.h"

enum { MOST_ROWS = 384 };

typedef struct {
    int count, stride;
    double *cells;
} weight_matrix;

/* W times a vector. */
void pw_weighted(weight_matrix w, const double *vector, double *product);

/* Give a bias along `pattern` a free parameter: W becomes W - W a a'W / a'W a. Gives a'W a. */
double pw_eliminate(weight_matrix w, const double *pattern);

/* The same for one row, as if it had not been measured. */
double pw_leave_out(weight_matrix w, int row);

/* The row that fails Baarda's w-test worst, or -1. One with no more than `least_weight` has nothing to test it by. */
int pw_worst_row(weight_matrix w, const double *scores, double least_weight, double critical_w);

/* With B = H P the spreads: x += B'W v, and P -= B'W B. `gains` is left holding W B. */
void pw_correct(pw_kalman *k, weight_matrix w, const double *scores, double spreads[][PW_MAX_STATES],
                double gains[][PW_MAX_STATES]);

#endif
