/* Assembly of the facet matrix from the condensed cells, one block row at a time. */
#include <stdlib.h>
#include <string.h>

#include "cells.h"

/* A facet couples to those of its own cells, of their neighbours, and of their neighbours. */
#define MAX_BLOCKS 32
/* The matrices of a facet are fetched this many facets ahead. */
#define AHEAD 8
#define UNROLL _Pragma("GCC unroll 4")

/* The couplings of the present facet to others. The first `full` columns of a block have entries in
 * all rows, and the others up to `width` in the bubble's rows only.
 *
 * Whether a coupling is wanted is as good as random, and branching on it costs more than the sums.
 * So block 0 takes what is not wanted, and block 1 is the diagonal. */
typedef struct {
  int32_t used, stride, facet[MAX_BLOCKS], full[MAX_BLOCKS], width[MAX_BLOCKS];
  uint16_t *block_of; /* For each facet the number of its block, or UNSEEN. */
  double value[(MAX_BLOCKS + 1) * MAX_MODES * MAX_MODES * NC * NC];
} BlockRow;
#define UNSEEN 255

/* Return the block of a facet, noting that `height` rows of `width` columns are to be added. */
INLINE double *block_at(BlockRow *row, int32_t facet, int height, int width) {
  int number = row->block_of[facet], is_new = number == UNSEEN;
  row->facet[row->used] = facet;
  number ^= (number ^ row->used) & -is_new;
  row->block_of[facet] = number;
  row->used += is_new;
  if (height > NC) row->full[number] = width > row->full[number] ? width : row->full[number];
  row->width[number] = width > row->width[number] ? width : row->width[number];
  return row->value + number * row->stride;
}

/* Ask for the Schur complements of a batch of cells. */
INLINE void fetch_batch(const double *matrix, int size) {
  for (int at = 0; at < ROW(size); at++) __builtin_prefetch(matrix + LANES * at, 0, 2);
}

/* Add a cell's share to a block row of `rows` rows. The facet of that row is local facet `place` of
 * the cell, or if `is_far` the outer facet `place` - 3, which only its jump involves. */
INLINE void add_cell(BlockRow *row, int rows, int height, int is_far, int place,
                     const Connectivity *mesh, int64_t cell, const double *matrix, int64_t shift,
                     int interior, int modes, int jumps, int uniform) {
#define ENTRY(i, j) matrix[complement_at(i, j, shift)]
  double local[MAX_RIM * MAX_MODES * NC]; /* Column by column. */
  const uint8_t *flipped = mesh->flipped + FACETS * cell;
  int span = modes * NC, first_jump = FACETS * span, size = first_jump + jumps * NC;
  if (is_far) {
    for (int j = 0; j < size; j++)
      for (int a = 0; a < NC; a++)
        local[j * NC + a] =
            JUMP_SIGNS[2 + (place - 3) % 2] * ENTRY(first_jump + (place - 3) / 2 * NC + a, j);
  } else {
    const int before = place == 0, after = 2 - (place == 2);
    const double signs[2] = {JUMP_SIGNS[ENDS[before][1] == place],
                             JUMP_SIGNS[ENDS[after][1] == place]};
    for (int r = 0; r < height; r++) {
      double sign = mode_sign(flipped[place], r / NC, mesh->reflection);
      for (int j = 0; j < size; j++) local[j * height + r] = sign * ENTRY(place * span + r, j);
    }
    for (int j = 0; j < size && jumps; j++)
      for (int a = 0; a < NC; a++)
        local[j * height + a] += signs[0] * ENTRY(first_jump + before * NC + a, j) +
                                 signs[1] * ENTRY(first_jump + after * NC + a, j);
  }

  /* Without an interior to eliminate, different jumps do not couple. */
  int only_one = !interior && is_far;
  UNROLL for (int j = 0; j < (only_one ? 1 : jumps); j++) {
    int k = only_one ? (place - 3) / 2 : j;
    const double *columns = local + (first_jump + k * NC) * height;
    UNROLL for (int n = 0; n < 2; n++) {
      for (int r = 0; r < NC * height; r++)
        local[ENDS[k][n] * span * height + r] += JUMP_SIGNS[n] * columns[r];
      double *target = block_at(row, mesh->outer[6 * cell + 2 * k + n], height, NC);
      for (int a = 0; a < NC; a++)
        for (int r = 0; r < height; r++)
          target[a * rows + r] += JUMP_SIGNS[2 + n] * columns[a * height + r];
    }
  }
  UNROLL for (int k = 0; k < FACETS; k++) {
    int32_t facet = mesh->of_cell[FACETS * cell + k];
    if (height > 4 && !row->block_of[facet]) continue;
    int width = uniform ? span : mesh->start[facet + 1] - mesh->start[facet];
    double *target = block_at(row, facet, height, width);
    UNROLL for (int m = 0; m < width; m++) {
      double sign = mode_sign(flipped[k], m / NC, mesh->reflection);
      for (int r = 0; r < height; r++)
        target[m * rows + r] += sign * local[(k * span + m) * height + r];
    }
  }
}

/* Move a finished block row to the output arrays, and clear it for the next. At a uniform degree
 * each block is copied whole, and the next overwrites the excess. */
