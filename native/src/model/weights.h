/* The noise to expect of a single difference before anything is known of the site. */
#ifndef PITWALL_WEIGHTS_H
#define PITWALL_WEIGHTS_H

#include "pitwall/difference.h"

double pw_phase_variance_m2(const pw_difference *row, const pw_geometry *geometry);
double pw_code_variance_m2(const pw_difference *row, const pw_geometry *geometry);

#endif
