/* The epochs of a RINEX observation file, many at a call. The caller reads the header lines. */
#ifndef PITWALL_RINEX_H
#define PITWALL_RINEX_H

#include <stdbool.h>
#include <stddef.h>

#include "pitwall/observation.h"

enum {
    PW_RINEX_MAX_TYPES = 128,      /* of one system */
    PW_RINEX_MAX_SIGNALS = 32,     /* of one system */
    PW_RINEX_MAX_SATELLITES = 200, /* in one epoch */
    PW_RINEX_BATCH_EPOCHS = 1024,
    PW_RINEX_BATCH_ROWS = 16384
};

/* Where one row's values stand among the header's types, counted from 1; 0 if the file has none. */
typedef struct {
    uint8_t band, attribute;
    uint8_t code, other_code, phase, doppler, strength; /* the other code stands in for a missing one */
} pw_rinex_signal;

typedef struct {
    int type_count, signal_count;
    pw_rinex_signal signals[PW_RINEX_MAX_SIGNALS];
    uint16_t scales[PW_RINEX_MAX_TYPES + 1]; /* what each type was multiplied by; 0 stands for 1 */
} pw_rinex_system;

/* What the header says. In RINEX 2, the type count of GPS holds for every system. */
typedef struct {
    int version; /* 2, 3 or 4 */
    pw_rinex_system systems[PW_SYSTEMS];
    int8_t glonass_channels[PW_SYSTEM_SIZE];
    uint8_t half_wavelength_bands[PW_SYSTEM_SIZE]; /* by GPS number: bit 1 for L1, bit 2 for L2 */
} pw_rinex_layout;

enum {
    PW_RINEX_BAD_RECORD,     /* a satellite is left out of its epoch */
    PW_RINEX_UNLISTED,       /* so is one whose system has no types */
    PW_RINEX_BAD_EPOCH,      /* its lines do not add up */
    PW_RINEX_CROWDED,        /* more than PW_RINEX_MAX_SATELLITES */
    PW_RINEX_STRAY,          /* lines that belong to no epoch */
    PW_RINEX_CUT,            /* the text ends inside an epoch */
    PW_RINEX_ANTENNA_MOVING, /* event flag 2 */
    PW_RINEX_TWICE,          /* a satellite has two records in an epoch, and the rows of both are given */
    PW_RINEX_FAULT_KINDS
};

typedef struct {
    int64_t count, first_line;
} pw_rinex_fault;

/* Start from zeros. */
typedef struct {
    pw_rinex_layout layout;
    int64_t lines_read;
    pw_rinex_fault faults[PW_RINEX_FAULT_KINDS];
    bool skipping;                 /* to the next epoch, after a fault that has been counted */
    uint8_t widths[PW_SATELLITES]; /* the last type that each satellite had a value for */

    /* The result of the latest call. */
    int epoch_count, row_count;
    int64_t times_ns[PW_RINEX_BATCH_EPOCHS]; /* since 1980-01-06 on the file's own time scale */
    int64_t lines[PW_RINEX_BATCH_EPOCHS];
    int32_t row_ends[PW_RINEX_BATCH_EPOCHS];
    pw_observation rows[PW_RINEX_BATCH_ROWS];
} pw_rinex_reader;

/* Read from `offset` until a header line, a full batch or an epoch that may go on beyond the text, and return where
 * to go on from. Lines end in a line feed, but for the last of the `final` text of a file. */
size_t pw_rinex_read(pw_rinex_reader *reader, const char *text, size_t offset, size_t length, bool final);

#endif
