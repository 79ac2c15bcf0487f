#include "pitwall/phase_filter.h"

#include <math.h>
#include <string.h>

#include "baseline/innovations.h"
#include "baseline/motion.h"
#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"
#include "math/mixture.h"
#include "tuning.h"

typedef struct {
    double variance_m2, time_s;
} weather;

/* UNB3 knows the climate and not the weather. The air between two heights changes with the fronts, and that between two
 * places as it blows past. One state stands for both, with their variance and their rate of change. */
static weather weather_of(const double baseline_m[3], const pw_phase_options *options) {
    double height_m = fmax(fabs(baseline_m[2]), options->troposphere == PW_TROPOSPHERE_ESTIMATE ? PIT_DEPTH_M : 0);
    double height_m2 = square(ZENITH_PER_HEIGHT * height_m),
           length_m2 = square(ZENITH_PER_LENGTH) * dot3(baseline_m, baseline_m);
    if (options->troposphere == PW_TROPOSPHERE_MODEL || !(length_m2 > 0)) return (weather){0, ZENITH_S};
    return (weather){height_m2 + length_m2,
                     (height_m2 + length_m2) / (height_m2 / ZENITH_S + length_m2 / ZENITH_LENGTH_S)};
}

static double site_prior_m2(int state, const double baseline_m[3], const pw_site_noise *noise,
                            const pw_phase_options *options) {
    if (state == PW_ZENITH) return weather_of(baseline_m, options).variance_m2;
    if (state >= PW_AZIMUTH_PATTERN) return square(AZIMUTH_M * fmin(pw_roughness(noise), ROUGHEST));
    if (state < PW_PATTERNS) return square(state < PW_LOWER_CENTRE + 2 ? CENTRE_PLAN_M : CENTRE_HEIGHT_M);
    if (state < PW_SKY_IONOSPHERE) return square(PATTERN_M);
    return state < PW_ANCHOR ? pw_sky_ionosphere_m2(noise, sqrt(dot3(baseline_m, baseline_m))) : 0;
}

void pw_summarise(const pw_phase_filter *f, pw_summary *summary) {
    const pw_phase_model *model = &f->model;
    pw_combination states[PW_PERMANENT_STATES];
    for (int i = 0; i < PW_PERMANENT_STATES; i++) states[i] = (pw_combination){1, {i}, {1}};
    pw_blend(model->motions, model->filters, model->probabilities, PW_PERMANENT_STATES, states, summary->estimate,
             (double *)summary->covariance);
    summary->time_ns = f->time_ns, summary->noise = model->noise, summary->anchored = f->anchored;
}

void pw_first_summary(const pw_phase_options *options, const double baseline_m[3], int64_t time_ns,
                      pw_summary *summary) {
    *summary = (pw_summary){.time_ns = time_ns};
    pw_place_summary(summary, baseline_m, FREE_M);
    for (int i = PW_ZENITH; i < PW_PERMANENT_STATES; i++)
        summary->covariance[i][i] = site_prior_m2(i, baseline_m, &summary->noise, options);
}

void pw_place_summary(pw_summary *summary, const double baseline_m[3], double sigma_m) {
    for (int i = PW_BASELINE; i < PW_ZENITH; i++) {
        for (int j = 0; j < PW_PERMANENT_STATES; j++) summary->covariance[i][j] = summary->covariance[j][i] = 0;
        summary->estimate[i] = i < PW_VELOCITY ? baseline_m[i] : 0;
        summary->covariance[i][i] = square(i < PW_VELOCITY ? sigma_m : FIRST_SPEED_M_S);
    }
}

static void share_out(pw_phase_model *model, int motions) {
    model->motions = motions;
    for (int m = 1; m < motions; m++) pw_copy_filter(&model->filters[m], model->filters);
    pw_first_chances(model->probabilities);
    pw_reweigh(motions, model->probabilities, (double[PW_MOTIONS]){0});
}

void pw_start_phase(pw_phase_filter *f, const pw_summary *summary, int motions) {
    pw_phase_model *model = &f->model;
    pw_kalman *k = model->filters;
    while (k->size) pw_remove_state(k, k->size - 1);
    for (int i = 0; i < PW_PERMANENT_STATES; i++) {
        k->estimate[pw_add_state(k, 0)] = summary->estimate[i];
        memcpy(k->covariance[i], summary->covariance[i], sizeof summary->covariance[i]);
    }
    share_out(model, motions);
    model->count = model->resting_count = 0;
    model->noise = summary->noise;
    model->sky_prior_m2 = pw_sky_ionosphere_m2(&model->noise, pw_baseline_length_m(model));
    f->time_ns = summary->time_ns, f->anchored = summary->anchored, f->withheld = false;
    f->trusted_multipath = model->noise.multipath;
}

