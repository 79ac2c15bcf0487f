#include "pitwall/phase_filter.h"

#include <math.h>
#include <string.h>

#include "baseline/innovations.h"
#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"

static const double SUDDEN_TEST = 60; /* of a step, within one epoch */
/* How two antennas of unknown make may differ. */
static const double LOWER_CENTRE_M[3] = {0.005, 0.005, 0.015}, PATTERN_M = 0.003;
/* UNB3 knows the climate and not the weather: 30 ppm of refractivity is a tenth of the air between the two heights. */
static const double ZENITH_PER_HEIGHT = 30e-6, ZENITH_PER_LENGTH = 1.5e-6, ZENITH_TIME_S = 48 * 3600, PIT_DEPTH_M = 700;
/* The formal sigma includes a random walk that a still wall does not make, and lacks the slowest errors of a rough
 * site. These turn it into the real scatter of open, forest and long baselines alike. */
static const double OPEN_SCATTER = 0.7, ROUGHNESS_POWER = 0.2, LEAST_SIGMA_M = 2e-4, CAUTION_TIME_S = 2 * 3600;

static double zenith_variance_m2(const pw_kalman *k, const pw_phase_options *options) {
    const double *b = k->vectors[0] + PW_BASELINE;
    if (options->troposphere == PW_TROPOSPHERE_MODEL) return 0;
    double height_m = fmax(fabs(b[2]), options->troposphere == PW_TROPOSPHERE_ESTIMATE ? PIT_DEPTH_M : 0);
    return square(ZENITH_PER_HEIGHT * height_m) + square(ZENITH_PER_LENGTH) * dot3(b, b);
}

static void reset_site_states(pw_phase_model *model, const pw_phase_options *options) {
    pw_kalman *k = &model->kalman;
    model->noise.sky_prior_m2 = pw_sky_ionosphere_m2(&model->noise, pw_baseline_length_m(model));
    for (int state = k->size - 1; state >= PW_ZENITH; state--)
        if (state < PW_PERMANENT_STATES) pw_remove_state(k, state);
    pw_add_state(k, zenith_variance_m2(k, options));
    for (int i = 0; i < 3; i++) pw_add_state(k, square(LOWER_CENTRE_M[i]));
    for (int state = PW_PATTERNS; state < PW_PERMANENT_STATES; state++)
        pw_add_state(k, state < PW_SKY_IONOSPHERE ? square(PATTERN_M)
                        : state < PW_ANCHOR       ? model->noise.sky_prior_m2
                                                  : 0);
}

void pw_restart_phase(pw_phase_filter *f, const pw_phase_options *options, const double baseline_m[3], double sigma_m) {
    pw_kalman *k = &f->model.kalman;
    pw_drop_tracks(&f->model);
    pw_forget_steps(&f->motion, k);
    for (int state = PW_BASELINE; state < PW_ZENITH; state++) pw_remove_state(k, state);
    for (int state = PW_BASELINE; state < PW_ZENITH; state++)
        pw_add_state(k, state < PW_VELOCITY ? square(sigma_m) : 0);
    memcpy(k->vectors[0] + PW_BASELINE, baseline_m, 3 * sizeof *baseline_m);
    if (k->size < PW_PERMANENT_STATES) reset_site_states(&f->model, options);
}

/* The first minutes at a rough site were weighted as if it were a clean one, and would outweigh the next hours. */
static void take_back_overconfidence(pw_phase_filter *f, const pw_phase_options *options) {
    if (f->anchored || f->model.noise.multipath < f->trusted_multipath + log(3)) return;
    f->trusted_multipath = f->model.noise.multipath;
    reset_site_states(&f->model, options);
    for (int i = PW_BASELINE; i < PW_VELOCITY; i++) f->model.kalman.covariance[i][i] += square(0.03);
    pw_forget_steps(&f->motion, &f->model.kalman);
}

void pw_predict_phase(pw_phase_filter *f, const pw_phase_options *options, const pw_differences *epoch,
                      double interval_s) {
    pw_kalman *k = &f->model.kalman;
    double factors[PW_MAX_STATES], variances[PW_MAX_STATES];
    take_back_overconfidence(f, options);
    pw_follow_signals(&f->model, epoch, interval_s);
    for (pw_track *t = f->model.tracks; options->learns_multipath && t < f->model.tracks + f->model.count; t++)
        pw_recall_multipath(&f->multipath, epoch, &epoch->rows[t->row], &t->recall);
    for (int i = 0; i < k->size; i++) factors[i] = 1, variances[i] = 0;
    pw_predict_motion(&f->motion, k, options->process_m2_s, interval_s, factors, variances);
    factors[PW_ZENITH] = exp(-interval_s / ZENITH_TIME_S);
    variances[PW_ZENITH] = zenith_variance_m2(k, options) * (1 - square(factors[PW_ZENITH]));
    pw_track_dynamics(&f->model, epoch, interval_s, factors, variances);
    pw_fade_states(k, factors, variances);
}

