/* From the references' epochs to rows: the left-hand sides of Andersson's (2006) eq. 115 to 118. */
#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"
#include "model/sight.h"
#include "model/weights.h"
#include "network/parts.h"
#include "tuning.h"

/* GLONASS is left out: its ambiguities cannot be fixed between receivers of unknown make. */
static const uint8_t BANDS[PW_SYSTEMS][PW_NET_BANDS] = {
    [PW_GPS] = {1, 2, 5}, [PW_GALILEO] = {1, 5, 7, 6}, [PW_BEIDOU] = {2, 6, 7, 5}, [PW_QZSS] = {1, 2, 5}};

/* One reference's phases, by place and band. */
typedef const pw_observation *table[PW_NET_SATELLITES][PW_NET_BANDS];

int pw_net_band(int satellite, int index) {
    return BANDS[satellite / PW_SYSTEM_SIZE][index];
}

ray pw_net_ray(const pw_network *net, const pw_satellite *state, const pw_site *site, const pw_troposphere *air,
               double late_s) {
    sight s = pw_sight(state, site, late_s);
    double sine = fmax(s.sin_elevation, 0.01);
    ray found = {.rate_m_s = s.range_rate_m_s, .wet_mapping = pw_wet_mapping(air, sine)};
    for (int i = 0; i < 3; i++) found.toward[i] = dot3(site->axes[i], s.toward);
    found.length_m = s.range_m - LIGHT_M_S * (state->clock_s + s.clock_change_s) + air->wet_m * found.wet_mapping +
                     air->hydrostatic_m * pw_hydrostatic_mapping(air, sine);
    found.ionosphere_m = pw_klobuchar_m(&net->klobuchar, site, found.toward, net->time_ns);
    return found;
}

/* -1 for a row with no phase that can be used. */
static int group_of(const pw_observation *row) {
    if (row->satellite >= PW_SATELLITES || !row->satellite || !row->band) return -1;
    if (pw_is_geostationary(row->satellite)) return -1;
    if (!(fabs(row->phase_cycles) < 1e11) || row->phase_cycles == 0) return -1;
    for (int index = 0; index < PW_NET_BANDS; index++)
        if (pw_net_band(row->satellite, index) == row->band)
            return row->satellite / PW_SYSTEM_SIZE * PW_NET_BANDS + index;
    return -1;
}

/* Two modes on a band may differ by a quarter of a cycle, so only the commonest is taken, and it is seldom changed. */
static void choose_modes(pw_network *net, int r, const pw_epoch *epoch) {
    uint8_t *chosen = net->references[r].attributes;
    int counts[PW_NET_GROUPS][256] = {{0}};
    for (const pw_observation *row = epoch->rows; row < epoch->rows + epoch->count; row++)
        if (group_of(row) >= 0) counts[group_of(row)][row->attribute]++;
    for (const pw_observation *row = epoch->rows; row < epoch->rows + epoch->count; row++) {
        int g = group_of(row);
        if (g < 0 || 3 * counts[g][row->attribute] <= 4 * counts[g][chosen[g]]) continue;
        chosen[g] = row->attribute;
        if (!net->attributes[g]) net->attributes[g] = row->attribute;
        for (pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++)
            if (s->satellite / PW_SYSTEM_SIZE == g / PW_NET_BANDS)
                pw_net_close(net, &s->signals[g % PW_NET_BANDS].tracks[r]);
    }
}

static pw_net_satellite *find_or_admit(pw_network *net, const pw_sky *sky, int satellite, const pw_site *site,
                                       double sin_mask) {
    for (pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++)
        if (s->satellite == satellite) return s;
    pw_satellite state;
    if (!pw_satellite_before(sky, satellite, net->time_ns, &state) || isnan(state.clock_s)) return NULL;
    return pw_sight(&state, site, 0).sin_elevation >= sin_mask ? pw_net_admit(net, satellite, &state) : NULL;
}

static void tabulate(pw_network *net, const pw_sky *sky, int r, const pw_epoch *epoch, double sin_mask, table found) {
    const pw_net_reference *reference = &net->references[r];
    memset(found, 0, sizeof(table));
    for (const pw_observation *row = epoch->rows; row < epoch->rows + epoch->count; row++) {
        int g = group_of(row);
        if (g < 0 || row->attribute != reference->attributes[g]) continue;
        pw_net_satellite *s = find_or_admit(net, sky, row->satellite, &reference->site, sin_mask);
        if (s && row->flags & PW_LOST_LOCK) pw_net_close(net, &s->signals[g % PW_NET_BANDS].tracks[r]);
        if (s && !(row->flags & PW_HALF_CYCLE)) found[s - net->satellites][g % PW_NET_BANDS] = row;
    }
}

static double code_m(const pw_observation *row) {
    return row && row->code_m > 0 && row->code_m < 1e9 ? row->code_m : NAN;
}

/* The median of what the codes imply at the known site, so a millisecond jump is followed at once. Satellites whose
 * code is far from it are taken out of the table. NaN if that is most of them. */
