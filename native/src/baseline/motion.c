#include "baseline/motion.h"

#include <math.h>

#include "baseline/site_noise.h"
#include "baseline/tracks.h"
#include "math/algebra.h"
#include "math/mixture.h"
#include "tuning.h"

static const double DAY_S = 24 * HOUR;
static const int MOST_STRIDES = 48; /* into which an outage is cut, since the model may change several times in it */

/* The chance in each second of passing from one model to another. A motion ends in rest or in creep, and the faster a
 * failure runs, the sooner it is over. */
static double rate(int from, int to, double failing_m_s) {
    if (from == to) return 0;
    if (to == PW_STEPPING) return 1 / STEP_EVERY_S;
    if (from == PW_STEPPING && to != PW_SLIDING) return 1 / (3 * STEP_LASTS_S);
    if (to == PW_ACCELERATING) return 1 / FAILURE_EVERY_S;
    if (to == PW_SLIDING) return 1 / SLIDE_EVERY_S;
    if (from == PW_ACCELERATING) return 0.5 / FAILURE_LASTS_S + (to == PW_STILL) * failing_m_s / RUN_OUT_M;
    if (from == PW_SLIDING) return 0.5 / SLIDE_LASTS_S;
    return 1 / (from == PW_STILL ? CREEP_EVERY_S : CREEP_LASTS_S);
}

void pw_first_chances(double probabilities[PW_MOTIONS]) {
    for (int m = 0; m < PW_MOTIONS; m++) probabilities[m] = m == PW_STILL ? 1 : FIRST_S * rate(PW_STILL, m, 0);
    probabilities[PW_STEPPING] = STEP_LASTS_S / STEP_EVERY_S;
}

/* shares[to][from] is the chance that a wall which is now in one model was in the other before. */
static void pass_between_models(pw_phase_model *model, double interval_s, double shares[][MOST_MODELS]) {
    const double *velocity_m_s = model->filters[PW_ACCELERATING].estimate + PW_VELOCITY;
    double *probabilities = model->probabilities, speed_m_s = sqrt(dot3(velocity_m_s, velocity_m_s));
    for (int from = 0; from < PW_MOTIONS; from++) {
        double total = 0;
        for (int to = 0; to < PW_MOTIONS; to++) total += rate(from, to, speed_m_s);
        double leaving = -expm1(-total * interval_s);
        for (int to = 0; to < PW_MOTIONS; to++)
            shares[to][from] =
                probabilities[from] * (to == from ? 1 - leaving : leaving * rate(from, to, speed_m_s) / total);
    }
    for (int to = 0; to < PW_MOTIONS; to++) {
        probabilities[to] = 0;
        for (int from = 0; from < PW_MOTIONS; from++) probabilities[to] += shares[to][from];
        for (int from = 0; from < PW_MOTIONS; from++) shares[to][from] /= probabilities[to];
    }
}

static void widen(pw_kalman *k, int first_state, double variance) {
    for (int i = first_state; i < first_state + 3; i++) k->covariance[i][i] += variance;
}

static void widen_apart(pw_kalman *k, int first_state, double share, double plan_sigma, double height_sigma) {
    for (int i = 0; i < 3; i++)
        k->covariance[first_state + i][first_state + i] += share * square(i < 2 ? plan_sigma : height_sigma);
}

static void widen_along(pw_kalman *k, int first_state, const double along[3], double factor) {
    for (int i = 0; i < 3; i++) add_scaled(3, factor * along[i], along, k->covariance[first_state + i] + first_state);
    widen(k, first_state, TURNING * factor * dot3(along, along));
}

