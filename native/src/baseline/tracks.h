/* Keeping the phase filter's signals and their states in step with the epochs. */
#ifndef PITWALL_TRACKS_H
#define PITWALL_TRACKS_H

#include "pitwall/phase_model.h"

/* Mark every track whose row in `epoch` is missing or not `continuous`. For each epoch, updated or not. */
void pw_note_breaks(pw_phase_model *model, const pw_differences *epoch, const bool *continuous);

/* Drop the signals that are gone or diffracted, add new ones, and give the broken ones new ambiguities.
 * The tracks are then in the order of the epoch's rows. */
void pw_follow_signals(pw_phase_model *model, const pw_differences *epoch, double interval_s);

/* Fill in the fading and the noise of the tracks' own states over an interval. */
void pw_track_dynamics(pw_phase_model *model, const pw_differences *epoch, double interval_s, double *factors,
                       double *variances);

/* Under this motion, let a gust of turbulence have changed each satellite's path since the last update. */
void pw_allow_gust(pw_phase_model *model, int motion, const pw_differences *epoch);

/* The track's phase as a combination of states, without its whole cycles and clock term. */
pw_combination pw_phase_combination(const pw_track *track, const pw_differences *epoch);

/* The observed side of that equation. */
double pw_reduced_phase_m(const pw_track *track, const pw_differences *epoch);

double pw_baseline_length_m(const pw_phase_model *model);

/* The variance of the errors that are the signal's own. */
double pw_track_noise_m2(const pw_track *track);

/* How many unbroken tracks share each ambiguity state. Those that share one are fixed. */
void pw_count_sharers(const pw_phase_model *model, uint8_t sharers[PW_MAX_STATES]);

/* Fix `track`, and all that share its ambiguity, at so many cycles from `main`. */
void pw_fix_track(pw_phase_model *model, const pw_track *track, const pw_track *main, double cycles,
                  double wavelength_m);

#endif
