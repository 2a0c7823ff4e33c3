/* Products and sweeps with the pressures of a condensed flow.
 *
 * A cell has some columns of B, and a square block of C. A sweep relaxes the cells of a batch
 * together. Lanes past the last cell hold zeros. */
#include "cells.h"

#define EACH_CELL \
  for (int64_t l = 0, cell = batch * LANES; l < LANES && cell < b->cells; l++, cell++)
#define EACH_LANE _Pragma("GCC unroll 8") for (int l = 0; l < LANES; l++)

typedef float singles __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* An array of either precision. The sweeps wait for memory, and need no more than single. */
typedef struct {
  const double *doubles;
  const float *singles;
} Values;
#define DOUBLES(array) ((Values){array, 0}), 0
#define SINGLES(array) ((Values){0, array}), 1

INLINE lanes entry(Values values, int is_single, int64_t n) {
  return is_single ? __builtin_convertvector(((const singles *)values.singles)[n], lanes)
                   : ((const lanes *)values.doubles)[n];
}

INLINE int64_t batches(const Coupling *b) { return (b->cells + LANES - 1) / LANES; }

INLINE void read_cells(const Coupling *b, int64_t batch, const double *array, lanes *local) {
  for (int i = 0; i < b->rows; i++) local[i] = (lanes){0};
  if (array) EACH_CELL for (int i = 0; i < b->rows; i++) local[i][l] = array[cell * b->rows + i];
}

INLINE void write_cells(const Coupling *b, int64_t batch, double *array, const lanes *local) {
  EACH_CELL for (int i = 0; i < b->rows; i++) array[cell * b->rows + i] = local[i][l];
}

/* Add `sign` times the product of a batch's square blocks with x to y. */
INLINE void add_product(const Coupling *b, int64_t batch, Values blocks, int is_single, double sign,
                        const lanes *x, lanes *y) {
  for (int64_t i = 0, n = batch * b->rows * b->rows; i < b->rows; i++) {
    lanes sum = {0};
    for (int j = 0; j < b->rows; j++, n++) sum += entry(blocks, is_single, n) * x[j];
    y[i] += sign * sum;
  }
}

/* Add B x to the rows of a batch, with x times `scales` unless that is null. */
INLINE void add_divergence(const Coupling *b, int64_t batch, Values kept, int is_single,
                           const double *x, const double *scales, lanes *restrict sums) {
  const int rows = b->rows;
  const int32_t *entries = b->entries + batch * b->columns * LANES;
  for (int64_t j = 0, n = batch * b->columns * rows; j < b->columns; j++, entries += LANES) {
    lanes value;
    EACH_LANE value[l] = scales ? scales[entries[l]] * x[entries[l]] : x[entries[l]];
    for (int i = 0; i < rows; i++, n++) sums[i] += entry(kept, is_single, n) * value;
  }
}

/* Add B^T times the pressures of a batch to y. The memory is idle meanwhile, so this fetches the
 * columns of the batch that is `next` further on. */
INLINE void add_gradient(const Coupling *b, int64_t batch, Values kept, int is_single, int next,
                         const lanes *pressures, double *y) {
  const int rows = b->rows;
  const int32_t *entries = b->entries + batch * b->columns * LANES;
  const int64_t ahead = batch + next < 0 || batch + next == batches(b) ? 0 : next * b->columns * rows;
  for (int64_t j = 0, n = batch * b->columns * rows; j < b->columns; j++, entries += LANES) {
    lanes sum = {0};
    for (int i = 0; i < rows; i++, n++) {
      sum += entry(kept, is_single, n) * pressures[i];
      if (is_single) __builtin_prefetch(kept.singles + (n + ahead) * LANES);
      else __builtin_prefetch(kept.doubles + (n + ahead) * LANES);
    }
    EACH_LANE y[entries[l]] += sum[l];
  }
}

/* Set `divergence` to B x - C p, and add B^T p to `gradient`. */
void couple_pressures(const Coupling *b, const double *x, const double *pressures,
                      double *gradient, double *divergence) {
  lanes own[b->rows], sums[b->rows];
  for (int64_t batch = 0; batch < batches(b); batch++) {
    read_cells(b, batch, pressures, own), read_cells(b, batch, 0, sums);
    add_product(b, batch, DOUBLES(b->corner), -1, own, sums);
    add_divergence(b, batch, DOUBLES(b->kept), x, 0, sums);
    write_cells(b, batch, divergence, sums);
    add_gradient(b, batch, DOUBLES(b->kept), 1, own, gradient);
  }
}

/* Sweep from zero, forward and back, for -(C + B D B^T) p = rhs, and add B^T p to the zero vector
 * `gradient`. */
void relax_pressures(const Coupling *b, const Smoother *smoother, const double *rhs,
                     double *pressures, double *gradient) {
  lanes own[b->rows], left[b->rows], step[b->rows];
  for (int64_t turn = 0, count = batches(b); turn < 2 * count; turn++) {
    const int64_t is_back = turn >= count, batch = is_back ? 2 * count - 1 - turn : turn;
    read_cells(b, batch, rhs, left), read_cells(b, batch, 0, step);
    read_cells(b, batch, is_back ? pressures : 0, own);
    if (is_back) add_product(b, batch, SINGLES(smoother->corner), 1, own, left);
    add_divergence(b, batch, SINGLES(smoother->kept), gradient, smoother->scales, left);
    add_product(b, batch, SINGLES(smoother->inverse), -1, left, step);
    for (int i = 0; i < b->rows; i++) own[i] += step[i];
    write_cells(b, batch, pressures, own);
    add_gradient(b, batch, SINGLES(smoother->kept), is_back ? -1 : 1, step, gradient);
  }
}
