/* The model is that of Kouba and Heroux 2001. */
#include "pitwall/ppp_range.h"

#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"
#include "model/sight.h"
#include "pitwall/attitude.h"
#include "pitwall/point.h"
#include "pitwall/tide.h"
#include "pitwall/troposphere.h"
#include "ppp/signals.h"

static const double SIN_MASK = 0.1219; /* 7 degrees */
static const double LINEAR_M = 30;
static const double EARTH_GM_M3_S2 = 3.986004418e14;
static const double ORBIT_SLACK_S = 1; /* beyond its table, an orbit is soon wrong by decimetres */

typedef struct {
    int satellite;
    signal_pair pair;
    pw_satellite state;
} candidate;

/* What an epoch's ranges share. */
typedef struct {
    int64_t time_ns;
    double clock_s; /* the receiver's */
    pw_sun_moon sun_moon;
    pw_site antenna; /* its reference point, with the tide */
    pw_troposphere air;
} scene;

static bool is_tabulated(const pw_arc *arc, int64_t time_ns) {
    double age_s = (double)(time_ns - arc->time_ns) * 1e-9, first_s = 0, last_s = 0;
    for (int n = 0; n < PW_TABLE_NODES; n++) {
        first_s = fmin(first_s, arc->polynomial.nodes_s[n]);
        last_s = fmax(last_s, arc->polynomial.nodes_s[n]);
    }
    return arc->kind == PW_TABLE_ARC && age_s > first_s - ORBIT_SLACK_S && age_s < last_s + ORBIT_SLACK_S;
}

static int admit(const pw_sky *sky, int64_t time_ns, int count, const pw_observation *rows, candidate *c) {
    if (!is_tabulated(&sky->arcs[c->satellite], time_ns)) return PW_NO_ORBIT;
    if (!pw_satellite_before(sky, c->satellite, time_ns, &c->state)) return PW_NO_ORBIT;
    if (isnan(c->state.clock_s)) return PW_NO_CLOCK;
    return pw_pair_signals(c->satellite, count, rows, &c->pair) ? PW_USED : PW_ONE_FREQUENCY;
}

static int gather(pw_ppp_model *model, const pw_sky *sky, int64_t time_ns, int count, const pw_observation *rows,
                  candidate *candidates) {
    bool seen[PW_SATELLITES] = {0};
    int found = 0;
    for (const pw_observation *row = rows; row < rows + count && found < PW_MAX_PPP_RANGES; row++) {
        int satellite = row->satellite, system = satellite / PW_SYSTEM_SIZE;
        if ((system != PW_GPS && system != PW_GALILEO) || seen[satellite]) continue;
        seen[satellite] = true;
        if (system == PW_GALILEO && !model->transmitters[satellite].is_calibrated) continue;
        candidates[found].satellite = satellite;
        int fate = admit(sky, time_ns, count, rows, &candidates[found]);
        if (fate == PW_USED)
            found++;
        else
            model->fates[satellite][fate]++;
    }
    return found;
}

/* False until the code has given a position. */
static bool follow(pw_ppp_model *model, const pw_sky *sky, int64_t time_ns, int count, const pw_observation *rows) {
    double code_m[3], step_m[3];
    if (pw_point_position(sky, time_ns, count, rows, code_m) && fabs(pw_site_at(code_m).height_m) < 2e4) {
        for (int i = 0; i < 3; i++) step_m[i] = code_m[i] - model->marker_m[i];
        if (dot3(step_m, step_m) > square(LINEAR_M)) memcpy(model->marker_m, code_m, sizeof code_m);
    }
    return dot3(model->marker_m, model->marker_m) > 0;
}

static scene scene_at(const pw_ppp_model *model, int64_t time_ns, int64_t utc_ns, int count, const candidate *all) {
    scene s = {.time_ns = time_ns, .sun_moon = pw_sun_moon_at(utc_ns)};
    double moved_m[3], clocks_s[PW_MAX_PPP_RANGES];
    pw_solid_tide(&s.sun_moon, model->marker_m, moved_m);
    add_scaled(3, 1, model->marker_m, moved_m);
    pw_site marker = pw_site_at(moved_m);
    s.antenna = pw_site_displaced(&marker, model->antenna_offset_m);
    s.air = pw_unb3(s.antenna.latitude_rad, s.antenna.height_m, time_ns);
    for (int pass = 0; pass < 2; pass++) { /* afresh at each epoch, so a jump of the clock does no harm */
        for (int i = 0; i < count; i++) {
            double range_m = pw_sight(&all[i].state, &s.antenna, -s.clock_s).range_m;
            clocks_s[i] = (all[i].pair.code_m - range_m) / LIGHT_M_S + all[i].state.clock_s;
        }
        s.clock_s = pw_median(count, clocks_s);
    }
    return s;
}

/* IERS Conventions (2010), eq. 11.17. */
static double shapiro_m(const double satellite_m[3], const double site_m[3], double range_m) {
    double radii_m = sqrt(dot3(satellite_m, satellite_m)) + sqrt(dot3(site_m, site_m));
    return 2 * EARTH_GM_M3_S2 / square(LIGHT_M_S) * log((radii_m + range_m) / (radii_m - range_m));
}

/* `toward` points from the site to the satellite, along the body's axes. */
static double transmitter_range_m(const struct pw_transmitter_band *band, const double toward[3]) {
    double nadir_deg = fmin(acos(fmin(-toward[2], 1)) / DEGREE, PW_NADIRS - 1);
    int n = (int)fmin(nadir_deg, PW_NADIRS - 2);
    double range_m = band->variations_m[n] + (nadir_deg - n) * (band->variations_m[n + 1] - band->variations_m[n]);
    for (int i = 0; i < 3; i++) range_m += band->offset_m[i] * toward[i];
    return range_m;
}

