/* The continuous piecewise linear functions as a subspace of the facet unknowns.
 *
 * `ends` holds, for each vertex of each facet, the position of each component in a vector of vertex
 * values. */
#include <string.h>

#include "cells.h"

/* What vertex n of a facet gives to its function m of component a. */
#define VALUE(hats, m, a, n) (hats).values[((m) * NC + (a)) * DIMENSION + (n)]
#define EACH_VERTEX(n) _Pragma("GCC unroll 4") for (int n = 0; n < DIMENSION; n++)

/* Add the function with the given vertex values to the facet vector x. */
void add_hats(const Hats *hats, int64_t count, const int32_t *start, const int32_t *ends,
              const double *vertices, double *restrict x) {
  const Hats h = *hats;
  for (int64_t e = 0; e < count; e++, ends += DIMENSION * NC)
    for (int a = 0; a < NC; a++) {
      double own[DIMENSION];
      EACH_VERTEX(n) own[n] = vertices[ends[n * NC + a]];
      for (int m = 0; m < h.count; m++)
        EACH_VERTEX(n) x[start[e] + h.modes[m] * NC + a] += VALUE(h, m, a, n) * own[n];
    }
}

/* The transpose of `add_hats`. */
void test_with_hats(const Hats *hats, int64_t count, const int32_t *start, const int32_t *ends,
                    const double *x, double *restrict vertices) {
  const Hats h = *hats;
  for (int64_t e = 0; e < count; e++, ends += DIMENSION * NC)
    for (int a = 0; a < NC; a++) {
      double own[DIMENSION] = {0};
      for (int m = 0; m < h.count; m++)
        EACH_VERTEX(n) own[n] += VALUE(h, m, a, n) * x[start[e] + h.modes[m] * NC + a];
      EACH_VERTEX(n) vertices[ends[n * NC + a]] += own[n];
    }
}

/* Add the Schur complements of a group, tested with the hat functions, which have no jumps.
 *
 * `corners` lists the cell's local vertices of each of its facets, in the order that its matrix
 * assumes. `starts` and `neighbours` are the graph of the vertices in CSR format, and `blocks` has
 * a block for each of its entries. */
void restrict_cells(const Hats *hats, const Group *group, const Complements *complements,
                    const uint8_t *corners, const int32_t *vertices, const int32_t *starts,
                    const int32_t *neighbours, double *blocks) {
  const int modes = hats->count, count = FACETS * modes * NC;
  const double *schur = complements->values;
  /* The position of each unknown that the hats involve, and what each vertex gives to it. */
  int places[count];
  lanes values[count][FACETS];
  for (int i = 0; i < count; i++)
    places[i] = (i / NC / modes * group->modes + hats->modes[i / NC % modes]) * NC + i % NC;
  for (int64_t first = 0; first < group->count; first += LANES) {
    int used = group->count - first < LANES ? group->count - first : LANES;
    memset(values, 0, sizeof values);
    for (int l = 0; l < used; l++) {
      const uint8_t *own = corners + FACETS * DIMENSION * (int64_t)group->cells[first + l];
      for (int k = 0, i = 0; k < FACETS; k++)
        for (int m = 0; m < modes * NC; m++, i++)
          EACH_VERTEX(n) values[i][own[k * DIMENSION + n]][l] = VALUE(*hats, 0, m, n);
    }
    lanes matrix[FACETS][NC][FACETS][NC] = {0};
    for (int i = 0; i < count; i++) {
      lanes tested[FACETS][NC] = {0};
      for (int j = 0; j < count; j += NC)
        for (int b = 0; b < NC; b++) {
          int64_t at = complement_at(places[i], places[j + b], complements->shift);
          for (int v = 0; v < FACETS; v++)
            tested[v][b] += values[j + b][v] * *(const lanes *)(schur + at);
        }
      for (int u = 0; u < FACETS; u++)
        for (int v = 0; v < FACETS; v++)
          for (int b = 0; b < NC; b++) matrix[u][i % NC][v][b] += values[i][u] * tested[v][b];
    }
    for (int l = 0; l < used; l++) {
      const int32_t *own = vertices + FACETS * (int64_t)group->cells[first + l];
      for (int u = 0; u < FACETS; u++)
        for (int v = 0; v < FACETS; v++) {
          int64_t at = starts[own[u]];
          while (neighbours[at] != own[v]) at++;
          for (int a = 0; a < NC; a++)
            for (int b = 0; b < NC; b++) blocks[(at * NC + a) * NC + b] += matrix[u][a][v][b][l];
        }
    }
    schur += LANES * ROW(group->size - group->interior);
  }
}
