/* The Kalman filter on single-differenced phase, whether its ambiguities are float or fixed. */
#ifndef PITWALL_PHASE_FILTER_H
#define PITWALL_PHASE_FILTER_H

#include "pitwall/estimate.h"
#include "pitwall/phase_model.h"

enum { PW_TROPOSPHERE_AUTO, PW_TROPOSPHERE_MODEL, PW_TROPOSPHERE_ESTIMATE };

typedef struct {
    double process_m2_s; /* the position's random walk under every motion; negative for the default */
    int32_t troposphere;
    bool learns_multipath;
    bool has_datum; /* so a first fix is no harmless guess: if wrong, it would show as movement */
} pw_phase_options;

typedef struct {
    pw_phase_model model;
    int64_t time_ns;          /* of the latest prediction */
    double trusted_multipath; /* the scale of multipath under which the present estimates were formed */
    double detectable_m;      /* the smallest step that the latest epoch alone would show */
    bool anchored;
    bool withheld; /* the latest epoch showed a step that has yet to show again */
} pw_phase_filter;

/* The permanent states: all that a filter knows which does not hang on the signals of the moment. */
typedef struct {
    int64_t time_ns;
    double estimate[PW_PERMANENT_STATES], covariance[PW_PERMANENT_STATES][PW_PERMANENT_STATES];
    pw_site_noise noise;
    bool anchored;
} pw_summary;

void pw_summarise(const pw_phase_filter *f, pw_summary *summary);

/* That of a site of which only a rough baseline is known. */
void pw_first_summary(const pw_phase_options *options, const double baseline_m[3], int64_t time_ns,
                      pw_summary *summary);

/* Forget the position and the velocity, and put this baseline in their place. */
void pw_place_summary(pw_summary *summary, const double baseline_m[3], double sigma_m);

/* Start with no signals, under the first motion alone or under all. */
void pw_start_phase(pw_phase_filter *f, const pw_summary *summary, int motions);

/* Go on under all motions from where a filter with one has got to, signals and all. */
void pw_branch_phase(pw_phase_filter *f, const pw_phase_filter *from);

/* The antenna may have gone anywhere. For a filter with one motion. */
void pw_free_position(pw_phase_filter *f);

void pw_predict_phase(pw_phase_filter *f, const pw_phase_options *options, pw_multipath *multipath,
                      const pw_differences *epoch, double interval_s);

/* An observation of the baseline itself, for a filter with one motion. */
void pw_observe_baseline(pw_phase_filter *f, const pw_estimate *observed);

/* `step_m` is the step that the triple differences found at this epoch, or NULL. False if the epoch was not used: it is
 * `withheld`, or else the covariance is spoilt. */
bool pw_update_phase(pw_phase_filter *f, const pw_differences *epoch, double interval_s, const double *step_m);

/* Remember the residuals of the fixed signals. */
void pw_learn_site(pw_phase_filter *f, pw_multipath *multipath, const pw_differences *epoch, double interval_s);

/* Make the anchor the present baseline, less `moved`. It stays in the filter as a state, so what is learnt later of
 * the antennas and the atmosphere corrects both, and never shows as movement. */
void pw_drop_anchor(pw_phase_filter *f, const pw_estimate *moved);

/* The baseline between the antennas' mean phase centres, the anchor, or the first less the second. */
enum { PW_POSITION, PW_ZERO, PW_MOVEMENT };
pw_estimate pw_phase_estimate(const pw_phase_filter *f, int quantity);

#endif
