/* Static condensation, and assembly of the edge matrix from the condensed cells.
 *
 * The unknowns of a cell come in the order interior, edges, jumps. Cells are stored in batches of
 * LANES, interleaved, so that one vector instruction serves a batch. Each cell keeps the lower
 * triangle of its partly factored matrix: the Cholesky factor in the interior columns, with
 * reciprocal pivots, and the Schur complement in the others. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
#define MAX_LOCAL ((MAX_DEGREE + 1) * (MAX_DEGREE + 2) / 2 + 3)
#define ROW(i) ((int64_t)(i) * ((i) + 1) / 2)

/* The vertices at the start and the end of each local edge. */
static const int ENDS[3][2] = {{1, 2}, {0, 2}, {0, 1}};

/* The four edges whose bubbles make up jump k of a cell, with signs +, -, -, +. `outer` holds the
 * neighbour's two, or -1 on the boundary. */
static inline void jump_edges(const int32_t *edges, const int32_t *outer, int k, int32_t *four) {
  four[0] = edges[ENDS[k][0]];
  four[1] = edges[ENDS[k][1]];
  four[2] = outer[2 * k];
  four[3] = outer[2 * k + 1];
}
static const double JUMP_SIGNS[4] = {1, -1, -1, 1};

static inline double mode_sign(int flipped, int mode, const double *reflection) {
  return flipped ? reflection[mode] : 1.0;
}

/* Form and factor the cell matrices. Row i is a combination of four reference rows; the weights
 * are the first four of a cell's 16 for a function, and a later four for each jump. */
void factor_cells(int64_t count, const int32_t *cells, int64_t interior, int64_t functions,
                  int64_t size, const double *reference, const double *weights, int64_t stride,
                  lanes *factors) {
  for (int64_t first = 0; first < count; first += LANES, factors += ROW(size)) {
    lanes w[16];
    for (int r = 0; r < 4 * (1 + size - functions); r++)
      for (int l = 0; l < LANES; l++)
        w[r][l] = weights[r * stride + cells[first + l < count ? first + l : first]];
    for (int i = 0; i < size; i++) {
      lanes *row = factors + ROW(i);
      const lanes *c = w + (i < functions ? 0 : 4 * (1 + i - functions));
      const double *ref = reference + 4 * ROW(i);
      for (int j = 0; j <= i; j++, ref += 4) {
        const lanes *other = factors + ROW(j);
        lanes even = c[0] * ref[0] + c[1] * ref[1], odd = c[2] * ref[2] + c[3] * ref[3];
        int known = j < interior ? j : interior, k = 0;
        for (; k + 1 < known; k += 2) {
          even -= row[k] * other[k];
          odd -= row[k + 1] * other[k + 1];
        }
        if (k < known) even -= row[k] * other[k];
        even += odd;
        if (j >= interior) row[j] = even;
        else if (j < i) row[j] = even * other[j];
        else for (int l = 0; l < LANES; l++) row[j][l] = 1 / sqrt(even[l]);
      }
    }
  }
}

#define MESH_PARAMETERS \
  const int32_t *edges, const uint8_t *flipped, const int32_t *outer, const int32_t *start, \
  const double *reflection
#define MESH edges, flipped, outer, start, reflection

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

/* Eliminate the interior from the cell loads, which keep the forward-solved interior part, and add
 * the rest to `rhs`. Cells marked in `lifted` also subtract the effect of the edge vector `known`. */
