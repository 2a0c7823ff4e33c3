/* Assembly of the edge matrix from the condensed cells, one block row at a time. */
#include <stdlib.h>

#include "cells.h"

#define INLINE static inline __attribute__((always_inline))

/* An edge couples to those of its own cells, of their neighbours, and of their neighbours. */
#define MAX_BLOCKS 32

/* The coupling of the present edge to another. Its first `full` columns have entries in all rows,
 * and the others up to `width` in the first row only. */
typedef struct {
  int32_t edge, full, width;
  double value[MAX_DEGREE * MAX_DEGREE];
} Block;

typedef struct {
  int32_t edge, used;
  uint8_t *block_of; /* For each edge, one more than the number of its block, or zero. */
  Block blocks[MAX_BLOCKS];
} BlockRow;

/* Return the block of an edge, noting that `height` rows of `width` columns are to be added. */
INLINE double *block_at(BlockRow *row, int32_t edge, int height, int width) {
  int number = row->block_of[edge], is_new = !number;
  row->used += is_new;
  row->block_of[edge] = number = is_new ? row->used : number;
  Block *block = row->blocks + number - 1;
  int full = height > 1 ? width : 0;
  block->edge = edge;
  block->full = full > block->full ? full : block->full;
  block->width = width > block->width ? width : block->width;
  return block->value;
}

INLINE double entry(const double *matrix, int i, int j) {
  return matrix[LANES * (i < j ? ROW(j) + i : ROW(i) + j)];
}

/* Add a cell's share to a block row of `rows` rows. The edge of that row is local edge `place` of
 * the cell, or from 3 on the outer edge `place` - 3, which only its jump involves. */
INLINE void add_cell(BlockRow *row, int rows, int height, int place, MESH_PARAMETERS,
                     const uint8_t *fixed, int64_t cell, const double *matrix, int interior,
                     int degree, int jumps) {
  double local[(3 * MAX_DEGREE + 3) * MAX_DEGREE]; /* Column by column. */
  int size = 3 * degree + jumps, first_jump = interior + 3 * degree;
  if (place >= 3) {
    for (int j = 0; j < size; j++)
      local[j] = JUMP_SIGNS[2 + (place - 3) % 2] *
                 entry(matrix, first_jump + (place - 3) / 2, interior + j);
  } else {
    const int before = place == 0 ? 1 : 0, after = place == 2 ? 1 : 2;
    const double signs[2] = {JUMP_SIGNS[ENDS[before][1] == place],
                             JUMP_SIGNS[ENDS[after][1] == place]};
    for (int r = 0; r < height; r++) {
      double sign = mode_sign(flipped[3 * cell + place], r, reflection);
      for (int j = 0; j < size; j++)
        local[j * height + r] = sign * entry(matrix, interior + place * degree + r, interior + j);
    }
    for (int j = 0; j < size && jumps; j++)
      local[j * height] += signs[0] * entry(matrix, first_jump + before, interior + j) +
                           signs[1] * entry(matrix, first_jump + after, interior + j);
  }

  for (int k = 0; k < jumps; k++) {
    /* Without an interior to eliminate, different jumps do not couple. */
    if (!interior && place >= 3 && k != (place - 3) / 2) continue;
    const double *column = local + (3 * degree + k) * height;
    for (int n = 0; n < 2; n++) {
      for (int r = 0; r < height; r++)
        local[ENDS[k][n] * degree * height + r] += JUMP_SIGNS[n] * column[r];
      int32_t edge = outer[6 * cell + 2 * k + n];
      if ((uint32_t)edge > (uint32_t)row->edge || fixed[edge]) continue;
      double *target = block_at(row, edge, height, 1);
      for (int r = 0; r < height; r++) target[r] += JUMP_SIGNS[2 + n] * column[r];
    }
  }
  for (int k = 0; k < 3; k++) {
    int32_t edge = edges[3 * cell + k];
    if (edge > row->edge || fixed[edge]) continue;
    int width = start[edge + 1] - start[edge];
    double *target = block_at(row, edge, height, width);
    for (int m = 0; m < width; m++) {
      double sign = mode_sign(flipped[3 * cell + k], m, reflection);
      for (int r = 0; r < height; r++)
        target[m * rows + r] += sign * local[(k * degree + m) * height + r];
    }
  }
}

