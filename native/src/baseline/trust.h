/* How far the held fix may be believed, the anchor that rests on it, and the solution that follows from both. */
#ifndef PITWALL_TRUST_H
#define PITWALL_TRUST_H

#include "pitwall/fix_state.h"

/* To the phase centre of the upper band, as the ambiguity function and the proposals have it. */
static inline const double *position_of(const pw_phase_filter *filter) {
    return filter->model.filters->estimate + PW_BASELINE;
}

/* The filter whose knowledge of the site and the anchor is to be handed on. */
const pw_phase_filter *pw_believed_filter(const pw_fixed_filter *f);

/* The float filter has borne the fix out as far as it can. Proof takes one that starts again. */
bool pw_needs_separate_float(const pw_fixed_filter *f);

/* The float filter puts the antenna far from the held position, for all its own errors. */
bool pw_float_objects(const pw_fixed_filter *f);

/* After an update. `at_peak` says that a search has just found the ambiguity function's one peak at the held fix. */
void pw_conclude(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *epoch, int satellites,
                 bool at_peak);

/* Give a filter the anchor as an earlier one had it, if that makes its movement sharper. */
void pw_recall_anchor(pw_phase_filter *filter, const pw_estimate *zero);

/* The estimate as it is reported. */
pw_estimate pw_stated_estimate(const pw_fixed_filter *f);

#endif
