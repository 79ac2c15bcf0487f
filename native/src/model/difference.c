#include "pitwall/difference.h"

#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"
#include "model/matching.h"
#include "model/sight.h"
#include "pitwall/troposphere.h"

enum { MAX_CANDIDATES = 96 }; /* satellites before the mask is applied */
/* A code that misses the others by this much has a wrong orbit behind it: no multipath or ionosphere is so large. */
static const double WRONG_ORBIT_M = 1000, WRONG_DAY_M = 30000;

typedef struct {
    pw_site sites[2];
    pw_troposphere air[2];
} baseline_ends;

typedef struct {
    const match *signals;
    int satellite, signal_count;
    pw_satellite state;
    double reference_clock_s; /* as this satellite alone gives it, or NaN */
} candidate;

static baseline_ends ends_of(const pw_setting *setting, int64_t time_ns) {
    baseline_ends ends = {.sites = {*setting->reference, pw_site_displaced(setting->reference, setting->near_m)}};
    for (int end = 0; end < 2; end++)
        ends.air[end] = pw_unb3(ends.sites[end].latitude_rad, ends.sites[end].height_m, time_ns);
    return ends;
}

static int find_candidates(const pw_sky *sky, int count, const match *matches, pw_differences *out, candidate *found) {
    out->common = out->orbiting = 0;
    for (int first = 0, last = 0; first < count && out->orbiting < MAX_CANDIDATES; first = last) {
        int satellite = matches[first].ends[0]->satellite;
        while (last < count && matches[last].ends[0]->satellite == satellite) last++;
        candidate *c = &found[out->orbiting];
        *c = (candidate){.signals = matches + first, .satellite = satellite, .signal_count = last - first};
        out->common++;
        out->orbiting += pw_satellite_before(sky, satellite, out->time_ns, &c->state);
    }
    return out->orbiting;
}

static bool is_code(double code_m) {
    return code_m > 0 && code_m < 1e9;
}

/* The clock offset that a code implies at a known site. The range changes while the clock is wrong, hence the rate. */
static double implied_clock_s(const candidate *c, int end, const pw_site *site, double tag_s) {
    for (int i = 0; i < c->signal_count; i++) {
        double code_m = c->signals[i].ends[end]->code_m;
        if (!is_code(code_m)) continue;
        sight s = pw_sight(&c->state, site, tag_s);
        double satellite_m = isnan(c->state.clock_s) ? 0 : LIGHT_M_S * c->state.clock_s;
        return (code_m - s.range_m + satellite_m) / (LIGHT_M_S - s.range_rate_m_s);
    }
    return NAN;
}

/* Both clocks come from the known positions, so one satellite is enough, and a millisecond jump is followed at once.
 * Their difference matters most, and is taken from differenced code, which needs no satellite clock.
 * False if there is none: a clock that drifts by 10 microseconds unseen moves the position by some millimetres. */
static bool estimate_clocks(const baseline_ends *ends, const double tags_s[2], int count, candidate *candidates,
                            const pw_differences *previous, pw_differences *out) {
    double absolute[MAX_CANDIDATES], relative[MAX_CANDIDATES];
    int absolutes = 0, relatives = 0;
    for (candidate *c = candidates; c < candidates + count; c++) {
        double reference_s = implied_clock_s(c, PW_REFERENCE, &ends->sites[PW_REFERENCE], tags_s[PW_REFERENCE]);
        double rover_s = implied_clock_s(c, PW_ROVER, &ends->sites[PW_ROVER], tags_s[PW_ROVER]);
        c->reference_clock_s = isnan(c->state.clock_s) ? NAN : reference_s;
        if (!isnan(c->reference_clock_s)) absolute[absolutes++] = reference_s;
        if (!isnan(rover_s - reference_s)) relative[relatives++] = rover_s - reference_s;
    }
    const double *before_s = previous->clock_s;
    out->clock_s[PW_REFERENCE] = absolutes ? pw_median(absolutes, absolute) : before_s[PW_REFERENCE];
    out->clock_s[PW_ROVER] = out->clock_s[PW_REFERENCE] +
                             (relatives ? pw_median(relatives, relative) : before_s[PW_ROVER] - before_s[PW_REFERENCE]);
    for (int end = 0; end < 2; end++) out->reception_s[end] = tags_s[end] - out->clock_s[end];
    return relatives > 0;
}

/* If most codes miss by a little, it is the reference position that is wrong, and no orbit is blamed.
 * If they miss by much, the orbits are of another day, and all are. */
static double wrong_orbit_limit_s(int count, const candidate *candidates, double clock_s) {
    double misses_s[MAX_CANDIDATES];
    int known = 0;
    for (const candidate *c = candidates; c < candidates + count; c++)
        if (!isnan(c->reference_clock_s)) misses_s[known++] = fabs(c->reference_clock_s - clock_s);
    double typical_s = known ? pw_median(known, misses_s) : 0;
    return typical_s > WRONG_DAY_M / LIGHT_M_S ? -1 : WRONG_ORBIT_M / LIGHT_M_S + 10 * typical_s;
}

