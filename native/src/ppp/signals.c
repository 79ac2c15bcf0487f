#include "ppp/signals.h"

#include <string.h>

#include "math/algebra.h"
#include "math/constants.h"

/* Second bands, with that of the products' clocks first. */
static const int SECOND_BANDS[PW_SYSTEMS][3] = {[PW_GPS] = {2, 5}, [PW_GALILEO] = {5, 7, 8}};
static const char MODES[] = "WPYCQLXSDIB"; /* the products' own first, then pilots */
static const double LONGEST_GAP_S = 310;
/* Every slip that moves the ionosphere-free phase by under 0.1 m moves the geometry-free by over 0.4 m. The w-test
 * finds the others, so this limit can be wide enough for a stormy ionosphere. */
static const double GEOMETRY_FREE_JUMP_M = 0.3, GEOMETRY_FREE_RATE_M_S = 0.005;

static int rank_of(const pw_observation *row) {
    const char *found = row->attribute ? strchr(MODES, row->attribute) : NULL;
    return found ? (int)(found - MODES) : (int)sizeof MODES;
}

static bool has(const pw_observation *row, int observable) {
    if (observable == PW_CODE) return row->code_m > 1e7 && row->code_m < 1e9;
    return fabs(row->phase_cycles) < 1e13 && row->phase_cycles != 0 && !(row->flags & PW_HALF_CYCLE);
}

static const pw_observation *best(int satellite, int band, int observable, int count, const pw_observation *rows) {
    const pw_observation *found = NULL;
    for (const pw_observation *row = rows; row < rows + count; row++)
        if (row->satellite == satellite && row->band == band && has(row, observable))
            if (!found || rank_of(row) < rank_of(found)) found = row;
    return found;
}

static bool combine(int satellite, int second_band, int count, const pw_observation *rows, signal_pair *pair) {
    *pair = (signal_pair){.bands = {1, second_band}, .signals = second_band};
    double hz[2] = {pw_frequency_hz(satellite, 1, 0), pw_frequency_hz(satellite, second_band, 0)};
    for (int i = 0; i < 2; i++) {
        const pw_observation *code = best(satellite, pair->bands[i], PW_CODE, count, rows);
        const pw_observation *phase = best(satellite, pair->bands[i], PW_PHASE, count, rows);
        if (!code || !phase) return false;
        pair->factors[i] = square(hz[i]) / (square(hz[i]) - square(hz[1 - i]));
        pair->wavelengths_m[i] = LIGHT_M_S / hz[i];
        double phase_m = phase->phase_cycles * pair->wavelengths_m[i];
        pair->code_m += pair->factors[i] * code->code_m;
        pair->phase_m += pair->factors[i] * phase_m;
        pair->geometry_free_m += i ? -phase_m : phase_m;
        pair->signals = pair->signals << 8 | phase->attribute;
    }
    return true;
}

bool pw_pair_signals(int satellite, int count, const pw_observation *rows, signal_pair *pair) {
    const int *bands = SECOND_BANDS[satellite / PW_SYSTEM_SIZE];
    for (int i = 0; i < 3 && bands[i]; i++)
        if (combine(satellite, bands[i], count, rows, pair)) return true;
    return false;
}

bool pw_continues_arc(const pw_ppp_arc *arc, const signal_pair *pair, int64_t time_ns) {
    double gap_s = (double)(time_ns - arc->time_ns) * 1e-9;
    double limit_m = fmax(GEOMETRY_FREE_JUMP_M, GEOMETRY_FREE_RATE_M_S * gap_s);
    return arc->signals == pair->signals && gap_s <= LONGEST_GAP_S &&
           fabs(pair->geometry_free_m - arc->geometry_free_m) < limit_m;
}

bool pw_is_in_arc(const pw_ppp_arc *arc, const pw_observation *row) {
    if (row->band == 1) return row->attribute == (arc->signals >> 8 & 255);
    return row->band == arc->signals >> 16 && row->attribute == (arc->signals & 255);
}