void condense_loads(int64_t count, const int32_t *cells, int64_t interior, int64_t degree,
                    int64_t size, const lanes *factors, MESH_PARAMETERS, double *loads,
                    const uint8_t *lifted, const double *known, double *rhs) {
  int jumps = size > interior + 3 * degree;
  for (int64_t first = 0; first < count; first += LANES, factors += ROW(size)) {
    int used = count - first < LANES ? count - first : LANES, lift = 0;
    lanes f[MAX_LOCAL], x[MAX_LOCAL];
    for (int l = 0; l < LANES; l++) {
      int64_t c = first + (l < used ? l : 0);
      lift |= lifted[cells[c]];
      for (int i = 0; i < size; i++) f[i][l] = loads[c * size + i];
    }
    for (int i = 0; i < size; i++) {
      const lanes *row = factors + ROW(i);
      lanes sum = f[i];
      for (int k = 0; k < (i < interior ? i : interior); k++) sum -= row[k] * f[k];
      f[i] = i < interior ? sum * row[i] : sum;
    }
    if (lift) {
      for (int l = 0; l < LANES; l++)
        gather(MESH, cells[first + (l < used ? l : 0)], degree, jumps, known, x + interior, l);
      for (int i = interior; i < size; i++)
        for (int j = interior; j < size; j++)
          f[i] -= factors[i < j ? ROW(j) + i : ROW(i) + j] * x[j];
    }
    for (int l = 0; l < used; l++) {
      for (int i = 0; i < interior; i++) loads[(first + l) * size + i] = f[i][l];
      scatter(MESH, cells[first + l], degree, jumps, rhs, f + interior, l);
    }
  }
}

/* Overwrite the loads that `condense_loads` left with all the coefficients of the cells. */
void recover_cells(int64_t count, const int32_t *cells, int64_t interior, int64_t degree,
                   int64_t size, const lanes *factors, MESH_PARAMETERS, double *loads,
                   const double *solution) {
  int jumps = size > interior + 3 * degree;
  for (int64_t first = 0; first < count; first += LANES, factors += ROW(size)) {
    int used = count - first < LANES ? count - first : LANES;
    lanes x[MAX_LOCAL];
    for (int l = 0; l < LANES; l++) {
      int64_t c = first + (l < used ? l : 0);
      for (int i = 0; i < interior; i++) x[i][l] = loads[c * size + i];
      gather(MESH, cells[c], degree, jumps, solution, x + interior, l);
    }
    for (int i = size - 1; i >= 0; i--) {
      const lanes *row = factors + ROW(i);
      if (i < interior) x[i] *= row[i];
      lanes value = x[i];
      for (int k = 0; k < (i < interior ? i : interior); k++) x[k] -= row[k] * value;
    }
    for (int l = 0; l < used; l++)
      for (int i = 0; i < size; i++) loads[(first + l) * size + i] = x[i][l];
  }
}

/* One block row under construction. A column gets a slot when it is first touched. */
#define MAX_COLUMNS (21 * MAX_DEGREE)
typedef struct {
  int32_t first, rows, used, *slot_of, column[MAX_COLUMNS];
  uint8_t is_full[MAX_COLUMNS];
  double value[MAX_COLUMNS][MAX_DEGREE], *diagonal;
} BlockRow;

/* Add to the first `rows` rows of a column, unless it lies above the diagonal block. */
static inline __attribute__((always_inline)) void add(BlockRow *row, int32_t column, int rows,
                                                      const double *values, double sign) {
  double *target;
  if (column >= row->first + row->rows) return;
  if (column >= row->first) {
    target = row->diagonal + (column - row->first) * row->rows;
  } else {
    int32_t slot = row->slot_of[column] - 1;
    if (slot < 0) {
      slot = row->used++;
      row->slot_of[column] = slot + 1;
      row->column[slot] = column;
    }
    row->is_full[slot] |= rows > 1;
    target = row->value[slot];
  }
  for (int r = 0; r < rows; r++) target[r] += sign * values[r];
}

/* Add `rows` rows of a cell's Schur complement, from local row `from` on, each with a sign. */
static inline __attribute__((always_inline)) void add_cell_rows(
    BlockRow *row, MESH_PARAMETERS, const uint8_t *fixed, int64_t cell, const double *matrix,
    int interior, int degree, int jumps, int from, int rows, const double *signs) {
  double values[MAX_DEGREE];
#define READ_COLUMN(local)                                                       \
  for (int r = 0; r < rows; r++) {                                               \
    int i = interior + from + r, j = interior + (local);                         \
    values[r] = signs[r] * matrix[LANES * (i < j ? ROW(j) + i : ROW(i) + j)];    \
  }
  for (int k = 0; k < 3; k++) {
    int32_t edge = edges[3 * cell + k], four[4];
    if (!fixed[edge] && start[edge] <= row->first)
      for (int m = 0; m < start[edge + 1] - start[edge]; m++) {
        READ_COLUMN(k * degree + m)
        add(row, start[edge] + m, rows, values, mode_sign(flipped[3 * cell + k], m, reflection));
      }
    /* Without an interior to eliminate, different jumps do not couple. */
    if (!jumps || (!interior && from >= 3 * degree && from != 3 * degree + k)) continue;
    jump_edges(edges + 3 * cell, outer + 6 * cell, k, four);
    READ_COLUMN(3 * degree + k)
    for (int n = 0; n < 4; n++)
      if (four[n] >= 0 && !fixed[four[n]]) add(row, start[four[n]], rows, values, JUMP_SIGNS[n]);
  }
}

