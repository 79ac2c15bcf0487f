/* Satellites, signals and the rows of an epoch. Python shares these layouts. */
#ifndef PITWALL_OBSERVATION_H
#define PITWALL_OBSERVATION_H

#include <stdbool.h>
#include <stdint.h>

enum { PW_GPS, PW_GLONASS, PW_GALILEO, PW_BEIDOU, PW_QZSS, PW_SBAS, PW_NAVIC, PW_SYSTEMS };

/* A satellite is system * PW_SYSTEM_SIZE + its number in RINEX. */
enum { PW_SYSTEM_SIZE = 64, PW_SATELLITES = PW_SYSTEMS * PW_SYSTEM_SIZE };

enum { PW_UNKNOWN_CHANNEL = -128 };

enum {
    PW_LOST_LOCK = 1, /* the phase may have slipped since the previous epoch */
    PW_HALF_CYCLE = 2 /* the phase may be out by half a cycle at this epoch */
};

/* One signal of one satellite, with RINEX's signs. What was not measured is NaN. */
typedef struct {
    double code_m;
    double phase_cycles;
    float doppler_hz;
    float cn0_dbhz;
    float lock_s; /* the carrier has been tracked for at least this long */
    uint16_t satellite;
    uint8_t band;      /* RINEX 3.04 band, 1 to 9 */
    uint8_t attribute; /* RINEX 3 tracking mode, as its ASCII letter */
    int8_t channel;    /* GLONASS frequency channel, -7 to 6, or PW_UNKNOWN_CHANNEL; else 0 */
    uint8_t flags;
    uint8_t spare[6]; /* explicit padding: the same 40 bytes on every platform */
} pw_observation;

/* The carrier frequency, or 0 if the system has no such band or the GLONASS channel is unknown. */
double pw_frequency_hz(int satellite, int band, int channel);

/* One of BeiDou's. Makes of receiver, and programs that convert their logs, differ by half a cycle in its phase. */
bool pw_is_geostationary(int satellite);

#endif
