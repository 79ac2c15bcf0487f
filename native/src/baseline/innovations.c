#include "baseline/innovations.h"

#include <math.h>

#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"
#include "math/update.h"
#include "tuning.h"

static const double LEAST_WEIGHT = 25; /* of a row that others check to a wavelength, 0.2 m */

static weight_matrix weights_of(innovations *v) {
    return (weight_matrix){v->count, PW_MAX_TRACKS, (double *)v->weights};
}

static void spend_freedom(innovations *v, double weight) {
    if (weight > 0) v->log_determinant += log(weight), v->freedom--;
}

static void eliminate_clocks(const pw_phase_model *model, innovations *v) {
    bool done[PW_MAX_TRACKS] = {0};
    for (int first = 0; first < v->count; first++) {
        if (done[first]) continue;
        double members[PW_MAX_TRACKS], clock_m = v->values[first];
        for (int i = 0; i < v->count; i++) {
            members[i] = model->tracks[i].group == model->tracks[first].group;
            if (members[i] != 0) v->values[i] -= clock_m, done[i] = true; /* to keep the precision */
        }
        spend_freedom(v, pw_eliminate(weights_of(v), members));
    }
}

void pw_form_equations(const pw_phase_model *model, const pw_differences *epoch, phase_equations *equations) {
    equations->count = model->count;
    for (int i = 0; i < model->count; i++) {
        const pw_track *t = &model->tracks[i];
        const pw_difference *row = &epoch->rows[t->row];
        equations->rows[i] = pw_phase_combination(t, epoch);
        equations->phases_m[i] = pw_reduced_phase_m(t, epoch);
        equations->white_m2[i] = pw_white_m2(&model->noise, row, &epoch->geometries[row->geometry]);
    }
}

bool pw_form_innovations(const pw_phase_model *model, int motion, const phase_equations *equations, innovations *v) {
    const pw_kalman *k = &model->filters[motion];
    const pw_combination *rows = equations->rows;
    v->count = v->freedom = equations->count;
    v->log_determinant = 0;
    for (int i = 0; i < v->count; i++) {
        v->values[i] = equations->phases_m[i] - pw_combine(&rows[i], k->estimate);
        pw_spread(k, &rows[i], v->spreads[i]);
        for (int j = 0; j <= i; j++) v->weights[i][j] = v->weights[j][i] = pw_combine(&rows[j], v->spreads[i]);
        v->weights[i][i] += equations->white_m2[i];
    }
    if (!pw_invert_with_determinant(v->count, PW_MAX_TRACKS, (double *)v->weights, &v->log_determinant)) return false;
    eliminate_clocks(model, v);
    for (int i = 0; i < v->count; i++)
        if (model->tracks[i].broken) spend_freedom(v, pw_leave_out(weights_of(v), i));
    return true;
}

static double test_step(const phase_equations *equations, innovations *v, verdict *result) {
    double effects[3][PW_MAX_TRACKS], product[PW_MAX_TRACKS], covariance_m2[9];
    pw_evidence e;
    for (int i = 0; i < v->count; i++)
        for (int a = 0; a < 3; a++) effects[a][i] = equations->rows[i].factors[PW_BASELINE + a];
    for (int a = 0; a < 3; a++) {
        pw_weighted(weights_of(v), effects[a], product);
        e.right[a] = dot(v->count, product, v->values);
        for (int b = 0; b < 3; b++) e.normal[a][b] = dot(v->count, product, effects[b]);
    }
    double test = pw_weigh(&e, result->step_m, covariance_m2);
    double trace_m2 = covariance_m2[0] + covariance_m2[4] + covariance_m2[8]; /* which bounds every direction */
    result->detectable_m = trace_m2 < 1 ? sqrt(DETECTABLE_TEST * trace_m2) : 0;
    return test;
}

/* The largest test of an error in one signal, or common to one satellite's, as diffraction gives. */
static double test_rivals(const pw_phase_model *model, const innovations *v, const double *scores) {
    double largest = 0;
    for (int first = 0, last = 0; first < v->count; first = last) {
        while (last < v->count && model->tracks[last].satellite == model->tracks[first].satellite) last++;
        double score = 0, weight = 0;
        for (int i = first; i < last; i++) {
            if (v->weights[i][i] > LEAST_WEIGHT) largest = fmax(largest, square(scores[i]) / v->weights[i][i]);
            score += scores[i];
            for (int j = first; j < last; j++) weight += v->weights[i][j];
        }
        if (weight > LEAST_WEIGHT) largest = fmax(largest, square(score) / weight);
    }
    return largest;
}

static void list_tests(const innovations *v, const double *scores, double *tests) {
    for (int i = 0; i < v->count; i++)
        tests[i] = v->weights[i][i] > LEAST_WEIGHT
                       ? fmax(fmin(scores[i] / sqrt(v->weights[i][i]), OUTLIER_W), -OUTLIER_W)
                       : NAN;
}

verdict pw_snoop(pw_phase_model *model, const phase_equations *equations, innovations *v, double step_test) {
    verdict result;
    for (int rejected = 0;; rejected++) {
        double scores[PW_MAX_TRACKS], test = test_step(equations, v, &result);
        pw_weighted(weights_of(v), v->values, scores);
        if (!rejected) list_tests(v, scores, result.tests);
        result.stepped = test > step_test && test > test_rivals(model, v, scores) + square(OUTLIER_W);
        int worst = pw_worst_row(weights_of(v), scores, LEAST_WEIGHT, OUTLIER_W);
        if (result.stepped || worst < 0) return result;
        spend_freedom(v, pw_leave_out(weights_of(v), worst));
        model->tracks[worst].broken = true;
    }
}

/* The likelihood is Student's: an epoch that fits no model well says little about which is right. */
double pw_update(pw_kalman *k, innovations *v) {
    double scores[PW_MAX_TRACKS], gains[PW_MAX_TRACKS][PW_MAX_STATES];
    pw_weighted(weights_of(v), v->values, scores);
    pw_correct(k, weights_of(v), scores, v->spreads, gains);
    double misfit = fmax(dot(v->count, scores, v->values), 0);
    return -(v->log_determinant + (TAIL_FREEDOM + v->freedom) * log1p(misfit / TAIL_FREEDOM)) / 2;
}
