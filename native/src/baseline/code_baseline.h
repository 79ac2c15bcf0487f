/* The baseline from one epoch of differenced code, to about a metre. */
#ifndef PITWALL_CODE_BASELINE_H
#define PITWALL_CODE_BASELINE_H

#include "pitwall/triple.h"

/* The covariance is scaled up by the residuals. False with too few satellites, or if it is far from
 * `expected_m`, which may be NULL, with nothing to bear it out. */
bool pw_code_baseline(const pw_differences *epoch, const double *expected_m, pw_estimate *estimate);

#endif
