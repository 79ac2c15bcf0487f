#include "baseline/site_noise.h"

#include <math.h>

#include "math/algebra.h"
#include "math/variance.h"
#include "model/weights.h"
#include "tuning.h"

static const double IONOSPHERE_SHELL = 0.948; /* the Earth's radius over that of a layer 350 km up */
static const double NEPERS_PER_DB = 0.230259;

static float gap_db(const pw_difference *row) {
    bool known = fminf(row->cn0_dbhz[0], row->cn0_dbhz[1]) > 0 && fmaxf(row->cn0_dbhz[0], row->cn0_dbhz[1]) < 70;
    return known ? row->cn0_dbhz[PW_REFERENCE] - row->cn0_dbhz[PW_ROVER] : NAN;
}

float pw_deficit_db(const pw_site_noise *noise, const pw_difference *row) {
    float deficit_db = gap_db(row) - noise->usual_gap_db[pw_carrier(row->satellite, row->band)];
    return isnan(deficit_db) ? 0 : fminf(fabsf(deficit_db), 30);
}

/* Two antennas and receivers differ in gain. The signals that are strongest at both show by how much. */
void pw_learn_usual_gaps(pw_site_noise *noise, const pw_differences *epoch) {
    int fitting = 0;
    for (const pw_difference *row = epoch->rows; row < epoch->rows + epoch->count; row++) {
        int c = pw_carrier(row->satellite, row->band);
        float gap = gap_db(row);
        if (isnan(gap)) continue;
        double weight = exp(2 * NEPERS_PER_DB * (row->cn0_dbhz[0] + row->cn0_dbhz[1] - 100));
        noise->gap_weights[c] += weight;
        noise->usual_gap_db[c] += (float)(weight / noise->gap_weights[c]) * (gap - noise->usual_gap_db[c]);
        fitting += fabsf(gap - noise->usual_gap_db[c]) < 4;
    }
    /* If hardly any signal fits, the gain itself has changed: snow on the antenna, or a new cable. */
    for (int c = 0; c < PW_CARRIERS; c++) noise->gap_weights[c] *= 10 * fitting < epoch->count ? 0.3 : 0.998;
}

double pw_white_m2(const pw_site_noise *noise, const pw_difference *row, const pw_geometry *geometry) {
    return exp(noise->white) * pw_phase_variance_m2(row, geometry);
}

double pw_error_time_s(const pw_site_noise *noise, int error) {
    const double times_s[PW_ERRORS] = {MULTIPATH_S, NEAR_FIELD_S, PATH_S, IONOSPHERE_S};
    return times_s[error] * exp(noise->times[error]);
}

double pw_ionosphere_slant(const pw_geometry *geometry) {
    return 1 / sqrt(1 - square(IONOSPHERE_SHELL) * (1 - square(geometry->toward[2])));
}

/* 0 at the elevation of a typical satellite, 40 degrees. */
static double lowness(const pw_geometry *geometry) {
    return log(0.64 / geometry->toward[2]);
}

/* It grows with the baseline by Kolmogorov's law. */
double pw_turbulence_m(const pw_geometry *geometry, double length_m) {
    return TURBULENCE_M * cbrt(square(length_m / 1000)) / geometry->toward[2];
}

/* By elevation (Andersson 2006, eq. 124), and by the power that an obstacle has taken (Brunner's SIGMA-delta). */
void pw_error_variances(const pw_site_noise *noise, const pw_geometry *geometry, const pw_track *track, double length_m,
                        double variances_m2[PW_ERRORS]) {
    double scale = exp(noise->multipath + track->disturbance + NEPERS_PER_DB * fmax(track->deficit_db - 1, 0) +
                       noise->tilt * lowness(geometry)) /
                   square(geometry->toward[2]);
    variances_m2[PW_MULTIPATH] = scale * square(MULTIPATH_M);
    /* What makes a site rougher still is foliage, whose errors are quick. */
    double slow = fmin(pw_roughness(noise), ROUGHEST), slow_scale = scale * square(slow / pw_roughness(noise));
    variances_m2[PW_NEAR_FIELD] =
        slow_scale * exp(noise->near_field) * square(NEAR_FIELD_M) * pow(slow, NEAR_FIELD_POWER);
    variances_m2[PW_PATH] =
        exp(noise->path) * (slow_scale * square(PATH_M) + square(pw_turbulence_m(geometry, length_m)));
    variances_m2[PW_IONOSPHERE] =
        exp(noise->ionosphere) * square(IONOSPHERE_PER_M * length_m * pw_ionosphere_slant(geometry));
}

