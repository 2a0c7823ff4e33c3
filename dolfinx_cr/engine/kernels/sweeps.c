/* Products and block Gauss-Seidel sweeps with the facet matrix L + D + U.
 *
 * Facet e owns the rows start[e] to start[e + 1]. Its diagonal block is stored apart, by columns.
 * Left of that block it has counts[2 e] full columns, then counts[2 e + 1] columns in which only
 * the rows of the bubble are nonzero. `upper` holds the transpose of U in the same pattern. Each
 * kernel applies a block row and its mirror image in one pass. In a symmetric matrix `upper` is
 * `lower`, which halves the memory traffic.
 *
 * Columns are read in vectors of four, so up to three finite values must follow each array. */
#include "kernels.h"

#define NC COMPONENTS
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define MAX_QUADS ((MAX_MODES * NC + 3) / 4)
#define QUADS(rows) (((rows) + 3) / 4)
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

/* Low degrees get loops of constant length, which the compiler unrolls. */
#if DIMENSION == 2
#define FOR_SIZE(size, BODY)                                                                \
  switch (NC <= 2 ? size / NC : 0) {                                                        \
    case 1: BODY(NC); break; case 2: BODY(2 * NC); break; case 3: BODY(3 * NC); break;      \
    case 4: BODY(4 * NC); break; case 5: BODY(5 * NC); break; case 6: BODY(6 * NC); break;  \
    case 7: BODY(7 * NC); break; case 8: BODY(8 * NC); break; default: BODY(size);          \
  }
#else
#define FOR_SIZE(size, BODY)                                                                \
  switch (size / NC) {                                                                      \
    case 1: BODY(NC); break; case 3: BODY(3 * NC); break;                                   \
    case NC <= 3 ? 6 : -6: BODY(6 * NC); break; case NC == 1 ? 10 : -10: BODY(10); break;   \
    default: BODY(size);                                                                    \
  }
#endif

INLINE void load_block(int rows, const double *x, quad *block) {
  UNROLL for (int q = 0; q < QUADS(rows); q++) {
    int r = 4 * q;
    block[q] = (quad){x[r], r + 1 < rows ? x[r + 1] : 0, r + 2 < rows ? x[r + 2] : 0,
                      r + 3 < rows ? x[r + 3] : 0};
  }
}

/* sum += entry * column. Lanes past the last row pick up values that nothing reads. */
INLINE void add_column(int rows, const double *column, double entry, quad *sum) {
  UNROLL for (int q = 0; q < QUADS(rows); q++) sum[q] += *(const quad *)(column + 4 * q) * entry;
}