/* Move a finished block row to the output arrays, and clear it for the next. */
INLINE void write_row(BlockRow *row, int rows, const int32_t *start, double *diagonal,
                      int32_t *counts, int32_t **columns, double **values) {
  for (int pass = 0; pass < 2; pass++) {
    int32_t *column = *columns, height = pass ? 1 : rows;
    for (int b = 0; b < row->used; b++) {
      Block *block = row->blocks + b;
      if (block->edge == row->edge) continue;
      for (int m = pass ? block->full : 0; m < (pass ? block->width : block->full); m++) {
        *column++ = start[block->edge] + m;
        for (int r = 0; r < height; r++) *(*values)++ = block->value[m * rows + r];
      }
    }
    counts[pass] = column - *columns;
    *columns = column;
  }
  for (int b = 0; b < row->used; b++) {
    Block *block = row->blocks + b;
    for (int i = 0; i < block->width * rows && block->edge == row->edge; i++)
      diagonal[i] = block->value[i];
    for (int m = 0; m < block->width; m++)
      for (int r = 0; r < rows; r++) block->value[m * rows + r] = 0;
    row->block_of[block->edge] = block->full = block->width = 0;
  }
  row->used = 0;
}

/* Assemble the owned cells in the format that sweeps.c describes. `matrix_at` locates each cell's
 * matrix in `factors`. `diagonal` starts as zero. Returns 1 if memory ran out. */
int assemble_edges(int64_t num_cells, int64_t num_edges, int64_t jumps, MESH_PARAMETERS,
                   const uint8_t *fixed, const double *factors, const int64_t *matrix_at,
                   const int32_t *interiors, const int32_t *degrees, double *diagonal,
                   int32_t *counts, int32_t *columns, double *values) {
  /* List where each edge occurs, as 16 c + place. Own places and outer ones have separate lists. */
  int places = jumps ? 9 : 3;
  uint32_t *own = calloc(2 * num_edges + 1, sizeof(uint32_t));
  uint32_t *far = calloc(4 * num_edges + 1, sizeof(uint32_t));
  uint8_t *found = calloc(3 * num_edges + 1, 1);
  BlockRow *row = calloc(1, sizeof(BlockRow));
  int failed = !(own && far && found && row) || num_cells >> 28;
  if (failed) goto done;
  for (int64_t c = 0; c < num_cells; c++)
    for (int n = 0; n < places; n++) {
      int64_t edge = n < 3 ? edges[3 * c + n] : outer[6 * c + n - 3];
      if (edge < 0 || fixed[edge]) continue;
      if (n < 3) own[2 * edge + found[2 * edge]++] = 16 * c + n;
      else far[4 * edge + found[2 * edge + 1]++] = 16 * c + n;
    }

  row->block_of = found + 2 * num_edges;
  for (int64_t e = 0; e < num_edges; e++, counts += 2) {
    int size = start[e + 1] - start[e];
    row->edge = e;
#define ADD(rows, height, at)                                                                 \
  add_cell(row, rows, height, at % 16, MESH, fixed, at / 16, factors + matrix_at[at / 16],    \
           interiors[at / 16], degrees[at / 16], jumps)
#define ASSEMBLE(rows)                                                                        \
  for (int n = 0; n < found[2 * e]; n++) ADD(rows, rows, own[2 * e + n]);                     \
  for (int n = 0; n < found[2 * e + 1]; n++) ADD(rows, 1, far[4 * e + n]);                    \
  write_row(row, rows, start, diagonal, counts, &columns, &values)
    switch (size) {
      case 2: ASSEMBLE(2); break;
      case 3: ASSEMBLE(3); break;
      case 4: ASSEMBLE(4); break;
      default: ASSEMBLE(size);
    }
    diagonal += size * size;
  }
done:
  free(own), free(far), free(found), free(row);
  return failed;
}
