#include "baseline/tracks.h"

#include <math.h>
#include <string.h>

#include "baseline/site_noise.h"
#include "math/algebra.h"
#include "math/constants.h"
#include "math/mixture.h"
#include "tuning.h"

static const double L1_WAVELENGTH_M = LIGHT_M_S / 1575.42e6, UPPER_BAND_M = 0.2;
/* The variance of a new ambiguity: of the first in its group, and of the others, which grows with the position's. */
static const double FIRST_AMBIGUITY_M2 = 1e-6, LEAST_AMBIGUITY_M2 = 1, MOST_AMBIGUITY_M2 = 100, PER_POSITION = 10;

static int32_t group_of(const pw_difference *row) {
    return ((row->satellite / PW_SYSTEM_SIZE * 16 + row->band) * 256 + row->attributes[0]) * 256 + row->attributes[1];
}

double pw_baseline_length_m(const pw_phase_model *model) {
    return sqrt(dot3(model->filters->estimate, model->filters->estimate));
}

double pw_track_noise_m2(const pw_track *track) {
    return track->prior_m2[PW_MULTIPATH] + track->prior_m2[PW_NEAR_FIELD];
}

static int add_state(pw_phase_model *model, double variance) {
    int state = 0;
    for (int m = 0; m < model->motions; m++) state = pw_add_state(&model->filters[m], variance);
    return state;
}

static void remove_state(pw_phase_model *model, int state) {
    for (int m = 0; m < model->motions; m++) pw_remove_state(&model->filters[m], state);
}

void pw_note_breaks(pw_phase_model *model, const pw_differences *epoch, const bool *continuous) {
    int first = 0;
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        while (first < epoch->count && epoch->rows[first].satellite < t->satellite) first++;
        t->row = -1;
        for (int r = first; r < epoch->count && epoch->rows[r].satellite == t->satellite; r++)
            if (group_of(&epoch->rows[r]) == t->group) t->row = r;
        t->broken |= t->row < 0 || !continuous[t->row];
    }
}

static void add_term(pw_combination *c, int state, double factor) {
    c->states[c->count] = state;
    c->factors[c->count++] = factor;
}

/* Degrees 0 and 1 would be the clock and the height. x runs from -1 at about 10 degrees to 1 at the zenith. */
static void add_pattern(pw_combination *c, int first_state, double sin_elevation) {
    double x = (sin_elevation - 0.6) / 0.4, x2 = x * x;
    add_term(c, first_state, (3 * x2 - 1) / 2);
    add_term(c, first_state + 1, (5 * x2 - 3) * x / 2);
    add_term(c, first_state + 2, ((35 * x2 - 30) * x2 + 3) / 8);
}

/* Degree 1 would be the position. As the sky changes these look like a slow movement, until they have been learnt. */
static void add_azimuth_pattern(pw_combination *c, const double toward[3]) {
    double e = toward[0], n = toward[1], x = (toward[2] - 0.6) / 0.4, cos2 = e * e - n * n, sin2 = 2 * e * n;
    const double terms[PW_AZIMUTH_TERMS] = {
        cos2,     sin2,     2 * e * x,           2 * n * x,          e * cos2 - n * sin2, n * cos2 + e * sin2,
        cos2 * x, sin2 * x, e * (2 * x * x - 1), n * (2 * x * x - 1)};
    for (int i = 0; i < PW_AZIMUTH_TERMS; i++) add_term(c, PW_AZIMUTH_PATTERN + i, terms[i]);
}

