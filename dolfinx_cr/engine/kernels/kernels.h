/* The interface of the kernels. The C compiler checks their definitions against it, and CFFI reads
 * it, less the preprocessor lines, to check each call from Python.
 *
 * The kernels know real numbers only. They are built for a number of COMPONENTS per basis function,
 * which vary fastest in all arrays. A complex component counts as two real ones. They are also
 * built for the DIMENSION of the cells. The scalar functions of a facet are called its modes. */
#pragma once
#include <stdint.h>

/* How the owned cells find their unknowns in a facet vector. Facet e has the entries from start[e]
 * to start[e + 1], those of its bubble first. */
typedef struct {
  int64_t cells, facets;
  int64_t jumps;            /* The number of jumps of a cell, 3 or 0. */
  const int32_t *of_cell;   /* The facets of each cell. */
  const uint8_t *flipped;   /* Whether the cell's matrix has each against its global direction. */
  const int32_t *outer;     /* See `outer_facets`. */
  const int32_t *start;
  const double *reflection; /* The sign of each function of a flipped facet. */
} Connectivity;

/* Cells of one degree with their partly factored matrices, stored as cells.h describes. If the
 * matrices are symmetric, `upper` is `lower`. */
typedef struct {
  int64_t count;
  const int32_t *cells;
  int64_t interior; /* The number of interior unknowns. */
  int64_t modes;    /* The number of modes of a facet. */
  int64_t size;     /* The number of all unknowns and jumps, shared unknowns included. */
  double *lower, *upper;
} Group;

/* Schur complements of cells. The transposed ones lie `shift` entries further on. */
typedef struct {
  double *values;
  int64_t shift;
} Complements;

/* Block rows of the facet matrix, stored as sweeps.c describes. */
typedef struct {
  int64_t count;
  const int32_t *start;
  int32_t *counts, *columns;
  double *lower, *upper;
} Rows;

/* Entries left of the diagonal, each with its mirror image. */
typedef struct {
  int32_t *rows, *columns;
  double *lower, *upper;
} Entries;

/* The continuous piecewise linear functions as a subspace of the facet unknowns. */
typedef struct {
  int64_t count;        /* The number of a facet's functions that they involve. */
  const int64_t *modes; /* Those functions. */
  const double *values; /* What each vertex of the facet gives each, component by component. */
} Hats;

/* A sparse matrix of one rank's rows. Columns from `count` on belong to other ranks. */
typedef struct {
  int64_t count;
  const int32_t *starts, *columns;
  const double *values;
} Sparse;

/* One integral of a compiled form, with the packed data of its entities. */
typedef struct {
  uintptr_t kernel;        /* Its UFCx `tabulate_tensor`. */
  int64_t width;           /* The entries of an entity: a cell, with a facet, or two such pairs. */
  const int32_t *entities;
  int64_t stride;          /* The coefficients of an entity. */
  const double *coefficients, *constants;
  int64_t nodes;           /* The nodes of a cell. */
  const int32_t *geometry;
  const double *x;
  const uint8_t *orientation;
} Integral;

/* The elements of the test and trial functions of a facet integral. */
typedef struct {
  int64_t components; /* The scalar components of all fields. */
  int64_t jumping;    /* Those of CR fields, which come first. */
  int64_t functions;  /* The basis functions of a cell, over all components. */
  int64_t is_blocked; /* Whether the component varies fastest, and not the function. */
} Arguments;

/* The couplings of cells to their jumps, as jump_terms.py describes them. */
typedef struct {
  const uint8_t *wanted; /* Whether each cell is among them. */
  const int64_t *places; /* Its row in `couplings`. */
  int64_t functions;
  const int64_t *order;  /* The position of each of those functions in the kernels' element. */
  double *couplings;
} Sides;

/* The condensed blocks B and C of a saddle point [[A, B^T], [B, -C]], stored as pressures.c
 * says. */
typedef struct {
  int64_t cells, rows, columns;
  const int32_t *entries; /* The velocity entry of each column. */
  const double *kept, *corner;
} Coupling;

/* What a sweep on C + B D B^T needs: copies of B and C, the inverses of the cells' own blocks, and
 * the diagonal D. */
typedef struct {
  const float *kept, *corner, *inverse;
  const double *scales;
} Smoother;

/* Terms on interior faces, as face_weights.py defines them. The last axis of the tables and of the
 * weights is padded to a multiple of LANES. */
