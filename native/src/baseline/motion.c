#include "pitwall/motion.h"

#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "pitwall/phase_model.h"

static const double CREEP_M_S = 0.010 / 86400, CREEP_TIME_S = 6 * 3600; /* the velocity of a wall thought still */
static const double QUICKENING_TIME_S = 3600;                           /* in which a velocity may double */
static const double TURNING = 0.2; /* the share of that variance which goes to other directions */
static const double UNREST_TIME_S = 1800, UNREST_STEP_M = 0.003;
/* Far above the textbook 16, since real errors have heavy tails and a false step costs the filter its memory. */
static const double STEP_TEST = 36;
static const double SLIDE_TEST = 32; /* at an open site. At a rough one, slow errors look like slides more often */
static const double GAP_TEST = 14;   /* of a step while the fix was lost, which is one hypothesis and not a search */
static const double DETECTABLE_TEST = 44; /* the non-centrality at which that test has a power of 80% */
/* A spike passes the test at first too, so later epochs must bear it out. Over long spans the test is too eager. */
static const double YOUNGEST_STEP_S = 25, OLDEST_STEP_S = 400;

/* The first hypotheses are steps. The rest are slides, each started afresh after its own time. */
enum { STEPS = 3 };
static const double SLIDE_TIMES_S[PW_ONSETS - STEPS] = {900, 3600, 4 * 3600};

static void widen_velocity(pw_kalman *k, const double along[3], double factor) {
    for (int i = 0; i < 3; i++) {
        add_scaled(3, factor * along[i], along, k->covariance[PW_VELOCITY + i] + PW_VELOCITY);
        k->covariance[PW_VELOCITY + i][PW_VELOCITY + i] += TURNING * factor * dot3(along, along);
    }
}

void pw_predict_motion(pw_motion *motion, pw_kalman *k, double process_m2_s, double interval_s, double *factors,
                       double *variances) {
    double fading = exp(-interval_s / CREEP_TIME_S);
    widen_velocity(k, k->vectors[0] + PW_VELOCITY, fmin(interval_s / QUICKENING_TIME_S, 1));
    for (int i = 0; i < 3; i++) {
        pw_couple_states(k, PW_BASELINE + i, PW_VELOCITY + i, CREEP_TIME_S * (1 - fading));
        variances[PW_BASELINE + i] = process_m2_s * interval_s + motion->unrest_m2_s * fmin(interval_s, UNREST_TIME_S);
        factors[PW_VELOCITY + i] = fading;
        variances[PW_VELOCITY + i] = square(CREEP_M_S) * (1 - square(fading));
    }
    motion->unrest_m2_s *= exp(-interval_s / UNREST_TIME_S);
    if (motion->steps) motion->since_step_s += interval_s;
    for (int s = 0; s < PW_ONSETS; s++) motion->ages_s[s] += interval_s;
}

static void clear_onset(pw_motion *motion, pw_kalman *k, int s) {
    motion->ages_s[s] = motion->tests[s] = 0;
    k->evidence[s] = (pw_evidence){0};
    for (int axis = 0; axis < 3; axis++) memset(k->vectors[1 + 3 * s + axis], 0, (size_t)k->size * sizeof(double));
}

void pw_forget_steps(pw_motion *motion, pw_kalman *k) {
    for (int s = 0; s < PW_ONSETS; s++) clear_onset(motion, k, s);
    motion->guarded = 0;
}

static double promise(const pw_motion *motion, int s) {
    return s + 1 == motion->guarded ? INFINITY : motion->ages_s[s] > OLDEST_STEP_S ? -1 : motion->tests[s];
}

static void suspect(pw_motion *motion, pw_kalman *k, int s, int first_state, double unit) {
    clear_onset(motion, k, s);
    for (int axis = 0; axis < 3; axis++) k->vectors[1 + 3 * s + axis][first_state + axis] = unit;
}

void pw_suspect_step(pw_motion *motion, pw_kalman *k) {
    int weakest = 0;
    for (int s = 1; s < STEPS; s++)
        if (promise(motion, s) < promise(motion, weakest)) weakest = s;
    suspect(motion, k, motion->newest = weakest, PW_BASELINE, 1);
    for (int s = STEPS; s < PW_ONSETS; s++) { /* one that is gaining ground is given twice the time */
        double life_s = SLIDE_TIMES_S[s - STEPS] * (motion->tests[s] > 9 ? 2 : 1);
        if (k->vectors[1 + 3 * s][PW_VELOCITY] == 0 || motion->ages_s[s] > life_s)
            suspect(motion, k, s, PW_VELOCITY, 1.0 / 3600);
    }
}

void pw_gauge_step_test(pw_motion *motion, const pw_kalman *k) {
    double covariance_m2[9], test = pw_weigh(&k->evidence[motion->newest], NULL, covariance_m2);
    double trace_m2 = covariance_m2[0] + covariance_m2[4] + covariance_m2[8]; /* which bounds every direction */
    if (trace_m2 < 1) motion->excess += (fmin(test, 30) / 3 - 1 - motion->excess) / 50;
    motion->detectable_m = trace_m2 < 1 ? sqrt(DETECTABLE_TEST * (1 + fmax(motion->excess, 0)) * trace_m2) : 0;
}

/* One step makes more likely, and two in a row may be the start of a slide. */
static void note_step(pw_motion *motion, pw_kalman *k, const double step_m[3]) {
    if (motion->steps++) widen_velocity(k, step_m, 1 / square(fmax(motion->since_step_s, 1)));
    motion->since_step_s = 0;
    motion->unrest_m2_s += fmin(dot3(step_m, step_m), square(UNREST_STEP_M)) / UNREST_TIME_S;
    pw_forget_steps(motion, k);
}

void pw_open_for_step(pw_motion *motion, pw_kalman *k, const double step_m[3]) {
    for (int i = 0; i < 3; i++) k->covariance[PW_BASELINE + i][PW_BASELINE + i] += 4 * dot3(step_m, step_m);
    note_step(motion, k, step_m);
}

void pw_judge_steps(pw_motion *motion, pw_kalman *k, double roughness) {
    int best = 0;
    double strengths[PW_ONSETS], slide_test = SLIDE_TEST * pow(fmax(roughness, 1), 0.8);
    for (int s = 0; s < PW_ONSETS; s++) {
        motion->tests[s] = pw_weigh(&k->evidence[s], NULL, NULL) / (1 + fmax(motion->excess, 0));
        strengths[s] = motion->tests[s] / (s + 1 == motion->guarded ? GAP_TEST : s < STEPS ? STEP_TEST : slide_test);
        strengths[s] /= 1 + motion->caution;
        if (strengths[s] > strengths[best]) best = s;
    }
    bool borne_out =
        motion->ages_s[best] >= (best < STEPS ? YOUNGEST_STEP_S : 4 * YOUNGEST_STEP_S) || best + 1 == motion->guarded;
    if (strengths[best] < 1 || !borne_out) return;
    double change[3], covariance[9];
    const double *signature[3] = {k->vectors[1 + 3 * best], k->vectors[2 + 3 * best], k->vectors[3 + 3 * best]};
    pw_weigh(&k->evidence[best], change, covariance);
    pw_shift_states(k, signature, change, covariance); /* what the filter would hold, had it known */
    if (best < STEPS)
        note_step(motion, k, change);
    else
        pw_forget_steps(motion, k);
}
