/* Epochs as predicted, arithmetic-coded integers. docs/internals/compact-formats.md gives the format. */
#ifndef PITWALL_COMPACT_H
#define PITWALL_COMPACT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "pitwall/observation.h"

enum {
    PW_COMPACT_ROWS = 1024,  /* of an epoch */
    PW_COMPACT_SIGNALS = 32, /* of a constellation */
    PW_COMPACT_LOCK_S = 255, /* where lock times stop */
    PW_COMPACT_QUANTITIES = 20,
    PW_COMPACT_FORM_BITS = 5
};

/* The chance that a bit is 1 is 1/2 + lean / 65536. */
typedef struct {
    int16_t lean, count;
} pw_odds;

/* The running mean of a number's bit length, in sixteenths. */
typedef struct {
    int16_t mean, count;
} pw_scale;

typedef struct {
    pw_scale scale;
    pw_odds longer, further[2][4];
} pw_quantity;

/* One end of an arithmetic code. Each function that takes it writes its argument or reads it, and returns it. */
typedef struct {
    uint8_t *bytes;
    size_t size, at;
    uint32_t low, high, window;
    bool reading, failed;
} pw_coder;

/* A row as integers. Code and phase are in steps of 2^-24 and 2^-29 light milliseconds. */
typedef struct {
    int64_t code, phase;
    int16_t satellite, cn0_dbhz, lock_s, channel;
    uint8_t signal, form;
} pw_cell;

/* What is remembered of one signal of one satellite. */
typedef struct {
    int64_t code_offset, phase_offset; /* from the satellite's range, in phase steps */
    pw_scale code_scale, phase_scale, cn0_scale;
    int16_t cn0_dbhz, channel;
    uint8_t form, known; /* as it was last; all that it ever was */
    bool fickle;         /* its form has lately changed */
} pw_signal_past;

typedef struct {
    int64_t time_ms, interval_ms;
    int64_t range;                    /* in phase steps, without the clock, from an origin of its own */
    int64_t rate, acceleration, jerk; /* by seconds, in 2^-16 phase steps, at the middle of the last interval */
    pw_scale scales[2];               /* of the range's misses, by code and by phase */
    int age;                          /* intervals that the rates rest on */
    bool jumped;
    pw_signal_past signals[PW_COMPACT_SIGNALS];
} pw_satellite_past;

typedef struct {
    int epochs;
    int64_t time_ms, time_rest_ns, interval_ms;
    int64_t clock, clock_step, code_clock; /* in phase steps */
    uint8_t signal_counts[PW_SYSTEMS], bands[PW_SYSTEMS][PW_COMPACT_SIGNALS],
        attributes[PW_SYSTEMS][PW_COMPACT_SIGNALS];
    uint64_t in_view[PW_SYSTEMS], known[PW_SYSTEMS]; /* a bit for each satellite */
    pw_odds new_signal, new_view, view[2][2], new_form[3], form[PW_COMPACT_FORM_BITS][2][2], new_channel[2], lock[2];
    pw_quantity quantities[PW_COMPACT_QUANTITIES];
} pw_compact_model;

typedef struct {
    pw_coder coder;
    pw_compact_model model;
    bool with_locks;
    int count;
    pw_cell cells[PW_COMPACT_ROWS];
    pw_satellite_past satellites[PW_SATELLITES]; /* each is cleared when it first becomes known */
} pw_compact;

/* Forgets all epochs. With locks, each phase's lock_s travels too, in whole seconds up to PW_COMPACT_LOCK_S. */
void pw_compact_reset(pw_compact *state, bool with_locks);

/* Starts a code in `bytes`, which must outlive it, and which reading leaves as they are. Past epochs are kept. */
void pw_compact_open(pw_compact *state, uint8_t *bytes, size_t size, bool reading);

/* Writes an epoch, whose time is not negative. Returns the number of rows that the format cannot hold: repeats of a
 * signal, unknown satellites and bands, and those past the limits. */
int pw_compact_put(pw_compact *state, int64_t time_ns, const pw_observation *rows, int count);

/* Reads an epoch. Returns the number of rows, or -1 if the code is damaged. */
int pw_compact_get(pw_compact *state, int64_t *time_ns, pw_observation rows[PW_COMPACT_ROWS]);

/* Ends a code and returns its size, or -1 if it did not fit or was not read exactly to its end. */
int pw_compact_close(pw_compact *state);

#endif
