#include "model/weights.h"

#include <math.h>

#include "math/algebra.h"

static const double ZENITH_SIGMA_M = 0.5e-3; /* a0 in Andersson (2006) eq. 124 */
/* a1 in his eq. 125. A phase-locked loop of bandwidth B has the variance B (wavelength / 2 pi)^2 / (C/N0);
 * this is that for 15 Hz at L1. */
static const double TRACKING_M2_HZ = 0.014;
static const double CODE_TO_PHASE = 300;

static double tracking_m2(float cn0_dbhz, double sin_elevation) {
    float typical_dbhz = 35 + 15 * (float)sin_elevation;
    float dbhz = cn0_dbhz > 10 && cn0_dbhz < 70 ? cn0_dbhz : typical_dbhz;
    return TRACKING_M2_HZ * exp2f(-0.33219281f * dbhz); /* 10^(-dB / 10) */
}

double pw_phase_variance_m2(const pw_difference *row, const pw_geometry *geometry) {
    double sine = fmax(geometry->toward[2], 0.05);
    return 2 * square(ZENITH_SIGMA_M / sine) + tracking_m2(row->cn0_dbhz[0], sine) +
           tracking_m2(row->cn0_dbhz[1], sine);
}

double pw_code_variance_m2(const pw_difference *row, const pw_geometry *geometry) {
    return square(CODE_TO_PHASE) * pw_phase_variance_m2(row, geometry);
}
