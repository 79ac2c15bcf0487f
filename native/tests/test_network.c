/* The network filter under the sanitizers: with every table overfilled, on a step, and on rubbish. */
#include "pitwall/network.h"

#include <string.h>

#include "check.h"
#include "model/sight.h"
#include "pitwall/troposphere.h"

enum { N = PW_MAX_REFERENCES, MOST_ROWS = 600 };
static const double PI = 3.14159265358979323846, LIGHT_M_S = 299792458.0, SIN_MASK = 0.15;
static const int64_t STEP_NS = 30 * INT64_C(1000000000), START_NS = 1400000000 * INT64_C(1000000000);
static const int SYSTEMS[] = {PW_GPS, PW_GALILEO, PW_BEIDOU}, BANDS[][3] = {{1, 2, 5}, {1, 5, 7}, {2, 6, 7}};

static pw_sky sky;
static pw_network net;
static pw_net_workspace work;
static pw_observation rows[N][MOST_ROWS];
static pw_site sites[N];
static int64_t now_ns;
static uint32_t seed = 1;

static double uniform(void) {
    seed = seed * 1664525u + 1013904223u;
    return seed / 2147483648.0 - 1;
}

static void start(int references, int per_system) {
    memset(&sky, 0, sizeof sky), memset(&net, 0, sizeof net), now_ns = START_NS;
    for (int i = 0; i < 3 * per_system; i++) {
        pw_kepler orbit = {.sqrt_a = 5153.6, .inclination_rad = 0.96, .node_rad = PI * uniform()};
        orbit.mean_anomaly_rad = PI * uniform();
        sky.arcs[SYSTEMS[i % 3] * PW_SYSTEM_SIZE + 6 + i / 3] =
            (pw_arc){.kind = PW_KEPLER_ARC, .time_ns = START_NS, .kepler = orbit};
    }
    pw_site origin = pw_site_at((double[]){4201694, 177888, 4779371});
    for (int r = 0; r < references; r++) {
        sites[r] = pw_site_displaced(&origin, (double[]){900 * sin(r), 900 * cos(r), 10 * r});
        pw_network_join(&net, r, &sites[r]);
    }
}

static pw_epoch measure(int r) {
    pw_troposphere air = pw_unb3(sites[r].latitude_rad, sites[r].height_m, now_ns);
    pw_epoch epoch = {now_ns, 0, rows[r]};
    for (int i = 0; i < 3 * PW_SYSTEM_SIZE; i++) {
        int system = i / PW_SYSTEM_SIZE, satellite = SYSTEMS[system] * PW_SYSTEM_SIZE + i % PW_SYSTEM_SIZE;
        pw_satellite state;
        if (!pw_satellite_before(&sky, satellite, now_ns, &state)) continue;
        sight seen = pw_sight(&state, &sites[r], 0);
        if (seen.sin_elevation < SIN_MASK) continue;
        double range_m = seen.range_m + air.wet_m * pw_wet_mapping(&air, seen.sin_elevation) +
                         air.hydrostatic_m * pw_hydrostatic_mapping(&air, seen.sin_elevation);
        for (const int *band = BANDS[system]; band < BANDS[system] + 3; band++) {
            double cycles = (range_m + 0.002 * uniform()) * pw_frequency_hz(satellite, *band, 0) / LIGHT_M_S;
            rows[r][epoch.count++] = (pw_observation){.code_m = range_m + uniform(),
                                                      .phase_cycles = cycles + satellite * (r + 1),
                                                      .cn0_dbhz = 45,
                                                      .satellite = (uint16_t)satellite,
                                                      .band = (uint8_t)*band,
                                                      .attribute = 'X'};
        }
    }
    return epoch;
}