/* Assemble the owned cells in the format that sweeps.c describes. `matrix_at` locates each cell's
 * matrix in `factors`. `diagonal` starts as zero. Returns 1 if memory ran out. */
int assemble_edges(int64_t num_cells, int64_t num_edges, int64_t jumps, MESH_PARAMETERS,
                   const uint8_t *fixed, const double *factors, const int64_t *matrix_at,
                   const int32_t *interiors, const int32_t *degrees, double *diagonal,
                   int32_t *counts, int32_t *columns, double *values) {
  /* List the places where each edge occurs: 9 c + k for edge k of cell c, 9 c + 3 + n for outer[n]. */
  int places = jumps ? 9 : 3;
  int64_t *head = calloc(num_edges + 2, sizeof(int64_t));
  int64_t *list = malloc((places * num_cells + 1) * sizeof(int64_t));
  BlockRow *row = calloc(1, sizeof(BlockRow));
  int32_t *slot_of = calloc(start[num_edges] + 1, sizeof(int32_t));
  int failed = !(head && list && row && slot_of);
  if (failed) goto done;
  for (int pass = 0; pass < 2; pass++) {
    for (int64_t c = 0; c < num_cells; c++)
      for (int n = 0; n < places; n++) {
        int32_t edge = n < 3 ? edges[3 * c + n] : outer[6 * c + n - 3];
        if (edge < 0) continue;
        if (pass) list[head[edge + 1]++] = 9 * c + n;
        else head[edge + 2]++;
      }
    if (!pass)
      for (int64_t e = 0; e < num_edges; e++) head[e + 2] += head[e + 1];
  }

  double ones[MAX_DEGREE];
  for (int m = 0; m < MAX_DEGREE; m++) ones[m] = 1;
  row->slot_of = slot_of;
  for (int64_t e = 0; e < num_edges; e++) {
    int rows = start[e + 1] - start[e];
    row->first = start[e], row->rows = rows, row->used = 0, row->diagonal = diagonal;
    diagonal += rows * rows;
    for (int64_t at = head[e]; at < head[e + 1] && !fixed[e]; at++) {
      int64_t c = list[at] / 9;
      int n = list[at] % 9, degree = degrees[c];
#define ADD_ROWS(from, count, signs)                                                        \
  add_cell_rows(row, MESH, fixed, c, factors + matrix_at[c], interiors[c], degree, jumps,   \
                from, count, signs)
      if (n >= 3) {
        ADD_ROWS(3 * degree + (n - 3) / 2, 1, JUMP_SIGNS + 2 + (n - 3) % 2);
        continue;
      }
      ADD_ROWS(n * degree, rows, flipped[3 * c + n] ? reflection : ones);
      for (int k = 0; k < 3 && jumps; k++)
        if (k != n) ADD_ROWS(3 * degree + k, 1, JUMP_SIGNS + (ENDS[k][1] == n));
    }
    for (int full = 1; full >= 0; full--) {
      int count = 0;
      for (int slot = 0; slot < row->used; slot++) {
        if (row->is_full[slot] != full) continue;
        count++;
        *columns++ = row->column[slot];
        for (int r = 0; r < (full ? rows : 1); r++) {
          *values++ = row->value[slot][r];
          row->value[slot][r] = 0;
        }
      }
      *counts++ = count;
    }
    for (int slot = 0; slot < row->used; slot++) slot_of[row->column[slot]] = row->is_full[slot] = 0;
  }
done:
  free(head), free(list), free(row), free(slot_of);
  return failed;
}
