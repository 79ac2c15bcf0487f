#include <string.h>

#include "check.h"
#include "pitwall/tide.h"

static const double DEGREE = 3.14159265358979323846 / 180;
static const int64_t HOUR_NS = 3600 * (int64_t)1000000000;

static double length_of(const double v[3]) {
    return sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]);
}

static void check_body(const double ours_m[3], const double theirs_m[3]) {
    double cosine = 0;
    for (int i = 0; i < 3; i++) cosine += ours_m[i] / length_of(ours_m) * theirs_m[i] / length_of(theirs_m);
    CHECK_NEAR(acos(fmin(cosine, 1)) / DEGREE, 0, 0.02);
    CHECK_NEAR(length_of(ours_m) / length_of(theirs_m), 1, 3e-4);
}

/* From ERFA 2.0.1 (epv00, moon98 and c2t06a), in 2005, 2018, 2020 and 2035. */
static void the_sun_and_moon_agree_with_erfa(void) {
    static const struct {
        int hours;
        double sun_m[3], moon_m[3];
    } cases[] = {
        {221232, {-1.489681e11, -2.402605e9, 1.272578e10}, {-1.713840e7, 3.264616e8, -1.742977e8}},
        {333006, {-2.051710e9, 1.353917e11, -5.747226e10}, {-7.167007e7, -3.285108e8, 1.199961e8}},
        {354757, {1.352797e11, -3.447900e10, 6.030377e10}, {2.655218e8, 2.417189e8, 1.064760e8}},
        {488781, {-1.106835e11, -9.898539e10, -1.678377e10}, {2.906156e8, -2.499641e8, -1.261480e8}},
    };
    for (int c = 0; c < 4; c++) {
        pw_sun_moon sun_moon = pw_sun_moon_at(cases[c].hours * HOUR_NS);
        check_body(sun_moon.sun_m, cases[c].sun_m);
        check_body(sun_moon.moon_m, cases[c].moon_m);
    }
}

/* The test cases of the IERS's DEHANTTIDEINEL, which bring their own Sun and Moon. It has twenty more small waves. */
static void the_tide_agrees_with_the_iers(void) {
    static const struct {
        int days;
        double site_m[3], sun_m[3], moon_m[3], shift_m[3];
    } cases[] = {
        {10690,
         {4075578.385, 931852.890, 4801570.154},
         {137859926952.015, 54228127881.435, 23509422341.696},
         {-179996231.920, -312468450.132, -169288918.592},
         {0.07700420, 0.06304056, 0.05516568}},
        {11877,
         {1112189.660, -4842955.026, 3985352.284},
         {-54537460436.236, 130244288385.279, 56463429031.600},
         {300396716.912, 243238281.451, 120548075.939},
         {-0.02036831, 0.05658255, -0.07597680}},
        {12974,
         {1112200.570, -4842957.851, 3985345.912},
         {100210282451.628, 103055630398.316, 56855096480.448},
         {369817604.435, 1897917.526, 120804980.828},
         {0.00509571, 0.08286630, -0.06366349}},
    };
    for (int c = 0; c < 3; c++) {
        pw_sun_moon sun_moon = pw_sun_moon_at(cases[c].days * 24 * HOUR_NS);
        memcpy(sun_moon.sun_m, cases[c].sun_m, sizeof sun_moon.sun_m);
        memcpy(sun_moon.moon_m, cases[c].moon_m, sizeof sun_moon.moon_m);
        double shift_m[3];
        pw_solid_tide(&sun_moon, cases[c].site_m, shift_m);
        for (int i = 0; i < 3; i++) CHECK_NEAR(shift_m[i], cases[c].shift_m[i], 2e-4);
    }
}

/* RTKLIB 2.4.3's tidedisp, at Herstmonceux and in Western Australia. The waves that it leaves out add up to 5 mm. */
static void the_tide_from_a_date_agrees_with_rtklib(void) {
    static const double SITES_M[2][3] = {{4033470, 23673, 4924301}, {-2364337, 4870285, -3360809}};
    static const struct {
        int hours;
        double shifts_m[2][3];
    } cases[] = {
        {221232, {{-0.03380, -0.03506, -0.05559}, {-0.04105, 0.13317, -0.07775}}},
        {333006, {{-0.10974, -0.02692, -0.12036}, {-0.01691, 0.19083, -0.09470}}},
        {354757, {{0.08622, 0.03516, 0.04318}, {0.02512, -0.07971, 0.05425}}},
    };
    for (int c = 0; c < 3; c++)
        for (int site = 0; site < 2; site++) {
            pw_sun_moon sun_moon = pw_sun_moon_at(cases[c].hours * HOUR_NS);
            double shift_m[3];
            pw_solid_tide(&sun_moon, SITES_M[site], shift_m);
            for (int i = 0; i < 3; i++) CHECK_NEAR(shift_m[i], cases[c].shifts_m[site][i], 5e-3);
        }
}

int main(void) {
    the_sun_and_moon_agree_with_erfa();
    the_tide_agrees_with_the_iers();
    the_tide_from_a_date_agrees_with_rtklib();
    return 0;
}
