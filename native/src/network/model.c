/* The states of the network filter: what they add to a phase, how large they are, and how they change. */
#include <math.h>

#include "baseline/site_noise.h"
#include "math/algebra.h"
#include "math/constants.h"
#include "network/parts.h"
#include "tuning.h"

/* Multipath has no state of its own. On two bands it is a mean, which passes for path, and a difference, which passes
 * for ionosphere about the dispersion half way between L1 and L2. */
static const double MIDDLE_DISPERSION = 1.32;
static const double L1_WAVELENGTH_M = LIGHT_M_S / 1575.42e6;

double pw_net_dispersion(double wavelength_m) {
    return square(wavelength_m / L1_WAVELENGTH_M);
}

double pw_net_variogram_m2(int field, const pw_site *a, const pw_site *b) {
    double between_m[3];
    for (int i = 0; i < 3; i++) between_m[i] = a->ecef_m[i] - b->ecef_m[i];
    double km = sqrt(dot3(between_m, between_m)) / 1000;
    if (field == NET_IONOSPHERE) return square(NET_IONOSPHERE_M) * pow(km, NET_IONOSPHERE_POWER);
    if (field == NET_PATH) return square(NET_PATH_M) * pow(km, NET_PATH_POWER);
    return square(ZENITH_PER_HEIGHT * (a->height_m - b->height_m)) + square(NET_ZENITH_PER_LENGTH * 1000 * km);
}

double pw_net_multipath_m2(void) {
    return square(NET_MEAN_ECHO_M) + square((MIDDLE_DISPERSION - 1) * NET_SPLIT_ECHO_M);
}

/* What all references share is in the common error, so each field is counted from its value at the origin. */
double pw_net_covariance_m2(const pw_network *net, int field, int r, int q) {
    const pw_site *a = &net->references[r].site, *b = &net->references[q].site, *origin = &net->origin;
    double arms_m2 = pw_net_variogram_m2(field, a, origin) + pw_net_variogram_m2(field, b, origin);
    return (arms_m2 - pw_net_variogram_m2(field, a, b)) / 2;
}

static double slant(double sin_elevation) {
    return pw_ionosphere_slant(&(pw_geometry){.toward = {[2] = sin_elevation}});
}

double pw_net_ionosphere_m2(const pw_network *net, int r, int q, double sin_elevation) {
    return exp(net->ionosphere) * square(slant(sin_elevation)) * pw_net_covariance_m2(net, NET_IONOSPHERE, r, q);
}

double pw_net_echo_m2(const pw_net_reference *reference, double sin_elevation, double dispersion, double other) {
    double split = (MIDDLE_DISPERSION - dispersion) * (MIDDLE_DISPERSION - other);
    return exp(reference->multipath) * (square(NET_MEAN_ECHO_M) + split * square(NET_SPLIT_ECHO_M)) /
           square(sin_elevation);
}

double pw_net_renewal(double interval_s) {
    return 1 - exp(-2 * interval_s / NET_SATELLITE_S);
}

double pw_net_sin_elevation(const pw_network *net, const pw_net_satellite *s) {
    double path_m[3];
    for (int i = 0; i < 3; i++) path_m[i] = s->state.position_m[i] - net->origin.ecef_m[i];
    return fmax(dot3(path_m, net->origin.axes[2]) / sqrt(dot3(path_m, path_m)), 0.1);
}

/* Add a share of the lasting covariance of one satellite's states at references r and q. */
void pw_net_add_noise_pair(pw_network *net, const pw_net_satellite *s, int r, int q, double share) {
    double(*p)[PW_MAX_STATES] = net->kalman.covariance, sine = pw_net_sin_elevation(net, s);
    p[s->ionosphere[r]][s->ionosphere[q]] += share * pw_net_ionosphere_m2(net, r, q, sine);
    p[s->path[r]][s->path[q]] += share * pw_net_covariance_m2(net, NET_PATH, r, q) / square(sine);
    if (r != q) return;
    double split_m2 = share * exp(net->references[r].multipath) * square(NET_SPLIT_ECHO_M / sine);
    p[s->ionosphere[r]][s->ionosphere[r]] += split_m2;
    p[s->ionosphere[r]][s->path[r]] += MIDDLE_DISPERSION * split_m2;
    p[s->path[r]][s->ionosphere[r]] += MIDDLE_DISPERSION * split_m2;
    p[s->path[r]][s->path[r]] += share * pw_net_echo_m2(&net->references[r], sine, 0, 0);
}