double pw_sky_ionosphere_m2(const pw_site_noise *noise, double length_m) {
    return exp(noise->sky_ionosphere) * square(SKY_PER_M * length_m);
}

void pw_age_noise(pw_site_noise *noise, double interval_s) {
    if (interval_s <= LONGEST_REST_S) return;
    double kept = exp(-interval_s / SKY_S), *calms[] = {&noise->ionosphere, &noise->sky_ionosphere, &noise->weather};
    for (int i = 0; i < 3; i++) *calms[i] = fmax(*calms[i], kept * *calms[i]);
    noise->observed_s = fmin(noise->observed_s, SETTLING_S + kept * noise->observed_s);
}

double pw_roughness(const pw_site_noise *noise) {
    return exp(noise->multipath / 2);
}

bool pw_is_clean(const pw_phase_model *model) {
    const double *baseline_m = model->filters->estimate + PW_BASELINE;
    return model->noise.multipath < log(CLEAN_ROUGHNESS) && dot3(baseline_m, baseline_m) < square(CLEAN_LENGTH_M);
}

/* An estimate's expected square is the variance that the observations have taken from its prior. */
static void add_power(power *p, const pw_kalman *k, int state, double prior_m2) {
    double expected = fmax(1 - k->covariance[state][state] / prior_m2, 0);
    p->seen += fmin(square(k->estimate[state]) / prior_m2, 9 * expected);
    p->expected += expected;
}

/* If an error lasts longer than the model has it, each update gives back some of what the prediction let fade. */
static void add_persistence(power *p, const pw_kalman *k, int state, double prior_m2, double predicted_m,
                            double faded) {
    p->expected += faded * square(predicted_m) / prior_m2;
    p->seen += (faded * predicted_m + k->estimate[state] - predicted_m) * predicted_m / prior_m2;
}

/* The same test as for the other errors would need weeks, so the zenith is judged by its changes within an hour. */
static void learn_weather(pw_site_noise *noise, const pw_kalman *k, const prediction *before, double interval_s) {
    double fading = exp(-interval_s / WEATHER_SPAN_S),
           gained_m2 = before->zenith_m2 - k->covariance[PW_ZENITH][PW_ZENITH];
    noise->zenith_change_m = fading * noise->zenith_change_m + k->estimate[PW_ZENITH] - before->estimate[PW_ZENITH];
    noise->zenith_change_m2 = square(fading) * noise->zenith_change_m2 + gained_m2;
    if (!(noise->zenith_change_m2 > 0)) return;
    double surplus = fmin(square(noise->zenith_change_m) / noise->zenith_change_m2 - 1, square(LARGEST_SURPLUS));
    pw_nudge(&noise->weather, surplus * fmin(interval_s, LONGEST_CREDIT_S) / WEATHER_LEARNING_S, 0.25, 25);
}

/* Errors have heavy tails: behind an edge or a tree, one satellite is for some minutes far worse than the site. It
 * shows in both its innovations and its estimated errors, and on all its bands. */
static void learn_disturbances(pw_phase_model *model, const double *tests, double interval_s) {
    double share = fmin(interval_s / DISTURBANCE_S, 0.5);
    for (int first = 0, last = 0; first < model->count; first = last) {
        power misfit = {0}, size = {0};
        for (; last < model->count && model->tracks[last].satellite == model->tracks[first].satellite; last++) {
            const pw_track *t = &model->tracks[last];
            double error_m = 0, prior_m2 = 0;
            for (int e = 0; e <= PW_PATH; e++)
                error_m += model->filters->estimate[t->errors[e]], prior_m2 += t->prior_m2[e];
            size.seen += square(error_m) / prior_m2, size.expected++;
            if (!isnan(tests[last])) misfit.seen += square(tests[last]), misfit.expected++;
        }
        double surplus = DISTURBED_TEST * (misfit.seen - misfit.expected) / size.expected +
                         DISTURBED_SIZE * fmin(size.seen / size.expected - 1, 9);
        for (pw_track *t = model->tracks + first; t < model->tracks + last; t++)
            pw_nudge(&t->disturbance, share * (surplus - t->disturbance), 1, 100);
    }
}

