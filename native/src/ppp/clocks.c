/* Satellite clocks, interpolated from a table of precise ones. */
#include <math.h>

#include "math/constants.h"
#include "pitwall/ppp_range.h"

static const int64_t LONGEST_SPAN_NS = 900 * SECOND_NS;
static const int64_t SLACK_NS = SECOND_NS / 10; /* a time tag may lie just outside the table */

/* The index of the first time after `time_ns`. */
static int first_after(const pw_clock_table *table, int64_t time_ns) {
    int low = 0, high = table->time_count;
    while (low < high) {
        int middle = (low + high) / 2;
        if (table->times_ns[middle] <= time_ns)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* The nearest entry from `index` in `direction`, or -1. */
static int next_entry(const pw_clock_table *table, const double *values, int index, int direction, int64_t time_ns) {
    for (; index >= 0 && index < table->time_count; index += direction) {
        if ((table->times_ns[index] - time_ns) * direction > LONGEST_SPAN_NS) break;
        if (!isnan(values[2 * index])) return index;
    }
    return -1;
}

static bool interpolate(const pw_clock_table *table, const double *values, int64_t time_ns, pw_arc *arc,
                        pw_clock_span *span) {
    int after = first_after(table, time_ns);
    int from = next_entry(table, values, after - 1, -1, time_ns), until = next_entry(table, values, after, 1, time_ns);
    if (from < 0 || until < 0 || table->times_ns[until] - table->times_ns[from] > LONGEST_SPAN_NS) return false;
    *span = (pw_clock_span){table->times_ns[from], table->times_ns[until], values[2 * from + 1]};
    arc->clock_time_ns = span->from_ns;
    arc->clock[0] = values[2 * from];
    arc->clock[1] = (values[2 * until] - values[2 * from]) / ((double)(span->until_ns - span->from_ns) * 1e-9);
    return true;
}

void pw_set_clocks(pw_sky *sky, const pw_clock_table *table, int64_t time_ns, pw_clock_span *spans) {
    for (int satellite = 0; satellite < PW_SATELLITES; satellite++) sky->arcs[satellite].clock[0] = NAN;
    for (int s = 0; s < table->satellite_count; s++) {
        int satellite = table->satellites[s];
        if (satellite >= PW_SATELLITES) continue;
        const double *values = table->values + 2 * (int64_t)s * table->time_count;
        if (!interpolate(table, values, time_ns + SLACK_NS, &sky->arcs[satellite], &spans[satellite]))
            interpolate(table, values, time_ns - SLACK_NS, &sky->arcs[satellite], &spans[satellite]);
    }
}