INLINE void write_row(BlockRow *row, int rows, int uniform, const int32_t *start, double *diagonal,
                      int32_t *counts, int32_t **columns, double **values) {
  int32_t *column = *columns;
  double *value = *values;
  for (int b = 2; b < row->used; b++) {
    const double *block = row->value + b * row->stride;
    int span = uniform ? rows : row->full[b], first = start[row->facet[b]];
    for (int m = 0; m < span; m++) column[m] = first + m;
    memcpy(value, block, span * rows * sizeof(double));
    column += row->full[b], value += row->full[b] * rows;
  }
  counts[0] = column - *columns;
  for (int b = 2; b < row->used; b++) {
    double *block = row->value + b * row->stride;
    int full = row->full[b], single = row->width[b] - full, first = start[row->facet[b]] + full;
    for (int m = 0; m < (uniform ? rows : single); m++) {
      column[m] = first + m;
      for (int a = 0; a < NC; a++) value[m * NC + a] = block[(full + m) * rows + a];
    }
    column += single, value += single * NC;
    memset(block, 0, (uniform ? rows : row->width[b]) * rows * sizeof(double));
    row->block_of[row->facet[b]] = UNSEEN;
    row->full[b] = row->width[b] = 0;
  }
  counts[1] = column - *columns - counts[0];
  memcpy(diagonal, row->value + row->stride, rows * rows * sizeof(double));
  memset(row->value + row->stride, 0, rows * rows * sizeof(double));
  *columns = column, *values = value;
}

/* Assemble the owned cells in the format that sweeps.c describes. `matrix_at` locates each cell's
 * Schur complement. `highest` is the largest number of modes, which all cells have if `uniform`.
 * The outputs need room for one more block. Returns 1 if memory ran out. */
int assemble_facets(const Connectivity *connectivity, int64_t highest, int64_t uniform,
                    const uint8_t *fixed, const Complements *complements, const int64_t *matrix_at,
                    const int32_t *interiors, const int32_t *modes, double *diagonal,
                    int32_t *counts, int32_t *columns, double *values) {
  const Connectivity mesh = *connectivity; /* No store can change a copy. */
  const int64_t num_cells = mesh.cells, num_facets = mesh.facets, shift = complements->shift;
  const int32_t *start = mesh.start;
  const double *schur = complements->values;
  const int jumps = JUMPS(&mesh);
  /* List where each facet occurs, as 16 c + place. Own places and outer ones have separate
   * lists. */
  int places = jumps ? 9 : FACETS;
  uint32_t *own = calloc(2 * num_facets + 1, sizeof(uint32_t));
  uint32_t *far = calloc(4 * num_facets + 1, sizeof(uint32_t));
  uint8_t *found = calloc(2 * num_facets + 1, 1);
  uint16_t *block_of = calloc(num_facets + 1, sizeof(uint16_t));
  BlockRow *row = calloc(1, sizeof(BlockRow));
  int failed = !(own && far && found && block_of && row) || num_cells >> 28;
  if (failed) goto done;
  for (int64_t c = 0; c < num_cells; c++)
    for (int n = 0; n < places; n++) {
      int64_t facet = n < FACETS ? mesh.of_cell[FACETS * c + n] : mesh.outer[6 * c + n - 3];
      if (facet < 0 || fixed[facet]) continue;
      if (n < FACETS) own[2 * facet + found[2 * facet]++] = 16 * c + n;
      else far[4 * facet + found[2 * facet + 1]++] = 16 * c + n;
    }

  /* Later facets, fixed facets and the facet -1 all have block 0. */
  row->block_of = block_of + 1;
  row->stride = highest * highest * NC * NC;
  for (int64_t e = 0, fetched = 0; e < num_facets; e++, counts += 2) {
    int size = start[e + 1] - start[e];
    row->block_of[e] = 1, row->used = 2;
    /* The cells of a facet lie too far apart for the processor to foresee them. */
    for (int n = 0; n < 6 && e + AHEAD < num_facets; n++) {
      int64_t cell = (n < 2 ? own[2 * (e + AHEAD) + n] : far[4 * (e + AHEAD) + n - 2]) / 16;
      for (; fetched <= cell && cell < num_cells; fetched += LANES)
        fetch_batch(schur + matrix_at[fetched], (FACETS * modes[fetched] + jumps) * NC);
    }
#define ADD(rows, height, is_far, at, jumps, uniform, shift)                                     \
  add_cell(row, rows, height, is_far, at % 16, &mesh, at / 16, schur + matrix_at[at / 16], shift, \
           uniform ? rows > 2 * NC : interiors[at / 16], uniform ? (rows) / NC : modes[at / 16],  \
           jumps, uniform)
#define ASSEMBLE(rows, jumps, uniform, shift)                    \
  for (int n = 0; n < found[2 * e]; n++)                         \
    ADD(rows, rows, 0, own[2 * e + n], jumps, uniform, shift);   \
  for (int n = 0; n < found[2 * e + 1] && jumps; n++)            \
    ADD(rows, NC, 1, far[4 * e + n], jumps, uniform, shift);     \
  write_row(row, rows, uniform, start, diagonal, counts, &columns, &values)
    /* The usual cases get loops of constant length. */
#if DIMENSION == 2
    switch (uniform && NC <= 2 ? (shift ? -1 : 1) * (10 * size / NC + jumps) : 0) {
      case -23: ASSEMBLE(2 * NC, 3, 1, shift); break;
      case 23: ASSEMBLE(2 * NC, 3, 1, 0); break;
      case 30: ASSEMBLE(3 * NC, 0, 1, 0); break;
      case 43: ASSEMBLE(4 * NC, 3, 1, 0); break;
      default: ASSEMBLE(size, jumps, 0, shift);
    }
#else
    switch (NC <= 3 && !shift ? size / NC : 0) {
      case 3: ASSEMBLE(3 * NC, 0, 1, 0); break;
      case NC == 1 ? 6 : -6: ASSEMBLE(6, 0, 1, 0); break;
      default: ASSEMBLE(size, 0, 0, shift);
    }
#endif
    row->block_of[e] = fixed[e] ? 0 : UNSEEN;
    diagonal += size * size;
  }
done:
  free(own), free(far), free(found), free(block_of), free(row);
  return failed;
}