pw_combination pw_phase_combination(const pw_track *track, const pw_differences *epoch) {
    const pw_difference *row = &epoch->rows[track->row];
    const pw_geometry *g = &epoch->geometries[row->geometry];
    bool lower = row->wavelength_m > UPPER_BAND_M;
    pw_combination c = {0};
    for (int i = 0; i < 3; i++) add_term(&c, PW_BASELINE + i, g->design[i]);
    for (int i = 0; lower && i < 3; i++) add_term(&c, PW_LOWER_CENTRE + i, g->design[i]);
    add_pattern(&c, PW_PATTERNS + lower * PW_PATTERN_TERMS, g->toward[2]);
    add_azimuth_pattern(&c, g->toward);
    add_term(&c, PW_ZENITH, g->wet_mapping);
    if (track->errors[PW_IONOSPHERE]) {
        double advance = -square(row->wavelength_m / L1_WAVELENGTH_M), slant = advance * pw_ionosphere_slant(g);
        add_term(&c, track->errors[PW_IONOSPHERE], advance);
        add_term(&c, PW_SKY_IONOSPHERE, slant);
        for (int i = 0; i < 2; i++) add_term(&c, PW_SKY_IONOSPHERE + 1 + i, SKY_SLOPE * slant * g->toward[i]);
    }
    for (int e = 0; e <= PW_PATH; e++) add_term(&c, track->errors[e], 1);
    add_term(&c, track->ambiguity, 1);
    return c;
}

double pw_reduced_phase_m(const pw_track *track, const pw_differences *epoch) {
    const pw_difference *row = &epoch->rows[track->row];
    return row->phase_m - track->cycles * row->wavelength_m - track->recall.correction_m;
}

void pw_count_sharers(const pw_phase_model *model, uint8_t sharers[PW_MAX_STATES]) {
    memset(sharers, 0, PW_MAX_STATES);
    for (int i = 0; i < model->count; i++) sharers[model->tracks[i].ambiguity] += !model->tracks[i].broken;
}

static void remove_unused_states(pw_phase_model *model) {
    bool needed[PW_MAX_STATES] = {0};
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        for (int e = 0; e < PW_ERRORS; e++) needed[t->errors[e]] = needed[t->ambiguity] = true;
    for (const pw_track *t = model->resting; t < model->resting + model->resting_count; t++)
        for (int e = 0; e < PW_ERRORS; e++) needed[t->errors[e]] = true;
    for (int state = PW_PERMANENT_STATES; state < model->filters->size; state++)
        if (model->filters->used[state] && !needed[state]) remove_state(model, state);
}

void pw_fix_track(pw_phase_model *model, const pw_track *track, const pw_track *main, double cycles,
                  double wavelength_m) {
    int gone = track->ambiguity, kept = main->ambiguity;
    pw_combination difference = {.count = 2, .states = {gone, kept}, .factors = {1, -1}};
    double log_likelihoods[PW_MOTIONS]; /* only the integers show a movement made while the phase was broken */
    for (int m = 0; m < model->motions; m++)
        log_likelihoods[m] = pw_constrain(&model->filters[m], &difference, cycles * wavelength_m);
    pw_reweigh(model->motions, model->probabilities, log_likelihoods);
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        if (t->ambiguity == gone) t->ambiguity = kept, t->cycles += cycles;
    remove_state(model, gone);
}

static int count_fixable_satellites(const pw_differences *epoch) {
    int count = 0;
    for (const pw_difference *row = epoch->rows; row < epoch->rows + epoch->count; row++) {
        bool first_band = row == epoch->rows || row->satellite != row[-1].satellite;
        count += first_band && row->satellite / PW_SYSTEM_SIZE != PW_GLONASS;
    }
    return count;
}

/* With more signals than room, satellites give up their third band, and then the noisiest signals go. */
static void keep_what_fits(pw_phase_model *model, const pw_differences *epoch, int count, pw_track *chosen) {
    double worths[PW_MAX_DIFFERENCES];
    for (int i = 0; i < count && count > PW_MAX_TRACKS; i++) {
        const pw_track *t = &chosen[i];
        double up = epoch->geometries[epoch->rows[t->row].geometry].toward[2];
        bool third_band = i >= 2 && t[-2].satellite == t->satellite;
        /* In dB. Low satellites are noisy, but give the height; and one that is tracked is not changed lightly. */
        worths[i] = 10 * log10(up) - t->deficit_db - THIRD_BAND_DB * third_band + TRACKED_DB * (t->ambiguity != 0);
    }
    for (int excess = count - PW_MAX_TRACKS; excess > 0; excess--) {
        int worst = 0;
        for (int i = 1; i < count; i++) worst = worths[i] < worths[worst] ? i : worst;
        worths[worst] = INFINITY, chosen[worst].row = -1;
    }
    model->count = 0;
    for (int i = 0; i < count; i++)
        if (chosen[i].row >= 0) model->tracks[model->count++] = chosen[i];
}

