/* The largest terms of the series in Meeus 1998, chapters 12, 25 and 47, on the mean equinox of the date. */
#include "math/algebra.h"
#include "math/constants.h"
#include "orbit/arcs.h"
#include "pitwall/tide.h"

static const double J2000_DAYS = 7300.5; /* after 1980-01-06 */
static const double TT_LEAD_S = 69;      /* over UTC; the Moon takes 18 s to move 10 arcseconds */
static const double ASTRONOMICAL_UNIT_M = 149597870700;

typedef struct {
    double elongation, sun_anomaly, moon_anomaly, from_node; /* Delaunay's D, l', l and F */
} arguments;

typedef struct {
    arguments multiples;
    double angle_deg, distance_km;
} lunar_term;

static const lunar_term LONGITUDE[] = {
    {{0, 0, 1, 0}, 6.288774, -20905.355}, {{2, 0, -1, 0}, 1.274027, -3699.111}, {{2, 0, 0, 0}, 0.658314, -2955.968},
    {{0, 0, 2, 0}, 0.213618, -569.925},   {{0, 1, 0, 0}, -0.185116, 48.888},    {{0, 0, 0, 2}, -0.114332, -3.149},
    {{2, 0, -2, 0}, 0.058793, 246.158},   {{2, -1, -1, 0}, 0.057066, -152.138}, {{2, 0, 1, 0}, 0.053322, -170.733},
    {{2, -1, 0, 0}, 0.045758, -204.586},  {{0, 1, -1, 0}, -0.040923, -129.620}, {{1, 0, 0, 0}, -0.034720, 108.743},
    {{0, 1, 1, 0}, -0.030383, 104.755},   {{2, 0, 0, -2}, 0.015327, 10.321},    {{0, 0, 1, 2}, -0.012528, 0},
    {{0, 0, 1, -2}, 0.010980, 79.661},    {{4, 0, -1, 0}, 0.010675, -34.782},   {{0, 0, 3, 0}, 0.010034, -23.210},
    {{4, 0, -2, 0}, 0.008548, -21.636},   {{2, 1, -1, 0}, -0.007888, 24.208},   {{2, 1, 0, 0}, -0.006766, 30.824},
};
static const lunar_term LATITUDE[] = {
    {{0, 0, 0, 1}, 5.128122, 0},  {{0, 0, 1, 1}, 0.280602, 0},   {{0, 0, 1, -1}, 0.277693, 0},
    {{2, 0, 0, -1}, 0.173237, 0}, {{2, 0, -1, 1}, 0.055413, 0},  {{2, 0, -1, -1}, 0.046271, 0},
    {{2, 0, 0, 1}, 0.032573, 0},  {{0, 0, 2, 1}, 0.017198, 0},   {{2, 0, 1, -1}, 0.009266, 0},
    {{0, 0, 2, -1}, 0.008822, 0}, {{2, -1, 0, -1}, 0.008216, 0},
};

typedef struct {
    double longitude_rad, latitude_rad, distance_m;
} ecliptic;

static double phase_of(const lunar_term *term, const arguments *a) {
    const arguments *m = &term->multiples;
    return m->elongation * a->elongation + m->sun_anomaly * a->sun_anomaly + m->moon_anomaly * a->moon_anomaly +
           m->from_node * a->from_node;
}

static ecliptic moon_at(double mean_longitude_rad, const arguments *a) {
    ecliptic moon = {mean_longitude_rad, 0, 385000560};
    for (unsigned i = 0; i < sizeof LONGITUDE / sizeof *LONGITUDE; i++) {
        double phase = phase_of(&LONGITUDE[i], a);
        moon.longitude_rad += LONGITUDE[i].angle_deg * DEGREE * sin(phase);
        moon.distance_m += LONGITUDE[i].distance_km * 1e3 * cos(phase);
    }
    for (unsigned i = 0; i < sizeof LATITUDE / sizeof *LATITUDE; i++)
        moon.latitude_rad += LATITUDE[i].angle_deg * DEGREE * sin(phase_of(&LATITUDE[i], a));
    return moon;
}

static ecliptic sun_at(double mean_longitude_rad, double anomaly_rad) {
    double centre_deg = 1.914602 * sin(anomaly_rad) + 0.019993 * sin(2 * anomaly_rad);
    double distance = 1.00014 - 0.01671 * cos(anomaly_rad) - 0.00014 * cos(2 * anomaly_rad);
    return (ecliptic){mean_longitude_rad + centre_deg * DEGREE, 0, distance * ASTRONOMICAL_UNIT_M};
}

static void to_ecef(ecliptic body, double obliquity_rad, double sidereal_rad, double ecef_m[3]) {
    double in_plane_m = body.distance_m * cos(body.latitude_rad);
    double y = in_plane_m * sin(body.longitude_rad), z = body.distance_m * sin(body.latitude_rad);
    ecef_m[0] = in_plane_m * cos(body.longitude_rad);
    ecef_m[1] = y * cos(obliquity_rad) - z * sin(obliquity_rad);
    ecef_m[2] = y * sin(obliquity_rad) + z * cos(obliquity_rad);
    turn_axes(sidereal_rad, ecef_m);
}

static double angle_rad(double start_deg, double rate_deg, double elapsed) {
    return fmod(start_deg + rate_deg * elapsed, 360) * DEGREE;
}

pw_sun_moon pw_sun_moon_at(int64_t utc_ns) {
    double days = (double)utc_ns / (double)DAY_NS - J2000_DAYS, centuries = (days + TT_LEAD_S / 86400) / 36525;
    arguments a = {angle_rad(297.8501921, 445267.1114034, centuries), angle_rad(357.5291092, 35999.0502909, centuries),
                   angle_rad(134.9633964, 477198.8675055, centuries), angle_rad(93.2720950, 483202.0175233, centuries)};
    double moon_rad = angle_rad(218.3164477, 481267.88123421, centuries), sun_rad = moon_rad - a.elongation;
    double obliquity_rad = angle_rad(23.4392911, -0.0130042, centuries);
    pw_sun_moon sun_moon = {
        .sidereal_rad = angle_rad(280.46061837, 360.98564736629, days),
        .doodson_rad = {moon_rad, sun_rad, moon_rad - a.moon_anomaly, a.from_node - moon_rad, sun_rad - a.sun_anomaly},
    };
    to_ecef(sun_at(sun_rad, a.sun_anomaly), obliquity_rad, sun_moon.sidereal_rad, sun_moon.sun_m);
    to_ecef(moon_at(moon_rad, &a), obliquity_rad, sun_moon.sidereal_rad, sun_moon.moon_m);
    return sun_moon;
}
