/* The measurement update of the network filter, with its tests. W is the inverse of the innovations' covariance, and
 * the scores are W v. A row that is left out has zeros in both. */
#include <math.h>
#include <stddef.h>

#include "math/algebra.h"
#include "math/update.h"
#include "math/variance.h"
#include "network/parts.h"
#include "tuning.h"

static const double FREE_M2 = 100; /* the variance of a common error or a clock, about its approximate value */

static bool same_signal(const pw_net_row *a, const pw_net_row *b) {
    return a->place == b->place && a->band == b->band;
}

static double shared_m2(const pw_net_row *a, const pw_net_row *b) {
    return FREE_M2 * (same_signal(a, b) + (a->reference == b->reference && a->group == b->group));
}

static weight_matrix weights_of(pw_net_workspace *work) {
    return (weight_matrix){work->count, PW_NET_ROWS, (double *)work->weights};
}

static void score(pw_net_workspace *work) {
    double innovations_m[PW_NET_ROWS];
    for (int i = 0; i < work->count; i++) innovations_m[i] = work->rows[i].innovation_m;
    pw_weighted(weights_of(work), innovations_m, work->scores);
}

static void leave_out(pw_net_workspace *work, int i) {
    pw_leave_out(weights_of(work), i);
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
    double misfit = 0, best_test = NET_SUDDEN_TEST, size_m2 = 0;
    int best = -1;
    for (int i = 0; i < work->count; i++) misfit += work->scores[i] * work->rows[i].innovation_m;
    for (int r = 0; r < PW_MAX_REFERENCES && misfit > NET_SUDDEN_TEST; r++) {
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
        int worst = pw_worst_row(weights_of(work), work->scores, 0, NET_OUTLIER_W), other = -1, others = 0;
        if (worst < 0) return;
        strike(net, work, worst);
        for (int i = 0; i < work->count; i++)
            if (work->rows[i].used && same_signal(&work->rows[i], &work->rows[worst])) other = i, others++;
        if (others == 1) strike(net, work, other);
        score(work);
    }
}

/* For a source of noise with covariance Q, v'W Q W v has the expectation trace(W Q). */
static void add_power(power *p, const pw_net_workspace *work, int i, int j, double covariance_m2) {
    p->seen += work->scores[i] * work->scores[j] * covariance_m2;
    p->expected += work->weights[i][j] * covariance_m2;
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
    double gain = pw_learning_gain(&net->observed_s, interval_s);
    pw_nudge(&net->ionosphere, gain * pw_surplus(ionosphere), 0.25, 100);
    for (int r = 0; r < PW_MAX_REFERENCES; r++) {
        pw_nudge(&net->references[r].white, gain * pw_surplus(white[r]), 0.25, 100);
        pw_nudge(&net->references[r].multipath, gain * pw_surplus(echo[r]), 0.5, 1000);
    }
}

bool pw_net_update(pw_network *net, pw_net_workspace *work, double interval_s) {
    if (!weigh(&net->kalman, work)) return false;
    if (open_for_step(net, work) && !weigh(&net->kalman, work)) return false;
    snoop(net, work);
    learn_noise(net, work, interval_s);
    pw_correct(&net->kalman, weights_of(work), work->scores, work->spreads, work->gains);
    pw_net_follow_steps(net, work);
    return true;
}
