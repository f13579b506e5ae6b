/* The inner loops of frontal.py: A = L Lᵀ for a complex symmetric A, on dense fronts.
 *
 * Matrices are stored by columns, and only their lower triangles are used. A front's pivots and
 * its other rows are each padded with zeros to whole blocks, so that vectors need no masks. Nothing
 * here allocates or keeps state, so threads may factorise side by side.
 */
#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double complex number;
typedef double pair __attribute__((vector_size(16), aligned(8))); /* A number, in one register. */
typedef int64_t idx;

/* BLAS only reads its integers. With the low bytes first, these serve for 32 bits as for 64. */
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
typedef int64_t blas_int;
#else
typedef int32_t blas_int;
#endif

/* From setup.py. By this, kernel.py knows what a compiled file was built from. */
const char source_digest[] = SOURCE_DIGEST;

enum { BLOCK = 4 }; /* As in frontal.py. */

/* These three mirror the tables that frontal.py makes. */
typedef struct {
    void (*gemm)(char *, char *, blas_int *, blas_int *, blas_int *, number *, const number *,
                 blas_int *, const number *, blas_int *, number *, number *, blas_int *);
    void (*syrk)(char *, char *, blas_int *, blas_int *, number *, const number *, blas_int *,
                 number *, number *, blas_int *);
    idx most_lanes;
} Backend;

typedef struct {
    idx size, pivots, first_dof, panel, update, twin, left, right, first_element, elements;
} Node;

typedef struct {
    const double *terms; /* Packed lower triangles, with the terms of each entry side by side. */
    idx size, term_count, first_coefficient, first_place;
} Element;

/* C = A B, C −= A B, or the latter below the diagonal, where B is the transpose of A's first rows.
 * A and C have whole blocks of rows. One of B's strides is 1. */
typedef struct {
    enum { ASSIGN, SUBTRACT, SUBTRACT_LOWER } action;
    idx rows, columns, inner;
    const number *a, *b;
    number *c;
    idx a_stride, b_row_stride, b_column_stride, c_stride;
} Product;

static inline idx smaller(idx a, idx b) { return a < b ? a : b; }

static inline idx padded(idx count) { return (count + BLOCK - 1) / BLOCK * BLOCK; }

/* C's own product checks for infinities, and not every compiler has a flag against that. The
 * results are checked instead. */
static inline number times(number a, number b) {
    number product;
    __real__ product = creal(a) * creal(b) - cimag(a) * cimag(b);
    __imag__ product = creal(a) * cimag(b) + cimag(a) * creal(b);
    return product;
}

#define NAME(function) function##_portable
#define TARGET
#define LANES 1
#define HEIGHT 2
#include "tiles.h"

#ifdef __x86_64__
#define NAME(function) function##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 2
#define HEIGHT 1
#include "tiles.h"

#define NAME(function) function##_avx512
#define TARGET __attribute__((target("avx512f")))
#define LANES 4
#define HEIGHT 3
#include "tiles.h"
#endif

static void multiply_by_blas(const Backend *backend, const Product *p) {
    blas_int rows = p->rows, columns = p->columns, inner = p->inner;
    blas_int a_stride = p->a_stride;
    blas_int b_stride = p->b_row_stride * p->b_column_stride;
    blas_int c_stride = p->c_stride;
    number alpha = p->action == ASSIGN ? 1 : -1;
    number beta = p->action == ASSIGN ? 0 : 1;
    const idx square = p->action == SUBTRACT_LOWER ? columns : 0;
    if (square)
        backend->syrk("L", "N", &columns, &inner, &alpha, p->a, &a_stride, &beta, p->c, &c_stride);
    rows -= square;
    backend->gemm("N", p->b_row_stride == 1 ? "N" : "T", &rows, &columns, &inner, &alpha,
                  p->a + square, &a_stride, p->b, &b_stride, &beta, p->c + square, &c_stride);
}

static void multiply(const Backend *backend, const Product *p) {
    void (*by_tiles)(const Product *) = multiply_portable;
    /* BLAS first copies its operands, which pays if A has this many entries and is read often. */
    idx large = 1 << 8;
#ifdef __x86_64__
    if (backend->most_lanes >= 4 && __builtin_cpu_supports("avx512f")) {
        by_tiles = multiply_avx512;
        large = 1 << 18;
    } else if (backend->most_lanes >= 2 && __builtin_cpu_supports("avx2") &&
               __builtin_cpu_supports("fma")) {
        by_tiles = multiply_avx2;
        large = 1 << 12;
    }
#endif
    if (p->columns > 4 * BLOCK && p->rows * p->inner >= large)
        multiply_by_blas(backend, p);
    else
        by_tiles(p);
}