static double antennas_m(const pw_ppp_model *model, const candidate *c, const double local[3], const double body[3]) {
    double sum_m = 0;
    for (int i = 0; i < 2; i++) {
        int band = c->pair.bands[i];
        double receiver_m = pw_antenna_range_m(&model->antenna.carriers[pw_carrier(c->satellite, band)], local);
        sum_m += c->pair.factors[i] *
                 (receiver_m + transmitter_range_m(&model->transmitters[c->satellite].bands[band], body));
    }
    return sum_m;
}

/* The modelled delay. Its derivatives go into `range`, those by the gradients after Chen and Herring 1997. */
static double troposphere_m(const scene *s, const double local[3], pw_ppp_range *range) {
    double level = fmax(hypot(local[0], local[1]), 1e-9), tilt = 1 / (square(local[2]) + 0.0032 * level);
    double hydrostatic = pw_hydrostatic_mapping(&s->air, local[2]);
    range->zenith_m = s->air.hydrostatic_m + s->air.wet_m;
    range->by_air[0] = pw_wet_mapping(&s->air, local[2]);
    range->by_air[1] = tilt * local[0];
    range->by_air[2] = tilt * local[1];
    add_scaled(3, s->air.slope, s->antenna.axes[2], range->zenith_slopes);
    add_scaled(3, hydrostatic, range->zenith_slopes, range->by_position);
    return s->air.hydrostatic_m * hydrostatic + s->air.wet_m * range->by_air[0];
}

static int reduce(pw_ppp_model *model, const scene *s, const candidate *c, pw_ppp_range *range) {
    const pw_transmitter *transmitter = &model->transmitters[c->satellite];
    const signal_pair *pair = &c->pair;
    pw_ppp_arc *arc = &model->arcs[c->satellite];
    sight path = pw_sight(&c->state, &s->antenna, -s->clock_s);
    if (!(path.sin_elevation > SIN_MASK)) return PW_TOO_LOW;
    if (pw_is_turning(&c->state, s->sun_moon.sun_m, transmitter->in_shadow)) return PW_TURNING;

    double axes[3][3], local[3], body[3];
    pw_body_axes(c->state.position_m, s->sun_moon.sun_m, axes);
    for (int i = 0; i < 3; i++) local[i] = dot3(s->antenna.axes[i], path.toward), body[i] = dot3(axes[i], path.toward);
    if (!pw_continues_arc(arc, pair, s->time_ns)) arc->arc = ++model->arc_count;
    *arc = (pw_ppp_arc){s->time_ns, arc->arc, pair->signals, pair->geometry_free_m,
                        pw_wind_up_cycles(axes[0], axes[1], &s->antenna, path.toward, arc->wind_up_cycles)};

    bool is_gps_l5 = c->satellite / PW_SYSTEM_SIZE == PW_GPS && pair->bands[1] == 5; /* whose bias varies by the hour */
    *range = (pw_ppp_range){.by_position = {-path.toward[0], -path.toward[1], -path.toward[2]},
                            .sin_elevation = path.sin_elevation,
                            .satellite = c->satellite,
                            .arc = arc->arc,
                            .is_rough = !transmitter->is_calibrated || is_gps_l5};
    double computed_m = path.range_m + LIGHT_M_S * (s->clock_s - c->state.clock_s - path.clock_change_s) +
                        shapiro_m(c->state.position_m, s->antenna.ecef_m, path.range_m) +
                        troposphere_m(s, local, range) + antennas_m(model, c, local, body);
    double cycle_m = pair->factors[0] * pair->wavelengths_m[0] + pair->factors[1] * pair->wavelengths_m[1];
    range->misclosures_m[PW_CODE] = pair->code_m - computed_m;
    range->misclosures_m[PW_PHASE] = pair->phase_m - computed_m - cycle_m * arc->wind_up_cycles;
    return PW_USED;
}

/* A flag counts even at an epoch when its satellite cannot be used. */
static void end_flagged_arcs(pw_ppp_model *model, int count, const pw_observation *rows) {
    for (const pw_observation *row = rows; row < rows + count; row++)
        if (row->flags & PW_LOST_LOCK && row->satellite < PW_SATELLITES &&
            pw_is_in_arc(&model->arcs[row->satellite], row))
            model->arcs[row->satellite].signals = 0;
}

int pw_ppp_ranges(pw_ppp_model *model, pw_sky *sky, const pw_clock_table *clocks, int64_t time_ns, int64_t utc_ns,
                  int count, const pw_observation *rows, pw_ppp_range *ranges) {
    pw_clock_span spans[PW_SATELLITES];
    candidate candidates[PW_MAX_PPP_RANGES];
    pw_set_clocks(sky, clocks, time_ns, spans);
    end_flagged_arcs(model, count, rows);
    int found = gather(model, sky, time_ns, count, rows, candidates), used = 0;
    if (!found || !follow(model, sky, time_ns, count, rows)) {
        for (int i = 0; i < found; i++) model->fates[candidates[i].satellite][PW_NO_POSITION]++;
        return 0;
    }
    scene s = scene_at(model, time_ns, utc_ns, found, candidates);
    for (const candidate *c = candidates; c < candidates + found; c++) {
        int fate = reduce(model, &s, c, &ranges[used]);
        model->fates[c->satellite][fate]++;
        if (fate == PW_USED) ranges[used++].clock = spans[c->satellite];
    }
    return used;
}
