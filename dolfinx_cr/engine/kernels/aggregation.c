/* Smoothed aggregation for one rank's rows of a diffusion matrix.
 *
 * A coupling is strong for a row if it is negative and reaches a quarter of the largest such in
 * that row. */
#include <math.h>

#include "kernels.h"

#define UNPACK(matrix)                                                 \
  const int64_t count = matrix->count;                                 \
  const int32_t *starts = matrix->starts, *columns = matrix->columns;  \
  const double *values = matrix->values

/* The weight of the Jacobi step that smooths the aggregates. */
#define DAMPING (2.0 / 3)

/* Set for each row the value below which its couplings are strong. */
void strength_limits(const Sparse *matrix, double *limits) {
  for (int64_t row = 0; row < matrix->count; row++) {
    double lowest = 0;
    for (int32_t at = matrix->starts[row]; at < matrix->starts[row + 1]; at++)
      lowest = matrix->values[at] < lowest ? matrix->values[at] : lowest;
    limits[row] = lowest / 4;
  }
}

/* Group the rows, and return the number of groups. `groups` starts as -1, which it stays for rows
 * without a negative coupling, which need no coarse level. Both rows must find a coupling strong,
 * so that no group straddles a jump in the diffusivity. */
int aggregate(const Sparse *matrix, const double *limits, int32_t *groups) {
  UNPACK(matrix);
#define BINDS(at) \
  (columns[at] < count && (values[at] < limits[row]) & (values[at] < limits[columns[at]]))
  int made = 0;
  for (int64_t row = 0; row < count; row++) {
    if (groups[row] >= 0) continue;
    int partners = 0, taken = 0;
    for (int32_t at = starts[row]; at < starts[row + 1]; at++)
      if (BINDS(at)) partners++, taken |= groups[columns[at]] >= 0;
    if (taken || !partners) continue;
    for (int32_t at = starts[row]; at < starts[row + 1]; at++)
      if (BINDS(at)) groups[columns[at]] = made;
    groups[row] = made++;
  }
  /* The other rows join their closest group, or stay alone if it is not strongly coupled. Storing
   * g as -2 - g keeps chains from forming. */
  for (int64_t row = 0; row < count; row++) {
    double lowest = limits[row];
    for (int32_t at = starts[row]; at < starts[row + 1] && groups[row] < 0; at++)
      if (columns[at] < count && values[at] < lowest && groups[columns[at]] >= 0)
        lowest = values[at], groups[row] = -2 - groups[columns[at]];
  }
  for (int64_t row = 0; row < count; row++)
    if (groups[row] < -1) groups[row] = -2 - groups[row];
    else if (groups[row] == -1 && limits[row] < 0) groups[row] = made++;
  return made;
}

/* Write the prolongation in CSR format, given the global group of every column. Each group's
 * indicator gets one Jacobi step, in which the weak couplings count as part of the diagonal. */
void smooth_groups(const Sparse *matrix, const double *limits, const int64_t *groups,
                   int32_t *new_starts, int64_t *new_columns, double *weights) {
  UNPACK(matrix);
  int32_t end = new_starts[0] = 0;
  for (int64_t row = 0; row < count; new_starts[++row] = end) {
    int32_t first = end;
    double diagonal = 0, strong = 0;
    if (groups[row] < 0) continue;
    new_columns[end] = groups[row], weights[end++] = 0;
    for (int32_t at = starts[row]; at < starts[row + 1]; at++) {
      int64_t group = groups[columns[at]];
      if (!(values[at] < limits[row] && group >= 0)) {
        diagonal += values[at];
        continue;
      }
      int32_t slot = first;
      while (slot < end && new_columns[slot] != group) slot++;
      if (slot == end) new_columns[end] = group, weights[end++] = 0;
      weights[slot] -= values[at];
      strong -= values[at];
    }
    for (int32_t slot = first; slot < end && strong > 0; slot++)
      weights[slot] *= DAMPING / fmax(diagonal, strong);
    weights[first] += 1 - DAMPING;
  }
}
