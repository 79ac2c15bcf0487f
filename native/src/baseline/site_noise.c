#include "baseline/site_noise.h"

#include <math.h>

#include "math/algebra.h"
#include "model/weights.h"

/* The a priori model, at the zenith. It only has to be right enough for the site's own scale to be learnt. */
static const double MULTIPATH_M = 1.5e-3, PATH_M = 0.7e-3, IONOSPHERE_PER_M = 1.5e-6, SKY_IONOSPHERE_PER_M = 4.5e-6;
static const double ERROR_TIMES_S[PW_ERRORS] = {[PW_MULTIPATH] = 240, [PW_PATH] = 900, [PW_IONOSPHERE] = 600};
static const double IONOSPHERE_SHELL = 0.948; /* the Earth's radius over that of a layer 350 km up */
static const double LEARNING_TIME_S = 1800, NEPERS_PER_DB = 0.230259;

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

double pw_error_time_s(int error) {
    return ERROR_TIMES_S[error];
}

double pw_ionosphere_slant(const pw_geometry *geometry) {
    return 1 / sqrt(1 - square(IONOSPHERE_SHELL) * (1 - square(geometry->toward[2])));
}

/* By elevation (Andersson 2006, eq. 124), and by the power that an obstacle has taken (Brunner's SIGMA-delta). */
void pw_error_variances(const pw_site_noise *noise, const pw_geometry *geometry, float deficit_db, double length_m,
                        double variances_m2[PW_ERRORS]) {
    double scale = exp(noise->multipath + NEPERS_PER_DB * fmax(deficit_db - 1, 0)) / square(geometry->toward[2]);
    variances_m2[PW_MULTIPATH] = scale * square(MULTIPATH_M);
    variances_m2[PW_PATH] = scale * square(PATH_M);
    variances_m2[PW_IONOSPHERE] =
        exp(noise->ionosphere) * square(IONOSPHERE_PER_M * length_m * pw_ionosphere_slant(geometry));
}

double pw_sky_ionosphere_m2(const pw_site_noise *noise, double length_m) {
    return exp(noise->sky_ionosphere) * square(SKY_IONOSPHERE_PER_M * length_m);
}

double pw_roughness(const pw_site_noise *noise, double length_m) {
    return sqrt(fmax(exp(noise->multipath) + pw_sky_ionosphere_m2(noise, length_m) / square(MULTIPATH_M), 1));
}

typedef struct {
    double seen, expected;
} power;

/* An estimate's expected square is the variance that the observations have taken from its prior. */
static void add_power(power *p, const pw_kalman *k, int state, double prior_m2) {
    double expected = fmax(1 - k->covariance[state][state] / prior_m2, 0);
    p->seen += fmin(square(k->vectors[0][state]) / prior_m2, 9 * expected);
    p->expected += expected;
}

static double surplus(power p) {
    return fmin((p.seen - p.expected) / (p.expected + 1), 3);
}

static void nudge(double *logarithm, double change, double least, double most) {
    *logarithm = fmin(fmax(*logarithm + change, log(least)), log(most));
}

/* The size of the innovations scales the white noise and the multipath together; the size of the multipath estimates
 * divides the noise between the two. A new site is learnt fast, and a known one slowly. */
void pw_scale_noise(pw_phase_model *model, double misfit, double interval_s) {
    pw_site_noise *noise = &model->noise;
    const pw_kalman *k = &model->kalman;
    power multipath = {0}, ionosphere = {0}, sky = {0};
    for (const pw_track *t = model->tracks; t < model->tracks + model->count; t++) {
        add_power(&multipath, k, t->errors[PW_MULTIPATH], t->prior_m2[PW_MULTIPATH]);
        if (t->errors[PW_IONOSPHERE] && (t == model->tracks || t[-1].satellite != t->satellite))
            add_power(&ionosphere, k, t->errors[PW_IONOSPHERE], t->prior_m2[PW_IONOSPHERE]);
    }
    for (int state = PW_SKY_IONOSPHERE; ionosphere.expected > 0 && state < PW_SKY_IONOSPHERE + 3; state++)
        add_power(&sky, k, state, noise->sky_prior_m2);

    interval_s = fmin(interval_s, 60);
    noise->observed_s += interval_s;
    double gain = interval_s / fmin(120 + noise->observed_s / 4, LEARNING_TIME_S), excess = fmin(misfit - 1, 3);
    /* Foliage also delays each band differently. Where multipath is strong, that must not be taken for ionosphere. */
    double ceiling = fmax(100 * exp(-1.5 * fmax(noise->multipath, 0)), 1);
    nudge(&noise->white, gain * excess, 0.25, 100);
    nudge(&noise->multipath, gain * (excess + surplus(multipath)), 0.1, 1000);
    nudge(&noise->ionosphere, gain * surplus(ionosphere), 0.1, ceiling);
    nudge(&noise->sky_ionosphere, gain * surplus(sky) / 2, 0.25, ceiling);
}