/* The size of the innovations scales all errors of the site together; the sizes of their estimates divide the noise
 * between them. */
void pw_learn_noise(pw_phase_model *model, const pw_differences *epoch, const prediction *before, const double *tests,
                    double interval_s) {
    pw_site_noise *noise = &model->noise;
    power misfit = {0};
    double low_surplus = 0, low_sum = 0, echo = 0;
    for (int i = 0; i < model->count; i++) {
        double last_test = model->tracks[i].last_test;
        model->tracks[i].last_test = isnan(tests[i]) ? 0 : tests[i];
        if (isnan(tests[i])) continue;
        double low = lowness(&epoch->geometries[epoch->rows[model->tracks[i].row].geometry]);
        misfit.seen += square(tests[i]), misfit.expected++, low_surplus += low * (square(tests[i]) - 1), low_sum += low;
        echo += last_test * tests[i];
    }
    const pw_kalman *k = model->filters;
    power sizes[PW_ERRORS] = {{0}}, sky = {0};
    double gain = pw_learning_gain(&noise->observed_s, interval_s), excess = pw_surplus(misfit);
    for (int e = 0; e < PW_ERRORS; e++) {
        double faded = fmin(interval_s / pw_error_time_s(noise, e), 1);
        power lasting = {0};
        for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
            int state = t->errors[e];
            if (!state || (t > model->tracks && t[-1].errors[e] == state)) continue;
            add_power(&sizes[e], k, state, t->prior_m2[e]);
            add_persistence(&lasting, k, state, t->prior_m2[e], before->estimate[state], faded);
        }
        double surplus = (lasting.seen - lasting.expected) / (lasting.expected + faded);
        if (faded > 0 && e != PW_NEAR_FIELD)
            pw_nudge(&noise->times[e], TIME_LEARNING * gain * fmax(fmin(surplus, 10), -10), 0.25, 4);
    }
    for (int state = PW_SKY_IONOSPHERE; sizes[PW_IONOSPHERE].expected > 0 && state < PW_SKY_IONOSPHERE + 3; state++)
        add_power(&sky, k, state, model->sky_prior_m2);

    /* Foliage also delays each band differently. Where multipath is strong, that must not be taken for ionosphere. */
    double ceiling = fmax(100 / pow(fmax(pw_roughness(noise), 1), 3), LEAST_CEILING);
    pw_nudge(&noise->white, gain * (excess - WHITENING * echo / (misfit.expected + 1)), 0.25, 100);
    pw_nudge(&noise->multipath, gain * (excess + pw_surplus(sizes[PW_MULTIPATH])), 0.1, 1000);
    pw_nudge(&noise->near_field, SLOW_LEARNING * gain * pw_surplus(sizes[PW_NEAR_FIELD]), LEAST_SLOW, 25);
    pw_nudge(&noise->path, SLOW_LEARNING * gain * pw_surplus(sizes[PW_PATH]), LEAST_SLOW, 25);
    pw_nudge(&noise->ionosphere, gain * pw_surplus(sizes[PW_IONOSPHERE]), LEAST_IONOSPHERE, ceiling);
    pw_nudge(&noise->sky_ionosphere, gain * pw_surplus(sky) / 2, LEAST_IONOSPHERE, ceiling);
    pw_nudge(&noise->tilt, TILT_LEARNING * gain * (low_surplus - excess * low_sum) / (misfit.expected + 1), exp(-2),
             exp(1));
    learn_weather(noise, k, before, interval_s);
    learn_disturbances(model, tests, interval_s);
}