void pw_net_add_noise(pw_network *net, const pw_net_satellite *s, double share) {
    for (int r = 0; r < PW_MAX_REFERENCES; r++)
        for (int q = 0; q < PW_MAX_REFERENCES; q++)
            if (net->references[r].member && net->references[q].member) pw_net_add_noise_pair(net, s, r, q, share);
}

void pw_net_predict(pw_network *net, double interval_s) {
    double factors[PW_MAX_STATES], variances[PW_MAX_STATES] = {0};
    double sky = exp(-interval_s / NET_SKY_S), zenith = exp(-interval_s / NET_ZENITH_S);
    for (int i = 0; i < PW_MAX_STATES; i++) factors[i] = 1;
    for (int r = 0; r < PW_MAX_REFERENCES; r++) {
        const int32_t *own = net->references[r].states;
        if (!net->references[r].member) continue;
        for (int i = 0; i < 3; i++) variances[own[PW_NET_POSITION + i]] = square(NET_WALK_M) * interval_s / 10;
        factors[own[PW_NET_SKY]] = sky, factors[own[PW_NET_ZENITH]] = zenith;
        for (const pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++)
            factors[s->ionosphere[r]] = factors[s->path[r]] = exp(-interval_s / NET_SATELLITE_S);
    }
    pw_fade_states(&net->kalman, factors, variances);
    pw_net_age_steps(net, factors, interval_s);
    for (int r = 0; r < PW_MAX_REFERENCES; r++)
        for (int q = 0; q < PW_MAX_REFERENCES; q++) {
            const int32_t *a = net->references[r].states, *b = net->references[q].states;
            if (!net->references[r].member || !net->references[q].member) continue;
            double(*p)[PW_MAX_STATES] = net->kalman.covariance;
            p[a[PW_NET_SKY]][b[PW_NET_SKY]] += (1 - square(sky)) * pw_net_ionosphere_m2(net, r, q, 1);
            p[a[PW_NET_ZENITH]][b[PW_NET_ZENITH]] += (1 - square(zenith)) * pw_net_covariance_m2(net, NET_ZENITH, r, q);
        }
    for (const pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++)
        if (s->satellite) pw_net_add_noise(net, s, pw_net_renewal(interval_s));
}

/* The terms in elevation are Legendre polynomials of degrees 2 to 4, as in the baseline's filter. */
void pw_net_antenna_terms(const double toward[3], double dispersion, double terms[PW_NET_ANTENNA_TERMS]) {
    double x = (toward[2] - 0.6) / 0.4, x2 = x * x;
    for (int i = 0; i < 3; i++) terms[i] = -toward[i];
    terms[3] = (3 * x2 - 1) / 2, terms[4] = (5 * x2 - 3) * x / 2, terms[5] = ((35 * x2 - 30) * x2 + 3) / 8;
    for (int i = 0; i < 6; i++) terms[6 + i] = (MIDDLE_DISPERSION - dispersion) * terms[i];
}

/* The last of PW_MAX_TERMS is left for an ambiguity. */
pw_combination pw_net_model(const pw_network *net, const pw_net_satellite *s, int r, const double toward[3],
                            double wet_mapping, double dispersion) {
    pw_combination c = {.count = PW_NET_ANCHOR + 2};
    for (int i = 0; i < PW_NET_ANCHOR; i++) c.states[i] = net->references[r].states[i];
    pw_net_antenna_terms(toward, dispersion, c.factors);
    c.factors[PW_NET_ZENITH] = wet_mapping;
    c.factors[PW_NET_SKY] = -dispersion * slant(toward[2]);
    c.states[PW_NET_ANCHOR] = s->ionosphere[r], c.factors[PW_NET_ANCHOR] = -dispersion;
    c.states[PW_NET_ANCHOR + 1] = s->path[r], c.factors[PW_NET_ANCHOR + 1] = 1;
    return c;
}
