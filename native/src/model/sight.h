/* The path of a signal from a satellite to a site. */
#ifndef PITWALL_SIGHT_H
#define PITWALL_SIGHT_H

#include "pitwall/orbit.h"
#include "pitwall/site.h"

typedef struct {
    double range_m;
    double range_rate_m_s;
    double toward[3]; /* the unit vector to the satellite, in ECEF */
    double sin_elevation;
    double clock_change_s; /* of the satellite, from the time of its state to the emission */
} sight;

/* A satellite's state a typical travel time before `reception_ns`. */
bool pw_satellite_before(const pw_sky *sky, int satellite, int64_t reception_ns, pw_satellite *state);

/* The sight of such a state from a site that receives it `late_s` after `reception_ns`. */
sight pw_sight(const pw_satellite *state, const pw_site *site, double late_s);

#endif
