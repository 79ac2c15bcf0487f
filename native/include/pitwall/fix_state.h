/* The default engine's two phase filters, and how a fix is gained, proven, doubted and regained.
 *
 * The float filter never takes an integer. It proposes the fixes that the held filter takes, and goes on proposing, so
 * that a later proposal under another sky bears a fix out or overthrows it. */
#ifndef PITWALL_FIX_STATE_H
#define PITWALL_FIX_STATE_H

#include "pitwall/ambiguity_function.h"
#include "pitwall/phase_filter.h"
#include "pitwall/triple.h"

enum {
    PW_UNSTARTED,
    PW_ACQUIRING, /* only the float filter runs */
    PW_REGAINING, /* the held filter has a position, and seeks the integers that go with it */
    PW_FIXED
};

enum {
    PW_UNTRUSTED,
    PW_PROVISIONAL, /* many signals fit closely, so it is used while it waits for proof */
    PW_PROVEN       /* independent evidence agrees */
};

/* The fix that the float filter proposes. */
typedef struct {
    double baseline_m[3];
    double lasted_s; /* for which it has been found; 0 if there is none */
    double missed_s; /* since it last was */
    double gap;      /* to the next best integers, as a chi-square */
    int32_t count;   /* of its ambiguities */
    int32_t verdict; /* on the held integers: 1 for, -1 against, or 0 */
} pw_proposal;

/* The zero of the movement. Positions are this baseline plus the movement, so they keep its first error. */
typedef struct {
    int64_t time_ns; /* 0 until there is one */
    double baseline_m[3];
    bool earned;
    bool is_vague;        /* before that, it is known only as well as the float filter knew it */
    int64_t corrected_ns; /* when it last proved wrong, and what was then added to it */
    double correction_m[3];
} pw_anchor;

typedef struct {
    pw_phase_filter held, floating;
    pw_phase_history history;
    pw_proposal proposal;
    pw_anchor anchor;
    int32_t stage, turn, tiles_searched;
    int64_t updated_ns, sampled_ns, searched_ns, code_ns;
    /* Times spent with satellites in view: in this stage, under this fix, and since the float's position was freed. */
    double stage_s, held_s, float_s;
    double share;               /* of the signals that are fixed, smoothed */
    int32_t trust, known_trust; /* in the held fix, and in `known_m` */
    double doubt_m2[3];         /* the least that a float filter has added to this fix's variances; 0 if none has */
    double known_m[3];          /* where a trusted fix was last held */
    bool broken;                /* the triple differences have lost the antenna since the last update */
    bool interrupted;           /* the same, since it was at `known_m` */
    /* What the latest update gave. It is `usable` if it can be measured against the anchor. */
    bool usable, is_fixed;
    int32_t satellites;
    pw_estimate estimate;
    pw_multipath multipath; /* last, as it outlives the rest */
} pw_fixed_filter;

/* All that must outlive the filters for displacement to carry on as precisely as before. */
typedef struct {
    pw_summary summary;
    pw_anchor anchor;
    int32_t trust;
} pw_site_record;

/* Take one epoch, with what the triple differences found since the one before. */
void pw_fixed_step(pw_fixed_filter *f, const pw_phase_options *options, const pw_differences *before,
                   const pw_differences *epoch, const pw_triple_outcome *triple);

/* Where the anchor is now thought to have been. */
pw_estimate pw_anchor_estimate(const pw_fixed_filter *f);

void pw_record_site(const pw_fixed_filter *f, pw_site_record *record);

/* Carry on from a record at that time, as after an outage. In a replay the record may be the later of the two. */
void pw_resume_site(pw_fixed_filter *f, const pw_site_record *record, int64_t time_ns);

/* An earlier run gave out this position for the present moment. Carry on from it, or false if ours is the more precise.
 */
bool pw_tie_anchor(pw_fixed_filter *f, const pw_estimate *given);

#endif
