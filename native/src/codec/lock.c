#include "pitwall/lock.h"

#include <math.h>
#include <stdbool.h>

/* Where counters stop: UBX, NovAtel RANGECMP2, SBF's second signals, NovAtel RANGECMP4, RTCM MSM4, legacy RTCM. */
static const long CEILINGS_MS[] = {64500, 131071, 254000, 262144, 524288, 937000};
static const double HIGHEST_CEILING_S = 65534; /* the others stop here or later */
static const double FINE_ERROR = 1.1;          /* the finer logarithmic counters round down by less than this factor */
static const double TAG_JITTER_S = 0.005;      /* a clock jump changes the step between two time tags */

static bool is_ceiling(double lock_s) {
    for (size_t i = 0; i < sizeof CEILINGS_MS / sizeof *CEILINGS_MS; i++) {
        if (fabs(lock_s * 1000 - (double)CEILINGS_MS[i]) < 0.5) return true;
    }
    return lock_s >= HIGHEST_CEILING_S;
}

/* A true lock time that a counter reports as `lock_s` is shorter than this. Zero vouches for nothing. */
static double lock_limit_s(double lock_s) {
    if (is_ceiling(lock_s)) return HUGE_VAL;
    long lock_ms = lround(fmax(lock_s, 0) * 1000);
    if ((lock_ms & (lock_ms - 1)) == 0) return 2 * lock_s; /* MSM4 counts in powers of two */
    return fmax(FINE_ERROR * lock_s, lock_ms % 1000 == 0 ? lock_s + 1 : 0);
}

static bool was_lost(const pw_lock *last, int64_t time_ns, float lock_s) {
    double elapsed_s = (double)(time_ns - last->time_ns) * 1e-9;
    /* A signal may pass to a shorter counter, as from SBF's first place to a second. */
    if (lock_s < last->lock_s) return !(is_ceiling(lock_s) && lock_s > elapsed_s);
    return lock_s < elapsed_s - TAG_JITTER_S && lock_limit_s(lock_s) < elapsed_s + TAG_JITTER_S;
}

static bool is_same_signal(const pw_lock *lock, const pw_observation *row) {
    return lock->band == row->band && lock->attribute == row->attribute;
}

void pw_mark_lost_locks(pw_lock_tracker *tracker, int64_t time_ns, pw_observation *rows, size_t count) {
    for (pw_observation *row = rows; row < rows + count; row++) {
        if (isnan(row->phase_cycles) || row->satellite >= PW_SATELLITES) continue;
        pw_lock *lock = tracker->locks[row->satellite], *final = lock + PW_LOCKS_PER_SATELLITE - 1;
        while (lock < final && lock->band && !is_same_signal(lock, row)) lock++;
        if (lock->band && (!is_same_signal(lock, row) || was_lost(lock, time_ns, row->lock_s))) {
            row->flags |= PW_LOST_LOCK;
        }
        *lock = (pw_lock){time_ns, row->lock_s, row->band, row->attribute};
    }
}
