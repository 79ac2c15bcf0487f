/* Integer least squares by the LAMBDA method (Teunissen 1995): decorrelate, then search. */
#ifndef PITWALL_LAMBDA_H
#define PITWALL_LAMBDA_H

#include <stdbool.h>

enum { PW_MAX_INTEGERS = 32 };

typedef struct {
    double candidates[2][PW_MAX_INTEGERS]; /* the best and the second best */
    double distances[2];                   /* (a - z)' Q^-1 (a - z) of each */
    double success_rate;                   /* of bootstrapping, a lower bound for that of the search */
} pw_integers;

/* `covariance` is n x n with a stride of PW_MAX_INTEGERS. False if it is not positive definite, if the success rate
 * is below `least_success_rate` (no search is made then), or if the search is too long to be of use. */
bool pw_lambda(int n, const double *floats, const double *covariance, double least_success_rate, pw_integers *result);

/* How clearly the best integers must win. All three are on the distances. */
typedef struct {
    double ratio;         /* of the second's to the best's (Andersson 2006, eq. 162) */
    double decisive_gap;  /* that does instead, since with many integers no ratio is large */
    double least_gap;     /* that is needed as well, since with one integer the ratio is large by chance */
    double misfit_sigmas; /* by which the best's may exceed what chi-square expects */
} pw_acceptance;

bool pw_is_convincing(const pw_integers *found, int n, const pw_acceptance *policy);

#endif
