/* The loops over the entities of an integral that FFCx has compiled. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define UNROLL _Pragma("GCC unroll 4")

/* UFCx's `tabulate_tensor`, for real and complex numbers alike. */
typedef void (*Kernel)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int *facets, const uint8_t *reflections,
                       void *data);

/* Add the tensors of `count` entities, from entity `first`, to the given rows of `tensors`. */
void tabulate(const Integral *integral, int64_t first, int64_t count, const int64_t *targets,
              int64_t stride, double *tensors) {
  const int sides = (integral->width + 1) / 2, nodes = integral->nodes;
  double coordinates[sides * nodes * 3];
  for (int64_t n = 0; n < count; n++) {
    const int32_t *entity = integral->entities + (first + n) * integral->width;
    int facets[2] = {0};
    uint8_t reflections[2] = {0};
    for (int side = 0; side < sides; side++) {
      int64_t cell = entity[2 * side];
      for (int node = 0; node < nodes; node++)
        memcpy(coordinates + 3 * (side * nodes + node),
               integral->x + 3 * (int64_t)integral->geometry[cell * nodes + node],
               3 * sizeof(double));
      if (integral->width == 1) continue;
      facets[side] = entity[2 * side + 1];
      if (sides == 1) continue; /* Only two cells have to agree on the points of a rule. */
      reflections[side] = integral->orientation[(DIMENSION + 1) * cell + facets[side]];
    }
    ((Kernel)integral->kernel)(tensors + targets[n] * stride,
                               integral->coefficients + (first + n) * integral->stride,
                               integral->constants, coordinates, facets, reflections, 0);
  }
}

/* Put the functions of each facet in their global order, in the matrices of `count` cells. These
 * have `size` rows, and entries of `width` numbers. Function i belongs to the facet facet_of[i]. If
 * that has the orientation o, function orders[o size + i] takes its place. */
void reorient(int64_t count, const uint8_t *orientation, int64_t size, const int32_t *facet_of,
              const int32_t *orders, int64_t width, int64_t stride, double *tensors, double *work) {
  const int length = size * width;
  int32_t order[length];
  for (int64_t c = 0; c < count; c++, tensors += stride, orientation += DIMENSION + 1) {
    for (int i = 0; i < size; i++)
      for (int w = 0; w < width; w++)
        order[i * width + w] = orders[orientation[facet_of[i]] * size + i] * width + w;
    memcpy(work, tensors, size * length * sizeof(double));
    for (int i = 0; i < size; i++)
      for (int j = 0; j < length; j++)
        tensors[i * length + j] = work[order[i * width] * size + order[j]];
  }
}

/* The real numbers in a scalar, given a variable `c`, the number of components that jump. */
#define WIDTH (COMPONENTS / c)
/* Entry (i, j), part w, of a facet tensor, in the blocks of the sides s and t. */
#define AT(tensor, height, length, s, i, t, j, w) \
  tensor[((((s) * (height) + (i)) * 2 + (t)) * (length) + (j)) * WIDTH + (w)]
/* The same for probe m of component a against probe n of component b, given `all` components. */
#define PLACE(m, a) (is_blocked ? (m) * all + (a) : 3 * (a) + (m))
#define PROBE(tensor, s, m, a, t, n, b, w) \
  AT(tensor, 3 * all, 3 * all, s, PLACE(m, a), t, PLACE(n, b), w)

/* Return whether a tensor of the probes vanishes, up to round-off, between all pairs of functions
 * without a jump. `turn` is -1 if the two sides run in opposite directions, and else 1. */
