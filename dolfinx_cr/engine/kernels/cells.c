/* Static condensation: of the cell matrices, of the loads, and back to the interior unknowns. */
#include <math.h>

#include "cells.h"

/* Form and factor the cell matrices. Row i is a combination of four reference rows; the weights
 * are the first four of a cell's 16 for a function, and a later four for each jump. */
void factor_cells(int64_t count, const int32_t *cells, int64_t interior, int64_t functions,
                  int64_t size, const double *reference, const double *weights, int64_t stride,
                  lanes *factors, lanes *schur) {
  for (int64_t first = 0; first < count; first += LANES, factors += FACTOR_ROW(size)) {
    lanes w[16];
    for (int r = 0; r < 4 * (1 + size - functions); r++)
      for (int l = 0; l < LANES; l++)
        w[r][l] = weights[r * stride + cells[first + l < count ? first + l : first]];
    for (int i = 0; i < size; i++) {
      lanes *row = factors + FACTOR_ROW(i);
      const lanes *c = w + (i < functions ? 0 : 4 * (1 + i - functions));
      const double *ref = reference + 4 * ROW(i);
      for (int j = 0; j <= i; j++, ref += 4) {
        const lanes *other = factors + FACTOR_ROW(j);
        lanes even = c[0] * ref[0] + c[1] * ref[1], odd = c[2] * ref[2] + c[3] * ref[3];
        int known = j < interior ? j : interior, k = 0;
        for (; k + 1 < known; k += 2) {
          even -= row[k] * other[k];
          odd -= row[k + 1] * other[k + 1];
        }
        if (k < known) even -= row[k] * other[k];
        even += odd;
        if (j >= interior) *schur++ = even;
        else if (j < i) row[j] = even * other[j];
        else for (int l = 0; l < LANES; l++) row[j][l] = 1 / sqrt(even[l]);
      }
    }
  }
}

/* Read a cell's edge unknowns and jumps from an edge vector into one lane. */
static inline void gather(MESH_PARAMETERS, int64_t cell, int degree, int jumps, const double *x,
                          lanes *local, int lane) {
  for (int k = 0; k < 3; k++) {
    int32_t edge = edges[3 * cell + k], active = start[edge + 1] - start[edge], four[4];
    for (int m = 0; m < degree; m++)
      local[k * degree + m][lane] =
          m < active ? mode_sign(flipped[3 * cell + k], m, reflection) * x[start[edge] + m] : 0;
    if (!jumps) continue;
    jump_edges(edges + 3 * cell, outer + 6 * cell, k, four);
    double jump = 0;
    for (int n = 0; n < 4; n++)
      if (four[n] >= 0) jump += JUMP_SIGNS[n] * x[start[four[n]]];
    local[3 * degree + k][lane] = jump;
  }
}

/* The transpose of `gather`. */
static inline void scatter(MESH_PARAMETERS, int64_t cell, int degree, int jumps, double *x,
                           const lanes *local, int lane) {
  for (int k = 0; k < 3; k++) {
    int32_t edge = edges[3 * cell + k], active = start[edge + 1] - start[edge], four[4];
    for (int m = 0; m < active; m++)
      x[start[edge] + m] +=
          mode_sign(flipped[3 * cell + k], m, reflection) * local[k * degree + m][lane];
    if (!jumps) continue;
    jump_edges(edges + 3 * cell, outer + 6 * cell, k, four);
    for (int n = 0; n < 4; n++)
      if (four[n] >= 0) x[start[four[n]]] += JUMP_SIGNS[n] * local[3 * degree + k][lane];
  }
}

/* Eliminate the interior from the cell loads in place, which leaves that part forward-solved, and
 * add the rest to `rhs`. Unless `known` is null, the batches marked in `lifted` also subtract the
 * effect of that edge vector. `schur` holds those batches only. */
void condense_loads(int64_t count, const int32_t *cells, int64_t interior, int64_t degree,
                    int64_t size, const lanes *factors, MESH_PARAMETERS, double *loads,
                    const uint8_t *lifted, const lanes *schur, const double *known, double *rhs) {
  int jumps = size > interior + 3 * degree;
  for (int64_t first = 0; first < count; first += LANES, factors += FACTOR_ROW(size)) {
    int used = count - first < LANES ? count - first : LANES;
    lanes f[MAX_LOCAL], x[MAX_LOCAL];
    for (int l = 0; l < LANES; l++) {
      int64_t c = first + (l < used ? l : 0);
      for (int i = 0; i < size; i++) f[i][l] = loads[c * size + i];
    }
    for (int i = 0; i < size; i++) {
      const lanes *row = factors + FACTOR_ROW(i);
      lanes sum = f[i];
      for (int k = 0; k < (i < interior ? i : interior); k++) sum -= row[k] * f[k];
      f[i] = i < interior ? sum * row[i] : sum;
    }
    if (known && lifted[first / LANES]) {
      for (int l = 0; l < LANES; l++)
        gather(MESH, cells[first + (l < used ? l : 0)], degree, jumps, known, x + interior, l);
      for (int i = 0; i < size - interior; i++)
        for (int j = 0; j < size - interior; j++)
          f[interior + i] -= schur[i < j ? ROW(j) + i : ROW(i) + j] * x[interior + j];
      schur += ROW(size - interior);
    }
    for (int l = 0; l < used; l++) {
      for (int i = 0; i < size; i++) loads[(first + l) * size + i] = f[i][l];
      scatter(MESH, cells[first + l], degree, jumps, rhs, f + interior, l);
    }
  }
}

