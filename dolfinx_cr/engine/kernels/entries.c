/* Picking entries out of sparse matrices. */
#include <math.h>

#include "kernels.h"

/* Count the entries left of the diagonal blocks whose row or column is marked, and note which block
 * rows have any. */
int64_t count_marked(const Rows *matrix, const uint8_t *marked, uint8_t *involved) {
  const int32_t *counts = matrix->counts, *columns = matrix->columns;
  int64_t found = 0;
  for (int64_t e = 0; e < matrix->count; e++, counts += 2) {
    const uint8_t *own = marked + matrix->start[e];
    int size = matrix->start[e + 1] - matrix->start[e], width = counts[0] + counts[1];
    int in_bubble = 0, in_rows = 0;
    for (int r = 0; r < size; r++) in_rows += own[r], in_bubble += own[r] * (r < COMPONENTS);
    int64_t before = found;
    for (int c = 0; c < counts[0]; c++) found += marked[columns[c]] ? size : in_rows;
    for (int c = counts[0]; c < width; c++) found += marked[columns[c]] ? COMPONENTS : in_bubble;
    involved[e] = found > before, columns += width;
  }
  return found;
}

/* List the entries that `count_marked` found. If asked to remove them, leave zeros behind. */
void list_marked(const Rows *matrix, const uint8_t *marked, const uint8_t *involved,
                 int64_t remove, const Entries *found) {
  const int32_t *counts = matrix->counts, *columns = matrix->columns, *start = matrix->start;
  for (int64_t e = 0, first = 0, n = 0; e < matrix->count; e++, counts += 2) {
    int size = start[e + 1] - start[e], width = counts[0] + counts[1];
    int64_t at = first;
    for (int c = 0; c < width && involved[e]; c++)
      for (int r = 0; r < (c < counts[0] ? size : COMPONENTS); r++, at++) {
        if (!(marked[start[e] + r] | marked[columns[c]])) continue;
        found->rows[n] = start[e] + r, found->columns[n] = columns[c];
        found->lower[n] = matrix->lower[at], found->upper[n++] = matrix->upper[at];
        if (remove) matrix->lower[at] = matrix->upper[at] = 0;
      }
    columns += width, first += size * counts[0] + COMPONENTS * counts[1];
  }
}

/* Close the gaps of the columns that hold only zeros, in the matrix and in its mirror image. */
void drop_zero_columns(const Rows *matrix) {
  int32_t *counts = matrix->counts, *columns = matrix->columns;
  double *lower = matrix->lower, *upper = matrix->upper;
  int64_t read = 0, written = 0, from = 0, to = 0;
  for (int64_t list = 0; list < 2 * matrix->count; list++) {
    int rows = list % 2 ? COMPONENTS : matrix->start[list / 2 + 1] - matrix->start[list / 2];
    int64_t first = written;
    for (int c = 0; c < counts[list]; c++, read++, from += rows) {
      int is_used = 0;
      for (int r = 0; r < rows; r++) {
        double left = lower[from + r], right = upper[from + r];
        lower[to + r] = left, upper[to + r] = right;
        is_used |= (left != 0) | (right != 0);
      }
      columns[written] = columns[read];
      written += is_used, to += is_used * rows;
    }
    counts[list] = written - first;
  }
}

/* Write the upper triangle of the matrix, or unless `mirrored` that of its transpose, in CSR format
 * with sorted columns. The first `blocks` facets have a diagonal block. Each entry advances its row
 * in `ends`. So a call with no `values` and zeros there counts, and one with the starts fills. */
void transpose_rows(const Rows *matrix, int64_t mirrored, const double *diagonal, int64_t blocks,
                    int64_t *ends, int32_t *columns, double *values) {
#define PUT(row, column, value)                                   \
  {                                                               \
    int64_t at = ends[row]++;                                     \
    if (values) columns[at] = column, values[at] = value;         \
  }
  const int32_t *counts = matrix->counts, *others = matrix->columns;
  const double *entry = mirrored ? matrix->upper : matrix->lower;
  for (int64_t e = 0; e < matrix->count; e++, counts += 2) {
    int first = matrix->start[e], size = matrix->start[e + 1] - first;
    for (int c = 0; c < counts[0] + counts[1]; c++, others++)
      for (int r = 0; r < (c < counts[0] ? size : COMPONENTS); r++, entry++)
        PUT(*others, first + r, *entry)
    if (e >= blocks) continue;
    for (int r = 0; r < size; r++)
      for (int c = r; c < size; c++)
        PUT(first + r, first + c, diagonal[mirrored ? c * size + r : r * size + c])
    diagonal += size * size;
  }
}

/* Mark the diagonal, and the entries that are more than round-off beside the largest of their row
 * or of their column. Only entries between the same two fields are compared, since fields may have
 * any units. A value is `width` numbers. `largest` starts as zeros, one per column and field. */
void mark_significant(const Sparse *matrix, int64_t width, int64_t fields, const int32_t *field,
                      double tolerance, double *largest, uint8_t *kept) {
  const int32_t *starts = matrix->starts, *columns = matrix->columns;
#define SIZE(at) \
  (fabs(matrix->values[(at) * width]) + fabs(matrix->values[((at) + 1) * width - 1]))
#define IN_COLUMN(at) largest[columns[at] * fields + field[row]]
  for (int64_t row = 0; row < matrix->count; row++)
    for (int64_t at = starts[row]; at < starts[row + 1]; at++)
      if (SIZE(at) > IN_COLUMN(at)) IN_COLUMN(at) = SIZE(at);
  for (int64_t row = 0; row < matrix->count; row++) {
    double in_row[fields];
    for (int f = 0; f < fields; f++) in_row[f] = 0;
    for (int64_t at = starts[row]; at < starts[row + 1]; at++)
      if (SIZE(at) > in_row[field[columns[at]]]) in_row[field[columns[at]]] = SIZE(at);
    for (int64_t at = starts[row]; at < starts[row + 1]; at++)
      kept[at] = columns[at] == row || !(SIZE(at) <= tolerance * in_row[field[columns[at]]]) ||
                 SIZE(at) > tolerance * IN_COLUMN(at) || isinf(SIZE(at));
  }
}
