#include "pitwall/orbit.h"

#include "math/algebra.h"
#include "math/constants.h"
#include "orbit/arcs.h"

static const double STEP_S = 1e-3; /* of the velocity's difference quotient, which is then good to 0.3 mm/s */

static void position_on(const pw_arc *arc, int satellite, double age_s, double position_m[3]) {
    if (arc->kind == PW_KEPLER_ARC)
        pw_kepler_position(arc, satellite, age_s, position_m);
    else if (arc->kind == PW_GLONASS_ARC)
        pw_glonass_position(arc, age_s, position_m);
    else
        pw_table_position(arc, age_s, position_m);
}

bool pw_satellite_at(const pw_sky *sky, int satellite, int64_t time_ns, pw_satellite *state) {
    if (satellite < 0 || satellite >= PW_SATELLITES) return false;
    const pw_arc *arc = &sky->arcs[satellite];
    double age_s = (double)(time_ns - arc->time_ns) * 1e-9, later_m[3];
    if (arc->kind == PW_NO_ARC || fabs(age_s) > 86400) return false;
    position_on(arc, satellite, age_s, state->position_m);
    position_on(arc, satellite, age_s + STEP_S, later_m);
    for (int i = 0; i < 3; i++) state->velocity_m_s[i] = (later_m[i] - state->position_m[i]) / STEP_S;

    double clock_age_s = (double)(time_ns - arc->clock_time_ns) * 1e-9;
    state->clock_s = arc->clock[0] + (arc->clock[1] + arc->clock[2] * clock_age_s) * clock_age_s;
    state->clock_drift = arc->clock[1];
    if (arc->kind != PW_GLONASS_ARC) /* whose broadcast clock has the term in it already */
        state->clock_s -= 2 * dot3(state->position_m, state->velocity_m_s) / square(LIGHT_M_S);

    double radius2 = dot3(state->position_m, state->position_m);
    return radius2 > square(2.0e7) && radius2 < square(5.0e7);
}
