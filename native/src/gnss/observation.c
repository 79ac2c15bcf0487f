#include "pitwall/observation.h"

static const double MEGAHERTZ[PW_SYSTEMS][10] = {
    [PW_GPS] = {[1] = 1575.42, [2] = 1227.60, [5] = 1176.45},
    [PW_GLONASS] = {[1] = 1602.0, [2] = 1246.0, [3] = 1202.025, [4] = 1600.995, [6] = 1248.06},
    [PW_GALILEO] = {[1] = 1575.42, [5] = 1176.45, [6] = 1278.75, [7] = 1207.14, [8] = 1191.795},
    [PW_BEIDOU] = {[1] = 1575.42, [2] = 1561.098, [5] = 1176.45, [6] = 1268.52, [7] = 1207.14, [8] = 1191.795},
    [PW_QZSS] = {[1] = 1575.42, [2] = 1227.60, [5] = 1176.45, [6] = 1278.75},
    [PW_SBAS] = {[1] = 1575.42, [5] = 1176.45},
    [PW_NAVIC] = {[1] = 1575.42, [5] = 1176.45, [9] = 2492.028},
};

double pw_frequency_hz(int satellite, int band, int channel) {
    if (satellite < 0 || satellite >= PW_SATELLITES || band < 1 || band > 9) return 0;
    int system = satellite / PW_SYSTEM_SIZE;
    double megahertz = MEGAHERTZ[system][band];
    if (system == PW_GLONASS && band <= 2) {
        if (channel < -7 || channel > 6) return 0;
        megahertz += channel * (band == 1 ? 0.5625 : 0.4375);
    }
    return megahertz * 1e6;
}

bool pw_is_geostationary(int satellite) {
    int number = satellite % PW_SYSTEM_SIZE;
    return satellite / PW_SYSTEM_SIZE == PW_BEIDOU && (number <= 5 || number >= 59);
}