/* The track that was resting for this row, if any. */
static void wake(pw_phase_model *model, pw_track *t) {
    for (pw_track *r = model->resting; r < model->resting + model->resting_count; r++) {
        if (r->satellite != t->satellite || r->group != t->group) continue;
        r->row = t->row, r->rested_s = 0;
        *t = *r;
        *r = model->resting[--model->resting_count];
        return;
    }
}

static void rest_missing_tracks(pw_phase_model *model, double interval_s) {
    int kept = 0;
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        if (t->row < 0) model->resting[model->resting_count++] = *t;
    for (pw_track *t = model->resting; t < model->resting + model->resting_count; t++)
        if ((t->rested_s += interval_s) < LONGEST_REST_S) model->resting[kept++] = *t;
    model->resting_count = kept;
}

/* The tracks for this epoch's rows. A state of 0 is one that has yet to be made. */
static void select_tracks(pw_phase_model *model, const pw_differences *epoch, double interval_s) {
    const pw_track *by_row[PW_MAX_DIFFERENCES] = {0};
    pw_track chosen[PW_MAX_DIFFERENCES];
    int count = 0;
    bool full_sky = count_fixable_satellites(epoch) >= FULL_SKY;
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        if (t->row >= 0) by_row[t->row] = t;
    for (int r = 0; r < epoch->count; r++) {
        const pw_difference *row = &epoch->rows[r];
        float deficit_db = pw_deficit_db(&model->noise, row);
        pw_track t = {.satellite = row->satellite, .group = group_of(row), .row = r, .deficit_db = deficit_db};
        if (by_row[r])
            t = *by_row[r];
        else
            wake(model, &t);
        t.deficit_db += (deficit_db - t.deficit_db) * (float)fmin(interval_s / DEFICIT_S, 1);
        t.deficit_db = fmaxf(t.deficit_db, deficit_db); /* quick to distrust, slow to trust */
        if (t.broken) t.ambiguity = 0, t.broken = false;
        if (t.deficit_db > DIFFRACTED_DB) continue;
        if (row->satellite / PW_SYSTEM_SIZE == PW_GLONASS && full_sky) continue;
        chosen[count++] = t;
    }
    rest_missing_tracks(model, interval_s);
    keep_what_fits(model, epoch, count, chosen);
    if (model->resting_count > PW_MAX_TRACKS - model->count) model->resting_count = PW_MAX_TRACKS - model->count;
}

static void variances_of(const pw_phase_model *model, const pw_track *t, const pw_differences *epoch, double *out_m2) {
    const pw_geometry *g = &epoch->geometries[epoch->rows[t->row].geometry];
    pw_error_variances(&model->noise, g, t, pw_baseline_length_m(model), out_m2);
}

/* A new signal shares its satellite's errors if that is already tracked. */
static void join_satellite(pw_track *t, int count, const pw_track *others) {
    for (const pw_track *other = others; other < others + count; other++)
        for (int e = PW_PATH; e < PW_ERRORS && other->satellite == t->satellite && other->errors[PW_PATH]; e++)
            t->errors[e] = other->errors[e], t->prior_m2[e] = other->prior_m2[e];
}

static void add_error_states(pw_phase_model *model, pw_track *t, const pw_differences *epoch) {
    variances_of(model, t, epoch, t->prior_m2);
    join_satellite(t, model->resting_count, model->resting);
    join_satellite(t, model->count, model->tracks);
    if (!t->errors[PW_PATH] && pw_baseline_length_m(model) > IONOSPHERE_FROM_M)
        t->errors[PW_IONOSPHERE] = add_state(model, t->prior_m2[PW_IONOSPHERE]);
    for (int e = 0; e <= PW_PATH; e++)
        if (!t->errors[e]) t->errors[e] = add_state(model, t->prior_m2[e]);
}

