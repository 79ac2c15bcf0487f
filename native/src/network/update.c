/* The measurement update of the network filter, with its tests. W is the inverse of the innovations' covariance, and
 * the scores are W v. A row that is left out has zeros in both. */
#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "network/parts.h"

static const double FREE_M2 = 100; /* the variance of a common error or a clock, about its approximate value */
static const double CRITICAL_W = 5, STEP_TEST = 80, LEARNING_TIME_S = 1800;

static bool same_signal(const pw_net_row *a, const pw_net_row *b) {
    return a->place == b->place && a->band == b->band;
}

static double shared_m2(const pw_net_row *a, const pw_net_row *b) {
    return FREE_M2 * (same_signal(a, b) + (a->reference == b->reference && a->group == b->group));
}

static void score(pw_net_workspace *work) {
    for (int i = 0; i < work->count; i++) {
        work->scores[i] = 0;
        for (int j = 0; j < work->count; j++) work->scores[i] += work->weights[i][j] * work->rows[j].innovation_m;
    }
}

static void leave_out(pw_net_workspace *work, int i) {
    double column[PW_NET_ROWS];
    memcpy(column, work->weights[i], sizeof column);
    for (int j = 0; j < work->count; j++) add_scaled(work->count, -column[j] / column[i], column, work->weights[j]);
    for (int j = 0; j < work->count; j++) work->weights[i][j] = work->weights[j][i] = 0;
    work->rows[i].used = false, work->rows[i].innovation_m = 0;
}

static bool weigh(const pw_kalman *k, pw_net_workspace *work) {
    const pw_net_row *rows = work->rows;
    for (int i = 0; i < work->count; i++) {
        pw_spread(k, &rows[i].model, work->spreads[i]);
        for (int j = 0; j <= i; j++) {
            double both_m2 = pw_combine(&rows[j].model, work->spreads[i]) + shared_m2(&rows[i], &rows[j]);
            work->weights[i][j] = work->weights[j][i] = both_m2;
        }
        work->weights[i][i] += rows[i].white_m2;
    }
    if (!pw_invert(work->count, PW_NET_ROWS, (double *)work->weights)) return false;
    for (int i = 0; i < work->count; i++)
        if (!rows[i].used) leave_out(work, i);
    score(work);
    return true;
}

static pw_evidence step_evidence(const pw_net_workspace *work, int r) {
    pw_evidence e = {0};
    for (int i = 0; i < work->count; i++) {
        const double *design = work->rows[i].model.factors;
        if (work->rows[i].reference != r) continue;
        add_scaled(3, work->scores[i], design, e.right);
        for (int j = 0; j < work->count; j++)
            for (int a = 0; a < 3 && work->rows[j].reference == r; a++)
                add_scaled(3, design[a] * work->weights[i][j], work->rows[j].model.factors, e.normal[a]);
    }
    return e;
}

/* A slip shows in one satellite, and a step in all of them as one vector. True if the positions were freed for one. */
static bool open_for_step(pw_network *net, const pw_net_workspace *work) {
    double misfit = 0, best_test = STEP_TEST, size_m2 = 0;
    int best = -1;
    for (int i = 0; i < work->count; i++) misfit += work->scores[i] * work->rows[i].innovation_m;
    for (int r = 0; r < PW_MAX_REFERENCES && misfit > STEP_TEST; r++) {
        pw_evidence e = step_evidence(work, r);
        double step_m[3], test = pw_weigh(&e, step_m, NULL);
        if (test > best_test) best = r, best_test = test, size_m2 = dot3(step_m, step_m);
    }
    if (best < 0 || misfit - best_test > 1.5 * work->count) return false;
    for (int axis = 0; axis < PW_NET_AXES; axis++) {
        int state = net->references[axis / 3].states[PW_NET_POSITION + axis % 3];
        if (state) net->kalman.covariance[state][state] += 4 * size_m2;
    }
    pw_net_forget_steps(net);
    net->steps++;
    return true;
}

/* One bad phase is an outlier, and two running are a slip. */
static void strike(pw_network *net, pw_net_workspace *work, int i) {
    pw_net_track *track = pw_net_track_of(net, &work->rows[i]);
    leave_out(work, i);
    if (track->struck)
        pw_net_close(net, track), net->slips++;
    else
        track->struck = true, net->outliers++;
}

