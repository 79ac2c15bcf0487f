/* Ambiguities, in a filter that has no differences.
 *
 * Take each signal and each reference's group as a node, and each track as an edge between the two. A track that joins
 * two parts of this graph can be given any whole number, since a common error or a clock takes up the rest. Every
 * further track closes a loop, so its ambiguity is a double difference and is whole. The common errors then keep the
 * integer nature of the phase, whichever reference saw each satellite first. */
#include <math.h>

#include "math/algebra.h"
#include "network/parts.h"
#include "tuning.h"

enum { NODES = PW_NET_SIGNALS + PW_MAX_REFERENCES * PW_NET_GROUPS };
static const double NEW_AMBIGUITY_M2 = 1;

int pw_net_room(const pw_network *net) {
    int room = 0;
    for (int state = 0; state < PW_MAX_STATES; state++) room += !net->kalman.used[state];
    return room;
}

bool pw_net_is_settled(const pw_network *net, const pw_net_track *track) {
    return net->kalman.covariance[track->ambiguity][track->ambiguity] < square(NET_SETTLED_M);
}

void pw_net_close(pw_network *net, pw_net_track *track) {
    if (track->ambiguity) pw_net_remove_state(net, track->ambiguity);
    *track = (pw_net_track){0};
}

static int root(int *parents, int node) {
    while (parents[node] != node) node = parents[node] = parents[parents[node]];
    return node;
}

/* Whether the track's two ends were in different parts. With `join` they are in one afterwards. */
static bool bridges(const pw_network *net, int *parents, int signal, int r, bool join) {
    int system = net->satellites[signal / PW_NET_BANDS].satellite / PW_SYSTEM_SIZE;
    int group = PW_NET_SIGNALS + r * PW_NET_GROUPS + system * PW_NET_BANDS + signal % PW_NET_BANDS;
    int a = root(parents, signal), b = root(parents, group);
    if (join) parents[a] = b;
    return a != b;
}

static pw_net_signal *signal_at(pw_network *net, int signal) {
    return &net->satellites[signal / PW_NET_BANDS].signals[signal % PW_NET_BANDS];
}

/* The parts that the fixed tracks make. A float track between two of them has lost its loop, and is closed. */
static void find_parts(pw_network *net, int *parents, double interval_s) {
    for (int node = 0; node < NODES; node++) parents[node] = node;
    for (int signal = 0; signal < PW_NET_SIGNALS; signal++) {
        bool held = false;
        for (int r = 0; r < PW_MAX_REFERENCES; r++) {
            pw_net_track *track = &signal_at(net, signal)->tracks[r];
            if (track->open && (track->rested_s += interval_s) > NET_REST_S) pw_net_close(net, track);
            if (track->open && !track->ambiguity) held = true, bridges(net, parents, signal, r, true);
        }
        signal_at(net, signal)->broken |= !held;
    }
    for (int signal = 0; signal < PW_NET_SIGNALS; signal++)
        for (int r = 0; r < PW_MAX_REFERENCES; r++) {
            pw_net_track *track = &signal_at(net, signal)->tracks[r];
            if (track->ambiguity && bridges(net, parents, signal, r, false)) pw_net_close(net, track);
        }
}

static double value_of(const pw_net_row *row, int kind) {
    if (kind == PW_NET_PHASE) return row->used ? row->innovation_m : NAN;
    return row->values[kind];
}

/* A group that shares no signal with an earlier reference keeps its last clock, so the bands keep their distance. */
static void align_group(pw_network *net, const pw_net_row *first, const pw_net_row *end, int kind) {
    double gaps[PW_NET_SATELLITES], *clock = &net->references[first->reference].clocks[kind][first->group];
    int count = 0;
    for (const pw_net_row *row = first; row < end && row->reference == first->reference; row++) {
        double gap = value_of(row, kind) - pw_net_signal_of(net, row)->common[kind];
        if (row->group == first->group && !isnan(gap)) gaps[count++] = gap;
    }
    if (count) *clock = pw_median(count, gaps);
    for (const pw_net_row *row = first; row < end && row->reference == first->reference; row++) {
        double *common = &pw_net_signal_of(net, row)->common[kind];
        if (row->group == first->group && isnan(*common)) *common = value_of(row, kind) - *clock;
    }
}

