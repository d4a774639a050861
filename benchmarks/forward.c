/* The log-likelihood of a Gaussian hidden Markov model of K regimes, as a plain loop that rescales every 16 steps. */
#include <math.h>

double log_likelihood(long rows, const double *y, const double *initial, const double *transition,
                      const double *mean, const double *variance) {
  double predicted[K], height[K], sharpness[K], total = 0;
  for (int k = 0; k < K; k++) {
    predicted[k] = initial[k];
    height[k] = 1 / sqrt(2 * M_PI * variance[k]);
    sharpness[k] = -0.5 / variance[k];
  }
  for (long t = 0; t < rows; t++) {
    double filtered[K], sum = 0;
    for (int k = 0; k < K; k++) {
      double error = y[t] - mean[k];
      filtered[k] = predicted[k] * height[k] * exp(sharpness[k] * error * error);
      sum += filtered[k];
    }
    if (t % 16 == 15 || t == rows - 1) {
      total += log(sum);
      for (int k = 0; k < K; k++) filtered[k] /= sum;
    }
    for (int k = 0; k < K; k++) {
      predicted[k] = 0;
      for (int j = 0; j < K; j++) predicted[k] += filtered[j] * transition[j * K + k];
    }
  }
  return total;
}
