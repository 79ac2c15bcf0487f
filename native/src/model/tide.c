/* Equations and tables are those of the IERS Conventions (2010), chapter 7. */
#include "pitwall/tide.h"

#include "math/algebra.h"
#include "math/constants.h"

static const double SUN_MASS_RATIO = 332946.0482, MOON_MASS_RATIO = 0.0123000371;

typedef struct {
    double multiples[5];                /* of Doodson's s, h, p, N' and ps */
    double radial_mm[2], tangent_mm[2]; /* in phase and out of phase */
} wave;

static const wave DIURNAL[] = {
    /* table 7.3a */
    {{-2, 0, 1, 0, 0}, {-0.08, 0}, {-0.01, 0.01}}, {{-1, 0, 0, -1, 0}, {-0.10, 0}, {0, 0}},
    {{-1, 0, 0, 0, 0}, {-0.51, 0}, {-0.02, 0.03}}, {{0, 0, 1, 0, 0}, {0.06, 0}, {0, 0}},
    {{1, -3, 0, 0, 1}, {-0.06, 0}, {0, 0}},        {{1, -2, 0, 0, 0}, {-1.23, -0.07}, {0.06, 0.01}},
    {{1, 0, 0, -1, 0}, {-0.22, 0.01}, {0.01, 0}},  {{1, 0, 0, 0, 0}, {12.00, -0.78}, {-0.67, -0.03}},
    {{1, 0, 0, 1, 0}, {1.73, -0.12}, {-0.10, 0}},  {{1, 1, 0, 0, -1}, {-0.50, -0.01}, {0.03, 0}},
    {{1, 2, 0, 0, 0}, {-0.11, 0.01}, {0.01, 0}},
};
static const wave LONG_PERIOD[] = {
    /* table 7.3b */
    {{0, 0, 0, 1, 0}, {0.47, 0.16}, {0.23, 0.07}},      {{0, 2, 0, 0, 0}, {-0.20, -0.11}, {-0.12, -0.05}},
    {{1, 0, -1, 0, 0}, {-0.11, -0.09}, {-0.08, -0.04}}, {{2, 0, 0, 0, 0}, {-0.13, -0.15}, {-0.11, -0.07}},
    {{2, 0, 0, 1, 0}, {-0.05, -0.06}, {-0.05, -0.03}},
};

/* Geocentric coordinates. */
typedef struct {
    double distance_m, unit[3], sine, cosine, longitude_rad; /* the sine and cosine are of the latitude */
} place;

static place place_of(const double ecef_m[3]) {
    place p = {.distance_m = sqrt(dot3(ecef_m, ecef_m)), .longitude_rad = atan2(ecef_m[1], ecef_m[0])};
    add_scaled(3, 1 / p.distance_m, ecef_m, p.unit);
    p.sine = p.unit[2];
    p.cosine = hypot(p.unit[0], p.unit[1]);
    return p;
}

/* Degrees 2 and 3, with the nominal Love and Shida numbers (eq. 7.2, 7.5 and 7.6). */
static void add_in_phase(const place *site, const place *body, double scale_m, double shift_m[3]) {
    double legendre = 1.5 * square(site->sine) - 0.5, h2 = 0.6078 - 0.0006 * legendre, l2 = 0.0847 + 0.0002 * legendre;
    double c = dot3(site->unit, body->unit), third = EARTH_RADIUS_M / body->distance_m;
    double radial = h2 * (1.5 * c * c - 0.5) + third * 0.292 * (2.5 * c * c - 1.5) * c;
    double tangent = 3 * l2 * c + third * 0.015 * (7.5 * c * c - 1.5);
    add_scaled(3, scale_m * (radial - tangent * c), site->unit, shift_m);
    add_scaled(3, scale_m * tangent, body->unit, shift_m);
}

