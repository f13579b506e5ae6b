/* The inner loops of frontal.py: A = L Lᵀ for a complex symmetric A, on dense fronts.
 *
 * Matrices are stored by columns, and only their lower triangles are used. Nothing here allocates
 * or keeps state, so threads may factorise side by side.
 */
#include <complex.h>
#include <stdint.h>
#include <string.h>

typedef double complex number;
typedef int64_t idx;

typedef struct {
    void (*gemm)(char *, char *, int *, int *, int *, number *, number *, int *, number *, int *,
                 number *, number *, int *);
    void (*syrk)(char *, char *, int *, int *, number *, number *, int *, number *, number *, int *);
    void (*trmm)(char *, char *, char *, char *, int *, int *, number *, number *, int *, number *,
                 int *);
} Blas;

/* These two mirror the rows of the tables that frontal.py makes. */
typedef struct {
    idx size, pivots, first_dof, panel, update, twin, left, right, first_element, elements;
} Node;

typedef struct {
    const double *terms; /* Packed lower triangles, with the terms of each entry side by side. */
    idx size, term_count, first_coefficient, first_place;
} Element;

static number one = 1, minus_one = -1, zero = 0;
enum { SMALL = 12 };

static void multiply(const Blas *blas, char *side, char *transposed, int rows, int columns,
                     number *factor, number *triangle, int stride, number *other, int other_stride) {
    blas->trmm(side, "L", transposed, "N", &rows, &columns, factor, triangle, &stride, other,
               &other_stride);
}

/* Replace A by L⁻¹, so that every later step is a product, which BLAS does far quicker than a
 * triangular solve. There is no pivoting: with damping, A / s has a definite real part. */
static void invert_factor(const Blas *blas, number *a, int size, int stride) {
    if (size > SMALL) {
        int top = size / 2, rest = size - top;
        number *below = a + top, *corner = below + (idx)top * stride;
        invert_factor(blas, a, top, stride);
        multiply(blas, "R", "T", rest, top, &one, a, stride, below, stride);
        blas->syrk("L", "N", &rest, &top, &minus_one, below, &stride, &one, corner, &stride);
        invert_factor(blas, corner, rest, stride);
        multiply(blas, "R", "N", rest, top, &one, a, stride, below, stride);
        multiply(blas, "L", "N", rest, top, &minus_one, corner, stride, below, stride);
        return;
    }
    for (idx j = 0; j < size; j++) {
        number *column = a + j * stride, inverse = 1 / csqrt(column[j]);
        column[j] = inverse;
        for (idx i = j + 1; i < size; i++) column[i] *= inverse;
        for (idx k = j + 1; k < size; k++)
            for (idx i = k; i < size; i++) a[i + k * stride] -= column[i] * column[k];
        for (idx k = 0; k < j; k++) {
            number *earlier = a + k * stride, entry = earlier[j] *= inverse;
            for (idx i = j + 1; i < size; i++) earlier[i] -= column[i] * entry;
        }
        for (idx i = j + 1; i < size; i++) column[i] *= -inverse;
    }
}

/* Entry (row, column) of a front is columns[column][row]. */
static inline void add(number **columns, idx row, idx column, number value) {
    *(row >= column ? columns[column] + row : columns[row] + column) += value;
}

static void add_element(number **columns, const Element *element, const number *coefficients,
                        const idx *places) {
    const double *terms = element->terms;
    const number *c = coefficients + element->first_coefficient;
    const idx *place = places + element->first_place, count = element->term_count;
    for (idx j = 0; j < element->size; j++)
        for (idx i = j; i < element->size; i++, terms += count) {
            number value = c[0] * terms[0] + c[1] * terms[1] + c[2] * terms[2];
            for (idx t = 3; t < count; t++) value += c[t] * terms[t];
            if (place[i] >= 0 && place[j] >= 0) add(columns, place[i], place[j], value);
        }
}

static void add_child(number **columns, const Node *child, const idx *places, const number *work) {
    const idx size = child->size - child->pivots;
    const idx *place = places + child->first_dof + child->pivots;
    for (idx j = 0; j < size; j++) {
        const number *update = work + child->update + j * size;
        for (idx i = j; i < size; i++) add(columns, place[i], place[j], update[i]);
    }
}

