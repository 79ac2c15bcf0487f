/* Fixing the network filter's ambiguities, and freeing those that turn out wrong. */
#include <math.h>

#include "math/algebra.h"
#include "network/parts.h"
#include "pitwall/lambda.h"
#include "tuning.h"

enum { MOST_AT_ONCE = 24, FEWEST_TOGETHER = 4 };

typedef struct {
    int count;
    const pw_net_row *rows[PW_NET_ROWS];
} candidates;

static double float_variance_m2(pw_network *net, const pw_net_row *row) {
    int state = pw_net_track_of(net, row)->ambiguity;
    return net->kalman.covariance[state][state];
}

static void fix(pw_network *net, const pw_net_row *row, double cycles) {
    pw_net_track *track = pw_net_track_of(net, row);
    pw_net_fix_steps(net, track->ambiguity, cycles * row->wavelength_m);
    pw_constrain(&net->kalman, &(pw_combination){1, {track->ambiguity}, {1}}, cycles * row->wavelength_m);
    pw_net_remove_state(net, track->ambiguity);
    track->cycles += cycles;
    track->ambiguity = 0;
}

static bool try_to_fix(pw_network *net, int count, const pw_net_row *const *rows) {
    double floats[PW_MAX_INTEGERS], covariance[PW_MAX_INTEGERS * PW_MAX_INTEGERS];
    for (int i = 0; i < count; i++) {
        int a = pw_net_track_of(net, rows[i])->ambiguity;
        floats[i] = net->kalman.estimate[a] / rows[i]->wavelength_m;
        for (int j = 0; j < count; j++) {
            double both_m2 = net->kalman.covariance[a][pw_net_track_of(net, rows[j])->ambiguity];
            covariance[i * PW_MAX_INTEGERS + j] =
                NET_DISTRUST * both_m2 / (rows[i]->wavelength_m * rows[j]->wavelength_m);
        }
    }
    pw_integers found;
    if (!pw_lambda(count, floats, covariance, SKY_SUCCESS_RATE, &found)) return false;
    pw_acceptance acceptance = {RATIO, DECISIVE_GAP, NET_LEAST_GAP, NET_MISFIT_SIGMAS};
    if (!pw_is_convincing(&found, count, &acceptance)) return false;
    for (int i = 0; i < count; i++) fix(net, rows[i], found.candidates[0][i]);
    return true;
}

/* The float rows of one reference, and of one satellite unless `place` is -1; the most precise first. */
static void gather(pw_network *net, const pw_net_workspace *work, int r, int place, candidates *c) {
    c->count = 0;
    for (const pw_net_row *row = work->rows; row < work->rows + work->count; row++) {
        if (row->reference != r || (place >= 0 && row->place != place)) continue;
        if (!row->used || !pw_net_track_of(net, row)->ambiguity) continue;
        int i = c->count++;
        for (; i > 0 && float_variance_m2(net, c->rows[i - 1]) > float_variance_m2(net, row); i--)
            c->rows[i] = c->rows[i - 1];
        c->rows[i] = row;
    }
}

/* A path that stands far from the other references' is a wrong fix, or a slip that crept past the w-test. */
static void free_wrong_fixes(pw_network *net, const pw_net_workspace *work) {
    for (const pw_net_row *row = work->rows; row < work->rows + work->count; row++) {
        const pw_net_satellite *s = &net->satellites[row->place];
        double path_m = net->kalman.estimate[s->path[row->reference]];
        double usual_m2 = pw_net_echo_m2(&net->references[row->reference], row->toward[2], 0, 0);
        if (square(path_m) < fmin(square(NET_WRONG_PATH_M), 25 * usual_m2) + square(NET_WRONG_PATH_M / 4)) continue;
        pw_net_track *track = pw_net_track_of(net, row);
        if (track->open && !track->ambiguity) pw_net_close(net, track), net->slips++;
    }
}

/* As many of a reference's as will pass together, which a cold start needs; then satellite by satellite. */
void pw_net_resolve(pw_network *net, pw_net_workspace *work) {
    candidates c;
    free_wrong_fixes(net, work);
    for (int r = 0; r < PW_MAX_REFERENCES; r++) {
        gather(net, work, r, -1, &c);
        int floating = c.count, count = floating < MOST_AT_ONCE ? floating : MOST_AT_ONCE;
        while (count >= FEWEST_TOGETHER && !try_to_fix(net, count, c.rows)) count -= 2;
        for (int place = 0; floating && place < PW_NET_SATELLITES; place++) {
            gather(net, work, r, place, &c);
            if (c.count) try_to_fix(net, c.count, c.rows);
        }
    }
}