typedef struct {
  int64_t count, owned, functions, points; /* `owned` counts cells. */
  const int32_t *cells, *kinds; /* The cell and the table of each side. */
  const int32_t *dofs;                     /* Those of each cell. */
  const double *traces, *tests;            /* (kinds, functions, points), and its transpose. */
  const double *rough;                     /* The mass matrix of the parts of high degree. */
  const double *weights;                   /* (count, 2, 2, components, points) */
  const double *shares;                    /* (count, 2, components) */
} Faces;

enum { FACTORED, NOT_SYMMETRIC, UNSTABLE, NOT_FINITE };

/* forms.c */
void tabulate(const Integral *integral, int64_t first, int64_t count, const int64_t *targets,
              int64_t stride, double *tensors);
void reorient(int64_t count, const uint8_t *orientation, int64_t size, const int32_t *facet_of,
              const int32_t *orders, int64_t width, int64_t stride, double *tensors, double *work);
int couple_jumps(const Integral *rows, const Integral *columns, const Integral *probes,
                 int64_t count, const Arguments *arguments, const Sides *sides);

/* faces.c */
void multiply_faces(const Faces *faces, const double *x, double *y);

/* factor.c */
void factor_combinations(const Group *group, int64_t functions, const double *reference,
                         const double *weights, int64_t stride, const Complements *schur);
int factor_matrices(const Group *group, int64_t first, int64_t count, const double *data,
                    int64_t stride, const int32_t *offsets, const double *signs,
                    const int32_t *component, double growth, double *work,
                    const Complements *schur);

/* cells.c */
void outer_facets(int64_t count, const int32_t *facets, const uint8_t *flipped, const int32_t *side,
                 const int32_t *other_side, const uint8_t *walls, int32_t *outer);
void condense_loads(const Group *group, const Connectivity *mesh, double *loads,
                    const uint8_t *lifted, const Complements *schur, const double *known,
                    double *rhs);
void recover_cells(const Group *group, const Connectivity *mesh, double *loads,
                   const double *solution);
void multiply_cells(const Group *group, const Connectivity *mesh, double *arrays, const double *x,
                    double *y);

/* pressures.c */
void couple_pressures(const Coupling *coupling, const double *x, const double *pressures,
                      double *gradient, double *divergence);
void relax_pressures(const Coupling *coupling, const Smoother *smoother, const double *rhs,
                     double *pressures, double *gradient);

/* assembly.c */
int assemble_facets(const Connectivity *mesh, int64_t highest, int64_t uniform,
                    const uint8_t *fixed, const Complements *schur, const int64_t *matrix_at,
                    const int32_t *interiors, const int32_t *modes, double *diagonal,
                    int32_t *counts, int32_t *columns, double *values);

/* sweeps.c */
void multiply(const Rows *matrix, const double *diagonal, const double *x, double *y);
void sweep_forward(const Rows *matrix, const double *inverse, const double *rhs, double *x,
                   double *residual);
void sweep_backward(const Rows *matrix, const double *inverse, const int64_t *lengths, double *x,
                    double *load);
int invert_blocks(const Rows *matrix, const double *diagonal, double *inverse);

/* entries.c */
int64_t count_marked(const Rows *matrix, const uint8_t *marked, uint8_t *involved);
void list_marked(const Rows *matrix, const uint8_t *marked, const uint8_t *involved,
                 int64_t remove, const Entries *found);
void drop_zero_columns(const Rows *matrix);
void transpose_rows(const Rows *matrix, int64_t mirrored, const double *diagonal, int64_t blocks,
                    int64_t *ends, int32_t *columns, double *values);
void mark_significant(const Sparse *matrix, int64_t width, int64_t fields, const int32_t *field,
                      double tolerance, double *largest, uint8_t *kept);

/* hats.c */
void add_hats(const Hats *hats, int64_t count, const int32_t *start, const int32_t *ends,
              const double *vertices, double *x);
void test_with_hats(const Hats *hats, int64_t count, const int32_t *start, const int32_t *ends,
                    const double *x, double *vertices);
void restrict_cells(const Hats *hats, const Group *group, const Complements *schur,
                    const uint8_t *corners, const int32_t *vertices, const int32_t *starts,
                    const int32_t *neighbours, double *blocks);

/* aggregation.c */
void strength_limits(const Sparse *matrix, double *limits);
int aggregate(const Sparse *matrix, const double *limits, int32_t *groups);
void smooth_groups(const Sparse *matrix, const double *limits, const int64_t *groups,
                   int32_t *new_starts, int64_t *new_columns, double *weights);
