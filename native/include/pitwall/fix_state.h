/* The phase filter with its integers: how it gains, keeps and regains its fix. */
#ifndef PITWALL_FIX_STATE_H
#define PITWALL_FIX_STATE_H

#include "pitwall/ambiguity_function.h"
#include "pitwall/phase_filter.h"
#include "pitwall/triple.h"

enum {
    PW_UNSTARTED,
    PW_ACQUIRING, /* float ambiguities, from the code */
    PW_REGAINING, /* float ambiguities, from a known position */
    PW_FIXED
};

typedef struct {
    pw_phase_filter phase;
    pw_phase_history history;
    int32_t stage, turn, tiles_searched;
    int64_t updated_ns, sampled_ns, searched_ns, code_ns, anchored_ns;
    double stage_s;                     /* the time spent with satellites in view since the stage began */
    double candidate_m[3], candidate_s; /* the position that LAMBDA keeps finding, and for how long */
    double known_m[3];                  /* where the fix was last held */
    double share;                       /* of the signals that are fixed, smoothed */
    double held_s;                      /* the time for which the fix has been held since the last restart */
    bool proven;                        /* that fix has earned trust */
    bool has_known;
    bool interrupted; /* the triple differences have lost the antenna since it was at `known_m` */
    bool doubted;     /* set by the caller when another filter contradicts this one */
    bool usable;      /* the latest update gave `estimate`, from so many satellites */
    int32_t satellites;
    pw_estimate estimate;
} pw_fixed_filter;

/* Short, with little multipath: where a fix, or the lack of one, can be believed at once. */
bool pw_site_is_clean(const pw_fixed_filter *f);

/* Take one epoch, with what the triple differences found in it. */
void pw_fixed_step(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *epoch,
                   const pw_triple_outcome *triple);

#endif