void pw_branch_phase(pw_phase_filter *f, const pw_phase_filter *from) {
    pw_phase_model *model = &f->model;
    pw_copy_filter(model->filters, from->model.filters);
    share_out(model, PW_MOTIONS);
    memcpy(model->tracks, from->model.tracks, sizeof model->tracks);
    memcpy(model->resting, from->model.resting, sizeof model->resting);
    model->count = from->model.count, model->resting_count = from->model.resting_count;
    model->noise = from->model.noise, model->sky_prior_m2 = from->model.sky_prior_m2;
    f->time_ns = from->time_ns, f->anchored = from->anchored, f->withheld = false;
    f->trusted_multipath = from->trusted_multipath, f->detectable_m = from->detectable_m;
}

void pw_free_position(pw_phase_filter *f) {
    for (int i = PW_BASELINE; i < PW_VELOCITY; i++) f->model.filters->covariance[i][i] += square(FREE_M);
}

/* The first minutes at a rough site were weighted as if it were a clean one, and would outweigh the next hours. At a
 * very clean one, the antennas were allowed to differ by too much. */
static void renew_priors(pw_phase_filter *f, const pw_phase_options *options) {
    pw_phase_model *model = &f->model;
    double change = model->noise.multipath - f->trusted_multipath;
    if (f->anchored || fabs(change) < log(3) || (change < 0 && pw_roughness(&model->noise) > 1)) return;
    f->trusted_multipath = model->noise.multipath;
    for (pw_kalman *k = model->filters; k < model->filters + model->motions; k++) {
        for (int state = PW_ZENITH; state < PW_PERMANENT_STATES; state++) {
            pw_remove_state(k, state);
            pw_add_state(k, site_prior_m2(state, k->estimate, &model->noise, options));
        }
        for (int i = PW_BASELINE; i < PW_VELOCITY; i++) k->covariance[i][i] += square(SAME_FIX_M);
    }
}

void pw_predict_phase(pw_phase_filter *f, const pw_phase_options *options, pw_multipath *multipath,
                      const pw_differences *epoch, double interval_s) {
    pw_phase_model *model = &f->model;
    double factors[PW_MAX_STATES], variances[PW_MAX_STATES] = {0};
    f->time_ns = epoch->time_ns;
    renew_priors(f, options);
    pw_age_noise(&model->noise, interval_s);
    pw_predict_motion(model, options->process_m2_s, interval_s);
    pw_follow_signals(model, epoch, interval_s);
    for (pw_track *t = model->tracks; t < model->tracks + model->count; t++)
        pw_recall_multipath(multipath, epoch, &epoch->rows[t->row], &t->recall);
    for (int i = 0; i < PW_MAX_STATES; i++) factors[i] = 1;
    weather air = weather_of(model->filters->estimate, options);
    factors[PW_ZENITH] = exp(-interval_s / air.time_s);
    variances[PW_ZENITH] = exp(model->noise.weather) * air.variance_m2 * (1 - square(factors[PW_ZENITH]));
    pw_track_dynamics(model, epoch, interval_s, factors, variances);
    for (int m = 0; m < model->motions; m++) pw_fade_states(&model->filters[m], factors, variances);
}

void pw_observe_baseline(pw_phase_filter *f, const pw_estimate *observed) {
    pw_kalman *k = f->model.filters;
    double weight[9], spreads[3][PW_MAX_STATES], miss_m[3], scores[3];
    for (int i = 0; i < 3; i++) {
        for (int j = 0; j < 3; j++) weight[3 * i + j] = k->covariance[i][j] + observed->covariance_m2[i][j];
        memcpy(spreads[i], k->covariance[PW_BASELINE + i], sizeof spreads[i]);
        miss_m[i] = observed->baseline_m[i] - k->estimate[PW_BASELINE + i];
    }
    if (!pw_invert(3, 3, weight)) return;
    for (int i = 0; i < 3; i++) scores[i] = dot3(weight + 3 * i, miss_m);
    for (int i = 0; i < 9; i++) weight[i] = -weight[i];
    pw_shift_states(k, (const double *[3]){spreads[0], spreads[1], spreads[2]}, scores, weight);
}