/* Baarda's w-test. If only two references have the signal, there is no telling which is wrong, and both go. */
static void snoop(pw_network *net, pw_net_workspace *work) {
    for (;;) {
        int worst = -1, other = -1, others = 0;
        double largest = square(CRITICAL_W);
        for (int i = 0; i < work->count; i++)
            if (work->rows[i].used && square(work->scores[i]) > largest * work->weights[i][i])
                worst = i, largest = square(work->scores[i]) / work->weights[i][i];
        if (worst < 0) return;
        strike(net, work, worst);
        for (int i = 0; i < work->count; i++)
            if (work->rows[i].used && same_signal(&work->rows[i], &work->rows[worst])) other = i, others++;
        if (others == 1) strike(net, work, other);
        score(work);
    }
}

/* For a source of noise with covariance Q, v'W Q W v has the expectation trace(W Q). */
typedef struct {
    double seen, expected;
} power;

static void add_power(power *p, const pw_net_workspace *work, int i, int j, double covariance_m2) {
    p->seen += work->scores[i] * work->scores[j] * covariance_m2;
    p->expected += work->weights[i][j] * covariance_m2;
}

static void nudge(double *logarithm, power p, double gain, double least, double most) {
    double surplus = fmin((p.seen - p.expected) / (p.expected + 1), 3);
    *logarithm = fmin(fmax(*logarithm + gain * surplus, log(least)), log(most));
}

static void learn_noise(pw_network *net, const pw_net_workspace *work, double interval_s) {
    power ionosphere = {0}, white[PW_MAX_REFERENCES] = {{0}}, echo[PW_MAX_REFERENCES] = {{0}};
    double share = pw_net_renewal(interval_s);
    for (int i = 0; i < work->count; i++) {
        const pw_net_row *a = &work->rows[i];
        int r = a->reference;
        add_power(&white[r], work, i, i, a->white_m2);
        for (int j = 0; j < work->count; j++) {
            const pw_net_row *b = &work->rows[j];
            if (b->place != a->place) continue;
            double own = pw_net_dispersion(a->wavelength_m), other = pw_net_dispersion(b->wavelength_m);
            double plasma_m2 = own * other * pw_net_ionosphere_m2(net, r, b->reference, a->toward[2]);
            add_power(&ionosphere, work, i, j, share * plasma_m2);
            if (b->reference == r)
                add_power(&echo[r], work, i, j, share * pw_net_echo_m2(&net->references[r], a->toward[2], own, other));
        }
    }
    if (ionosphere.expected < 1e-4) return; /* a lone reference shows nothing */
    interval_s = fmin(interval_s, 60);
    net->observed_s += interval_s;
    double gain = interval_s / fmin(120 + net->observed_s / 4, LEARNING_TIME_S);
    nudge(&net->ionosphere, ionosphere, gain, 0.25, 100);
    for (int r = 0; r < PW_MAX_REFERENCES; r++) {
        nudge(&net->references[r].white, white[r], gain, 0.25, 100);
        nudge(&net->references[r].multipath, echo[r], gain, 0.5, 1000);
    }
}

/* With B the spreads: x += B'W v, and P -= B'W B. */
static void correct(pw_kalman *k, pw_net_workspace *work) {
    const double *spreads[PW_NET_ROWS], *gains[PW_NET_ROWS];
    double column[PW_NET_ROWS];
    for (int i = 0; i < work->count; i++) spreads[i] = work->spreads[i], gains[i] = work->gains[i];
    pw_add_rows(k->size, work->count, work->scores, spreads, k->vectors[0]);
    for (int i = 0; i < work->count; i++) {
        memset(work->gains[i], 0, sizeof work->gains[i]);
        pw_add_rows(k->size, work->count, work->weights[i], spreads, work->gains[i]);
    }
    for (int state = 0; state < k->size; state++) {
        for (int i = 0; i < work->count; i++) column[i] = -work->spreads[i][state];
        pw_add_rows(state + 1, work->count, column, gains, k->covariance[state]);
        for (int other = 0; other < state; other++) k->covariance[other][state] = k->covariance[state][other];
    }
}

bool pw_net_update(pw_network *net, pw_net_workspace *work, double interval_s) {
    if (!weigh(&net->kalman, work)) return false;
    if (open_for_step(net, work) && !weigh(&net->kalman, work)) return false;
    snoop(net, work);
    learn_noise(net, work, interval_s);
    correct(&net->kalman, work);
    pw_net_follow_steps(net, work);
    return true;
}
