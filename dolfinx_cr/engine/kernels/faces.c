/* Products with terms on interior faces, which are given by weights at the points of a rule. */
#include "cells.h"

/* Set `result` to a matrix times `x`, for each component. The matrix has `count` columns, each
 * padded to some blocks of LANES. The components of x lie `stride` apart. */
INLINE void times(int count, int blocks, const double *matrix, const double *x, int stride,
                  lanes result[NC][blocks]) {
  for (int b = 0; b < blocks; b++) {
    lanes sums[NC] = {0};
    for (int j = 0; j < count; j++)
      for (int a = 0; a < NC; a++)
        sums[a] += ((const lanes *)matrix)[j * blocks + b] * x[a * stride + j];
    for (int a = 0; a < NC; a++) result[a][b] = sums[a];
  }
}

/* Add to y the product with x, less that of the cells' own shares. Both have ghost entries. */
void multiply_faces(const Faces *faces, const double *x, double *y) {
  const int functions = faces->functions, points = faces->points;
  const int blocks = (points + LANES - 1) / LANES, rows = (functions + LANES - 1) / LANES;
  const lanes *weights = (const lanes *)faces->weights;
  for (int64_t f = 0; f < faces->count; f++, weights += 4 * NC * blocks) {
    const int32_t *cells = faces->cells + 2 * f, *kinds = faces->kinds + 2 * f;
    lanes values[2][NC][blocks], loads[NC][blocks], tested[NC][rows];
    for (int s = 0; s < 2; s++) {
      const int32_t *dofs = faces->dofs + (int64_t)cells[s] * functions;
      double own[NC][functions];
      for (int i = 0; i < functions; i++)
        for (int a = 0; a < NC; a++) own[a][i] = x[(int64_t)dofs[i] * NC + a];
      times(functions, blocks, faces->traces + kinds[s] * functions * blocks * LANES, own[0],
            functions, values[s]);
    }
    for (int s = 0; s < 2; s++) {
      if (cells[s] >= faces->owned) continue;
      times(points, blocks, faces->rough, (double *)values[s], blocks * LANES, loads);
      for (int a = 0; a < NC; a++)
        for (int b = 0; b < blocks; b++) {
          loads[a][b] *= -faces->shares[(2 * f + s) * NC + a];
          for (int t = 0; t < 2; t++)
            loads[a][b] += weights[((2 * s + t) * NC + a) * blocks + b] * values[t][a][b];
        }
      times(points, rows, faces->tests + kinds[s] * points * rows * LANES, (double *)loads,
            blocks * LANES, tested);
      const int32_t *dofs = faces->dofs + (int64_t)cells[s] * functions;
      for (int i = 0; i < functions; i++)
        for (int a = 0; a < NC; a++) y[(int64_t)dofs[i] * NC + a] += ((double *)tested[a])[i];
    }
  }
}
