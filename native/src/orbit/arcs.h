/* The ECEF position along each kind of arc, `age_s` after the arc's time. */
#ifndef PITWALL_ARCS_H
#define PITWALL_ARCS_H

#include <math.h>

#include "pitwall/orbit.h"

void pw_kepler_position(const pw_arc *arc, int satellite, double age_s, double position_m[3]);
void pw_glonass_position(const pw_arc *arc, double age_s, double position_m[3]);
void pw_table_position(const pw_arc *arc, double age_s, double position_m[3]);

/* Express a vector in axes that have turned eastward by `angle_rad` about the pole. */
static inline void turn_axes(double angle_rad, double v[3]) {
    double sine = sin(angle_rad), cosine = cos(angle_rad), x = v[0];
    v[0] = cosine * x + sine * v[1];
    v[1] = cosine * v[1] - sine * x;
}

#endif
