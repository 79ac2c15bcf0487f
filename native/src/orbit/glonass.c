/* A GLONASS state vector, integrated by Runge-Kutta: GLONASS ICD 5.1, appendix A.3.1.2.
 * PZ-90.11 is within centimetres of WGS 84, which a baseline cannot tell apart. */
#include "math/algebra.h"
#include "orbit/arcs.h"

static const double GM = 3.986004418e14, J2 = 1.08262575e-3, RADIUS_M = 6378136.0, RATE_RAD_S = 7.292115e-5;
static const double STEP_S = 60;

/* The derivative of position and velocity, in the rotating frame. */
static void rates(const double state[6], const double lunisolar[3], double rate[6]) {
    double r2 = dot3(state, state), r3 = r2 * sqrt(r2);
    double oblate = 1.5 * J2 * GM * square(RADIUS_M) / (r2 * r3);
    double pull = -GM / r3 - oblate * (1 - 5 * square(state[2]) / r2);
    for (int i = 0; i < 3; i++) rate[i] = state[3 + i];
    rate[3] = (pull + square(RATE_RAD_S)) * state[0] + 2 * RATE_RAD_S * state[4] + lunisolar[0];
    rate[4] = (pull + square(RATE_RAD_S)) * state[1] - 2 * RATE_RAD_S * state[3] + lunisolar[1];
    rate[5] = (pull - 2 * oblate) * state[2] + lunisolar[2];
}

static void advance(double state[6], const double lunisolar[3], double step_s) {
    static const double REACH[4] = {0, 0.5, 0.5, 1}, WEIGHT[4] = {1, 2, 2, 1};
    double rate[6] = {0}, total[6] = {0}, trial[6];
    for (int stage = 0; stage < 4; stage++) {
        for (int i = 0; i < 6; i++) trial[i] = state[i] + REACH[stage] * step_s * rate[i];
        rates(trial, lunisolar, rate);
        add_scaled(6, WEIGHT[stage], rate, total);
    }
    add_scaled(6, step_s / 6, total, state);
}

void pw_glonass_position(const pw_arc *arc, double age_s, double position_m[3]) {
    const pw_glonass *g = &arc->glonass;
    double state[6];
    for (int i = 0; i < 3; i++) state[i] = g->position_m[i], state[3 + i] = g->velocity_m_s[i];
    for (double left_s = fabs(age_s); left_s > 0; left_s -= STEP_S)
        advance(state, g->acceleration_m_s2, copysign(fmin(left_s, STEP_S), age_s));
    for (int i = 0; i < 3; i++) position_m[i] = state[i];
}
