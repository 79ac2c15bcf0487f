#include "model/sight.h"

#include <math.h>

#include "math/algebra.h"
#include "math/constants.h"

static const int64_t TYPICAL_TRAVEL_NS = 80000000;

bool pw_satellite_before(const pw_sky *sky, int satellite, int64_t reception_ns, pw_satellite *state) {
    return pw_satellite_at(sky, satellite, reception_ns - TYPICAL_TRAVEL_NS, state);
}

/* The satellite's ECEF acceleration: gravity, centrifugal and Coriolis. */
static void acceleration_of(const pw_satellite *state, double acceleration[3]) {
    const double *r = state->position_m, *v = state->velocity_m_s;
    double r2 = dot3(r, r), pull = -3.986004418e14 / (r2 * sqrt(r2));
    acceleration[0] = (pull + square(EARTH_RATE_RAD_S)) * r[0] + 2 * EARTH_RATE_RAD_S * v[1];
    acceleration[1] = (pull + square(EARTH_RATE_RAD_S)) * r[1] - 2 * EARTH_RATE_RAD_S * v[0];
    acceleration[2] = pull * r[2];
}

sight pw_sight(const pw_satellite *state, const pw_site *site, double late_s) {
    double typical_s = (double)TYPICAL_TRAVEL_NS * 1e-9, travel_s = typical_s, shift_s = 0, acceleration[3], path[3];
    acceleration_of(state, acceleration);
    sight s = {0};
    for (int pass = 0; pass < 3; pass++) { /* the light-time equation; each pass gains five digits */
        shift_s = late_s + typical_s - travel_s;
        double at[3];
        for (int i = 0; i < 3; i++)
            at[i] = state->position_m[i] + (state->velocity_m_s[i] + acceleration[i] * shift_s / 2) * shift_s;
        double turn = EARTH_RATE_RAD_S * travel_s, cosine = 1 - square(turn) / 2; /* the Earth turns meanwhile */
        path[0] = cosine * at[0] + turn * at[1] - site->ecef_m[0];
        path[1] = cosine * at[1] - turn * at[0] - site->ecef_m[1];
        path[2] = at[2] - site->ecef_m[2];
        s.range_m = sqrt(dot3(path, path));
        travel_s = s.range_m * (1 / LIGHT_M_S);
    }
    for (int i = 0; i < 3; i++) s.toward[i] = path[i] / s.range_m;
    s.range_rate_m_s = dot3(s.toward, state->velocity_m_s);
    s.sin_elevation = dot3(s.toward, site->axes[2]);
    s.clock_change_s = state->clock_drift * shift_s;
    return s;
}
