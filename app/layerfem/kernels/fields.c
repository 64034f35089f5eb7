/* A piecewise polynomial in the modes of fem/basis.py: its samples, sizes and interpolants. */

/* The coefficients that give a derivative in x from the modes' derivatives in t. The left value is
 * taken off first, so that they do not carry its rounding. */
static void derivative_of(int degree, const double *u, double h, int order, double *own) {
    double inverse = 1 / h;
    memcpy(own, u, (degree + 1) * sizeof *u);
    if (order) own[1] -= own[0], own[0] = 0;
    for (; order; order--)
        for (int m = 1; m <= degree; m++) own[m] *= inverse;
}

/* The small high modes come first, so that only the last additions round noticeably. */
VECTORISED
static void combine(int rows, int n, const double *factors, const double *matrix,
                    double *restrict out) {
    for (int j = 0; j < n; j++) out[j] = 0;
    for (int m = rows - 1; m >= 0; m--)
        for (int j = 0; j < n; j++) out[j] += factors[m] * matrix[m * n + j];
}

static void sample(const Table *table, const double *u, double h, int order, double *out) {
    double own[MAX_DEGREE + 1];
    derivative_of(table->degree, u, h, order, own);
    combine(table->degree + 1, table->count, own, table->modes[order], out);
}

/* A table's points in a cell, each measured from the nearer node's anchor. */
static void place_points(const Mesh *mesh, const Table *table, int cell, Points *at) {
    at->count = table->count;
    for (int j = 0; j < table->count; j++) {
        int node = cell + (table->points[j] > 0.5);
        at->anchor[j] = mesh->index[node];
        at->offset[j] = mesh->offsets[node] + mesh->widths[cell] * table->displacements[j];
    }
}

/* The same, with the first few derivatives of u there. */
static void sample_cell(const Mesh *mesh, const Table *table, int cell, const double *u, int orders,
                        Points *at) {
    place_points(mesh, table, cell, at);
    for (int order = 0; order < orders; order++)
        sample(table, u + cell * (table->degree + 1), mesh->widths[cell], order, at->u[order]);
}

/* The cell that holds a point, and the fraction t of the way through it. */
static int locate(const Mesh *mesh, ptrdiff_t anchor, double offset, double *t) {
    int cell = 0;
    for (int last = mesh->cells - 1; cell < last;) {
        int node = (cell + last + 1) / 2;
        bool before = mesh->index[node] == anchor ? mesh->offsets[node] <= offset
                                                  : mesh->index[node] < anchor;
        before ? (cell = node) : (last = node - 1);
    }
    const double *h = mesh->widths;
    double into = mesh->index[cell] == anchor ? offset - mesh->offsets[cell]
                                              : h[cell] + (offset - mesh->offsets[cell + 1]);
    /* It may lie among the nodes of the next anchor. */
    while (into < 0 && cell > 0) into += h[--cell];
    while (into > h[cell] && cell < mesh->cells - 1) into -= h[cell++];
    *t = into / h[cell];
    return cell;
}

/* Set the first few derivatives of u at any points, by the recurrence of Legendre's polynomials. */
static void evaluate(const Mesh *mesh, int degree, const double *u, int orders, Points *at) {
    double over[MAX_DEGREE + 1], over_odd[MAX_DEGREE + 1];
    for (int k = 2; k <= degree; k++) over[k] = 1.0 / k, over_odd[k] = 1.0 / (4 * k - 2);
    for (int j = 0; j < at->count; j++) {
        double t, sums[3] = {0};
        int cell = locate(mesh, at->anchor[j], at->offset[j], &t);
        const double *own = u + cell * (degree + 1);
        double s = 2 * t - 1, before = 1, current = s, slope = 1, h = mesh->widths[cell];
        for (int k = 2; k <= degree; k++) {
            double after = ((2 * k - 1) * s * current - (k - 1) * before) * over[k];
            sums[0] += own[k] * (after - before) * over_odd[k];
            sums[1] += own[k] * current;
            sums[2] += own[k] * 2 * slope;
            slope = k * current + s * slope, before = current, current = after;
        }
        at->u[0][j] = sums[0] + own[1] * t + own[0] * (1 - t);
        if (orders > 1) at->u[1][j] = (sums[1] + (own[1] - own[0])) / h;
        if (orders > 2) at->u[2][j] = sums[2] / h / h;
    }
}

double largest_entry(ptrdiff_t count, const double *values) {
    double largest = 0;
    for (ptrdiff_t i = 0; i < count; i++) largest = larger(fabs(values[i]), largest);
    return largest;
}

void largest_samples(const Table *table, int cells, const double *u, double *largest) {
    double values[MAX_POINTS];
    for (int cell = 0; cell < cells; cell++) {
        sample(table, u + cell * (table->degree + 1), 1, 0, values);
        largest[cell] = largest_entry(table->count, values);
    }
}

/* The interpolant at a table's points, on a mesh with the same anchors. */
void interpolate(const Mesh *from, int degree, const double *u, const Mesh *to, const Table *table,
                 const double *to_modes, double *result) {
    int n = table->count;
    double right = 0;
    Points at;
    for (int cell = to->cells - 1; cell >= 0; cell--) {
        place_points(to, table, cell, &at);
        evaluate(from, degree, u, 1, &at);
        double *values = at.u[0], left = values[0], *own = result + cell * n;
        if (cell == to->cells - 1) right = values[n - 1];
        values[n - 1] = right;
        for (int j = 0; j < n; j++) values[j] -= left;
        combine(n, n, values, to_modes, own);
        own[0] = left, own[1] = right, right = left;
    }
}