/* `columns` is room for a pointer to each column of the largest front. */
void factorise(const Blas *blas, idx count, const Node *nodes, const idx *dofs, const idx *places,
               const Element *elements, const idx *element_places, const number *coefficients,
               const double *diagonal, number *factors, number *work, number **columns) {
    for (const Node *node = nodes; node < nodes + count; node++) {
        if (nodes + node->twin != node) continue;
        int size = node->size, pivots = node->pivots, rest = size - pivots;
        number *panel = factors + node->panel, *update = work + node->update;
        for (idx j = 0; j < size; j++) {
            columns[j] = j < pivots ? panel + j * size : update + (j - pivots) * rest - pivots;
            memset(columns[j] + j, 0, (size - j) * sizeof(number));
        }
        for (idx e = 0; e < node->elements; e++)
            add_element(columns, elements + node->first_element + e, coefficients, element_places);
        if (node->left >= 0) {
            add_child(columns, nodes + node->left, places, work);
            add_child(columns, nodes + node->right, places, work);
        }
        if (!pivots) continue;
        for (idx j = 0; j < pivots; j++) columns[j][j] += diagonal[dofs[node->first_dof + j]];
        invert_factor(blas, panel, pivots, size);
        if (!rest) continue;
        multiply(blas, "R", "T", rest, pivots, &one, panel, size, panel + pivots, size);
        blas->syrk("L", "N", &rest, &pivots, &minus_one, panel + pivots, &size, &one, update, &rest);
    }
}

/* Each step is a node, and the first and last-but-one right-hand side that is not zero there.
 * Row rows[dof] of x has that unknown's `width` right-hand sides. */
void substitute(const Blas *blas, idx count, const idx (*steps)[3], idx backward, const Node *nodes,
                const idx *dofs, const idx *rows, number *factors, idx width, number *x,
                number *work) {
    for (idx step = 0; step < count; step++) {
        const Node *node = nodes + steps[step][0];
        int size = node->size, pivots = node->pivots, rest = size - pivots;
        int live = steps[step][2] - steps[step][1];
        if (!pivots) continue;
        const idx *dof = dofs + node->first_dof;
        number *panel = factors + node->panel, *below = panel + pivots;
        number *first = x + steps[step][1], *others = work + (idx)pivots * live;
        for (idx j = 0; j < (backward ? size : pivots); j++)
            memcpy(work + j * live, first + rows[dof[j]] * width, live * sizeof(number));
        if (backward && rest)
            blas->gemm("N", "N", &live, &pivots, &rest, &minus_one, others, &live, below, &size,
                       &one, work, &live);
        multiply(blas, "R", backward ? "N" : "T", live, pivots, &one, panel, size, work, live);
        for (idx j = 0; j < pivots; j++)
            memcpy(first + rows[dof[j]] * width, work + j * live, live * sizeof(number));
        if (backward || !rest) continue;
        blas->gemm("N", "T", &live, &rest, &pivots, &one, work, &live, below, &size, &zero, others,
                   &live);
        for (idx j = pivots; j < size; j++) {
            number *row = first + rows[dof[j]] * width;
            for (idx i = 0; i < live; i++) row[i] -= work[j * live + i];
        }
    }
}

/* The derivative of Re Σ yᵀ A x by each element's terms, added to what `terms` points to. The
 * elements' places are rows of x and y, which have `width` columns. */
void accumulate(const Blas *blas, idx count, const Element *elements, const idx *rows,
                const number *coefficients, idx width, const number *x, const number *y,
                number *work) {
    for (const Element *element = elements; element < elements + count; element++) {
        int size = element->size, inner = width;
        const idx *row = rows + element->first_place;
        const number *c = coefficients + element->first_coefficient;
        number *left = work, *right = left + size * width, *outer = right + size * width;
        for (idx i = 0; i < size; i++)
            for (idx k = 0; k < width; k++) {
                left[i * width + k] = row[i] < 0 ? 0 : x[row[i] * width + k];
                right[i * width + k] = row[i] < 0 ? 0 : y[row[i] * width + k];
            }
        blas->gemm("T", "N", &size, &size, &inner, &one, left, &inner, right, &inner, &zero, outer,
                   &size);
        double *sums = (double *)element->terms;
        for (idx j = 0; j < size; j++)
            for (idx i = j; i < size; i++) {
                number mean = (outer[i + j * size] + outer[j + i * size]) / 2;
                for (idx t = 0; t < element->term_count; t++) *sums++ += creal(c[t] * mean);
            }
    }
}

/* target[index, index] += factor · block, for real square matrices; no index means 0, 1, … */
void add_block(idx stride, double *target, idx size, const double *block, const double *factor,
               const idx *index) {
    for (idx i = 0; i < size; i++, block += size) {
        double *row = target + (index ? index[i] : i) * stride, scale = *factor;
        if (index)
            for (idx j = 0; j < size; j++) row[index[j]] += scale * block[j];
        else
            for (idx j = 0; j < size; j++) row[j] += scale * block[j];
    }
}
