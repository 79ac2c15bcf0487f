/* The whole engine under the sanitizers: on a sky that overfills its tables, and on rubbish. */
#include <string.h>

#include "check.h"
#include "model/sight.h"
#include "pitwall/engine.h"
#include "pitwall/point.h"
#include "pitwall/troposphere.h"

enum { MOST_ROWS = 1200 };
static const double PI = 3.14159265358979323846, LIGHT_M_S = 299792458.0;
static const int64_t SECOND = 1000000000, START_NS = 1400000000 * INT64_C(1000000000);
static const int SYSTEMS[] = {PW_GPS, PW_GALILEO, PW_BEIDOU}, BANDS[][3] = {{1, 2, 5}, {1, 5, 7}, {2, 6, 7}};

static pw_sky sky;
static pw_engine engine;
static pw_observation rows[2][MOST_ROWS];
static uint32_t seed = 1;

static double uniform(void) {
    seed = seed * 1664525u + 1013904223u;
    return seed / 2147483648.0 - 1;
}

static void launch(int per_system) {
    memset(&sky, 0, sizeof sky);
    for (int s = 0; s < 3; s++)
        for (int number = 6; number < 6 + per_system; number++)
            sky.arcs[SYSTEMS[s] * PW_SYSTEM_SIZE + number] = (pw_arc){.kind = PW_KEPLER_ARC,
                                                                      .time_ns = START_NS,
                                                                      .kepler = {.sqrt_a = 5153.6,
                                                                                 .inclination_rad = 0.96,
                                                                                 .node_rad = PI * uniform(),
                                                                                 .mean_anomaly_rad = PI * uniform()}};
}

static int observe(const pw_site *site, int64_t time_ns, pw_observation *out) {
    pw_troposphere air = pw_unb3(site->latitude_rad, site->height_m, time_ns);
    int count = 0;
    for (int s = 0; s < 3; s++)
        for (int satellite = SYSTEMS[s] * PW_SYSTEM_SIZE; satellite < (SYSTEMS[s] + 1) * PW_SYSTEM_SIZE; satellite++) {
            pw_satellite state;
            if (!pw_satellite_before(&sky, satellite, time_ns, &state)) continue;
            sight seen = pw_sight(&state, site, 0);
            if (seen.sin_elevation < 0.1) continue;
            double range_m = seen.range_m + (air.hydrostatic_m + air.wet_m) * pw_wet_mapping(&air, seen.sin_elevation);
            for (int b = 0; b < 3; b++)
                out[count++] =
                    (pw_observation){.code_m = range_m + 0.5 * uniform(),
                                     .phase_cycles = (range_m + 0.002 * uniform()) *
                                                         pw_frequency_hz(satellite, BANDS[s][b], 0) / LIGHT_M_S +
                                                     satellite,
                                     .cn0_dbhz = 45,
                                     .satellite = (uint16_t)satellite,
                                     .band = (uint8_t)BANDS[s][b],
                                     .attribute = 'X'};
        }
    return count;
}

static void spoil(pw_observation *row) {
    const double values[] = {NAN, INFINITY, -INFINITY, 0, 1e300, -1e10, 1e-300, 2e7};
    double value = values[seed >> 29];
    switch ((seed >> 20) % 7) {
        case 0:
            row->code_m = value;
            break;
        case 1:
            row->phase_cycles = value;
            break;
        case 2:
            row->cn0_dbhz = value > 1e30 ? INFINITY : (float)value;
            break;
        case 3:
            row->satellite = (uint16_t)(seed >> 8);
            break;
        case 4:
            row->band = (uint8_t)(seed >> 8);
            break;
        case 5:
            row->attribute = (uint8_t)(seed >> 8);
            break;
        default:
            row->flags = (uint8_t)(seed >> 8);
    }
}

/* A step of 40 mm after 25 minutes. A share of the rows is spoilt from minute 12 to minute 17. */
static void run(int per_system, double spoilt_share) {
    pw_options options = {
        .sin_mask = 0.17, .triple_process_m2_s = 1e-9, .phase = {-1, PW_TROPOSPHERE_AUTO, true, false}};
    pw_site reference = pw_site_at((double[]){4027894, 307046, 4919475});
    pw_position found;
    double baseline_m[3] = {400, -250, -30};
    memset(&engine, 0, sizeof engine);
    launch(per_system);
    for (int epoch = 0; epoch < 60; epoch++) {
        int64_t time_ns = START_NS + 30 * epoch * SECOND;
        if (epoch == 50) baseline_m[0] += 0.04;
        pw_site rover = pw_site_displaced(&reference, baseline_m);
        pw_epoch epochs[2] = {{time_ns, observe(&reference, time_ns, rows[0]), rows[0]},
                              {time_ns, observe(&rover, time_ns, rows[1]), rows[1]}};
        for (int end = 0; end < 2 && epoch >= 24 && epoch < 34; end++)
            for (int i = 0; i < epochs[end].count; i++)
                if (uniform() + 1 < 2 * spoilt_share) spoil(&rows[end][i]);
        double point_m[3];
        if (pw_point_position(&sky, time_ns, epochs[0].count, rows[0], point_m))
            CHECK_NEAR(point_m[2], reference.ecef_m[2], 100);
        pw_engine_step(&engine, &options, &sky, &reference, epochs, &found);
        for (int i = 0; found.state == PW_OK && i < 3; i++) CHECK_NEAR(found.baseline_m[i], baseline_m[i], 0.01);
    }
    CHECK(found.state == PW_OK && found.basis == PW_FIXED_BASIS);
}

int main(void) {
    run(20, 0);
    run(53, 0);
    run(20, 0.05);
    run(20, 0.9);
    seed = 672898349u; /* at which one wild code among few points thousands of kilometres away */
    run(20, 0.9);
    return 0;
}
