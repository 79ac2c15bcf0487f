/* Interpolation of SP3 tables. The polynomial is fitted in an inertial frame, where the orbit is nearly a circle,
 * so it stays calm at the ends of the table. */
#include "math/constants.h"
#include "orbit/arcs.h"

static const int64_t LONGEST_SPACING_NS = 900 * SECOND_NS; /* a longer hole may hide a manoeuvre */
/* A day's file ends one spacing before midnight, and a signal leaves before the epoch that receives it. */
static const int64_t REACH_AFTER_NS = 900 * SECOND_NS, REACH_BEFORE_NS = 60 * SECOND_NS;

typedef struct {
    int count;
    const int64_t *times_ns;
    const double *positions_m, *clocks_s;
} column;

/* The next tabulated position from `index` in `direction`, within `reach_ns` of `from_ns`; or -1. */
static int next_node(const column *c, int index, int direction, int64_t from_ns, int64_t reach_ns) {
    for (; index >= 0 && index < c->count && (c->times_ns[index] - from_ns) * direction <= reach_ns; index += direction)
        if (!isnan(c->positions_m[3 * index])) return index;
    return -1;
}

static int neighbour(const column *c, int index, int direction) {
    return next_node(c, index + direction, direction, c->times_ns[index], LONGEST_SPACING_NS);
}

/* Nodes on alternate sides of `centre`, and on one side where the other runs out. */
static bool gather(const column *c, int centre, int nodes[PW_TABLE_NODES]) {
    int earlier = neighbour(c, centre, -1), later = neighbour(c, centre, 1);
    nodes[0] = centre;
    for (int n = 1; n < PW_TABLE_NODES; n++) {
        if (later >= 0 && (n % 2 || earlier < 0)) {
            nodes[n] = later;
            later = neighbour(c, later, 1);
        } else if (earlier >= 0) {
            nodes[n] = earlier;
            earlier = neighbour(c, earlier, -1);
        } else {
            return false;
        }
    }
    return true;
}

static void fit(const column *c, const int nodes[PW_TABLE_NODES], pw_arc *arc) {
    pw_polynomial *p = &arc->polynomial;
    arc->kind = PW_TABLE_ARC;
    arc->issue = 0;
    arc->time_ns = arc->clock_time_ns = c->times_ns[nodes[0]];
    for (int n = 0; n < PW_TABLE_NODES; n++) {
        p->nodes_s[n] = (double)(c->times_ns[nodes[n]] - arc->time_ns) * 1e-9;
        for (int i = 0; i < 3; i++) p->coefficients[n][i] = c->positions_m[3 * nodes[n] + i];
        turn_axes(-EARTH_RATE_RAD_S * p->nodes_s[n], p->coefficients[n]);
    }
    for (int order = 1; order < PW_TABLE_NODES; order++)
        for (int n = PW_TABLE_NODES - 1; n >= order; n--)
            for (int i = 0; i < 3; i++)
                p->coefficients[n][i] =
                    (p->coefficients[n][i] - p->coefficients[n - 1][i]) / (p->nodes_s[n] - p->nodes_s[n - order]);

    double drift = (c->clocks_s[nodes[1]] - c->clocks_s[nodes[0]]) / p->nodes_s[1];
    arc->clock[0] = c->clocks_s[nodes[0]];
    arc->clock[1] = isnan(drift) ? 0 : drift;
    arc->clock[2] = 0;
}

void pw_tabulate(pw_sky *sky, int64_t time_ns, int satellite_count, const uint16_t *satellites, int time_count,
                 const int64_t *times_ns, const double *positions_m, const double *clocks_s) {
    int after = 0;
    while (after < time_count && times_ns[after] <= time_ns) after++;
    for (int s = 0; s < satellite_count; s++) {
        if (satellites[s] >= PW_SATELLITES) continue;
        column c = {time_count, times_ns, positions_m + 3 * s * time_count, clocks_s + s * time_count};
        int nodes[PW_TABLE_NODES], centre = next_node(&c, after - 1, -1, time_ns, REACH_AFTER_NS);
        if (centre < 0) centre = next_node(&c, after, 1, time_ns, REACH_BEFORE_NS);
        pw_arc *arc = &sky->arcs[satellites[s]];
        arc->kind = PW_NO_ARC;
        if (centre >= 0 && gather(&c, centre, nodes)) fit(&c, nodes, arc);
    }
}

void pw_table_position(const pw_arc *arc, double age_s, double position_m[3]) {
    const pw_polynomial *p = &arc->polynomial;
    for (int i = 0; i < 3; i++) position_m[i] = 0;
    for (int n = PW_TABLE_NODES - 1; n >= 0; n--)
        for (int i = 0; i < 3; i++) position_m[i] = position_m[i] * (age_s - p->nodes_s[n]) + p->coefficients[n][i];
    turn_axes(EARTH_RATE_RAD_S * age_s, position_m);
}
