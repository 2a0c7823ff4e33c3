/* Static condensation of the loads, the way back to the interior unknowns, and products. */
#include "cells.h"

/* List the four facets whose bubbles make up jump k of a cell. The outer ones may be -1. */
INLINE void jump_facets(const Connectivity *mesh, int64_t cell, int k, int32_t *four) {
  for (int n = 0; n < 2; n++)
    four[n] = mesh->of_cell[3 * cell + ENDS[k][n]], four[2 + n] = mesh->outer[6 * cell + 2 * k + n];
}

/* Read a cell's facet unknowns and jumps from a facet vector into one lane. */
static inline void gather(const Connectivity *mesh, int64_t cell, int modes, const double *x,
                          lanes *local, int lane) {
  const int32_t *start = mesh->start;
  for (int k = 0; k < FACETS; k++) {
    int32_t facet = mesh->of_cell[FACETS * cell + k];
    int32_t active = start[facet + 1] - start[facet], four[4];
    int flipped = mesh->flipped[FACETS * cell + k];
    for (int m = 0; m < modes * NC; m++)
      local[k * modes * NC + m][lane] =
          m < active ? mode_sign(flipped, m / NC, mesh->reflection) * x[start[facet] + m] : 0;
    if (!JUMPS(mesh)) continue;
    jump_facets(mesh, cell, k, four);
    for (int a = 0; a < NC; a++) {
      double jump = 0;
      for (int n = 0; n < 4; n++)
        if (four[n] >= 0) jump += JUMP_SIGNS[n] * x[start[four[n]] + a];
      local[(3 * modes + k) * NC + a][lane] = jump;
    }
  }
}

/* The transpose of `gather`. */
static inline void scatter(const Connectivity *mesh, int64_t cell, int modes, double *x,
                           const lanes *local, int lane) {
  const int32_t *start = mesh->start;
  for (int k = 0; k < FACETS; k++) {
    int32_t facet = mesh->of_cell[FACETS * cell + k];
    int32_t active = start[facet + 1] - start[facet], four[4];
    int flipped = mesh->flipped[FACETS * cell + k];
    for (int m = 0; m < active; m++)
      x[start[facet] + m] +=
          mode_sign(flipped, m / NC, mesh->reflection) * local[k * modes * NC + m][lane];
    if (!JUMPS(mesh)) continue;
    jump_facets(mesh, cell, k, four);
    for (int n = 0; n < 4; n++)
      for (int a = 0; a < NC && four[n] >= 0; a++)
        x[start[four[n]] + a] += JUMP_SIGNS[n] * local[(3 * modes + k) * NC + a][lane];
  }
}

/* Eliminate the interior from the cell loads in place, which leaves that part forward-solved, and
 * add the rest to `rhs`. Unless `known` is null, the batches marked in `lifted` also subtract the
 * effect of that facet vector. `complements` holds those batches only. */
void condense_loads(const Group *group, const Connectivity *mesh, double *loads,
                    const uint8_t *lifted, const Complements *complements, const double *known,
                    double *rhs) {
  const int interior = group->interior, size = group->size, kept = size - interior;
  const lanes *factors = (const lanes *)group->lower;
  const double *schur = complements->values;
  for (int64_t first = 0; first < group->count; first += LANES, factors += FACTOR_ROW(size)) {
    int used = group->count - first < LANES ? group->count - first : LANES;
    const int32_t *cells = group->cells + first;
    lanes f[size], x[MAX_RIM];
    for (int l = 0; l < LANES; l++) {
      int64_t c = first + (l < used ? l : 0);
      for (int i = 0; i < size; i++) f[i][l] = loads[c * size + i];
    }
    for (int i = 0; i < size; i++) {
      const lanes *row = factors + FACTOR_ROW(i);
      lanes sum = f[i];
      for (int k = 0; k < (i < interior ? i : interior); k++) sum -= row[k] * f[k];
      f[i] = sum;
    }
    if (known && lifted[first / LANES]) {
      for (int l = 0; l < LANES; l++)
        gather(mesh, cells[l < used ? l : 0], group->modes, known, x, l);
      for (int i = 0; i < kept; i++)
        for (int j = 0; j < (FACETS * group->modes + mesh->jumps) * NC; j++)
          f[interior + i] -=
              *(const lanes *)(schur + complement_at(i, j, complements->shift)) * x[j];
      schur += LANES * ROW(kept);
    }
    for (int l = 0; l < used; l++) {
      for (int i = 0; i < size; i++) loads[(first + l) * size + i] = f[i][l];
      scatter(mesh, cells[l], group->modes, rhs, f + interior, l);
    }
  }
}

