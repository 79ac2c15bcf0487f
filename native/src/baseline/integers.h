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
    double gap;           /* by which the second best integers fit worse, as a chi-square */
} integer_set;

typedef struct {
    int satellites; /* that have a fixed signal */
    int directions; /* independent differences between them */
    double share;   /* of the signals that are good enough to be fixed, by weight */
} fix_census;

fix_census pw_count_fixes(const pw_phase_model *model, const pw_differences *epoch);

/* Resolve most of the sky at once, in one motion's filter. `turn` varies the main tracks between attempts. */
bool pw_resolve_sky(const pw_phase_model *model, int motion, const pw_differences *epoch, int turn, double success_rate,
                    integer_set *set);

/* 1 if the set's integers are those that another model holds, -1 if they are another fix, and 0 if it is not plain. */
int pw_compare_integers(const pw_phase_model *model, const integer_set *set);

void pw_fix_set(pw_phase_model *model, const integer_set *set);

/* With the position known, fix each remaining satellite that can be, and free those whose fix no longer fits. */
void pw_extend_fix(pw_phase_model *model, const pw_differences *epoch, int turn);

#endif