/* ±1 / √z, for |z| between 1e-150 and 1e150. csqrt's care for the rest is slow. */
static inline number inverse_root(number z) {
    const double modulus = sqrt(creal(z) * creal(z) + cimag(z) * cimag(z));
    const double sum = modulus + fabs(creal(z));
    const number direction = creal(z) >= 0 ? sum - I * cimag(z) : cimag(z) - I * sum;
    return direction * (1 / (modulus * sqrt(2 * sum)));
}

/* Replace a diagonal block by the inverse of its factor, so that solving with it is a product.
 * There is no pivoting: with damping, A / s has a definite real part. */
static inline void invert_block(number *a, idx size, idx stride) {
    for (idx j = 0; j < size; j++) {
        number *column = a + j * stride;
        const number inverse = inverse_root(column[j]);
        for (idx i = 0; i < j; i++) column[i] = 0;
        column[j] = inverse;
        for (idx i = j + 1; i < size; i++) column[i] = times(column[i], inverse);
        for (idx k = j + 1; k < size; k++)
            for (idx i = k; i < size; i++) a[i + k * stride] -= times(column[i], column[k]);
        for (idx k = 0; k < j; k++) {
            number *earlier = a + k * stride;
            earlier[j] = times(earlier[j], inverse);
            for (idx i = j + 1; i < size; i++) earlier[i] -= times(column[i], earlier[j]);
        }
        for (idx i = j + 1; i < size; i++) column[i] = times(column[i], -inverse);
    }
}

/* Where a recursion divides its columns. Halves give BLAS large products. In a narrow panel,
 * taking off the last block (left-looking) writes each tile only once. */
static idx split(idx columns) {
    return columns > 64 ? padded(columns / 2) : padded(columns) - BLOCK;
}

/* X ← X L⁻ᵀ (forward) or X L⁻¹ (backward), for an L from `factorise_panel`. */
static void solve_triangle(const Backend *backend, int backward, const number *l, idx size,
                           idx stride, number *x, idx rows, idx x_stride) {
    Product p = {.rows = rows,
                 .a_stride = x_stride,
                 .b_row_stride = backward ? 1 : stride,
                 .b_column_stride = backward ? stride : 1,
                 .c_stride = x_stride};
    if (size <= BLOCK) { /* In place, since a tile reads all of its rows before it writes. */
        p.action = ASSIGN;
        p.columns = p.inner = size;
        p.a = p.c = x;
        p.b = l;
        multiply(backend, &p);
        return;
    }
    const idx starts[] = {0, split(size)};
    const idx sizes[] = {starts[1], size - starts[1]};
    const int first = backward, second = !backward;
    solve_triangle(backend, backward, l + starts[first] * (stride + 1), sizes[first], stride,
                   x + starts[first] * x_stride, rows, x_stride);
    p.action = SUBTRACT;
    p.columns = sizes[second];
    p.inner = sizes[first];
    p.a = x + starts[first] * x_stride;
    p.b = l + starts[1];
    p.c = x + starts[second] * x_stride;
    multiply(backend, &p);
    solve_triangle(backend, backward, l + starts[second] * (stride + 1), sizes[second], stride,
                   x + starts[second] * x_stride, rows, x_stride);
}

/* C −= A Aᵀ, in the lower triangle of C's first columns. */
static void subtract_square(const Backend *backend, const number *a, idx rows, idx inner,
                            idx stride, number *c, idx columns, idx c_stride) {
    multiply(backend, &(Product){.action = SUBTRACT_LOWER,
                                 .rows = rows,
                                 .columns = columns,
                                 .inner = inner,
                                 .a = a,
                                 .a_stride = stride,
                                 .b = a,
                                 .b_row_stride = stride,
                                 .b_column_stride = 1,
                                 .c = c,
                                 .c_stride = c_stride});
}

