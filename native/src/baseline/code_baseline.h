/* The baseline from one epoch of differenced code, to about a metre. */
#ifndef PITWALL_CODE_BASELINE_H
#define PITWALL_CODE_BASELINE_H

#include "pitwall/triple.h"

/* The covariance is scaled up by the residuals. False with too few satellites. */
bool pw_code_baseline(const pw_differences *epoch, pw_estimate *estimate);

#endif
