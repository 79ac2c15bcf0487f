#include "check.h"
#include "math/w_test.h"
#include "pitwall/ppp_filter.h"

static const int64_t SECOND_NS = 1000000000;

/* The mean of n measurements of unit variance has a closed form: the redundancy number is r = 1 - 1/n, the statistic
 * is the residual over sqrt(r), and the minimal detectable outlier, 4.13 / sqrt(r), moves the mean by 1/n of itself. */
static void the_w_test_of_a_mean_is_baardas(double outlier, bool is_found) {
    static pw_kalman k;
    k = (pw_kalman){0};
    for (int i = 0; i < 3; i++) pw_add_state(&k, 1e7);
    measurement all[10];
    for (int i = 0; i < 10; i++) all[i] = (measurement){{1, {0}, {1}}, .value = 5 + outlier * (i == 4), .variance = 1};
    double n = 10 - is_found;
    CHECK_NEAR(pw_w_test(&k, 10, all), 4.13 / sqrt(1 - 1 / n) / n, 1e-4);
    CHECK_NEAR(all[4].w, outlier * sqrt(0.9), 1e-4);
    for (int i = 0; i < 10; i++) CHECK(all[i].rejected == (i == 4 && is_found));
    pw_absorb(&k, 10, all);
    CHECK_NEAR(k.estimate[0], is_found ? 5 : 5 + outlier / 10, 1e-4);
    CHECK_NEAR(k.covariance[0][0], 1 / n, 1e-6);
}

static void clocks_are_interpolated_but_never_extrapolated(void) {
    static pw_sky sky;
    static pw_clock_span spans[PW_SATELLITES];
    const int64_t times_ns[] = {0, 300 * SECOND_NS, 600 * SECOND_NS, 2400 * SECOND_NS};
    const double values[] = {1e-6, 0, NAN, 0, 7e-6, 0, 8e-6, 0};
    pw_clock_table table = {1, 4, (uint16_t[]){5}, times_ns, values};
    pw_set_clocks(&sky, &table, 400 * SECOND_NS, spans);
    CHECK_NEAR(sky.arcs[5].clock[0] + 400 * sky.arcs[5].clock[1], 5e-6, 1e-15);
    CHECK(spans[5].from_ns == 0 && spans[5].until_ns == times_ns[2] && isnan(sky.arcs[6].clock[0]));
    pw_set_clocks(&sky, &table, 600 * SECOND_NS + 1000000, spans);
    CHECK(!isnan(sky.arcs[5].clock[0]));
    const int outside_s[] = {-30, 630, 2430};
    for (int i = 0; i < 3; i++) {
        pw_set_clocks(&sky, &table, outside_s[i] * SECOND_NS, spans);
        CHECK(isnan(sky.arcs[5].clock[0]));
    }
}

static const double MARKER_M[3] = {0, 0, 0}, TRUTH_M[3] = {3, -2, 1}, WET_M = 0.1;

/* Without noise, in axes of east, north and up. The receiver's clock is anywhere, and not the same in code and phase.
 */
static pw_ppp_range range_at(int satellite, int64_t time_ns) {
    double hours = (double)time_ns / 3.6e12, azimuth = 2.4 * satellite + 0.5 * hours;
    double elevation = 0.8 + 0.6 * sin(satellite + 0.7 * hours), level = cos(elevation);
    pw_ppp_range range = {.by_position = {-level * sin(azimuth), -level * cos(azimuth), -sin(elevation)},
                          .by_air = {1 / sin(elevation)},
                          .zenith_m = 2.3,
                          .sin_elevation = sin(elevation),
                          .clock = {time_ns, time_ns + 30 * SECOND_NS, 1e-6},
                          .satellite = satellite,
                          .arc = satellite};
    double longer_m = WET_M * range.by_air[0];
    for (int i = 0; i < 3; i++) longer_m += range.by_position[i] * TRUTH_M[i];
    longer_m += hours >= 24 ? 0.2 * sin(satellite) : 0; /* the next day's clocks are a solution of their own */
    range.misclosures_m[PW_CODE] = longer_m + 40 * sin(100 * hours);
    range.misclosures_m[PW_PHASE] = longer_m + 3e5 * floor(3 * hours) + 1e4 * satellite;
    return range;
}

static void the_filter_finds_the_place_through_a_slip_and_midnight(bool is_kinematic, int count) {
    static pw_ppp_filter filter;
    filter = (pw_ppp_filter){.is_kinematic = is_kinematic, .noise_scales = {1, 1}};
    pw_ppp_range ranges[PW_MAX_PPP_RANGES];
    pw_ppp_fix fix;
    int rejected = 0;
    for (int64_t epoch = 1; epoch <= 150; epoch++) {
        int64_t time_ns = (86400 + (epoch - 50) * 120) * SECOND_NS;
        for (int i = 0; i < count; i++) ranges[i] = range_at(i + 1, time_ns);
        ranges[2].misclosures_m[PW_PHASE] += epoch >= 30 ? 0.107 : 0; /* a cycle on both frequencies */
        pw_ppp_update(&filter, time_ns, MARKER_M, count, ranges, &fix);
        for (int i = 0; i < count; i++) rejected += ranges[i].rejected[PW_CODE] + ranges[i].rejected[PW_PHASE];
    }
    CHECK(filter.slips == 1 && rejected == 2 && fix.satellites == count);
    for (int i = 0; i < 3; i++) CHECK_NEAR(fix.marker_m[i], TRUTH_M[i], 2e-3);
    CHECK_NEAR(fix.zenith_m, 2.3 + WET_M, 2e-3);
}

int main(void) {
    the_w_test_of_a_mean_is_baardas(3.4, false);
    the_w_test_of_a_mean_is_baardas(3.5, true);
    clocks_are_interpolated_but_never_extrapolated();
    the_filter_finds_the_place_through_a_slip_and_midnight(false, 8);
    the_filter_finds_the_place_through_a_slip_and_midnight(true, PW_MAX_PPP_RANGES);
    return 0;
}