/* Replace the first columns of A by those of L, with its diagonal blocks inverted. */
static void factorise_panel(const Backend *backend, number *a, idx rows, idx columns, idx stride) {
    if (columns <= BLOCK) {
        if (columns == BLOCK) /* With a constant size, the loops unroll. */
            invert_block(a, BLOCK, stride);
        else
            invert_block(a, columns, stride);
        solve_triangle(backend, 0, a, columns, stride, a + BLOCK, rows - BLOCK, stride);
        return;
    }
    const idx left = split(columns);
    number *corner = a + left * (stride + 1);
    factorise_panel(backend, a, rows, left, stride);
    subtract_square(backend, a + left, rows - left, left, stride, corner, columns - left, stride);
    factorise_panel(backend, corner, rows - left, columns - left, stride);
}

/* Entry (row, column) of a front is columns[column][row]. A negative row is dropped. */
static inline void add(pair *const *restrict columns, idx row, idx column, pair value) {
    if (row >= column)
        columns[column][row] += value;
    else if (row >= 0)
        columns[row][column] += value;
}

static void add_element(pair *const *restrict columns, const Element *element,
                        const pair *coefficients, const idx *restrict places) {
    const double *terms = element->terms;
    const pair *c = coefficients + element->first_coefficient;
    const pair first[] = {c[0], c[1], c[2]};
    const idx *place = places + element->first_place;
    const idx size = element->size;
    const idx count = element->term_count;
    for (idx j = 0; j < size; j++) {
        if (place[j] < 0) {
            terms += (size - j) * count;
            continue;
        }
        for (idx i = j; i < size; i++, terms += count) {
            __builtin_prefetch(terms + 256); /* The terms are too many for any cache. */
            pair value = first[0] * terms[0] + first[1] * terms[1] + first[2] * terms[2];
            for (idx t = 3; t < count; t++) value += c[t] * terms[t];
            add(columns, place[i], place[j], value);
        }
    }
}

/* The extend-add. A child that is not a leaf has its parent's order. */
static void add_child(pair *const *restrict columns, const Node *child, const idx *restrict places,
                      const number *work) {
    const idx size = child->size - child->pivots;
    const idx *place = places + child->first_dof + child->pivots;
    for (idx j = 0; j < size; j++) {
        const pair *update = (const pair *)work + child->update + j * padded(size);
        pair *column = columns[place[j]];
        if (child->left < 0)
            for (idx i = j; i < size; i++) add(columns, place[i], place[j], update[i]);
        else
#pragma GCC unroll 4
            for (idx i = j; i < size; i++) column[place[i]] += update[i];
    }
}

/* Panels that are not `kept` go to `scratch`, which stays in the cache. `columns` is room for a
 * pointer to each column of the largest front. */
void factorise(const Backend *backend, idx count, const Node *nodes, const idx *dofs,
               const idx *places, const Element *elements, const idx *element_places,
               const pair *coefficients, const double *diagonal, const uint8_t *kept,
               number *factors, number *scratch, number *work, pair **columns) {
    for (const Node *node = nodes; node < nodes + count; node++) {
        if (nodes + node->twin != node) continue;
        const idx pivots = node->pivots;
        const idx rest = node->size - pivots;
        const idx top = padded(pivots);
        const idx stride = top + padded(rest);
        number *panel = kept[node->twin] ? factors + node->panel : scratch;
        number *update = work + node->update;
        memset(panel, 0, pivots * stride * sizeof(number));
        memset(update, 0, rest * padded(rest) * sizeof(number));
        for (idx j = 0; j < pivots; j++) columns[j] = (pair *)panel + j * stride;
        for (idx j = 0; j < rest; j++) columns[top + j] = (pair *)update + j * padded(rest) - top;

        for (idx e = 0; e < node->elements; e++)
            add_element(columns, elements + node->first_element + e, coefficients, element_places);
        if (node->left >= 0) {
            add_child(columns, nodes + node->left, places, work);
            add_child(columns, nodes + node->right, places, work);
        }
        if (!pivots) continue;
        const idx *dof = dofs + node->first_dof;
        for (idx j = 0; j < pivots; j++) panel[j + j * stride] += diagonal[dof[j]];
        factorise_panel(backend, panel, stride, pivots, stride);
        subtract_square(backend, panel + top, padded(rest), pivots, stride, update, rest,
                        padded(rest));
    }
}

/* Each step is a node, and the range of right-hand sides that are not zero there.
 * Row rows[dof] of x has that unknown's `width` right-hand sides. */
