/* A baseline in the reference's local axes, with its covariance. */
#ifndef PITWALL_ESTIMATE_H
#define PITWALL_ESTIMATE_H

typedef struct {
    double baseline_m[3], covariance_m2[3][3];
} pw_estimate;

double pw_largest_sigma_m(const pw_estimate *estimate);

/* Chi-square with three degrees of freedom, if the two are independent estimates of one baseline. */
double pw_disagreement(const pw_estimate *a, const pw_estimate *b);

/* Add to the covariance what the estimate's error would be if the witness were the one to believe. */
void pw_doubt(pw_estimate *estimate, const pw_estimate *witness);

#endif
