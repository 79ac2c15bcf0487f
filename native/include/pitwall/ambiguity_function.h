/* The ambiguity function (Counselman and Gourevitch 1981): the position at which an hour or two of double differences
 * are all nearest to whole cycles. It needs no unbroken phase and no good code, so it works under trees. */
#ifndef PITWALL_AMBIGUITY_FUNCTION_H
#define PITWALL_AMBIGUITY_FUNCTION_H

#include <stdbool.h>
#include <stdint.h>

enum { PW_PHASE_SAMPLES = 1536 };

/* At the true baseline b,  phase_rad = wave . (b - origin)  to within whole turns. */
typedef struct {
    float wave_rad_m[3], phase_rad, weight;
} pw_phase_sample;

/* The latest samples. All zeros is empty. */
typedef struct {
    double origin_m[3];
    int32_t count, next;
    pw_phase_sample samples[PW_PHASE_SAMPLES];
} pw_phase_history;

typedef struct {
    double baseline_m[3];
    double height;              /* the weighted mean cosine of the residuals: 1 for a perfect fit, 0 for none */
    double covariance_m2[3][3]; /* some centimetres, if the samples are of few satellites or few minutes */
} pw_peak;

/* One double difference, whose model is `design` . b. `near_m` is any baseline within some metres. */
void pw_record_phase(pw_phase_history *history, const double near_m[3], const double design[3], double phase_m,
                     double wavelength_m, double variance_m2);

/* The peak nearest to a baseline. */
pw_peak pw_climb(const pw_phase_history *history, const double start_m[3]);

/* High enough to be the true one. */
bool pw_is_high(const pw_peak *peak);

/* The highest peak within 0.7 m across and 1.2 m up or down of `centre_m`. False unless it stands clear of the rest. */
bool pw_search_peak(const pw_phase_history *history, const double centre_m[3], pw_peak *best);

/* The same in one of the ten boxes beside, above and below that one. Successive values of `tile` go round them. */
bool pw_search_beside(const pw_phase_history *history, const double centre_m[3], int tile, pw_peak *best);

#endif
