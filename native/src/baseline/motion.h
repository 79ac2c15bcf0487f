/* How the wall may move. One filter runs for each of five models, and the wall passes between them by chance:
 *
 *   still         no velocity
 *   creeping      a velocity of millimetres a day, which hardly changes
 *   sliding       the same, of centimetres or decimetres a day
 *   accelerating  a velocity that changes freely, and the faster the greater it is
 *   stepping      a small jump or the start of a fast run, a short while ago
 *
 * In all of them the position also makes a slight random walk. The solution is their mixture, so while the phases
 * cannot tell a still wall from a moving one, its covariance spans both. */
#ifndef PITWALL_MOTION_H
#define PITWALL_MOTION_H

#include "pitwall/phase_model.h"

/* The chances at a site of which nothing is known. */
void pw_first_chances(double probabilities[PW_MOTIONS]);

/* Move the positions and velocities on, and let the models pass into one another. */
void pw_predict_motion(pw_phase_model *model, double walk_m2_s, double interval_s);

/* The triple differences have seen a step of about this size. Give it even odds against a gust of turbulence. */
void pw_suspect_step(pw_phase_model *model, const pw_differences *epoch, const double step_m[3]);

/* Free the position for a large step of about this size, which the coming update will measure. One filter
 * takes it for a gust instead: on a long baseline the air can mimic a step of two centimetres. */
void pw_open_for_step(pw_phase_model *model, const pw_differences *epoch, const double step_m[3], double interval_s);

/* The root mean square of the speeds that the mixture allows. */
double pw_likely_speed_m_s(const pw_phase_model *model);

#endif
