#include "pitwall/multipath.h"

#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"
#include "tuning.h"

static const double UNIT_M = 4e-6; /* of a cell's square: steps of 0.2 mm at 2 mm, and a range of 64 mm */
static const double TRACK_MOVED_RAD = 0.03;
static const double SKY_RADIUS = 0.92; /* of the map: 5 degrees of elevation, in a stereographic projection */

static double value_m(int8_t cell) {
    return UNIT_M * cell * fabs((double)cell);
}

static void write_cell(int8_t *cell, double residual_m) {
    double merged_m = *cell ? MEMORY_KEPT * value_m(*cell) + (1 - MEMORY_KEPT) * residual_m : residual_m;
    *cell = (int8_t)copysign(fmin(fmax(round(sqrt(fabs(merged_m) / UNIT_M)), 1), 127), merged_m);
}

/* Revolutions after which the ground track repeats within a day, or 0. */
static int daily_revolutions(int satellite, const pw_geometry *g) {
    double r[3] = {g->position_m[0], g->position_m[1], g->position_m[2]};
    return satellite / PW_SYSTEM_SIZE == PW_GPS ? 2 : dot3(r, r) > square(3.6e7);
}

/* The argument of latitude, and the longitude of the ascending node. */
static void orbit_angles(const pw_geometry *g, double *latitude_rad, double *node_rad) {
    double r[3] = {g->position_m[0], g->position_m[1], g->position_m[2]};
    double v[3] = {g->velocity_m_s[0] - EARTH_RATE_RAD_S * r[1], g->velocity_m_s[1] + EARTH_RATE_RAD_S * r[0],
                   g->velocity_m_s[2]};
    double pole[3] = {r[1] * v[2] - r[2] * v[1], r[2] * v[0] - r[0] * v[2], r[0] * v[1] - r[1] * v[0]};
    *latitude_rad = atan2(r[2] * sqrt(dot3(pole, pole)), r[1] * pole[0] - r[0] * pole[1]);
    *node_rad = atan2(pole[0], -pole[1]);
}

static int slot_of(const pw_multipath *m, int satellite) {
    int stalest = 0;
    for (int slot = 0; slot < PW_DAILY_SLOTS; slot++) {
        if (m->satellites[slot] == satellite) return slot;
        if (m->seen_ns[slot] < m->seen_ns[stalest]) stalest = slot;
    }
    return stalest;
}

/* How far round its daily track a satellite is, in nodes. The track's longitude is constant, and tells the two
 * revolutions of a GPS satellite apart. If it has changed, the satellite has been moved and its memory is void. */
static double daily_place(pw_multipath *m, int slot, int satellite, int revolutions, const pw_geometry *g) {
    double latitude_rad, node_rad, lap_rad = 2 * PI / revolutions;
    orbit_angles(g, &latitude_rad, &node_rad);
    double angle_rad = latitude_rad / revolutions, drift_rad = node_rad + angle_rad - m->track_longitudes_rad[slot];
    double laps = round(drift_rad / lap_rad);
    drift_rad -= laps * lap_rad;
    if (m->satellites[slot] != satellite || fabs(drift_rad) > TRACK_MOVED_RAD + 0.2 * (revolutions == 1)) {
        memset(m->cells + slot * PW_MAX_BANDS * PW_DAILY_NODES, 0, PW_MAX_BANDS * PW_DAILY_NODES);
        m->satellites[slot] = (uint16_t)satellite;
        m->track_longitudes_rad[slot] += (float)drift_rad;
    }
    double turns = (angle_rad - laps * lap_rad) / (2 * PI);
    return (turns - floor(turns)) * PW_DAILY_NODES;
}

static double recall_daily(pw_multipath *m, int64_t time_ns, const pw_difference *row, const pw_geometry *g,
                           pw_trail *trail) {
    int revolutions = daily_revolutions(row->satellite, g);
    trail->here = -1;
    if (!revolutions) return 0;
    int slot = slot_of(m, row->satellite), band = row->wavelength_m < 0.2            ? 0
                                                  : row->band == 2 || row->band == 6 ? 1
                                                                                     : 2;
    double place = daily_place(m, slot, row->satellite, revolutions, g), fraction = place - floor(place);
    int first = (slot * PW_MAX_BANDS + band) * PW_DAILY_NODES;
    int behind = first + (int)place % PW_DAILY_NODES, ahead = first + ((int)place + 1) % PW_DAILY_NODES;
    m->seen_ns[slot] = time_ns;
    trail->here = fraction < 0.5 ? behind : ahead;
    return (1 - fraction) * value_m(m->cells[behind]) + fraction * value_m(m->cells[ahead]);
}

