/* Choosing which of the two receivers' signals to difference. */
#ifndef PITWALL_MATCHING_H
#define PITWALL_MATCHING_H

#include "pitwall/difference.h"

typedef struct {
    const pw_observation *ends[2];
} match;

/* Signals with phase at both ends: one for each band, at most PW_MAX_BANDS for each satellite, rising by satellite. */
int pw_match_signals(const pw_epoch epochs[2], const pw_differences *previous, int capacity, match *matches);

/* The first row of `epoch` whose satellite is not below `satellite`. */
const pw_difference *pw_first_row(const pw_differences *epoch, int satellite);

#endif
