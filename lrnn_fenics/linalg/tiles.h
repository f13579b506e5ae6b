/* A product of small complex matrices, in tiles that stay in registers.
 *
 * frontal.c includes this once for each instruction set, having defined
 *   NAME(f)  the name of function f for that set,
 *   TARGET   the attribute that enables it,
 *   LANES    the complex numbers in one of its vectors, and
 *   HEIGHT   the vectors in a column of a tile: 1, 2 or 3, as its registers allow.
 */

/* The tile that starts at (row, column). `height` is a constant, so that its loops unroll. */
TARGET __attribute__((always_inline)) static inline void NAME(tile)(Product p, idx row, idx column,
                                                                    int height) {
    typedef double vector __attribute__((vector_size(16 * LANES), aligned(8), may_alias));
    /* A times the real and the imaginary part of B: kept apart, they need no shuffles. */
    vector by_real[BLOCK][HEIGHT] = {0};
    vector by_imaginary[BLOCK][HEIGHT] = {0};
    const idx width = smaller(BLOCK, p.columns - column);
    const number *b[BLOCK];
    for (int j = 0; j < BLOCK; j++) /* Past the edge, repeat a column and discard the result. */
        b[j] = p.b + (column + smaller(j, width - 1)) * p.b_column_stride;

    for (idx k = 0; k < p.inner; k++) {
        const vector *a = (const vector *)(p.a + row + k * p.a_stride);
        /* The processor does not foresee B's strided rows, which a solve reads from memory. */
        __builtin_prefetch(b[0] + k * p.b_row_stride + BLOCK * p.b_column_stride);
        for (int j = 0; j < BLOCK; j++)
            for (int i = 0; i < height; i++) {
                by_real[j][i] += a[i] * creal(b[j][k * p.b_row_stride]);
                by_imaginary[j][i] += a[i] * cimag(b[j][k * p.b_row_stride]);
            }
    }

    vector signs;
    for (int lane = 0; lane < 2 * LANES; lane++) signs[lane] = lane % 2 ? 1 : -1;
#pragma GCC unroll 4
    for (int j = 0; j < BLOCK; j++) {
        if (j >= width) break;
        vector *c = (vector *)(p.c + row + (column + j) * p.c_stride);
#pragma GCC unroll 4
        for (int i = 0; i < height; i++) {
            vector swapped;
            for (int lane = 0; lane < 2 * LANES; lane++)
                swapped[lane] = by_imaginary[j][i][lane ^ 1];
            vector product = by_real[j][i] + signs * swapped;
            if (p.action == ASSIGN)
                c[i] = product;
            else
                c[i] -= product;
        }
    }
}

TARGET static void NAME(multiply)(const Product *product) {
    const Product p = *product;
    for (idx column = 0; column < p.columns; column += BLOCK) {
        idx row = p.action == SUBTRACT_LOWER ? column : 0;
        for (; row + HEIGHT * LANES <= p.rows; row += HEIGHT * LANES)
            NAME(tile)(p, row, column, HEIGHT);
        if (HEIGHT > 2 && row + 2 * LANES == p.rows)
            NAME(tile)(p, row, column, 2);
        else if (row < p.rows)
            NAME(tile)(p, row, column, 1);
    }
}

#undef NAME
#undef TARGET
#undef LANES
#undef HEIGHT