void substitute(const Backend *backend, idx count, const idx (*steps)[3], idx backward,
                const Node *nodes, const idx *dofs, const idx *rows, const number *factors,
                idx width, number *x, number *work) {
    for (idx step = 0; step < count; step++) {
        const Node *node = nodes + steps[step][0];
        const idx pivots = node->pivots;
        if (!pivots) continue;
        const idx rest = node->size - pivots;
        const idx stride = padded(pivots) + padded(rest);
        const idx live = steps[step][2] - steps[step][1];
        const idx height = padded(live);
        const idx *dof = dofs + node->first_dof;
        const number *panel = factors + node->panel;
        number *first = x + steps[step][1];
        number *others = work + pivots * height;

        for (idx j = 0; j < node->size; j++) {
            /* Stale padding could hold subnormal numbers, which are slow. */
            memset(work + (j + 1) * height - BLOCK, 0, BLOCK * sizeof(number));
            memcpy(work + j * height, first + rows[dof[j]] * width, live * sizeof(number));
        }
        if (!backward) solve_triangle(backend, 0, panel, pivots, stride, work, height, height);
        multiply(backend, &(Product){.action = SUBTRACT,
                                     .rows = height,
                                     .columns = backward ? pivots : rest,
                                     .inner = backward ? rest : pivots,
                                     .a = backward ? others : work,
                                     .a_stride = height,
                                     .b = panel + padded(pivots),
                                     .b_row_stride = backward ? 1 : stride,
                                     .b_column_stride = backward ? stride : 1,
                                     .c = backward ? work : others,
                                     .c_stride = height});
        if (backward) solve_triangle(backend, 1, panel, pivots, stride, work, height, height);
        for (idx j = 0; j < (backward ? pivots : node->size); j++)
            memcpy(first + rows[dof[j]] * width, work + j * height, live * sizeof(number));
    }
}

/* The derivative of Re Σ yᵀ A x by each element's terms, added to what `terms` points to. The
 * elements' places are rows of x and y, which have `width` columns. */
void accumulate(const Backend *backend, idx count, const Element *elements, const idx *rows,
                const number *coefficients, idx width, const number *x, const number *y,
                number *work) {
    for (const Element *element = elements; element < elements + count; element++) {
        const idx size = element->size;
        const idx stride = padded(size);
        const idx *row = rows + element->first_place;
        const number *c = coefficients + element->first_coefficient;
        number *left = work;
        number *right = left + stride * width;
        number *outer = right + stride * width;
        for (idx i = 0; i < stride; i++) {
            const int is_zero = i >= size || row[i] < 0;
            for (idx k = 0; k < width; k++) {
                left[i + k * stride] = is_zero ? 0 : x[row[i] * width + k];
                right[k + i * width] = is_zero ? 0 : y[row[i] * width + k];
            }
        }
        multiply(backend, &(Product){.action = ASSIGN,
                                     .rows = stride,
                                     .columns = size,
                                     .inner = width,
                                     .a = left,
                                     .a_stride = stride,
                                     .b = right,
                                     .b_row_stride = 1,
                                     .b_column_stride = width,
                                     .c = outer,
                                     .c_stride = stride});
        double *sums = (double *)element->terms;
        for (idx j = 0; j < size; j++)
            for (idx i = j; i < size; i++) {
                const number mean = (outer[i + j * stride] + outer[j + i * stride]) / 2;
                for (idx t = 0; t < element->term_count; t++) *sums++ += creal(times(c[t], mean));
            }
    }
}

/* The symbolic factorisation. Each entry of a leaf's front, given as (entry, front, unknown) in the
 * order of elimination, is passed up the tree to the front that eliminates it. A front's entries
 * are numbered by counting up in `next`. With no `dofs`, they are only counted. */
void pass_up(idx count, const idx (*entries)[3], const idx *parents, const idx *pivot_fronts,
             idx *latest_dofs, idx *next, idx *dofs, idx *parent_entries) {
    for (idx i = 0; i < count; i++) {
        idx entry = entries[i][0];
        idx front = entries[i][1];
        const idx dof = entries[i][2];
        int is_new = 1;
        while (is_new && front != pivot_fronts[dof]) {
            front = parents[front];
            is_new = latest_dofs[front] != dof;
            latest_dofs[front] = dof;
            next[front] += is_new;
            if (!dofs) continue;
            parent_entries[entry] = next[front] - 1;
            entry = next[front] - 1;
            dofs[entry] = dof;
        }
    }
}