/* `block` must be zero past the last row. */
INLINE double dot_column(int rows, const double *column, const quad *block) {
  if (rows == 1) return column[0] * block[0][0];
  if (rows == 2) return column[0] * block[0][0] + column[1] * block[0][1];
  quad sum = *(const quad *)column * block[0];
  UNROLL for (int q = 1; q < QUADS(rows); q++) sum += *(const quad *)(column + 4 * q) * block[q];
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* Add to the bubble's rows of `sum` the product of the short columns with x. */
INLINE void add_singles(int count, const int32_t *columns, const double *values, const double *x,
                        double *sum) {
  for (int c = 0; c < count; c++)
    UNROLL for (int a = 0; a < NC; a++) sum[a] += values[c * NC + a] * x[columns[c]];
}

INLINE double dot_single(const double *column, const quad *block) {
  double sum = column[0] * block[0][0];
  UNROLL for (int a = 1; a < NC; a++) sum += column[a] * block[a / 4][a % 4];
  return sum;
}

INLINE void multiply_row(int rows, int full, int single, const int32_t *columns,
                         const double *lower, const double *upper, const double *diagonal,
                         const double *restrict x, double *restrict y, int32_t first) {
  quad own[MAX_QUADS], sum[MAX_QUADS];
  load_block(rows, x + first, own);
  UNROLL for (int q = 0; q < QUADS(rows); q++) sum[q] = (quad){0};
  UNROLL for (int c = 0; c < rows; c++)
    add_column(rows, diagonal + c * rows, x[first + c], sum);
  for (int c = 0; c < full; c++, lower += rows, upper += rows) {
    add_column(rows, lower, x[columns[c]], sum);
    y[columns[c]] += dot_column(rows, upper, own);
  }
  double bubble[NC] = {0};
  for (int c = 0; c < single; c++) {
    add_singles(1, columns + full + c, lower + c * NC, x, bubble);
    y[columns[full + c]] += dot_single(upper + c * NC, own);
  }
  UNROLL for (int r = 0; r < rows; r++) y[first + r] = sum[r / 4][r % 4] + (r < NC ? bubble[r] : 0);
}

#define UNPACK(matrix)                                                                           \
  const int64_t count = matrix->count, shift = matrix->upper - matrix->lower;                    \
  const int32_t *start = matrix->start, *counts = matrix->counts, *columns = matrix->columns;    \
  const double *values = matrix->lower

/* Set y to the product of the matrix with x. */
void multiply(const Rows *matrix, const double *diagonal, const double *x, double *y) {
  UNPACK(matrix);
  for (int64_t e = 0; e < count; e++, counts += 2) {
    int size = start[e + 1] - start[e], full = counts[0], single = counts[1];
#define MULTIPLY(rows) \
  multiply_row(rows, full, single, columns, values, values + shift, diagonal, x, y, start[e])
    FOR_SIZE(size, MULTIPLY)
    columns += full + single;
    values += size * full + NC * single;
    diagonal += size * size;
  }
}

/* Ask for what the sweep reads some rows later. The counts are those of a long row, since a loop
 * over the true ones would be mispredicted. */
INLINE void fetch_ahead(int rows, int step, const int32_t *columns, const double *values,
                        int64_t shift, const double *inverse) {
  UNROLL for (int at = 0; at < rows * (3 * rows + 12 * NC); at += 8) {
    __builtin_prefetch(values + at + 1024 * NC * step);
    if (shift) __builtin_prefetch(values + shift + at + 1024 * NC * step);
  }
  UNROLL for (int at = 0; at < rows * rows; at += 8)
    __builtin_prefetch(inverse + at + 256 * NC * step);
  UNROLL for (int at = 0; at < 8 * rows + 16; at += 16)
    __builtin_prefetch(columns + at + 512 * step);
}

INLINE void relax_row(int rows, int full, int single, const int32_t *columns, const double *values,
                      int64_t shift, const double *inverse, const double *rhs, double *restrict x,
                      double *load, int32_t first, int backward) {
  quad own[MAX_QUADS], sum[MAX_QUADS];
  const double *singles = values + rows * full;
  /* The rows of faces are long enough for the processor to foresee, if all is read in one order. */
  const int descends = backward && DIMENSION == 3;
  if (DIMENSION == 2) fetch_ahead(rows, backward ? -1 : 1, columns, values, shift, inverse);
  /* Going backward, the vectors are first met through scattered columns, far ahead of the row. */
  UNROLL for (int at = 0; at < rows && backward && !descends; at += 8) {
    __builtin_prefetch(x + first + at - 8192);
    __builtin_prefetch(load + first + at - 8192);
  }
  UNROLL for (int q = 0; q < QUADS(rows); q++) sum[q] = own[q] = (quad){0};
  for (int n = 0; n < full; n++) {
    int c = descends ? full - 1 - n : n;
    add_column(rows, values + c * rows, x[columns[c]], sum);
  }
  double bubble[NC] = {0};
  add_singles(single, columns + full, singles, x, bubble);
  UNROLL for (int n = 0; n < rows; n++) {
    int r = descends ? rows - 1 - n : n;
    double defect = rhs[first + r] - sum[r / 4][r % 4] - (r < NC ? bubble[r] : 0);
    add_column(rows, inverse + r * rows, defect, own);
    if (!backward) load[first + r] = 0;
  }
  int last = rows - 4 * (QUADS(rows) - 1);
  if (last < 4) own[QUADS(rows) - 1] *= (quad){1, last > 1, last > 2, 0};
  UNROLL for (int r = 0; r < rows; r++) x[first + r] = own[r / 4][r % 4];
  for (int c = 0; c < full; c++)
    load[columns[c]] -= dot_column(rows, values + shift + c * rows, own);
  for (int c = 0; c < single; c++)
    load[columns[full + c]] -= dot_single(singles + shift + c * NC, own);
}

/* Solve (D + L) x = rhs, and set `residual`, which may be `rhs`, to -U x. */
void sweep_forward(const Rows *matrix, const double *inverse, const double *rhs, double *x,
                   double *residual) {
  UNPACK(matrix);
  for (int64_t e = 0; e < count; e++, counts += 2) {
    int size = start[e + 1] - start[e], full = counts[0], single = counts[1];
#define FORWARD(rows) \
  relax_row(rows, full, single, columns, values, shift, inverse, rhs, x, residual, start[e], 0)
    FOR_SIZE(size, FORWARD)
    columns += full + single, values += size * full + NC * single, inverse += size * size;
  }
}

/* Replace x by the solution y of (D + U) y = load - L x, and spoil `load`. `lengths` counts the
 * entries that these rows have in `columns`, `lower` and `inverse`. */
void sweep_backward(const Rows *matrix, const double *inverse, const int64_t *lengths, double *x,
                    double *load) {
  UNPACK(matrix);
  columns += lengths[0], values += lengths[1], inverse += lengths[2];
  for (int64_t e = count - 1; e >= 0; e--) {
    int size = start[e + 1] - start[e], full = counts[2 * e], single = counts[2 * e + 1];
    columns -= full + single, values -= size * full + NC * single, inverse -= size * size;
#define BACKWARD(rows) \
  relax_row(rows, full, single, columns, values, shift, inverse, load, x, load, start[e], 1)
    FOR_SIZE(size, BACKWARD)
  }
}

INLINE int invert_block(int size, const double *block, double *inverse) {
  int status = 0;
  for (int i = 0; i < size * size; i++) inverse[i] = block[i];
  for (int k = 0; k < size; k++) {
    if (inverse[k * size + k] < 0) status = 1;
    else if (!(inverse[k * size + k] > 0)) return 2;
    double row[MAX_MODES * NC], scale = 1 / inverse[k * size + k];
    for (int j = 0; j < size; j++) row[j] = (j == k ? 1 : inverse[k * size + j]) * scale;
    for (int i = 0; i < size; i++) {
      double factor = inverse[i * size + k];
      for (int j = 0; j < size; j++)
        inverse[i * size + j] = (j == k ? 0 : inverse[i * size + j]) - factor * row[j];
    }
    for (int j = 0; j < size; j++) inverse[k * size + j] = row[j];
  }
  return status;
}

/* Invert the diagonal blocks. The result has bit 1 if a pivot is negative, and 2 if one is zero. */
int invert_blocks(const Rows *matrix, const double *diagonal, double *inverse) {
  int failed = 0;
  for (int64_t e = 0; e < matrix->count; e++) {
    int size = matrix->start[e + 1] - matrix->start[e];
#define INVERT(rows) failed |= invert_block(rows, diagonal, inverse)
    FOR_SIZE(size, INVERT)
    diagonal += size * size, inverse += size * size;
  }
  return failed;
}