static inline int needs_jumps(const double *tensor, const int c, const int all,
                              const int is_blocked, double turn) {
  /* The probe, and its weights on the two sides. */
  const int kinds[4] = {0, 1, 2, 2};
  const double weights[4][2] = {{1, turn}, {1, 1}, {1, 0}, {0, 1}};
  for (int a = 0; a < all; a++)
    for (int b = 0; b < all; b++) {
      double scale = 0, excess = 0;
      for (int w = 0; w < WIDTH; w++)
        UNROLL for (int m = 0; m < 4; m++)
          UNROLL for (int n = 0; n < 4; n++) {
            double sum = 0;
            UNROLL for (int s = 0; s < 4; s++) {
              double entry = PROBE(tensor, s / 2, kinds[m], a, s % 2, kinds[n], b, w);
              if (m > 1 && !weights[m][s / 2]) continue;
              if (n > 1 && !weights[n][s % 2]) continue;
              sum += weights[m][s / 2] * weights[n][s % 2] * entry, scale += fabs(entry);
            }
            excess += fabs(sum);
          }
      if (excess > 1e-13 * scale) return 0;
    }
  return 1;
}

static inline __attribute__((always_inline)) int
couple(const Integral *rows, const Integral *columns, const Integral *probes, int64_t count,
       const int c, const int all, const int is_blocked, const int n, const Sides *sides) {
  const int kept = sides->functions;
  const int64_t zero = 0;
  /* The number of components has no bound, so these tensors do not lie on the stack. */
  const size_t length = (size_t)4 * all * n * WIDTH, total = 2 * length + 36 * all * all * WIDTH;
  double *row = malloc(total * sizeof(double)), *column = row + length, *probe = column + length;
  if (!row) return 0;
  for (int64_t f = 0; f < count; f++) {
    const int32_t *facet = rows->entities + 4 * f;
    if (!(sides->wanted[facet[0]] | sides->wanted[facet[2]])) continue;
    memset(row, 0, total * sizeof(double));
    tabulate(rows, f, 1, &zero, 0, row);
    tabulate(columns, f, 1, &zero, 0, column);
    tabulate(probes, f, 1, &zero, 0, probe);
    const uint8_t *flipped = rows->orientation;
    double turn = flipped[3 * facet[0] + facet[1]] == flipped[3 * facet[2] + facet[3]] ? 1 : -1;
    if (!needs_jumps(probe, c, all, is_blocked, turn)) return free(row), 0;
    /* For the side s, the function with a unit jump is (L_q on s - turn L_q on the other) / 2. */
    for (int s = 0, o = 1; s < 2; s++, o--) {
      if (!sides->wanted[facet[2 * s]]) continue;
      int64_t side = 3 * sides->places[facet[2 * s]] + facet[2 * s + 1];
      double *to_row = sides->couplings + side * c * (2 * kept + c) * WIDTH;
      double *to_column = to_row + c * kept * WIDTH, *to_corner = to_column + c * kept * WIDTH;
      for (int a = 0; a < c; a++)
        for (int w = 0; w < WIDTH; w++) {
          for (int k = 0; k < kept; k++) {
            int j = sides->order[k];
            to_row[(a * kept + k) * WIDTH + w] +=
                (AT(row, all, n, s, a, s, j, w) - turn * AT(row, all, n, o, a, s, j, w)) / 2;
            to_column[(k * c + a) * WIDTH + w] +=
                (AT(column, n, all, s, j, s, a, w) - turn * AT(column, n, all, s, j, o, a, w)) / 2;
          }
#define JUMPS(s, t) PROBE(probe, s, 0, a, t, 0, b, w)
          for (int b = 0; b < c; b++)
            to_corner[(a * c + b) * WIDTH + w] -=
                (JUMPS(0, 0) + JUMPS(1, 1) - turn * (JUMPS(0, 1) + JUMPS(1, 0))) / 8;
        }
    }
  }
  free(row);
  return 1;
}

/* Add the couplings of `count` interior facets to the wanted sides. The three integrals are one,
 * compiled with the probes in the place of the test function, the trial function, and both. Returns
 * 0 if it is not made of jumps. */
int couple_jumps(const Integral *rows, const Integral *columns, const Integral *probes,
                 int64_t count, const Arguments *arguments, const Sides *sides) {
  const int c = arguments->jumping, all = arguments->components, n = arguments->functions;
  /* One real field gets loops of constant length. */
  if (c == COMPONENTS && arguments->is_blocked)
    return couple(rows, columns, probes, count, COMPONENTS, COMPONENTS, 1, n, sides);
  return couple(rows, columns, probes, count, c, all, arguments->is_blocked, n, sides);
}