static double receiver_clock_s(const pw_network *net, const pw_site *site, const pw_troposphere *air, double tag_s,
                               table found) {
    double implied_s[PW_NET_SATELLITES], known_s[PW_NET_SATELLITES];
    int known = 0, wrong = 0;
    for (int place = 0; place < PW_NET_SATELLITES; place++) {
        double first_m = implied_s[place] = NAN;
        for (int band = 0; band < PW_NET_BANDS && isnan(first_m); band++) first_m = code_m(found[place][band]);
        if (isnan(first_m)) continue;
        ray path = pw_net_ray(net, &net->satellites[place].state, site, air, tag_s);
        known_s[known++] = implied_s[place] = (first_m - path.length_m) / (LIGHT_M_S - path.rate_m_s);
    }
    double clock_s = known ? pw_median(known, known_s) : NAN;
    for (int place = 0; place < PW_NET_SATELLITES; place++) {
        if (!(fabs(implied_s[place] - clock_s) > NET_WRONG_CODE_M / LIGHT_M_S)) continue;
        memset(found[place], 0, sizeof found[place]);
        wrong++;
    }
    return 2 * wrong < known && fabs(clock_s) < 0.1 ? clock_s : NAN;
}

static pw_net_row reduced(const pw_observation *seen, const ray *path, double clock_s) {
    double wavelength_m = LIGHT_M_S / pw_frequency_hz(seen->satellite, seen->band, 0);
    double known_m = path->length_m + LIGHT_M_S * clock_s;
    double plasma_m = pw_net_dispersion(wavelength_m) * path->ionosphere_m;
    pw_difference twice = {.cn0_dbhz = {seen->cn0_dbhz, seen->cn0_dbhz}};
    pw_geometry geometry = {.toward = {[2] = path->toward[2]}};
    return (pw_net_row){
        .group = group_of(seen),
        .values = {[PW_NET_PHASE] = seen->phase_cycles * wavelength_m - known_m + plasma_m,
                   [PW_NET_CODE] = code_m(seen) - known_m - plasma_m,
                   [PW_NET_POWER] = seen->cn0_dbhz > 0 && seen->cn0_dbhz < 70 ? seen->cn0_dbhz : NAN},
        .wavelength_m = wavelength_m,
        .toward = {path->toward[0], path->toward[1], path->toward[2]},
        .wet_mapping = path->wet_mapping,
        .white_m2 = pw_phase_variance_m2(&twice, &geometry) / 2,
    };
}

/* With more signals than its share of the rows, a reference gives up its last bands. */
static int bands_that_fit(const pw_network *net, table found) {
    int members = 0, rows = 0;
    for (int r = 0; r < PW_MAX_REFERENCES; r++) members += net->references[r].member;
    for (int band = 0; band < PW_NET_BANDS; band++) {
        for (int place = 0; place < PW_NET_SATELLITES; place++) rows += found[place][band] != NULL;
        if (rows * members > PW_NET_ROWS) return band;
    }
    return PW_NET_BANDS;
}

static void reduce_one(pw_network *net, const pw_sky *sky, int r, const pw_epoch *epoch, double sin_mask,
                       pw_net_workspace *work) {
    const pw_site *site = &net->references[r].site;
    pw_troposphere air = pw_unb3(site->latitude_rad, site->height_m, net->time_ns);
    table found;
    choose_modes(net, r, epoch);
    tabulate(net, sky, r, epoch, sin_mask, found);
    double tag_s = (double)(epoch->time_ns - net->time_ns) * 1e-9;
    double clock_s = receiver_clock_s(net, site, &air, tag_s, found);
    int bands = bands_that_fit(net, found);
    for (int place = 0; place < PW_NET_SATELLITES && !isnan(clock_s); place++) {
        pw_net_satellite *s = &net->satellites[place];
        if (!s->satellite) continue;
        ray path = pw_net_ray(net, &s->state, site, &air, tag_s - clock_s);
        for (int band = 0; band < bands && path.toward[2] >= sin_mask; band++) {
            if (!found[place][band]) continue;
            pw_net_row *row = &work->rows[work->count++];
            *row = reduced(found[place][band], &path, clock_s);
            row->reference = r, row->place = place, row->band = band;
            row->white_m2 *= exp(net->references[r].white);
            s->unseen_s = 0;
        }
    }
}

/* The rows rise by reference, then by place and band. */
void pw_net_reduce(pw_network *net, const pw_sky *sky, const pw_epoch *epochs, double sin_mask,
                   pw_net_workspace *work) {
    work->count = 0;
    for (int r = 0; r < PW_MAX_REFERENCES; r++)
        if (net->references[r].member && epochs[r].count) reduce_one(net, sky, r, &epochs[r], sin_mask, work);
}

void pw_network_calibrate(const pw_sky *sky, const pw_site *site, const pw_antenna *antenna, int64_t time_ns, int count,
                          pw_observation *rows) {
    for (pw_observation *row = rows; row < rows + count; row++) {
        pw_satellite state;
        double hz = pw_frequency_hz(row->satellite, row->band, 0), toward[3];
        if (hz == 0 || row->phase_cycles == 0 || !pw_satellite_before(sky, row->satellite, time_ns, &state)) continue;
        sight s = pw_sight(&state, site, 0);
        for (int i = 0; i < 3; i++) toward[i] = dot3(site->axes[i], s.toward);
        const pw_phase_centre *centre = &antenna->carriers[pw_carrier(row->satellite, row->band)];
        row->phase_cycles -= pw_antenna_range_m(centre, toward) * hz / LIGHT_M_S;
    }
}