void pw_observe_baseline(pw_phase_filter *f, const pw_estimate *observed) {
    pw_kalman *k = &f->model.kalman;
    double weight[9], spreads[3][PW_MAX_STATES], miss_m[3], scores[3];
    for (int i = 0; i < 3; i++) {
        for (int j = 0; j < 3; j++) weight[3 * i + j] = k->covariance[i][j] + observed->covariance_m2[i][j];
        memcpy(spreads[i], k->covariance[PW_BASELINE + i], sizeof spreads[i]);
        miss_m[i] = observed->baseline_m[i] - k->vectors[0][PW_BASELINE + i];
    }
    if (!pw_invert(3, 3, weight)) return;
    for (int i = 0; i < 3; i++) scores[i] = dot3(weight + 3 * i, miss_m);
    for (int i = 0; i < 9; i++) weight[i] = -weight[i];
    pw_shift_states(k, (const double *[3]){spreads[0], spreads[1], spreads[2]}, scores, weight);
    pw_forget_steps(&f->motion, k);
}

/* Among few satellites the error of one looks like a movement, and at a rough site such errors are common. */
static double caution(const pw_phase_model *model) {
    int spare = -4;
    for (int i = 0; i < model->count; i++)
        spare += i == 0 || model->tracks[i].satellite != model->tracks[i - 1].satellite;
    return 12 * fmax(exp(model->noise.multipath / 2) - 1.5, 0) / square(fmax(spare, 1) + 1);
}

bool pw_update_phase(pw_phase_filter *f, const pw_differences *epoch, double interval_s, bool step_seen) {
    pw_kalman *k = &f->model.kalman;
    innovations v;
    if (!pw_form_innovations(&f->model, epoch, &v)) return false;
    f->motion.caution = caution(&f->model);
    f->lasting_caution += (f->motion.caution - f->lasting_caution) * fmin(interval_s, 60) / CAUTION_TIME_S;
    verdict found = pw_snoop(&f->model, &v, SUDDEN_TEST * (1 + f->motion.caution));
    /* A step that the triple differences did not see must show twice, since a spike would throw the position. */
    f->withheld = found.stepped && !step_seen && !f->withheld;
    if (f->withheld) return false;
    if (found.stepped) {
        pw_open_for_step(&f->motion, k, found.step_m);
        if (!pw_form_innovations(&f->model, epoch, &v)) return false;
        found = pw_snoop(&f->model, &v, INFINITY);
    }
    pw_suspect_step(&f->motion, k);
    pw_update(k, &v);
    pw_gauge_step_test(&f->motion, k);
    pw_scale_noise(&f->model, found.misfit, interval_s);
    return true;
}

void pw_learn_site(pw_phase_filter *f, const pw_differences *epoch, double interval_s) {
    const double *estimate = f->model.kalman.vectors[0];
    pw_lesson lessons[PW_MAX_TRACKS];
    uint8_t sharers[PW_MAX_STATES];
    int count = 0;
    pw_count_sharers(&f->model, sharers);
    for (pw_track *t = f->model.tracks; t < f->model.tracks + f->model.count; t++)
        if (!t->broken && sharers[t->ambiguity] > 1)
            lessons[count++] =
                (pw_lesson){.recall = &t->recall,
                            .geometry = &epoch->geometries[epoch->rows[t->row].geometry],
                            .residual_m = estimate[t->errors[PW_MULTIPATH]] + estimate[t->errors[PW_PATH]],
                            .variance_m2 = t->prior_m2[PW_MULTIPATH]};
    pw_learn_multipath(&f->multipath, interval_s, count, lessons);
}

void pw_drop_anchor(pw_phase_filter *f) {
    pw_kalman *k = &f->model.kalman;
    f->anchored = true;
    for (int i = 0; i < 3; i++) {
        pw_couple_states(k, PW_ANCHOR + i, PW_BASELINE + i, 1);
        pw_couple_states(k, PW_ANCHOR + i, PW_LOWER_CENTRE + i, 0.5);
        f->anchor_m[i] = k->vectors[0][PW_ANCHOR + i];
    }
}

pw_estimate pw_phase_estimate(const pw_phase_filter *f) {
    const pw_kalman *k = &f->model.kalman;
    double scale = OPEN_SCATTER * pow(pw_roughness(&f->model.noise, pw_baseline_length_m(&f->model)), ROUGHNESS_POWER);
    scale *= sqrt(1 + f->lasting_caution);
    double spread[PW_MAX_STATES];
    pw_estimate e;
    pw_combination axes[3];
    for (int i = 0; i < 3; i++) {
        axes[i] = (pw_combination){3, {PW_BASELINE + i, PW_LOWER_CENTRE + i, PW_ANCHOR + i}, {1, 0.5, -1}};
        e.baseline_m[i] = f->anchor_m[i] + pw_combine(&axes[i], k->vectors[0]);
        pw_spread(k, &axes[i], spread);
        for (int j = 0; j <= i; j++)
            e.covariance_m2[i][j] = e.covariance_m2[j][i] = square(scale) * pw_combine(&axes[j], spread);
        e.covariance_m2[i][i] = fmax(e.covariance_m2[i][i], 0) + square(LEAST_SIGMA_M);
    }
    return e;
}
