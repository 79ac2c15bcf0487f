/* The baseline engine: pairs of epochs in, one position out. It is causal, and all its state is in pw_engine. */
#ifndef PITWALL_ENGINE_H
#define PITWALL_ENGINE_H

#include "pitwall/antenna.h"
#include "pitwall/fix_state.h"
#include "pitwall/triple_run.h"

enum { PW_OK, PW_SETTLING, PW_WEAK_GEOMETRY, PW_NO_ORBITS, PW_NO_REFERENCE };
enum { PW_NO_BASIS, PW_TRIPLE_BASIS, PW_FLOAT_BASIS, PW_FIXED_BASIS };

typedef struct {
    double sin_mask;
    double triple_process_m2_s; /* the position's random walk on each axis */
    bool triple_only;
    const pw_antenna *antennas; /* the reference's and the rover's, or NULL */
    double offset_m[3];         /* from marker to antenna: the rover's less the reference's */
    pw_phase_options phase;
} pw_options;

/* All zeros is an engine that has seen nothing. */
typedef struct {
    pw_differences epochs[2];
    int32_t latest; /* which of the two */
    pw_noise_window windows[PW_SATELLITES];
    pw_triple_run triple;
    pw_triple_run challenger; /* with triple differences alone: started afresh after a break, to check the position */
    bool unchallenged;        /* the phase has been broken since it was started */
    double slips_per_hour;    /* of each signal, a running mean */
    pw_fixed_filter fixed;
    double offset_m[3];      /* the options' at the latest epoch */
    double phase_sums[2];    /* of each receiver's latest epoch, to tell if it is repeated */
    int64_t slips, outliers; /* signals left out so far */
} pw_engine;

/* Antenna to antenna, in the reference's local axes. */
typedef struct {
    int32_t state, basis, satellites;
    double baseline_m[3], sigma_m[3];
    double detectable_m; /* the smallest sudden movement that this epoch would show; 0 if unknown */
} pw_position;

/* An earlier run gave out `given` for the moment of the last step, whose state was PW_OK. Carry on from there. */
void pw_engine_tie(pw_engine *engine, const pw_options *options, const pw_estimate *given, pw_position *out);

/* It needs about 600 kB of stack. */
void pw_engine_step(pw_engine *engine, const pw_options *options, const pw_sky *sky, const pw_site *reference,
                    const pw_epoch epochs[2], pw_position *out);

/* The constants of tuning.h by which the `movement` alarm judges the engine's solutions. */
typedef struct {
    double sigmas, proof_s, settling_sigmas, settling_m, hidden_sigmas, hidden_creep_sigmas;
} pw_thresholds;

pw_thresholds pw_alarm_thresholds(void);

#endif