/* The Shida number's dependence on latitude (eq. 7.8 and 7.9), and the mantle's lag (eq. 7.10 and 7.11). */
static void add_small_terms(const place *site, const place *body, double scale_m, double enu_m[3]) {
    double s = site->sine, c = site->cosine, cos_twice = c * c - s * s,
           hour = site->longitude_rad - body->longitude_rad;
    double daily_m = 3 * scale_m * body->sine * body->cosine, twice_daily_m = 1.5 * scale_m * square(body->cosine) * c;
    enu_m[0] += daily_m * s * (0.0012 * cos_twice * sin(hour) + 0.0007 * cos(hour));
    enu_m[1] += daily_m * (0.0007 * cos_twice * sin(hour) - 0.0012 * s * s * cos(hour));
    enu_m[2] += daily_m * 0.0025 * s * c * sin(hour);
    enu_m[0] += twice_daily_m * (0.0007 * cos(2 * hour) - 0.0024 * s * s * sin(2 * hour));
    enu_m[1] -= twice_daily_m * s * (0.0007 * sin(2 * hour) + 0.0024 * cos(2 * hour));
    enu_m[2] += twice_daily_m * 0.0011 * c * sin(2 * hour);
}

static double argument_rad(const wave *w, const pw_sun_moon *sun_moon) {
    double sum = 0;
    for (int i = 0; i < 5; i++) sum += w->multiples[i] * sun_moon->doodson_rad[i];
    return sum;
}

static double swing_m(const double amplitudes_mm[2], double in_phase, double out_of_phase) {
    return 1e-3 * (amplitudes_mm[0] * in_phase + amplitudes_mm[1] * out_of_phase);
}

/* The numbers' dependence on frequency (eq. 7.12 and 7.13). */
static void add_waves(const place *site, const pw_sun_moon *sun_moon, double enu_m[3]) {
    double s = site->sine, c = site->cosine;
    double lunar_time_rad = sun_moon->sidereal_rad + PI - sun_moon->doodson_rad[0] + site->longitude_rad;
    for (const wave *w = DIURNAL; w < DIURNAL + sizeof DIURNAL / sizeof *w; w++) {
        double angle = lunar_time_rad + argument_rad(w, sun_moon), sine = sin(angle), cosine = cos(angle);
        enu_m[0] += s * swing_m(w->tangent_mm, cosine, -sine);
        enu_m[1] += (c * c - s * s) * swing_m(w->tangent_mm, sine, cosine);
        enu_m[2] += 2 * s * c * swing_m(w->radial_mm, sine, cosine);
    }
    for (const wave *w = LONG_PERIOD; w < LONG_PERIOD + sizeof LONG_PERIOD / sizeof *w; w++) {
        double angle = argument_rad(w, sun_moon), sine = sin(angle), cosine = cos(angle);
        enu_m[1] += 2 * s * c * swing_m(w->tangent_mm, cosine, sine);
        enu_m[2] += (1.5 * s * s - 0.5) * swing_m(w->radial_mm, cosine, sine);
    }
}

void pw_solid_tide(const pw_sun_moon *sun_moon, const double site_m[3], double shift_m[3]) {
    place site = place_of(site_m), bodies[2] = {place_of(sun_moon->sun_m), place_of(sun_moon->moon_m)};
    double mass_ratios[2] = {SUN_MASS_RATIO, MOON_MASS_RATIO}, enu_m[3] = {0};
    shift_m[0] = shift_m[1] = shift_m[2] = 0;
    for (int b = 0; b < 2; b++) {
        double scale_m = mass_ratios[b] * EARTH_RADIUS_M * pow(EARTH_RADIUS_M / bodies[b].distance_m, 3);
        add_in_phase(&site, &bodies[b], scale_m, shift_m);
        add_small_terms(&site, &bodies[b], scale_m, enu_m);
    }
    add_waves(&site, sun_moon, enu_m);
    double sin_lon = sin(site.longitude_rad), cos_lon = cos(site.longitude_rad);
    add_scaled(3, enu_m[0], (double[]){-sin_lon, cos_lon, 0}, shift_m);
    add_scaled(3, enu_m[1], (double[]){-site.sine * cos_lon, -site.sine * sin_lon, site.cosine}, shift_m);
    add_scaled(3, enu_m[2], site.unit, shift_m);
}