static bool step(bool spoilt) {
    const double rubbish[] = {NAN, INFINITY, 0, -1e300, 1e10, 2.2e7};
    pw_epoch epochs[N] = {{0}};
    now_ns += STEP_NS;
    for (int r = 0; r < N; r++) {
        if (net.references[r].member) epochs[r] = measure(r);
        for (pw_observation *row = rows[r]; spoilt && row < rows[r] + epochs[r].count; row++) {
            int which = (int)(40 * (uniform() + 1));
            if (which < 6) row->phase_cycles = rubbish[which];
            if (which >= 6 && which < 12) row->code_m = rubbish[which - 6];
            if (which == 12) row->satellite = (uint16_t)seed, row->band = (uint8_t)(seed >> 20);
            if (which == 13) row->cn0_dbhz = NAN, row->attribute = 255;
        }
    }
    return pw_network_step(&net, &work, &sky, now_ns, epochs, SIN_MASK);
}

static void run(int epochs) {
    while (epochs--) CHECK(step(false));
}

static int virtual_rows(void) {
    pw_net_view view = {0};
    pw_observation made[PW_NET_SIGNALS];
    pw_network_weigh(&net, (bool[N]){true, true, true, true, true, true}, &sites[1], &view);
    int count = pw_network_virtual(&net, &view, &sites[1], &sites[0], made);
    for (int i = 0; i < count; i++) CHECK(isfinite(made[i].phase_cycles));
    return count;
}

static void test_a_step_shows_in_its_own_reference(void) {
    double moved_m[PW_NET_AXES], covariance_m2[PW_NET_AXES][PW_NET_AXES];
    start(3, 15);
    run(10);
    for (int r = 0; r < 3; r++) {
        CHECK(net.references[r].heard >= 18 && net.references[r].fixed == net.references[r].heard);
        pw_network_anchor(&net, r);
    }
    run(5);
    sites[2] = pw_site_displaced(&sites[2], (double[]){0.012, 0, 0});
    run(10);
    pw_network_displacements(&net, moved_m, covariance_m2);
    CHECK_NEAR(moved_m[6] - moved_m[0], 0.012, 0.002);
    CHECK_NEAR(moved_m[3] - moved_m[0], 0, 0.002);
    CHECK(net.steps == 1 && net.slips == 0);
}

static void test_every_reference_has_its_share_of_a_crowded_sky(void) {
    start(N, 40);
    run(2);
    for (int r = 0; r < N; r++) {
        CHECK(net.references[r].heard >= 50);
        pw_network_anchor(&net, r);
    }
    pw_network_leave(&net, 0);
    pw_network_join(&net, 0, &sites[0]);
    run(1);
    CHECK(virtual_rows() >= 30);
}

static void test_it_recovers_from_rubbish(void) {
    start(3, 15);
    run(5);
    for (int r = 0; r < 3; r++) pw_network_anchor(&net, r);
    for (int i = 0; i < 20; i++) {
        CHECK(step(true));
        virtual_rows();
    }
    run(15);
    for (int r = 0; r < 3; r++) CHECK(net.references[r].fixed == net.references[r].heard);
}

/* At night the model is 5 ns at the zenith. By day its peak, at 14 h local time, is that and alpha. */
static void test_klobuchar(void) {
    pw_klobuchar model = {{2e-8}, {90000}};
    pw_site site = pw_site_at((double[]){6378137, 0, 0});
    int64_t hour_ns = 120 * STEP_NS;
    CHECK_NEAR(pw_klobuchar_m(&model, &site, (double[]){0, 0, 1}, 2 * hour_ns), 5e-9 * LIGHT_M_S, 0.001);
    CHECK_NEAR(pw_klobuchar_m(&model, &site, (double[]){0, 0, 1}, 14 * hour_ns), 25e-9 * LIGHT_M_S, 0.005);
}

int main(void) {
    test_klobuchar();
    test_a_step_shows_in_its_own_reference();
    test_every_reference_has_its_share_of_a_crowded_sky();
    test_it_recovers_from_rubbish();
    return 0;
}