bool pw_update_phase(pw_phase_filter *f, const pw_differences *epoch, double interval_s, const double *step_m) {
    pw_phase_model *model = &f->model;
    phase_equations equations;
    innovations v;
    bool was_withheld = f->withheld;
    f->withheld = false;
    pw_form_equations(model, epoch, &equations);
    if (!pw_form_innovations(model, 0, &equations, &v)) return false;
    verdict found = pw_snoop(model, &equations, &v, SUDDEN_TEST);
    f->detectable_m = found.detectable_m;
    if (found.stepped) {
        /* A step that the triple differences did not see must show twice, since a spike would throw the position. */
        if ((f->withheld = !step_m && !was_withheld)) return false;
        pw_open_for_step(model, epoch, found.step_m, interval_s);
    } else if (step_m) {
        pw_suspect_step(model, epoch, step_m);
    }
    if (found.stepped || step_m) {
        if (!pw_form_innovations(model, 0, &equations, &v)) return false;
        found = pw_snoop(model, &equations, &v, INFINITY);
    }
    prediction before = {.zenith_m2 = model->filters->covariance[PW_ZENITH][PW_ZENITH]};
    memcpy(before.estimate, model->filters->estimate, sizeof before.estimate);
    double log_likelihoods[PW_MOTIONS];
    for (int m = 0; m < model->motions; m++) {
        if (m && !pw_form_innovations(model, m, &equations, &v)) return false;
        log_likelihoods[m] = pw_update(&model->filters[m], &v);
    }
    pw_reweigh(model->motions, model->probabilities, log_likelihoods);
    pw_learn_noise(model, epoch, &before, found.tests, interval_s);
    return true;
}

void pw_learn_site(pw_phase_filter *f, pw_multipath *multipath, const pw_differences *epoch, double interval_s) {
    const double *estimate = f->model.filters->estimate;
    pw_lesson lessons[PW_MAX_TRACKS];
    uint8_t sharers[PW_MAX_STATES];
    int count = 0;
    pw_count_sharers(&f->model, sharers);
    for (pw_track *t = f->model.tracks; t < f->model.tracks + f->model.count; t++) {
        if (t->broken || sharers[t->ambiguity] < 2) continue;
        lessons[count] = (pw_lesson){.recall = &t->recall,
                                     .geometry = &epoch->geometries[epoch->rows[t->row].geometry],
                                     .variance_m2 = pw_track_noise_m2(t)};
        for (int e = 0; e <= PW_PATH; e++) lessons[count].residual_m += estimate[t->errors[e]];
        count++;
    }
    pw_learn_multipath(multipath, interval_s, count, lessons);
}

void pw_drop_anchor(pw_phase_filter *f, const pw_estimate *moved) {
    f->anchored = true;
    for (pw_kalman *k = f->model.filters; k < f->model.filters + f->model.motions; k++)
        for (int i = 0; i < 3; i++) {
            pw_remove_state(k, PW_ANCHOR + i);
            k->estimate[pw_add_state(k, moved->covariance_m2[i][i])] = -moved->baseline_m[i];
            pw_couple_states(k, PW_ANCHOR + i, PW_BASELINE + i, 1);
            pw_couple_states(k, PW_ANCHOR + i, PW_LOWER_CENTRE + i, 0.5);
        }
}

pw_estimate pw_phase_estimate(const pw_phase_filter *f, int quantity) {
    const pw_phase_model *model = &f->model;
    double now = quantity != PW_ZERO, zero = quantity == PW_ZERO ? 1 : quantity == PW_MOVEMENT ? -1 : 0;
    pw_combination axes[3];
    pw_estimate e;
    for (int i = 0; i < 3; i++)
        axes[i] = (pw_combination){3, {PW_BASELINE + i, PW_LOWER_CENTRE + i, PW_ANCHOR + i}, {now, now / 2, zero}};
    pw_blend(model->motions, model->filters, model->probabilities, 3, axes, e.baseline_m, (double *)e.covariance_m2);
    for (int i = 0; i < 3; i++) e.covariance_m2[i][i] = fmax(e.covariance_m2[i][i], 0) + square(LEAST_SIGMA_M);
    return e;
}