/* Multipath differs from carrier to carrier, so each has a layer. */
static double recall_sky(const pw_multipath *m, const pw_difference *row, const pw_geometry *g, pw_trail *trail) {
    static const int8_t LAYERS[PW_CARRIERS] = {[1] = 1, [2] = 2, [5] = 3, [7] = 4, [20] = 5, [21] = 6};
    int layer = LAYERS[pw_carrier(row->satellite, row->band)] - 1;
    double scale = (PW_SKY_SIDE - 1) / (2 * SKY_RADIUS * (1 + g->toward[2])), middle = (PW_SKY_SIDE - 1) / 2.0;
    double east = middle + scale * g->toward[0], north = middle + scale * g->toward[1], sum_m = 0;
    trail->here = -1;
    if (layer < 0 || !(east >= 0 && north >= 0 && east < PW_SKY_SIDE - 1 && north < PW_SKY_SIDE - 1)) return 0;
    int first = PW_DAILY_CELLS + layer * PW_SKY_SIDE * PW_SKY_SIDE;
    trail->here = first + (int)(east + 0.5) * PW_SKY_SIDE + (int)(north + 0.5);
    for (int e = (int)east; e <= (int)east + 1; e++)
        for (int n = (int)north; n <= (int)north + 1; n++)
            sum_m += (1 - fabs(east - e)) * (1 - fabs(north - n)) * value_m(m->cells[first + e * PW_SKY_SIDE + n]);
    return sum_m;
}

void pw_recall_multipath(pw_multipath *m, const pw_differences *epoch, const pw_difference *row, pw_recall *recall) {
    const pw_geometry *g = &epoch->geometries[row->geometry];
    double daily_m = recall_daily(m, epoch->time_ns, row, g, &recall->trails[PW_DAILY]);
    double sky_m = recall_sky(m, row, g, &recall->trails[PW_SKY]);
    int memory = recall->memory = recall->trails[PW_DAILY].here >= 0 ? PW_DAILY : PW_SKY;
    recall->recalled_m = memory == PW_DAILY ? daily_m : sky_m;
    recall->correction_m =
        fmin(fmax(m->agreement[memory] / (m->power[memory] + MEMORY_DOUBT), 0), 1) * recall->recalled_m;
}

static void follow(pw_multipath *m, pw_trail *t, double residual_m) {
    if (t->here < 0) return;
    if (t->here != t->cells[0] || t->counts[0] > 100000) { /* a geostationary satellite may never leave its cell */
        int last = PW_WRITE_DELAY - 1;
        if (t->counts[last]) write_cell(&m->cells[t->cells[last]], t->sums_m[last] / (float)t->counts[last]);
        for (int i = last; i > 0; i--)
            t->cells[i] = t->cells[i - 1], t->counts[i] = t->counts[i - 1], t->sums_m[i] = t->sums_m[i - 1];
        t->cells[0] = t->here, t->counts[0] = 0, t->sums_m[0] = 0;
    }
    t->counts[0]++, t->sums_m[0] += (float)residual_m;
}

/* Where the filter lags behind a movement, the residuals hold the rest of it. So whatever in the last hour's
 * residuals looks like a shift of the position is taken out before they are remembered. */
static void find_shift(pw_multipath *m, double interval_s, int count, const pw_lesson *lessons, double shift_m[4]) {
    double fading = exp(-interval_s / MEMORY_SHIFT_S), inverse[4][4];
    for (int i = 0; i < 4; i++) {
        m->right[i] *= fading, shift_m[i] = 0;
        for (int j = 0; j < 4; j++) m->normal[i][j] *= fading;
    }
    for (const pw_lesson *l = lessons; l < lessons + count; l++) {
        double design[4] = {l->geometry->design[0], l->geometry->design[1], l->geometry->design[2], 1};
        for (int i = 0; i < 4; i++) add_scaled(4, design[i] / l->variance_m2, design, m->normal[i]);
        add_scaled(4, (l->residual_m + l->recall->correction_m) / l->variance_m2, design, m->right);
    }
    memcpy(inverse, m->normal, sizeof inverse);
    for (int i = 0; i < 4; i++) inverse[i][i] += 1;
    if (pw_invert(4, 4, (double *)inverse))
        for (int i = 0; i < 4; i++) add_scaled(4, m->right[i], inverse[i], shift_m);
}

void pw_learn_multipath(pw_multipath *m, double interval_s, int count, const pw_lesson *lessons) {
    double fading = exp(-fmin(interval_s, 60) / MEMORY_TRUST_S), shift_m[4];
    for (int memory = 0; memory < PW_MEMORIES; memory++) m->agreement[memory] *= fading, m->power[memory] *= fading;
    find_shift(m, interval_s, count, lessons, shift_m);
    for (const pw_lesson *l = lessons; l < lessons + count; l++) {
        pw_recall *r = l->recall;
        double whole_m = l->residual_m + r->correction_m,
               found_m = whole_m - dot3(l->geometry->design, shift_m) - shift_m[3];
        m->agreement[r->memory] += r->recalled_m * found_m / l->variance_m2;
        m->power[r->memory] += square(r->recalled_m) / l->variance_m2;
        m->before += square(whole_m) / l->variance_m2, m->after += square(l->residual_m) / l->variance_m2;
        for (int memory = 0; memory < PW_MEMORIES; memory++) follow(m, &r->trails[memory], found_m);
    }
}
