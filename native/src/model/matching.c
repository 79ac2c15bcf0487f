#include "model/matching.h"

#include <math.h>
#include <string.h>

enum { MAX_ROWS = 1024, NONE = -1 };

/* Bands in the order of use. Galileo's band 8 is last because it is bands 5 and 7 again. */
static const char *const BANDS[PW_SYSTEMS] = {
    [PW_GPS] = "125",   [PW_GLONASS] = "12346", [PW_GALILEO] = "15768", [PW_BEIDOU] = "267518",
    [PW_QZSS] = "1256", [PW_SBAS] = "",         [PW_NAVIC] = "",
};
/* Tracking modes, best first: those that every satellite sends, then pilots, then data channels. */
static const char MODES[] = "CWPQLIXSBDYZNAME";

/* The usable rows of an epoch, chained by satellite. */
typedef struct {
    int16_t first[PW_SATELLITES], next[MAX_ROWS];
    const pw_observation *rows;
} chains;

static void chain(const pw_epoch *epoch, chains *c) {
    memset(c->first, NONE, sizeof c->first);
    c->rows = epoch->rows;
    for (int i = (epoch->count < MAX_ROWS ? epoch->count : MAX_ROWS) - 1; i >= 0; i--) {
        const pw_observation *row = &epoch->rows[i];
        if (row->satellite >= PW_SATELLITES || !(fabs(row->phase_cycles) < 1e11) || row->phase_cycles == 0) continue;
        c->next[i] = c->first[row->satellite];
        c->first[row->satellite] = (int16_t)i;
    }
}

const pw_difference *pw_first_row(const pw_differences *epoch, int satellite) {
    int low = 0, high = epoch->count;
    while (low < high) {
        int middle = (low + high) / 2;
        if (epoch->rows[middle].satellite < satellite)
            low = middle + 1;
        else
            high = middle;
    }
    return epoch->rows + low;
}

const pw_difference *pw_same_signal(const pw_differences *epoch, const pw_difference *row) {
    for (const pw_difference *other = pw_first_row(epoch, row->satellite);
         other < epoch->rows + epoch->count && other->satellite == row->satellite; other++)
        if (other->band == row->band && !memcmp(other->attributes, row->attributes, 2)) return other;
    return NULL;
}

static int mode_rank(int attribute) {
    const char *place = strchr(MODES, attribute);
    return place ? (int)(place - MODES) : (int)sizeof MODES;
}

/* Lower is better. Changing mode breaks the phase, so the pair in use stays in use. */
static int penalty(match m, const pw_differences *previous) {
    const pw_observation *reference = m.ends[PW_REFERENCE], *rover = m.ends[PW_ROVER];
    pw_difference signal = {
        .satellite = rover->satellite, .band = rover->band, .attributes = {reference->attribute, rover->attribute}};
    return 1000 * !pw_same_signal(previous, &signal) + 100 * (reference->attribute != rover->attribute) +
           mode_rank(reference->attribute) + mode_rank(rover->attribute);
}

static bool best_on_band(const chains c[2], int satellite, int band, const pw_differences *previous, match *best) {
    bool found = false;
    for (int i = c[0].first[satellite]; i != NONE; i = c[0].next[i]) {
        if (c[0].rows[i].band != band) continue;
        for (int j = c[1].first[satellite]; j != NONE; j = c[1].next[j]) {
            if (c[1].rows[j].band != band) continue;
            match candidate = {{&c[0].rows[i], &c[1].rows[j]}};
            if (!found || penalty(candidate, previous) < penalty(*best, previous)) *best = candidate;
            found = true;
        }
    }
    return found;
}

int pw_match_signals(const pw_epoch epochs[2], const pw_differences *previous, int capacity, match *matches) {
    chains c[2];
    chain(&epochs[0], &c[0]);
    chain(&epochs[1], &c[1]);
    int count = 0;
    for (int satellite = 0; satellite < PW_SATELLITES; satellite++) {
        if (c[0].first[satellite] == NONE || c[1].first[satellite] == NONE) continue;
        int limit = count + PW_MAX_BANDS < capacity ? count + PW_MAX_BANDS : capacity;
        for (const char *band = BANDS[satellite / PW_SYSTEM_SIZE]; *band && count < limit; band++)
            count += best_on_band(c, satellite, *band - '0', previous, &matches[count]);
    }
    return count;
}

int pw_carrier(int satellite, int band) {
    int system = satellite / PW_SYSTEM_SIZE;
    if (system == PW_GLONASS) return 10 + band;
    if (system == PW_BEIDOU && (band == 2 || band == 6)) return band == 2 ? 20 : 21;
    return band;
}