/* Overwrite the loads that `condense_loads` left with all the coefficients of the cells. */
void recover_cells(int64_t count, const int32_t *cells, int64_t interior, int64_t degree,
                   int64_t size, const lanes *factors, MESH_PARAMETERS, double *loads,
                   const double *solution) {
  int jumps = size > interior + 3 * degree;
  for (int64_t first = 0; first < count; first += LANES, factors += FACTOR_ROW(size)) {
    int used = count - first < LANES ? count - first : LANES;
    lanes x[MAX_LOCAL];
    for (int l = 0; l < LANES; l++) {
      int64_t c = first + (l < used ? l : 0);
      for (int i = 0; i < interior; i++) x[i][l] = loads[c * size + i];
      gather(MESH, cells[c], degree, jumps, solution, x + interior, l);
    }
    for (int i = size - 1; i >= 0; i--) {
      const lanes *row = factors + FACTOR_ROW(i);
      if (i < interior) x[i] *= row[i];
      lanes value = x[i];
      for (int k = 0; k < (i < interior ? i : interior); k++) x[k] -= row[k] * value;
    }
    for (int l = 0; l < used; l++)
      for (int i = 0; i < size; i++) loads[(first + l) * size + i] = x[i][l];
  }
}

/* Apply a matrix B of `rows` rows per cell, whose columns are the cell's edge unknowns and jumps:
 * add B x to `product`, unless x is null, and add B^T `weights` to the edge vector y. */
void couple_cells(int64_t count, int64_t rows, int64_t degree, int64_t jumps, const lanes *matrix,
                  MESH_PARAMETERS, const double *x, double *product, const double *weights,
                  double *y) {
  int size = 3 * degree + jumps;
  for (int64_t first = 0; first < count; first += LANES) {
    int used = count - first < LANES ? count - first : LANES;
    lanes in[3 * MAX_DEGREE + 3], out[3 * MAX_DEGREE + 3];
    for (int j = 0; j < size; j++) in[j] = out[j] = (lanes){0};
    for (int l = 0; l < used && x; l++) gather(MESH, first + l, degree, jumps, x, in, l);
    for (int i = 0; i < rows; i++, matrix += size) {
      lanes weight = {0}, sum = {0};
      for (int l = 0; l < used; l++) weight[l] = weights[(first + l) * rows + i];
      for (int j = 0; j < size; j++) sum += matrix[j] * in[j], out[j] += matrix[j] * weight;
      for (int l = 0; l < used && x; l++) product[(first + l) * rows + i] += sum[l];
    }
    for (int l = 0; l < used; l++) scatter(MESH, first + l, degree, jumps, y, out, l);
  }
}

/* Set y to the product of a block diagonal matrix, with one square block per cell, and x. */
void multiply_cells(int64_t count, int64_t rows, const lanes *blocks, const double *x, double *y) {
  for (int64_t first = 0; first < count; first += LANES) {
    int used = count - first < LANES ? count - first : LANES;
    lanes in[MAX_LOCAL];
    for (int j = 0; j < rows; j++)
      for (int l = 0; l < LANES; l++) in[j][l] = l < used ? x[(first + l) * rows + j] : 0;
    for (int i = 0; i < rows; i++, blocks += rows) {
      lanes sum = {0};
      for (int j = 0; j < rows; j++) sum += blocks[j] * in[j];
      for (int l = 0; l < used; l++) y[(first + l) * rows + i] = sum[l];
    }
  }
}

/* For each side of the first `count` cells, list the neighbour's edges opposite the start and the
 * end of that side, or -1 on the boundary and on fixed edges. */
void outer_edges(int64_t count, const int32_t *edges, const uint8_t *flipped, const int32_t *side,
                 const int32_t *other_side, const uint8_t *fixed, int32_t *outer) {
  for (int64_t own = 0; own < 3 * count; own++) {
    int32_t edge = edges[own], other = side[edge] + (other_side[edge] - own);
    int couples = other_side[edge] >= 0 && !fixed[edge];
    for (int n = 0; n < 2; n++)
      outer[2 * own + n] =
          couples ? edges[other / 3 * 3 + ENDS[other % 3][n ^ flipped[own] ^ flipped[other]]] : -1;
  }
}