/* `entering` is the share of the filter that has just come from other models, `from_rest` that from the still one. */
static void advance(pw_kalman *k, int motion, double entering, double from_rest, double lurch_m_s, double interval_s) {
    if (motion == PW_STEPPING) widen_apart(k, PW_BASELINE, entering, STEP_M, DROP_M);
    if (motion == PW_STEPPING) widen(k, PW_VELOCITY, entering * square(lurch_m_s));
    if (motion == PW_CREEPING) widen_apart(k, PW_VELOCITY, from_rest, CREEP_M_S, SINKING_M_S);
    if (motion == PW_SLIDING) widen_apart(k, PW_VELOCITY, entering, SLIDE_M_S, SLUMP_M_S);
    if (motion == PW_CREEPING || motion == PW_SLIDING)
        widen(k, PW_VELOCITY, square(CREEP_CHANGE_M_S) * interval_s / DAY_S);
    if (motion == PW_ACCELERATING) {
        widen(k, PW_VELOCITY, entering * square(FAILURE_M_S) + square(FAILURE_CHANGE_M_S) * interval_s / DAY_S);
        /* Towards a failure the speed doubles within a set distance, and so ever sooner (Fukuzono 1985). */
        const double *velocity_m_s = k->estimate + PW_VELOCITY;
        double doublings = interval_s * (1 / QUICKENING_S + sqrt(dot3(velocity_m_s, velocity_m_s)) / QUICKENING_M);
        widen_along(k, PW_VELOCITY, velocity_m_s, fmin(doublings, 1));
    }
    for (int i = 0; i < 3; i++)
        pw_couple_states(k, motion == PW_STILL ? PW_VELOCITY + i : PW_BASELINE + i, PW_VELOCITY + i,
                         motion == PW_STILL ? -1 : interval_s);
}

void pw_predict_motion(pw_phase_model *model, double walk_m2_s, double interval_s) {
    interval_s = fmin(interval_s, LONGEST_OUTAGE_S);
    if (walk_m2_s < 0) walk_m2_s = square(WALK_M) / HOUR;
    /* Strong reflections drift as if the wall had started to run. There only the triple differences can say so. */
    double lurch_m_s = LURCH_M_S / fmax(pow(pw_roughness(&model->noise) / LURCH_ROUGHNESS, 4), 1);
    int strides = (int)fmin(ceil(interval_s / STEP_LASTS_S), MOST_STRIDES);
    for (int stride = 0; stride < strides; stride++) {
        double shares[MOST_MODELS][MOST_MODELS] = {{1}}, stride_s = interval_s / strides;
        if (model->motions > 1) {
            pass_between_models(model, stride_s, shares);
            pw_mix(model->motions, model->filters, shares);
        }
        for (int m = 0; m < model->motions; m++) {
            advance(&model->filters[m], m, 1 - shares[m][m], shares[m][PW_STILL], lurch_m_s, stride_s);
            widen(&model->filters[m], PW_BASELINE, walk_m2_s * stride_s);
        }
    }
}

static void give_even_odds(pw_phase_model *model, int motion) {
    for (int m = 0; m < model->motions; m++) model->probabilities[m] = (model->probabilities[m] + (m == motion)) / 2;
}

/* Copy the whole mixture into the last filter, to hold the rival of what the others are about to assume. */
static void set_rival_apart(pw_phase_model *model) {
    double shares[MOST_MODELS][MOST_MODELS] = {{0}};
    for (int m = 0; m < PW_MOTIONS; m++) shares[m][m] = 1, shares[PW_STEPPING][m] = model->probabilities[m];
    pw_mix(PW_MOTIONS, model->filters, shares);
    give_even_odds(model, PW_STEPPING);
}

void pw_suspect_step(pw_phase_model *model, const pw_differences *epoch, const double step_m[3]) {
    if (model->motions < PW_MOTIONS) return;
    set_rival_apart(model);
    widen_along(&model->filters[PW_STEPPING], PW_BASELINE, step_m, 1);
    for (int m = 0; m < PW_STEPPING; m++) pw_allow_gust(model, m, epoch);
}

void pw_open_for_step(pw_phase_model *model, const pw_differences *epoch, const double step_m[3], double interval_s) {
    if (model->motions == PW_MOTIONS) set_rival_apart(model), pw_allow_gust(model, PW_STEPPING, epoch);
    for (int m = 0; m < model->motions && m != PW_STEPPING; m++)
        widen(&model->filters[m], PW_BASELINE, 4 * dot3(step_m, step_m));
    give_even_odds(model, PW_ACCELERATING);
    /* It may be the first interval of a fast slide. The next update will tell. */
    widen_along(&model->filters[PW_ACCELERATING], PW_VELOCITY, step_m, 1 / square(fmax(interval_s, 1)));
}

double pw_likely_speed_m_s(const pw_phase_model *model) {
    double sum = 0;
    for (int m = 0; m < model->motions; m++)
        for (int i = PW_VELOCITY; i < PW_VELOCITY + 3; i++)
            sum +=
                model->probabilities[m] * (square(model->filters[m].estimate[i]) + model->filters[m].covariance[i][i]);
    return sqrt(sum);
}
