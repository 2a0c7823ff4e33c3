/* The continuous piecewise linear functions as a subspace of the facet unknowns.
 *
 * `ends` holds, for each facet's start and end, the position of each component in a vector of
 * vertex values. */
#include "cells.h"

/* What end n of a facet gives to its function m of component a. */
#define VALUE(hats, m, a, n) (hats).values[((m) * NC + (a)) * 2 + (n)]

/* Add the function with the given vertex values to the facet vector x. */
void add_hats(const Hats *hats, int64_t count, const int32_t *start, const int32_t *ends,
              const double *vertices, double *restrict x) {
  const Hats h = *hats;
  for (int64_t e = 0; e < count; e++, ends += 2 * NC)
    for (int a = 0; a < NC; a++) {
      double first = vertices[ends[a]], second = vertices[ends[NC + a]];
      for (int m = 0; m < h.count; m++)
        x[start[e] + h.modes[m] * NC + a] += VALUE(h, m, a, 0) * first + VALUE(h, m, a, 1) * second;
    }
}

/* The transpose of `add_hats`. */
void test_with_hats(const Hats *hats, int64_t count, const int32_t *start, const int32_t *ends,
                    const double *x, double *restrict vertices) {
  const Hats h = *hats;
  for (int64_t e = 0; e < count; e++, ends += 2 * NC)
    for (int a = 0; a < NC; a++) {
      double first = 0, second = 0;
      for (int m = 0; m < h.count; m++) {
        first += VALUE(h, m, a, 0) * x[start[e] + h.modes[m] * NC + a];
        second += VALUE(h, m, a, 1) * x[start[e] + h.modes[m] * NC + a];
      }
      vertices[ends[a]] += first;
      vertices[ends[NC + a]] += second;
    }
}

/* Add the Schur complements of a group, tested with the hat functions, which have no jumps. `own`
 * gets a block for each vertex. `between` gets two for each facet: the rows of its start against
 * its end, and the reverse. */
void restrict_cells(const Hats *hats, const Group *group, const Connectivity *mesh,
                    const Complements *complements, const int32_t *vertices, double *own,
                    double *between) {
  const int modes = hats->count, span = group->degree * NC;
  const double *schur = complements->values;
  for (int64_t first = 0; first < group->count; first += LANES) {
    lanes matrix[3][NC][3][NC] = {0};
    for (int i = 0; i < 3 * modes; i++)
      for (int a = 0; a < NC; a++) {
        int row = i / modes * span + hats->modes[i % modes] * NC + a;
        lanes tested[3][NC] = {0};
        for (int k = 0; k < 3; k++)
          for (int m = 0; m < modes; m++)
            for (int b = 0; b < NC; b++) {
              int column = k * span + hats->modes[m] * NC + b;
              int64_t at = complement_at(row, column, complements->shift);
              lanes entry = *(const lanes *)(schur + at);
              for (int n = 0; n < 2; n++) tested[ENDS[k][n]][b] += VALUE(*hats, m, b, n) * entry;
            }
        for (int n = 0; n < 2; n++)
          for (int v = 0; v < 3; v++)
            for (int b = 0; b < NC; b++)
              matrix[ENDS[i / modes][n]][a][v][b] += VALUE(*hats, i % modes, a, n) * tested[v][b];
      }
    for (int l = 0; l < LANES && first + l < group->count; l++)
      for (int k = 0; k < 3; k++) {
        int64_t side = 3 * (int64_t)group->cells[first + l] + k;
        int start = ENDS[k][mesh->flipped[side]], end = ENDS[k][!mesh->flipped[side]];
        double *pair = between + 2 * NC * NC * (int64_t)mesh->of_cell[side];
        for (int a = 0; a < NC; a++)
          for (int b = 0; b < NC; b++) {
            own[((int64_t)vertices[side] * NC + a) * NC + b] += matrix[k][a][k][b][l];
            pair[a * NC + b] += matrix[start][a][end][b][l];
            pair[(NC + a) * NC + b] += matrix[end][a][start][b][l];
          }
      }
    schur += LANES * ROW(group->size - group->interior);
  }
}