/* False if the satellite is below `sin_mask` at either end. */
static bool compute_geometry(const pw_setting *setting, const baseline_ends *ends, const double reception_s[2],
                             int satellite, const pw_satellite *state, double sin_mask, pw_geometry *g) {
    double path_m[2];
    sight s;
    for (int end = 0; end < 2; end++) { /* the rover is last, so its sight and mapping remain */
        const pw_troposphere *air = &ends->air[end];
        s = pw_sight(state, &ends->sites[end], reception_s[end]);
        if (!(s.sin_elevation >= sin_mask)) return false;
        g->wet_mapping = pw_wet_mapping(air, s.sin_elevation);
        path_m[end] = s.range_m - LIGHT_M_S * s.clock_change_s + air->wet_m * g->wet_mapping +
                      air->hydrostatic_m * pw_hydrostatic_mapping(air, s.sin_elevation);
    }
    for (int i = 0; i < 3; i++) {
        g->toward[i] = dot3(setting->reference->axes[i], s.toward);
        g->design[i] = -g->toward[i];
        g->position_m[i] = (float)state->position_m[i], g->velocity_m_s[i] = (float)state->velocity_m_s[i];
    }
    g->design[2] += ends->air[PW_ROVER].slope * g->wet_mapping; /* a higher antenna has less air above it */
    g->offset_m = path_m[PW_ROVER] - path_m[PW_REFERENCE] - dot3(g->design, setting->near_m);
    const pw_arc *arc = &setting->sky->arcs[satellite];
    g->arc_time_ns = arc->time_ns, g->arc_kind = arc->kind, g->arc_issue = arc->issue;
    return true;
}

static double wavelength_of(const pw_sky *sky, match m) {
    const pw_observation *rover = m.ends[PW_ROVER];
    int channel = rover->channel != PW_UNKNOWN_CHANNEL ? rover->channel : m.ends[PW_REFERENCE]->channel;
    if (channel == PW_UNKNOWN_CHANNEL) channel = sky->glonass_channels[rover->satellite % PW_SYSTEM_SIZE];
    double hz = pw_frequency_hz(rover->satellite, rover->band, channel);
    return hz > 0 ? LIGHT_M_S / hz : 0;
}

static void append_signals(const pw_sky *sky, const candidate *c, pw_differences *out) {
    double offset_m = out->geometries[out->geometry_count].offset_m;
    int before = out->count;
    for (const match *m = c->signals; m < c->signals + c->signal_count; m++) {
        const pw_observation *reference = m->ends[PW_REFERENCE], *rover = m->ends[PW_ROVER];
        double wavelength_m = wavelength_of(sky, *m), code_m = rover->code_m - reference->code_m;
        if (wavelength_m == 0) continue;
        out->rows[out->count++] = (pw_difference){
            .phase_m = (rover->phase_cycles - reference->phase_cycles) * wavelength_m - offset_m,
            .code_m = is_code(rover->code_m) && is_code(reference->code_m) ? code_m - offset_m : NAN,
            .wavelength_m = wavelength_m,
            .cn0_dbhz = {reference->cn0_dbhz, rover->cn0_dbhz},
            .satellite = rover->satellite,
            .band = rover->band,
            .attributes = {reference->attribute, rover->attribute},
            .flags = reference->flags | rover->flags,
            .geometry = (uint8_t)out->geometry_count,
        };
    }
    out->geometry_count += out->count > before;
}

void pw_form_differences(const pw_setting *setting, const pw_epoch epochs[2], const pw_differences *previous,
                         pw_differences *out) {
    match matches[2 * MAX_CANDIDATES * PW_MAX_BANDS];
    candidate candidates[MAX_CANDIDATES];
    out->time_ns = epochs[PW_ROVER].time_ns;
    out->count = out->geometry_count = 0;
    memcpy(out->reference_m, setting->reference->ecef_m, sizeof out->reference_m);
    int matched = pw_match_signals(epochs, previous, sizeof matches / sizeof *matches, matches);
    int count = find_candidates(setting->sky, matched, matches, out, candidates);

    baseline_ends ends = ends_of(setting, out->time_ns);
    double tags_s[2] = {(double)(epochs[PW_REFERENCE].time_ns - out->time_ns) * 1e-9, 0};
    if (!estimate_clocks(&ends, tags_s, count, candidates, previous, out)) return;
    double limit_s = wrong_orbit_limit_s(count, candidates, out->clock_s[PW_REFERENCE]);
    for (const candidate *c = candidates; c < candidates + count && out->geometry_count < PW_MAX_SIGHTS; c++) {
        if (fabs(c->reference_clock_s - out->clock_s[PW_REFERENCE]) > limit_s) {
            out->orbiting--;
            continue;
        }
        pw_geometry *g = &out->geometries[out->geometry_count];
        if (compute_geometry(setting, &ends, out->reception_s, c->satellite, &c->state, setting->sin_mask, g))
            append_signals(setting->sky, c, out);
    }
}

static bool is_current(const pw_geometry *g, const pw_arc *arc) {
    return g->arc_time_ns == arc->time_ns && g->arc_kind == arc->kind && g->arc_issue == arc->issue;
}

void pw_rebase_differences(const pw_setting *setting, pw_differences *earlier) {
    bool moved = memcmp(earlier->reference_m, setting->reference->ecef_m, sizeof earlier->reference_m) != 0;
    memcpy(earlier->reference_m, setting->reference->ecef_m, sizeof earlier->reference_m);
    double shift_m = 0;
    for (int i = 0; i < earlier->count; i++) {
        pw_difference *row = &earlier->rows[i];
        if (i == 0 || row->geometry != row[-1].geometry) {
            pw_geometry *g = &earlier->geometries[row->geometry], fresh;
            pw_satellite state;
            shift_m = 0;
            if ((moved || !is_current(g, &setting->sky->arcs[row->satellite])) &&
                pw_satellite_before(setting->sky, row->satellite, earlier->time_ns, &state)) {
                baseline_ends ends = ends_of(setting, earlier->time_ns);
                if (compute_geometry(setting, &ends, earlier->reception_s, row->satellite, &state, 0.01, &fresh)) {
                    shift_m = g->offset_m - fresh.offset_m;
                    *g = fresh;
                }
            }
        }
        row->phase_m += shift_m;
        row->code_m += shift_m;
    }
}
