#include "pitwall/point.h"

#include <math.h>
#include <stddef.h>

#include "math/adjustment.h"
#include "math/algebra.h"
#include "math/constants.h"
#include "model/sight.h"
#include "pitwall/troposphere.h"

enum { MAX_RANGES = 96 };
static const double CODE_SIGMA_M = 3, SIN_MASK = 0.17, CRITICAL_W = 5;

typedef struct {
    int satellite;
    pw_satellite state;
    double upper_m, upper_hz, lower_m, lower_hz; /* a code above 1.5 GHz and one below; 0 Hz if there is none */
} pseudorange;

static int collect(const pw_sky *sky, int64_t time_ns, int count, const pw_observation *rows, pseudorange *ranges) {
    int found = 0;
    for (const pw_observation *row = rows; row < rows + count; row++) {
        /* A GLONASS channel of 0 serves: the ratio of its two frequencies is the same on all. */
        double hz = pw_frequency_hz(row->satellite, row->band, 0);
        if (hz == 0 || !(row->code_m > 0 && row->code_m < 1e9)) continue;
        pseudorange *range = ranges;
        while (range < ranges + found && range->satellite != row->satellite) range++;
        if (range == ranges + found) {
            if (found == MAX_RANGES) continue;
            *range = (pseudorange){.satellite = row->satellite};
            if (!pw_satellite_before(sky, row->satellite, time_ns, &range->state) || isnan(range->state.clock_s))
                continue;
            found++;
        }
        if (hz > 1.5e9 && range->upper_hz == 0) range->upper_m = row->code_m, range->upper_hz = hz;
        if (hz < 1.5e9 && range->lower_hz == 0) range->lower_m = row->code_m, range->lower_hz = hz;
    }
    return found;
}

static double ionosphere_free_m(const pseudorange *r) {
    if (r->upper_hz == 0 || r->lower_hz == 0) return r->upper_m + r->lower_m; /* whichever there is */
    return r->upper_m + (r->upper_m - r->lower_m) / (square(r->upper_hz / r->lower_hz) - 1);
}

/* The mask and the troposphere mean nothing until the position is `near`. */
static int linearise(int count, const pseudorange *ranges, const double ecef_m[3], int64_t time_ns, bool near,
                     double *clock_s, equation *rows) {
    pw_site site = pw_site_at(ecef_m);
    pw_troposphere air = pw_unb3(site.latitude_rad, site.height_m, time_ns);
    double values[MAX_RANGES];
    int used = 0;
    for (const pseudorange *range = ranges; range < ranges + count; range++) {
        sight s = pw_sight(&range->state, &site, -*clock_s);
        if (near && s.sin_elevation < SIN_MASK) continue;
        double delay_m = near ? (air.hydrostatic_m + air.wet_m) * pw_hydrostatic_mapping(&air, s.sin_elevation) : 0;
        values[used] = ionosphere_free_m(range) - s.range_m - delay_m + LIGHT_M_S * range->state.clock_s;
        rows[used] = (equation){.design = {-s.toward[0], -s.toward[1], -s.toward[2]},
                                .value = values[used],
                                .weight = (near ? s.sin_elevation : 1) / square(CODE_SIGMA_M),
                                .group = range->satellite / PW_SYSTEM_SIZE,
                                .satellite = range->satellite};
        used++;
    }
    if (used) *clock_s = pw_median(used, values) / LIGHT_M_S;
    return used;
}

bool pw_point_position(const pw_sky *sky, int64_t time_ns, int count, const pw_observation *rows, double ecef_m[3]) {
    pseudorange ranges[MAX_RANGES];
    equation equations[MAX_RANGES];
    int found = collect(sky, time_ns, count, rows, ranges);
    double clock_s = 0;
    bool near = false;
    ecef_m[0] = ecef_m[1] = ecef_m[2] = 0;
    for (int pass = 0; pass < 15; pass++) {
        adjustment fit;
        int used = linearise(found, ranges, ecef_m, time_ns, near, &clock_s, equations);
        if (!pw_adjust(3, NULL, near ? CRITICAL_W : INFINITY, used, equations, &fit)) return false;
        add_scaled(3, 1, fit.estimate, ecef_m);
        double step_m = sqrt(dot3(fit.estimate, fit.estimate));
        if (near && step_m < 0.1) return fit.redundancy > 3 && 2 * fit.rejected < fit.redundancy;
        near = near || step_m < 1000;
    }
    return false;
}