/* Overwrite the loads that `condense_loads` left with all the coefficients of the cells. The caller
 * has put the values of the shared unknowns in their places. */
void recover_cells(const Group *group, const Connectivity *mesh, double *loads,
                   const double *solution) {
  const int interior = group->interior, size = group->size;
  const int first_shared = interior + (FACETS * group->modes + mesh->jumps) * NC;
  const lanes *factors = (const lanes *)group->upper;
  for (int64_t first = 0; first < group->count; first += LANES, factors += FACTOR_ROW(size)) {
    int used = group->count - first < LANES ? group->count - first : LANES;
    lanes x[size];
    for (int l = 0; l < LANES; l++) {
      int64_t c = first + (l < used ? l : 0);
      for (int i = 0; i < interior; i++) x[i][l] = loads[c * size + i];
      for (int i = first_shared; i < size; i++) x[i][l] = loads[c * size + i];
      gather(mesh, group->cells[c], group->modes, solution, x + interior, l);
    }
    for (int i = 0; i < interior; i++) x[i] *= factors[ROW(i) + i];
    for (int i = size - 1; i >= 0; i--) {
      const lanes *row = factors + FACTOR_ROW(i);
      lanes value = x[i];
      for (int k = 0; k < (i < interior ? i : interior); k++) x[k] -= row[k] * value;
    }
    for (int l = 0; l < used; l++)
      for (int i = 0; i < size; i++) loads[(first + l) * size + i] = x[i][l];
  }
}

/* Multiply by the cell matrices less their Schur complements, which is L D U over the interior. The
 * interior parts of `arrays` are overwritten with their loads. Those of the facet vector x are
 * added to y. The cells must share no other unknowns. */
void multiply_cells(const Group *group, const Connectivity *mesh, double *arrays, const double *x,
                    double *y) {
  const int interior = group->interior, size = group->size;
  const lanes *lower = (const lanes *)group->lower, *upper = (const lanes *)group->upper;
  for (int64_t first = 0; first < group->count; first += LANES) {
    int used = group->count - first < LANES ? group->count - first : LANES;
    lanes z[size];
    for (int l = 0; l < LANES; l++) {
      int64_t c = first + (l < used ? l : 0);
      for (int i = 0; i < interior; i++) z[i][l] = arrays[c * size + i];
      gather(mesh, group->cells[c], group->modes, x, z + interior, l);
    }
    for (int i = 0; i < size; i++)
      for (int k = 0; k < i && k < interior; k++) z[k] += upper[FACTOR_ROW(i) + k] * z[i];
    for (int i = 0; i < interior; i++) z[i] /= upper[ROW(i) + i];
    for (int i = size - 1; i >= 0; i--) {
      lanes sum = i < interior ? z[i] : (lanes){0};
      for (int k = 0; k < i && k < interior; k++) sum += lower[FACTOR_ROW(i) + k] * z[k];
      z[i] = sum;
    }
    for (int l = 0; l < used; l++) {
      for (int i = 0; i < interior; i++) arrays[(first + l) * size + i] = z[i][l];
      scatter(mesh, group->cells[first + l], group->modes, y, z + interior, l);
    }
    lower += FACTOR_ROW(size), upper += FACTOR_ROW(size);
  }
}

/* For each side of the first `count` cells, list the neighbour's facets opposite the start and the
 * end of that side, or -1 on the boundary and on walls. */
void outer_facets(int64_t count, const int32_t *facets, const uint8_t *flipped, const int32_t *side,
                 const int32_t *other_side, const uint8_t *walls, int32_t *outer) {
  for (int64_t own = 0; own < 3 * count; own++) {
    int32_t facet = facets[own], other = side[facet] + (other_side[facet] - own);
    int couples = other_side[facet] >= 0 && !walls[facet];
    for (int n = 0; n < 2; n++)
      outer[2 * own + n] =
          couples ? facets[other / 3 * 3 + ENDS[other % 3][n ^ flipped[own] ^ flipped[other]]] : -1;
  }
}
