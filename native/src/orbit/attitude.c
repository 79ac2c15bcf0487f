#include "pitwall/attitude.h"

#include "math/algebra.h"
#include "math/constants.h"

/* Below this height of the Sun over the orbit's plane, some spacecraft cannot or do not follow the nominal turn. */
static const double TURN_BETA_RAD = 6 * DEGREE;
static const double TURN_BEFORE_RAD = 10 * DEGREE, TURN_AFTER_RAD = 15 * DEGREE; /* GPS covers 15 degrees in 30 min */
static const double PENUMBRA_RAD = 0.5 * DEGREE, RECOVERY_RAD = 15 * DEGREE;

static void cross(const double a[3], const double b[3], double product[3]) {
    for (int i = 0; i < 3; i++) product[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
}

static void to_unit(double v[3]) {
    double length = fmax(sqrt(dot3(v, v)), 1e-30);
    for (int i = 0; i < 3; i++) v[i] /= length;
}

void pw_body_axes(const double position_m[3], const double sun_m[3], double axes[3][3]) {
    for (int i = 0; i < 3; i++) axes[2][i] = -position_m[i];
    to_unit(axes[2]);
    cross(axes[2], sun_m, axes[1]);
    to_unit(axes[1]);
    cross(axes[1], axes[2], axes[0]);
}

bool pw_is_turning(const pw_satellite *state, const double sun_m[3], int in_shadow) {
    const double *r = state->position_m, *v = state->velocity_m_s;
    double inertial_m_s[3] = {v[0] - EARTH_RATE_RAD_S * r[1], v[1] + EARTH_RATE_RAD_S * r[0], v[2]};
    double sun[3] = {sun_m[0], sun_m[1], sun_m[2]}, radius_m = sqrt(dot3(r, r)), normal[3], ahead[3];
    to_unit(sun);
    cross(r, inertial_m_s, normal);
    to_unit(normal);
    cross(normal, r, ahead);
    double beta_rad = fabs(asin(dot3(normal, sun))), past_midnight_rad = atan2(dot3(ahead, sun), -dot3(r, sun));
    double past_turn_rad = remainder(past_midnight_rad, PI);
    if (beta_rad < TURN_BETA_RAD && past_turn_rad > -TURN_BEFORE_RAD && past_turn_rad < TURN_AFTER_RAD) return true;

    double shadow_rad = asin(EARTH_RADIUS_M / radius_m) + PENUMBRA_RAD;
    if (in_shadow == PW_STEERS || beta_rad >= shadow_rad) return false;
    double exit_rad = acos(cos(shadow_rad) / cos(beta_rad));
    return past_midnight_rad > -exit_rad &&
           past_midnight_rad < exit_rad + (in_shadow == PW_RECOVERS_LATE ? RECOVERY_RAD : 0);
}

/* The effective dipole of crossed dipoles x and y, across a signal that travels along k. */
static void dipole_of(const double x[3], const double y[3], const double k[3], double handedness, double dipole[3]) {
    cross(k, y, dipole);
    for (int i = 0; i < 3; i++) dipole[i] = x[i] - k[i] * dot3(k, x) + handedness * dipole[i];
}

double pw_wind_up_cycles(const double body_x[3], const double body_y[3], const pw_site *site, const double toward[3],
                         double last_cycles) {
    double k[3] = {-toward[0], -toward[1], -toward[2]}, west[3] = {0}, sent[3], received[3], twist[3];
    add_scaled(3, -1, site->axes[0], west);
    dipole_of(body_x, body_y, k, -1, sent);
    dipole_of(site->axes[1], west, k, 1, received);
    cross(sent, received, twist);
    double cycles = atan2(dot3(k, twist), dot3(sent, received)) / (2 * PI);
    return cycles + round(last_cycles - cycles);
}
