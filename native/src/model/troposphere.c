#include "pitwall/troposphere.h"

#include <math.h>

#include "math/constants.h"

/* The yearly mean and the seasonal amplitude at latitudes 15, 30, 45, 60 and 75 degrees. */
typedef struct {
    double mean[5], amplitude[5];
} climate;

/* clang-format off */
static const climate
    PRESSURE_HPA  = {{1013.25, 1017.25, 1015.75, 1011.75, 1013.00}, {0, -3.75, -2.25, -1.75, -0.50}},
    TEMPERATURE_K = {{299.65, 294.15, 283.15, 272.15, 263.65},      {0, 7.00, 11.00, 15.00, 14.50}},
    VAPOUR_HPA    = {{26.31, 21.79, 11.66, 6.78, 4.11},             {0, 8.85, 7.24, 5.36, 3.39}},
    LAPSE_K_KM    = {{6.30, 6.05, 5.58, 5.39, 4.53},                {0, 0.25, 0.32, 0.81, 0.62}},
    VAPOUR_LAPSE  = {{2.77, 3.15, 2.57, 1.81, 1.55},                {0, 0.33, 0.46, 0.74, 0.30}};

/* Niell's tables 3 and 4, in thousandths. */
static const climate HYDROSTATIC_ABC[3] = {
    {{1.2769934, 1.2683230, 1.2465397, 1.2196049, 1.2045996}, {0, 0.012709626, 0.026523662, 0.034000452, 0.041202191}},
    {{2.9153695, 2.9152299, 2.9288445, 2.9022565, 2.9024912}, {0, 0.021414979, 0.030160779, 0.072562722, 0.11723375}},
    {{62.610505, 62.837393, 63.721774, 63.824265, 64.258455}, {0, 0.090128400, 0.043497037, 0.84795348, 1.7037206}},
};
static const climate WET_ABC[3] = {
    {{0.58021897, 0.56794847, 0.58118019, 0.59727542, 0.61641693}, {0}},
    {{1.4275268, 1.5138625, 1.4572752, 1.5007428, 1.7599082}, {0}},
    {{43.472961, 46.729510, 43.908931, 44.626982, 54.736038}, {0}},
};
/* clang-format on */
static const double HEIGHT_ABC[3] = {2.53e-5, 5.49e-3, 1.14e-3};

static const double K1_K_HPA = 77.604, K2_K2_HPA = 382000, DRY_GAS_J_KG_K = 287.054;
static const double SURFACE_GRAVITY_M_S2 = 9.80665, COLUMN_GRAVITY_M_S2 = 9.784;

typedef struct {
    int row;
    double fraction, winter;
} season;

static season season_at(double latitude_rad, int64_t time_ns) {
    double rows = fmin(fmax(fabs(latitude_rad) / (15 * DEGREE) - 1, 0), 4);
    int row = (int)fmin(rows, 3);
    /* Days since 1980 January 0, not since each New Year: the model must not jump at midnight. */
    double day = (double)time_ns / (double)DAY_NS + 6;
    double winter = cos(2 * PI * (day - 28) / 365.25);
    return (season){row, rows - row, latitude_rad < 0 ? -winter : winter};
}

static double value_of(const climate *c, season s) {
    double low = c->mean[s.row] - c->amplitude[s.row] * s.winter;
    double high = c->mean[s.row + 1] - c->amplitude[s.row + 1] * s.winter;
    return low + (high - low) * s.fraction;
}

pw_troposphere pw_unb3(double latitude_rad, double height_m, int64_t time_ns) {
    season s = season_at(latitude_rad, time_ns);
    pw_troposphere air = {.height_m = fmin(fmax(height_m, -2000), 15000)}; /* a pit may lie below the sea */
    double kelvin = value_of(&TEMPERATURE_K, s), lapse = 1e-3 * value_of(&LAPSE_K_KM, s);
    double vapour_scale = value_of(&VAPOUR_LAPSE, s) + 1;
    double cooling = 1 - lapse * air.height_m / kelvin;
    double dry_power = SURFACE_GRAVITY_M_S2 / (DRY_GAS_J_KG_K * lapse), wet_power = vapour_scale * dry_power - 1;

    air.hydrostatic_m =
        1e-6 * K1_K_HPA * DRY_GAS_J_KG_K * value_of(&PRESSURE_HPA, s) / COLUMN_GRAVITY_M_S2 * pow(cooling, dry_power);
    air.wet_m = 1e-6 * K2_K2_HPA * DRY_GAS_J_KG_K / (COLUMN_GRAVITY_M_S2 * vapour_scale - lapse * DRY_GAS_J_KG_K) *
                value_of(&VAPOUR_HPA, s) / kelvin * pow(cooling, wet_power);
    air.slope = -(dry_power * air.hydrostatic_m + wet_power * air.wet_m) * lapse / (kelvin * cooling);
    for (int i = 0; i < 3; i++) {
        air.hydrostatic_abc[i] = 1e-3 * value_of(&HYDROSTATIC_ABC[i], s);
        air.wet_abc[i] = 1e-3 * value_of(&WET_ABC[i], s);
    }
    return air;
}

/* Marini's continued fraction f(s) = s + a / (s + b / (s + c)), as f(1) / f(s) with a single division. */
static double marini(const double abc[3], double s) {
    double a = abc[0], b = abc[1], c = abc[2];
    double top = 1 + c + b, bottom = s * (s + c) + b;
    return (top + a * (1 + c)) * bottom / (top * (s * bottom + a * (s + c)));
}

double pw_hydrostatic_mapping(const pw_troposphere *air, double sin_elevation) {
    double per_km = 1 / sin_elevation - marini(HEIGHT_ABC, sin_elevation);
    return marini(air->hydrostatic_abc, sin_elevation) + per_km * air->height_m * 1e-3;
}

double pw_wet_mapping(const pw_troposphere *air, double sin_elevation) {
    return marini(air->wet_abc, sin_elevation);
}
