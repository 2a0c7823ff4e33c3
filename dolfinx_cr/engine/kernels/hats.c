/* The continuous piecewise linear functions as a subspace of the edge unknowns.
 *
 * `ends` holds the positions of each edge's start and end in a vector of vertex values. Every edge
 * has the unknowns listed in `modes`, and `hats` holds what the two ends contribute to each. */
#include <stdint.h>

#define HAT_PARAMETERS                                                                 \
  int64_t count, const int32_t *start, const int32_t *ends, int64_t num_modes,         \
      const int64_t *modes, const double *hats

/* Add the function with the given vertex values to the edge vector x. */
void add_hats(HAT_PARAMETERS, const double *vertices, double *restrict x) {
  for (int64_t e = 0; e < count; e++, ends += 2) {
    double first = vertices[ends[0]], second = vertices[ends[1]];
    for (int m = 0; m < num_modes; m++)
      x[start[e] + modes[m]] += hats[2 * m] * first + hats[2 * m + 1] * second;
  }
}

/* The transpose of `add_hats`. */
void test_with_hats(HAT_PARAMETERS, const double *x, double *restrict vertices) {
  for (int64_t e = 0; e < count; e++, ends += 2) {
    double first = 0, second = 0;
    for (int m = 0; m < num_modes; m++) {
      first += hats[2 * m] * x[start[e] + modes[m]];
      second += hats[2 * m + 1] * x[start[e] + modes[m]];
    }
    vertices[ends[0]] += first;
    vertices[ends[1]] += second;
  }
}