static double misclosure_m(const pw_phase_model *model, const pw_track *t, const pw_differences *epoch) {
    pw_combination c = pw_phase_combination(t, epoch);
    return pw_reduced_phase_m(t, epoch) - pw_combine(&c, model->filters->estimate);
}

/* The whole cycles are chosen to leave the new ambiguity within half a cycle of the rest of its group. The first of a
 * group cannot be told from the clock term, so it is given almost no variance: a large one would never shrink, and
 * would drown the millimetres in rounding error. */
static void add_ambiguity(pw_phase_model *model, pw_track *t, const pw_differences *epoch) {
    const pw_track *peer = model->tracks;
    while (peer < model->tracks + model->count && !(peer->group == t->group && peer->ambiguity)) peer++;
    bool first = peer == model->tracks + model->count;
    double clock_m = first ? 0 : misclosure_m(model, peer, epoch), position_m2 = 0;
    for (int i = PW_BASELINE; i < PW_VELOCITY; i++) position_m2 += model->filters->covariance[i][i];
    double variance_m2 = fmin(LEAST_AMBIGUITY_M2 + PER_POSITION * position_m2, MOST_AMBIGUITY_M2);
    t->ambiguity = add_state(model, first ? FIRST_AMBIGUITY_M2 : variance_m2);
    t->cycles = 0; /* the misclosure includes them */
    t->cycles = round((misclosure_m(model, t, epoch) - clock_m) / epoch->rows[t->row].wavelength_m);
}

void pw_follow_signals(pw_phase_model *model, const pw_differences *epoch, double interval_s) {
    pw_learn_usual_gaps(&model->noise, epoch);
    select_tracks(model, epoch, interval_s);
    remove_unused_states(model);
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        if (!t->errors[PW_MULTIPATH]) add_error_states(model, t, epoch);
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        if (!t->ambiguity) add_ambiguity(model, t, epoch);
}

/* Each error is a first-order Gauss-Markov process that tends to `lasting_m2`. A satellite's follow its first signal.
 */
static void fade_errors(pw_track *t, const double *fading, const double *lasting_m2, double *factors,
                        double *variances) {
    for (int e = 0; e < PW_ERRORS; e++) {
        int state = t->errors[e];
        if (!state) continue;
        factors[state] = fading[e];
        if (variances[state] == 0) variances[state] = lasting_m2[e] * (1 - square(fading[e]));
        t->prior_m2[e] = square(fading[e]) * t->prior_m2[e] + variances[state];
    }
}

void pw_track_dynamics(pw_phase_model *model, const pw_differences *epoch, double interval_s, double *factors,
                       double *variances) {
    double fading[PW_ERRORS], lasting_m2[PW_ERRORS];
    for (int e = 0; e < PW_ERRORS; e++) fading[e] = exp(-interval_s / pw_error_time_s(&model->noise, e));
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        variances_of(model, t, epoch, lasting_m2);
        fade_errors(t, fading, lasting_m2, factors, variances);
    }
    for (pw_track *t = model->resting; t < model->resting + model->resting_count; t++)
        fade_errors(t, fading, t->prior_m2, factors, variances);
    double factor = exp(-interval_s / SKY_S);
    double noise_m2 = pw_sky_ionosphere_m2(&model->noise, pw_baseline_length_m(model)) * (1 - square(factor));
    for (int state = PW_SKY_IONOSPHERE; state < PW_SKY_IONOSPHERE + 3; state++)
        factors[state] = factor, variances[state] = noise_m2;
    model->sky_prior_m2 = square(factor) * model->sky_prior_m2 + noise_m2;
}

void pw_allow_gust(pw_phase_model *model, int motion, const pw_differences *epoch) {
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        int path = t->errors[PW_PATH];
        if (t > model->tracks && t[-1].errors[PW_PATH] == path) continue;
        const pw_geometry *geometry = &epoch->geometries[epoch->rows[t->row].geometry];
        model->filters[motion].covariance[path][path] +=
            square(GUST * pw_turbulence_m(geometry, pw_baseline_length_m(model)));
    }
}
