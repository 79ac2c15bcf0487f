/* Choosing the double differences that the ambiguity function is made of. */
#ifndef PITWALL_SAMPLING_H
#define PITWALL_SAMPLING_H

#include "pitwall/ambiguity_function.h"
#include "pitwall/phase_model.h"

/* Record each group's better signals against its best. */
void pw_sample_phases(const pw_phase_model *model, const pw_differences *epoch, pw_phase_history *history);

#endif
