/* Choosing which ambiguities to fix, and validating them. */
#ifndef PITWALL_INTEGERS_H
#define PITWALL_INTEGERS_H

#include "pitwall/lambda.h"
#include "pitwall/phase_model.h"

/* Double differences: each is a track's ambiguity less that of the main track of its group. */
typedef struct {
    int count;
    struct double_difference {
        const pw_track *track, *main;
        double wavelength_m, cycles;
    } members[PW_MAX_TRACKS];
    double baseline_m[3]; /* given the integers */
    int offered;          /* candidates, before any was left out */
    int signature;        /* of a step that may have happened unseen */
    double step_m;        /* its standard deviation on each axis; 0 allows for none */
} integer_set;

typedef struct {
    int satellites; /* that have a fixed signal */
    int directions; /* independent differences between them */
    double share;   /* of the signals that are good enough to be fixed, by weight */
} fix_census;

fix_census pw_count_fixes(const pw_phase_model *model, const pw_differences *epoch);

/* Resolve most of the sky at once, for a filter that has no fix. `turn` varies the main tracks between attempts.
 * The caller fills in the set's `signature` and `step_m`. */
bool pw_resolve_sky(const pw_phase_model *model, const pw_differences *epoch, int turn, integer_set *set);

void pw_fix_set(pw_phase_model *model, const integer_set *set);

/* With the position known, fix each remaining satellite that can be, and free those whose fix no longer fits. */
void pw_extend_fix(pw_phase_model *model, const pw_differences *epoch, int turn);

#endif
