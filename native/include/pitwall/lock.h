/* Loss of lock, from how long the receiver says that it has tracked each carrier. */
#ifndef PITWALL_LOCK_H
#define PITWALL_LOCK_H

#include <stddef.h>
#include <stdint.h>

#include "pitwall/observation.h"

enum { PW_LOCKS_PER_SATELLITE = 24 };

/* A signal as it was when it last had a phase. */
typedef struct {
    int64_t time_ns;
    float lock_s;
    uint8_t band, attribute; /* band 0 marks a free place */
} pw_lock;

/* All zeros at the start of a stream. */
typedef struct {
    pw_lock locks[PW_SATELLITES][PW_LOCKS_PER_SATELLITE];
} pw_lock_tracker;

/* Sets PW_LOST_LOCK on each phase whose lock time fell, or does not reach back to the signal's last phase.
 * A signal's first phase is not marked, nor is one whose counter stands at its ceiling, unless it fell there
 * across a gap longer than that. Epochs must rise in time. */
void pw_mark_lost_locks(pw_lock_tracker *tracker, int64_t time_ns, pw_observation *rows, size_t count);

#endif
