/* The fixed columns of single lines of a RINEX observation file. */
#ifndef PITWALL_RINEX_FIELDS_H
#define PITWALL_RINEX_FIELDS_H

#include <stdbool.h>
#include <stdint.h>

/* Without its trailing blanks. */
typedef struct {
    const char *text;
    int length;
} rinex_line;

typedef struct {
    int flag, count;
    int64_t time_ns; /* not set for an event, which need not have one */
} rinex_epoch_line;

typedef struct {
    double value; /* NaN if blank or zero */
    int lli;
} rinex_value;

bool pw_rinex_has_label(rinex_line line);
bool pw_rinex_starts_epoch(rinex_line line, int version);
bool pw_rinex_epoch_line(rinex_line line, int version, rinex_epoch_line *epoch);

/* The satellite named at `column`, or -1. */
int pw_rinex_satellite(rinex_line line, int column);

/* `count` values from `column` on. False if one is malformed or more follow. */
bool pw_rinex_values(rinex_line line, int column, int count, rinex_value *values);

#endif
