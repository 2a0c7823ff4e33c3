/* Elimination of the interior unknowns from the matrices of cells. */
#include <float.h>

#include "cells.h"

/* A matrix is symmetric if each row is, up to these multiples of its own norm and of that of all
 * rows of its component. Other components may have other units. */
#define SKEW 3e-14
#define COMMON_SKEW 1e-15

/* Return start - sum of a[k] b[k]. Two sums keep the processor's pipeline full. */
INLINE lanes reduced(lanes even, lanes odd, const lanes *a, const lanes *b, int count) {
  int k = 0;
  for (; k + 1 < count; k += 2) even -= a[k] * b[k], odd -= a[k + 1] * b[k + 1];
  if (k < count) even -= a[k] * b[k];
  return even + odd;
}

/* Form and factor symmetric matrices. Row i is a combination of four reference rows; the weights
 * are the first four of a cell's 16 for a function, and a later four for each jump. */
void factor_combinations(const Group *group, int64_t functions, const double *reference,
                         const double *weights, int64_t stride, const Complements *complements) {
  const int interior = group->interior, size = group->size;
  const int64_t count = group->count;
  lanes *factors = (lanes *)group->lower, *schur = (lanes *)complements->values;
  for (int64_t first = 0; first < count; first += LANES, factors += FACTOR_ROW(size)) {
    lanes w[16], scaled[size]; /* A row of L D. */
    for (int r = 0; r < 4 * (1 + size - functions); r++)
      for (int l = 0; l < LANES; l++)
        w[r][l] = weights[r * stride + group->cells[first + l < count ? first + l : first]];
    for (int i = 0; i < size; i++) {
      lanes *row = factors + FACTOR_ROW(i);
      const lanes *c = w + (i < functions ? 0 : 4 * (1 + i - functions));
      const double *ref = reference + 4 * ROW(i);
      for (int j = 0; j <= i; j++, ref += 4) {
        const lanes *other = factors + FACTOR_ROW(j);
        lanes value = reduced(c[0] * ref[0] + c[1] * ref[1], c[2] * ref[2] + c[3] * ref[3], scaled,
                              other, j < interior ? j : interior);
        if (j >= interior) *schur++ = value;
        else if (j < i) scaled[j] = value, row[j] = value * other[j];
        else row[j] = 1 / value;
      }
    }
  }
}

INLINE int any_exceeds(lanes values, lanes limits) {
  int found = 0;
  for (int l = 0; l < LANES; l++) found |= !(values[l] <= limits[l]);
  return found;
}

/* Factor one batch of full matrices. `norms` are the squared norms of their rows. */
INLINE int factor_batch(int symmetric, int interior, int size, const lanes *a, const lanes *norms,
                        double limit, lanes *lower, lanes *upper, lanes *schur, lanes *transposed) {
  lanes left[size], top[size], zero = {0}; /* A row of L D, and a column of D U. */
  for (int i = 0; i < size; i++) {
    lanes *row = lower + FACTOR_ROW(i), *column = upper + FACTOR_ROW(i), growth = zero;
    for (int j = 0; j <= i; j++) {
      int known = j < interior ? j : interior;
      const lanes *before = lower + FACTOR_ROW(j);
      lanes value = reduced(a[i * size + j], zero, left, upper + FACTOR_ROW(j), known);
      lanes mirror = symmetric ? value : reduced(a[j * size + i], zero, top, before, known);
      if (j >= interior) {
        *schur++ = value;
        if (!symmetric) *transposed++ = mirror;
      } else if (j < i) {
        left[j] = value, row[j] = value * before[j];
        if (!symmetric) top[j] = mirror, column[j] = mirror * before[j];
        growth += (value * column[j]) * (value * column[j]);
      } else {
        row[j] = column[j] = 1 / value;
      }
    }
    if (any_exceeds(growth, norms[i] * (limit * limit))) return UNSTABLE;
  }
  return FACTORED;
}

/* Factor the matrices of `count` cells of a group, from cell `first`, which starts a batch. Each
 * has `stride` numbers in `data`. Its entry n, counted row by row, is signs[n] times the number at
 * offsets[n]. `component` tells that of each row, and `work` takes the matrices of one batch. There
 * is no pivoting, and an elimination is unstable if it adds `growth` times the norm of a row. */
int factor_matrices(const Group *group, int64_t first, int64_t count, const double *data,
                    int64_t stride, const int32_t *offsets, const double *signs,
                    const int32_t *component, double growth, double *work,
                    const Complements *complements) {
  const int interior = group->interior, size = group->size, symmetric = !complements->shift;
  lanes *a = (lanes *)work, norms[size];
  for (int64_t done = 0; done < count; done += LANES) {
    const double *cell[LANES];
    for (int l = 0; l < LANES; l++) cell[l] = data + stride * (done + l < count ? done + l : done);
    for (int i = 0, n = 0; i < size; i++) {
      norms[i] = (lanes){0};
      for (int j = 0; j < size; j++, n++) {
        lanes value;
        _Pragma("GCC unroll 8") for (int l = 0; l < LANES; l++) value[l] = cell[l][offsets[n]];
        a[n] = value * signs[n];
        norms[i] += a[n] * a[n];
      }
      if (any_exceeds(norms[i], (lanes){0} + DBL_MAX)) return NOT_FINITE;
    }
    lanes common[size];
    for (int i = 0; i < size; i++) common[i] = (lanes){0};
    for (int i = 0; i < size; i++) common[component[i]] += norms[i] * (COMMON_SKEW * COMMON_SKEW);
    for (int i = 0; i < size && symmetric; i++) {
      lanes skew = {0};
      for (int j = 0; j < size; j++) {
        lanes difference = a[i * size + j] - a[j * size + i];
        skew += difference * difference;
      }
      if (any_exceeds(skew, norms[i] * (SKEW * SKEW) + common[component[i]])) return NOT_SYMMETRIC;
    }
    int64_t batch = (first + done) / LANES;
    lanes *lower = (lanes *)group->lower + batch * FACTOR_ROW(size);
    lanes *upper = (lanes *)group->upper + batch * FACTOR_ROW(size);
    lanes *schur = (lanes *)complements->values + batch * ROW(size - interior);
    lanes *transposed = schur + complements->shift / LANES;
    if (symmetric ? factor_batch(1, interior, size, a, norms, growth, lower, lower, schur, schur)
                  : factor_batch(0, interior, size, a, norms, growth, lower, upper, schur,
                                 transposed))
      return UNSTABLE;
  }
  return FACTORED;
}
