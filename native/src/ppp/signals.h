/* The two signals of a satellite that make its ionosphere-free combination, and the arcs of their phase. */
#ifndef PITWALL_PPP_SIGNALS_H
#define PITWALL_PPP_SIGNALS_H

#include "pitwall/ppp_range.h"

typedef struct {
    int bands[2], signals; /* `signals` holds the second band and the two tracking modes, a byte each */
    double factors[2], wavelengths_m[2];
    double code_m, phase_m, geometry_free_m;
} signal_pair;

/* False unless the satellite has code and phase on two bands. */
bool pw_pair_signals(int satellite, int count, const pw_observation *rows, signal_pair *pair);

/* Whether this phase carries on that arc, as far as time and the geometry-free combination can tell. */
bool pw_continues_arc(const pw_ppp_arc *arc, const signal_pair *pair, int64_t time_ns);

/* Whether the row is one of the two signals of that arc. */
bool pw_is_in_arc(const pw_ppp_arc *arc, const pw_observation *row);

#endif
