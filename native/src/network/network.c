#include "pitwall/network.h"

#include <math.h>

#include "math/algebra.h"
#include "model/sight.h"
#include "network/parts.h"
#include "tuning.h"

static void move_satellites(pw_network *net, const pw_sky *sky, double interval_s) {
    for (pw_net_satellite *s = net->satellites; s < net->satellites + PW_NET_SATELLITES; s++) {
        if (!s->satellite) continue;
        for (pw_net_signal *signal = s->signals; signal < s->signals + PW_NET_BANDS; signal++)
            signal->broken &= !signal->usable, signal->usable = false;
        s->unseen_s += interval_s;
        bool orbits = pw_satellite_before(sky, s->satellite, net->time_ns, &s->state) && !isnan(s->state.clock_s);
        if (!orbits || s->unseen_s > NET_UNSEEN_S) pw_net_dismiss(net, s);
    }
}

/* What the updated states leave of a row's phase, less the approximate clock. */
static double residual_m(pw_network *net, const pw_net_row *row) {
    pw_combination model = row->model;
    const pw_net_track *track = pw_net_track_of(net, row);
    model.count = PW_NET_ANCHOR + 2; /* the ambiguity may just have been fixed */
    double ambiguity_m = track->cycles * row->wavelength_m + net->kalman.estimate[track->ambiguity];
    return row->values[PW_NET_PHASE] - ambiguity_m - pw_combine(&model, net->kalman.estimate);
}

/* Each signal's common error of one kind, as the weighted mean over the references. */
static void average(pw_network *net, pw_net_workspace *work, int kind) {
    double sums[PW_NET_SIGNALS] = {0}, weights[PW_NET_SIGNALS] = {0};
    const pw_net_row *end = work->rows + work->count;
    pw_net_align(net, work, kind);
    for (const pw_net_row *row = work->rows; row < end; row++) {
        double value = kind == PW_NET_PHASE ? row->innovation_m : row->values[kind];
        if (!row->used || isnan(value)) continue;
        int signal = row->place * PW_NET_BANDS + row->band;
        sums[signal] += (value - net->references[row->reference].clocks[kind][row->group]) / row->white_m2;
        weights[signal] += 1 / row->white_m2;
    }
    for (const pw_net_row *row = work->rows; row < end; row++) {
        int signal = row->place * PW_NET_BANDS + row->band;
        pw_net_signal_of(net, row)->common[kind] = weights[signal] > 0 ? sums[signal] / weights[signal] : NAN;
    }
}

static void conclude(pw_network *net, pw_net_workspace *work, double interval_s) {
    for (pw_net_reference *each = net->references; each < net->references + PW_MAX_REFERENCES; each++)
        each->heard = each->fixed = each->satellites = 0, each->silent_s += interval_s;
    for (pw_net_row *row = work->rows; row < work->rows + work->count; row++) {
        pw_net_reference *reference = &net->references[row->reference];
        pw_net_track *track = pw_net_track_of(net, row);
        reference->heard++, reference->silent_s = 0;
        reference->satellites +=
            row == work->rows || row[-1].place != row->place || row[-1].reference != row->reference;
        if (!(row->used &= track->open)) continue;
        track->rested_s = 0, track->struck = false;
        row->innovation_m = residual_m(net, row);
        reference->fixed += pw_net_is_settled(net, track);
        pw_net_signal_of(net, row)->usable |= !track->ambiguity;
    }
    for (int kind = 0; kind < PW_NET_KINDS; kind++) average(net, work, kind);
}

bool pw_network_step(pw_network *net, pw_net_workspace *work, const pw_sky *sky, int64_t time_ns,
                     const pw_epoch epochs[PW_MAX_REFERENCES], double sin_mask) {
    double interval_s = net->time_ns ? fmax((double)(time_ns - net->time_ns) * 1e-9, 0) : 0;
    net->time_ns = time_ns;
    move_satellites(net, sky, interval_s);
    pw_net_predict(net, interval_s);
    pw_net_reduce(net, sky, epochs, sin_mask, work);
    pw_net_follow(net, work, interval_s);
    if (!pw_net_update(net, work, interval_s)) return false;
    pw_net_resolve(net, work);
    pw_net_test_steps(net);
    conclude(net, work, interval_s);
    return true;
}
