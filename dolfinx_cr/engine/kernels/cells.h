/* The storage of cells.
 *
 * The unknowns of a cell come in the order interior, facets, jumps, and last those that it shares
 * in a Lagrange or real field, which are left to the caller. Cells are stored in batches of
 * LANES, interleaved, so that one vector instruction serves a batch. A cell's matrix is factored as
 * L D U over its interior, which leaves a Schur complement. `lower` has the interior columns of L,
 * row by row, with the reciprocal pivots on the diagonal, and `upper` those of the transpose of U.
 * Of a Schur complement and of its transpose, the lower triangles are stored. */
#include "kernels.h"

#define INLINE static inline __attribute__((always_inline))
#define NC COMPONENTS
#define FACETS (DIMENSION + 1)

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define MAX_RIM ((FACETS * MAX_MODES + 3) * NC)
#define ROW(i) ((int64_t)(i) * ((i) + 1) / 2)
/* Where row i starts in the factors, given a variable `interior`. */
#define FACTOR_ROW(i) ((i) < interior ? ROW(i) : ROW(interior) + ((i) - interior) * interior)

/* Where entry (i, j) of a Schur complement starts. */
INLINE int64_t complement_at(int i, int j, int64_t shift) {
  uint32_t row = i < j ? j : i, column = i + j - row;
  return LANES * (int64_t)(row * (row + 1) / 2 + column) + (i < j ? shift : 0);
}

/* The vertices at the start and the end of each edge of a triangle. Only triangles have jumps. */
static const int ENDS[3][2] = {{1, 2}, {0, 2}, {0, 1}};

#define JUMPS(mesh) (DIMENSION == 2 ? (mesh)->jumps : 0)

/* Jump k of a cell is a sum of four bubbles with these signs: those of its facets ENDS[k], and
 * those of the two outer facets. */
static const double JUMP_SIGNS[4] = {1, -1, -1, 1};

INLINE double mode_sign(int flipped, int mode, const double *reflection) {
  if (DIMENSION == 3) return 1;
  return 1 + flipped * (reflection[mode] - 1); /* A branch would be mispredicted. */
}