void pw_net_align(pw_network *net, const pw_net_workspace *work, int kind) {
    bool done[PW_MAX_REFERENCES][PW_NET_GROUPS] = {{0}};
    for (int signal = 0; signal < PW_NET_SIGNALS; signal++) signal_at(net, signal)->common[kind] = NAN;
    for (const pw_net_row *row = work->rows, *end = row + work->count; row < end; row++) {
        if (!done[row->reference][row->group]) align_group(net, row, end, kind);
        done[row->reference][row->group] = true;
    }
}

/* NaN while the signal has no common error. */
static double unexplained_m(pw_network *net, const pw_net_row *row) {
    double clock_m = net->references[row->reference].clocks[PW_NET_PHASE][row->group];
    return row->innovation_m - clock_m - pw_net_signal_of(net, row)->common[PW_NET_PHASE];
}

static void use(pw_network *net, pw_net_row *row) {
    const pw_net_track *track = pw_net_track_of(net, row);
    row->used = true;
    row->innovation_m -= track->cycles * row->wavelength_m + net->kalman.estimate[track->ambiguity];
    if (!track->ambiguity) return;
    row->model.states[row->model.count] = track->ambiguity;
    row->model.factors[row->model.count++] = 1;
}

static void open_bridge(pw_network *net, pw_net_row *row) {
    double miss_m = unexplained_m(net, row);
    if (isnan(miss_m)) miss_m = row->innovation_m - net->references[row->reference].clocks[PW_NET_PHASE][row->group];
    *pw_net_track_of(net, row) = (pw_net_track){.open = true, .cycles = round(miss_m / row->wavelength_m)};
    use(net, row);
}

static void open_loop(pw_network *net, pw_net_row *row) {
    double miss_m = unexplained_m(net, row), cycles = round(miss_m / row->wavelength_m);
    if (isnan(miss_m) || !pw_net_room(net)) return;
    int state = pw_add_state(&net->kalman, NEW_AMBIGUITY_M2);
    net->kalman.estimate[state] = miss_m - cycles * row->wavelength_m;
    *pw_net_track_of(net, row) = (pw_net_track){.open = true, .cycles = cycles, .ambiguity = state};
    use(net, row);
}

/* A bridge carries all of its group's loops, so the highest satellite is tried first. */
static void open_bridges(pw_network *net, pw_net_workspace *work, int *parents, int r) {
    for (int tenths = 9; tenths >= 0; tenths--)
        for (pw_net_row *row = work->rows; row < work->rows + work->count; row++) {
            if (row->reference != r || row->used || 10 * row->toward[2] < tenths) continue;
            if (!bridges(net, parents, row->place * PW_NET_BANDS + row->band, r, true)) continue;
            open_bridge(net, row);
            pw_net_align(net, work, PW_NET_PHASE);
        }
}

/* Afterwards the rows that are `used` have their model, and an innovation less the approximate common and clock. */
void pw_net_follow(pw_network *net, pw_net_workspace *work, double interval_s) {
    int parents[NODES];
    pw_net_row *end = work->rows + work->count;
    find_parts(net, parents, interval_s);
    for (pw_net_row *row = work->rows; row < end; row++) {
        row->model = pw_net_model(net, &net->satellites[row->place], row->reference, row->toward, row->wet_mapping,
                                  pw_net_dispersion(row->wavelength_m));
        row->innovation_m = row->values[PW_NET_PHASE] - pw_combine(&row->model, net->kalman.estimate);
        if (pw_net_track_of(net, row)->open) use(net, row);
    }
    pw_net_align(net, work, PW_NET_PHASE);
    for (int r = 0; r < PW_MAX_REFERENCES; r++) open_bridges(net, work, parents, r);
    for (pw_net_row *row = work->rows; row < end; row++)
        if (!row->used) open_loop(net, row);
    for (pw_net_row *row = work->rows; row < end; row++) row->innovation_m = row->used ? unexplained_m(net, row) : 0;
}
