/* The triple-difference filter from its cold start on. */
#ifndef PITWALL_TRIPLE_RUN_H
#define PITWALL_TRIPLE_RUN_H

#include "pitwall/triple.h"

typedef struct {
    pw_triple_filter filter;
    bool running, settled;
    double observed_s; /* the time over which it has had updates */
} pw_triple_run;

/* Start from the epoch's code solution. False if it has none. */
bool pw_start_triple(pw_triple_run *run, const pw_differences *epoch);

void pw_advance_triple(pw_triple_run *run, double process_m2_s, double interval_s, int count,
                       const pw_increment *increments, pw_triple_outcome *outcome);

/* Its estimate, with the covariance that its residuals call for. */
pw_estimate pw_triple_estimate(const pw_triple_run *run);

/* Settled, and not so uncertain since that it should be distrusted. */
bool pw_triple_is_usable(const pw_triple_run *run);

#endif
