/* The storage of cells.
 *
 * The unknowns of a cell come in the order interior, edges, jumps. Cells are stored in batches of
 * LANES, interleaved, so that one vector instruction serves a batch. The lower triangle of a
 * partly factored cell matrix lies in two arrays, row by row. `factors` has the interior columns,
 * which are those of the Cholesky factor with reciprocal pivots. `schur` has the others. */
#include <stdint.h>

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
#define MAX_LOCAL ((MAX_DEGREE + 1) * (MAX_DEGREE + 2) / 2 + 3)
#define ROW(i) ((int64_t)(i) * ((i) + 1) / 2)
/* Where row i starts in `factors`, given a variable `interior`. */
#define FACTOR_ROW(i) ((i) < interior ? ROW(i) : ROW(interior) + ((i) - interior) * interior)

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
  return 1 + flipped * (reflection[mode] - 1); /* A branch would be mispredicted. */
}

#define MESH_PARAMETERS \
  const int32_t *edges, const uint8_t *flipped, const int32_t *outer, const int32_t *start, \
  const double *reflection
#define MESH edges, flipped, outer, start, reflection
