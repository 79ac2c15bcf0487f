/* Least squares on observations that share unknown clock terms, with Baarda's data snooping.
 *
 * Each row is  value = design . unknowns + clock[group] + noise,  with independent noise. Taking the weighted mean out
 * of each group eliminates its clock. That equals differencing between satellites with the full covariance D R D',
 * for any choice of pivot satellite, and costs O(rows) where inverting that covariance costs O(rows^3). */
#ifndef PITWALL_ADJUSTMENT_H
#define PITWALL_ADJUSTMENT_H

#include <stdbool.h>

enum { MAX_UNKNOWNS = 6, MAX_GROUPS = 24 };

typedef struct {
    double design[MAX_UNKNOWNS], value, weight;
    int group, satellite;
    bool rejected;
} equation;

typedef struct {
    double estimate[MAX_UNKNOWNS], covariance[MAX_UNKNOWNS][MAX_UNKNOWNS];
    double misfit;  /* the weighted sum of squared residuals, the prior's included */
    int redundancy; /* rows used, less one for each group */
    int rejected;
    int satellites; /* that have a row with another in its group; the rows of a satellite must be adjacent */
} adjustment;

/* Solve, and reject the worst row while its w-test exceeds `critical_w`. `prior` is the information matrix of a
 * prior mean of zero, with a stride of MAX_UNKNOWNS, or NULL. False if the unknowns are not determined. */
bool pw_adjust(int unknowns, const double *prior, double critical_w, int count, equation *rows, adjustment *result);

#endif
