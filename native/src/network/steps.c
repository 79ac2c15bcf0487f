/* Steps of the references: Willsky and Jones's generalised likelihood ratio. For each of a few onsets, a signature
 * follows what the filter would have made of a unit step of one reference along one axis, and gathers the evidence.
 * A step that is borne out frees all references alike, so which of them moved is left to the test of congruence. */
#include <math.h>
#include <string.h>

#include "math/algebra.h"
#include "network/parts.h"
#include "tuning.h"

enum { AXES = PW_NET_AXES };
/* An onset that outlives its place takes the next one, if it has more to show than the one that is there. */
static const double LIVES_S[PW_NET_ONSETS] = {0, 60, 300, 1200, 3600};

static bool is_member(const pw_network *net, int axis) {
    return net->references[axis / 3].member;
}

void pw_net_forget_steps(pw_network *net) {
    memset(net->onsets, 0, sizeof net->onsets);
}

void pw_net_remove_state(pw_network *net, int state) {
    pw_remove_state(&net->kalman, state);
    for (pw_net_onset *o = net->onsets; o < net->onsets + PW_NET_ONSETS; o++)
        for (int a = 0; a < AXES; a++) o->signatures[a][state] = 0;
}

void pw_net_age_steps(pw_network *net, const double *factors, double interval_s) {
    for (int i = PW_NET_ONSETS - 1; i >= 0; i--) {
        pw_net_onset *o = &net->onsets[i];
        for (int a = 0; a < AXES && o->open; a++)
            for (int state = 0; state < net->kalman.size; state++) o->signatures[a][state] *= factors[state];
        if (!o->open || (o->age_s += interval_s) <= LIVES_S[i]) continue;
        if (i + 1 < PW_NET_ONSETS && (!o[1].open || o->test > o[1].test)) o[1] = *o;
        o->open = false;
    }
    pw_net_onset *newest = net->onsets;
    memset(newest, 0, sizeof *newest);
    newest->open = true;
    for (int a = 0; a < AXES; a++)
        if (is_member(net, a)) newest->signatures[a][net->references[a / 3].states[PW_NET_POSITION + a % 3]] = 1;
}

/* With G the signatures' effect on the innovations: N += G'W G, b += G'W v, and each is filtered as the estimate is. */
static void follow(const pw_network *net, const pw_net_workspace *work, pw_net_onset *o) {
    double effects[AXES][PW_NET_ROWS], negated[PW_NET_ROWS], weighted[PW_NET_ROWS];
    const double *weights[PW_NET_ROWS], *gains[PW_NET_ROWS];
    for (int i = 0; i < work->count; i++) weights[i] = work->weights[i], gains[i] = work->gains[i];
    for (int a = 0; a < AXES; a++) {
        if (!is_member(net, a)) continue;
        for (int i = 0; i < work->count; i++) {
            effects[a][i] = pw_combine(&work->rows[i].model, o->signatures[a]);
            negated[i] = -effects[a][i], weighted[i] = 0;
            o->right[a] += effects[a][i] * work->scores[i];
        }
        pw_add_rows(work->count, work->count, effects[a], weights, weighted);
        for (int b = 0; b <= a; b++) {
            for (int i = 0; i < work->count && is_member(net, b); i++) o->normal[a][b] += weighted[i] * effects[b][i];
            o->normal[b][a] = o->normal[a][b];
        }
        pw_add_rows(net->kalman.size, work->count, negated, gains, o->signatures[a]);
    }
}

void pw_net_follow_steps(pw_network *net, const pw_net_workspace *work) {
    for (pw_net_onset *o = net->onsets; o < net->onsets + PW_NET_ONSETS; o++)
        if (o->open) follow(net, work, o);
}

/* Fixing an ambiguity is an observation too, and the only one that shows a step taken while the phase was broken. */
void pw_net_fix_steps(pw_network *net, int state, double value_m) {
    const pw_kalman *k = &net->kalman;
    double weight = 1 / k->covariance[state][state], miss_m = value_m - k->estimate[state], effects[AXES];
    for (pw_net_onset *o = net->onsets; o < net->onsets + PW_NET_ONSETS && weight > 0 && isfinite(weight); o++) {
        for (int a = 0; a < AXES; a++) effects[a] = o->signatures[a][state];
        for (int a = 0; a < AXES; a++) {
            o->right[a] += effects[a] * weight * miss_m;
            add_scaled(AXES, effects[a] * weight, effects, o->normal[a]);
            add_scaled(k->size, -effects[a] * weight, k->covariance[state], o->signatures[a]);
        }
    }
}

/* The largest chi-square of one reference's step. */
static double strongest(const pw_net_onset *o) {
    double best = 0;
    for (int first = 0; first < AXES; first += 3) {
        pw_evidence e;
        for (int i = 0; i < 3; i++) {
            memcpy(e.normal[i], &o->normal[first + i][first], sizeof e.normal[i]);
            e.normal[i][i] += 1 / square(NET_STEP_M);
            e.right[i] = o->right[first + i];
        }
        best = fmax(best, pw_weigh(&e, NULL, NULL));
    }
    return best;
}

/* What the filter would hold, had the positions been free at the onset: x += S C b, and P += S C S'. */
static void accept(pw_network *net, pw_net_onset *o) {
    pw_kalman *k = &net->kalman;
    for (int a = 0; a < AXES; a++) o->normal[a][a] += 1 / square(NET_STEP_M);
    if (!pw_invert(AXES, AXES, (double *)o->normal)) return;
    for (int a = 0; a < AXES; a++) {
        double spread[PW_MAX_STATES] = {0};
        for (int b = 0; b < AXES; b++) add_scaled(k->size, o->normal[a][b], o->signatures[b], spread);
        add_scaled(k->size, o->right[a], spread, k->estimate);
        for (int state = 0; state < k->size; state++)
            add_scaled(k->size, spread[state], o->signatures[a], k->covariance[state]);
    }
    net->steps++;
}

void pw_net_test_steps(pw_network *net) {
    pw_net_onset *best = net->onsets;
    for (pw_net_onset *o = net->onsets; o < net->onsets + PW_NET_ONSETS; o++) {
        o->test = o->open ? strongest(o) : 0;
        if (o->test > best->test) best = o;
    }
    if (best->test < NET_STEP_TEST || best == net->onsets) return; /* one epoch alone may be a spike */
    accept(net, best);
    pw_net_forget_steps(net);
}
