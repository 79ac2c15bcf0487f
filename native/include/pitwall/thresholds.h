/* The constants of tuning.h by which the `movement` alarm judges the engine's solutions. */
#ifndef PITWALL_THRESHOLDS_H
#define PITWALL_THRESHOLDS_H

typedef struct {
    double sigmas, proof_s, settling_sigmas, settling_m, hidden_sigmas, hidden_creep_sigmas;
} pw_thresholds;

pw_thresholds pw_alarm_thresholds(void);

#endif
