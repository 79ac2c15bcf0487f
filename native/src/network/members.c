/* References and satellites come and go, and their states with them. */
#include <stddef.h>

#include "math/algebra.h"
#include "network/parts.h"
#include "tuning.h"

static const int SPARE_STATES = 32; /* for ambiguities that are not yet fixed */

static void give_states(pw_network *net, pw_net_satellite *s, int r) {
    s->ionosphere[r] = pw_add_state(&net->kalman, 0);
    s->path[r] = pw_add_state(&net->kalman, 0);
}

static void take_states(pw_network *net, pw_net_satellite *s, int r) {
    for (int band = 0; band < PW_NET_BANDS; band++) pw_net_close(net, &s->signals[band].tracks[r]);
    if (!s->path[r]) return;
    pw_net_remove_state(net, s->ionosphere[r]);
    pw_net_remove_state(net, s->path[r]);
    s->ionosphere[r] = s->path[r] = 0;
}

/* Every member has states for it, so that one which does not see it is filled in from the others. */
pw_net_satellite *pw_net_admit(pw_network *net, int satellite, const pw_satellite *state) {
    pw_net_satellite *s = net->satellites, *end = s + PW_NET_SATELLITES;
    while (s < end && s->satellite) s++;
    if (s == end || pw_net_room(net) < SPARE_STATES) return NULL;
    *s = (pw_net_satellite){.satellite = satellite, .state = *state};
    for (int r = 0; r < PW_MAX_REFERENCES; r++)
        if (net->references[r].member) give_states(net, s, r);
    pw_net_add_noise(net, s, 1);
    return s;
}

void pw_net_dismiss(pw_network *net, pw_net_satellite *s) {
    for (int r = 0; r < PW_MAX_REFERENCES; r++) take_states(net, s, r);
    *s = (pw_net_satellite){0};
}

/* The lowest satellites make way for a new member's states. */
static void make_room(pw_network *net) {
    for (;;) {
        pw_net_satellite *lowest = NULL;
        int needed = PW_NET_OWN_STATES + SPARE_STATES / 2;
        for (pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++) {
            if (!s->satellite) continue;
            needed += 2;
            if (!lowest || pw_net_sin_elevation(net, s) < pw_net_sin_elevation(net, lowest)) lowest = s;
        }
        if (!lowest || pw_net_room(net) >= needed) return;
        pw_net_dismiss(net, lowest);
    }
}

/* In the order of pw_net_antenna_terms: east, north, up and three patterns, then the same for the bands' split. */
static double antenna_prior_m(int term) {
    const double priors_m[2][3] = {{NET_MARKER_PLAN_M, NET_MARKER_HEIGHT_M, NET_PATTERN_M},
                                   {NET_SPLIT_PLAN_M, NET_SPLIT_HEIGHT_M, NET_SPLIT_PATTERN_M}};
    return priors_m[term / 6][(term % 6 >= 2) + (term % 6 >= 3)];
}

void pw_network_join(pw_network *net, int r, const pw_site *site) {
    pw_kalman *k = &net->kalman;
    if (!k->size) pw_add_state(k, 0), net->origin = *site; /* so that state 0 can stand for none */
    pw_network_leave(net, r);
    make_room(net);
    pw_net_reference *reference = &net->references[r];
    *reference = (pw_net_reference){.member = true, .site = *site};
    double variances_m2[PW_NET_OWN_STATES] = {[PW_NET_ZENITH] = pw_net_covariance_m2(net, NET_ZENITH, r, r),
                                              [PW_NET_SKY] = pw_net_ionosphere_m2(net, r, r, 1)};
    for (int i = 0; i < PW_NET_ANTENNA_TERMS; i++) variances_m2[i] = square(antenna_prior_m(i));
    for (int i = 0; i < PW_NET_OWN_STATES; i++) reference->states[i] = pw_add_state(k, variances_m2[i]);
    for (pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++)
        if (s->satellite) give_states(net, s, r), pw_net_add_noise_pair(net, s, r, r, 1);
}

void pw_network_leave(pw_network *net, int r) {
    pw_net_reference *reference = &net->references[r];
    if (!reference->member) return;
    for (pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++) take_states(net, s, r);
    for (int i = 0; i < PW_NET_OWN_STATES; i++) pw_net_remove_state(net, reference->states[i]);
    *reference = (pw_net_reference){0};
    pw_net_forget_steps(net);
}

/* Only differences between positions are observed. So a newcomer's anchor takes off what the others have gained. */
void pw_network_anchor(pw_network *net, int r) {
    pw_net_reference *all = net->references;
    int others = 0;
    for (int q = 0; q < PW_MAX_REFERENCES; q++) others += all[q].anchored;
    for (int i = 0; i < 3 && all[r].member && !all[r].anchored; i++) {
        int anchor = all[r].states[PW_NET_ANCHOR + i];
        pw_couple_states(&net->kalman, anchor, all[r].states[PW_NET_POSITION + i], 1);
        for (int q = 0; q < PW_MAX_REFERENCES; q++) {
            if (!all[q].anchored) continue;
            pw_couple_states(&net->kalman, anchor, all[q].states[PW_NET_POSITION + i], -1.0 / others);
            pw_couple_states(&net->kalman, anchor, all[q].states[PW_NET_ANCHOR + i], 1.0 / others);
        }
    }
    if (!all[r].anchored) pw_net_forget_steps(net);
    all[r].anchored = all[r].member;
}

static pw_combination displacement(const pw_network *net, int axis) {
    const int32_t *own = net->references[axis / 3].states;
    return (pw_combination){2, {own[PW_NET_POSITION + axis % 3], own[PW_NET_ANCHOR + axis % 3]}, {1, -1}};
}

void pw_network_displacements(const pw_network *net, double moved_m[PW_NET_AXES],
                              double covariance_m2[PW_NET_AXES][PW_NET_AXES]) {
    double spread[PW_MAX_STATES] = {0};
    for (int a = 0; a < PW_NET_AXES; a++) {
        pw_combination own = displacement(net, a);
        moved_m[a] = pw_combine(&own, net->kalman.estimate);
        pw_spread(&net->kalman, &own, spread);
        for (int b = 0; b < PW_NET_AXES; b++) {
            pw_combination other = displacement(net, b);
            covariance_m2[a][b] = pw_combine(&other, spread);
        }
    }
}
