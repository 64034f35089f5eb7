/* The residual of w, sampled with its rounding, as in estimators/residual.py. */

#define SAMPLE_ROUNDING (4 * DBL_EPSILON)

/* A derivative of a cell's polynomial at the table's points, and the radii of its rounding. */
VECTORISED
static void sample_with_rounding(const Table *table, const double *u, double h, int order,
                                 double *restrict values, double *restrict radii) {
    int n = table->count;
    double own[MAX_DEGREE + 1];
    derivative_of(table->degree, u, h, order, own);
    for (int j = 0; j < n; j++) values[j] = radii[j] = 0;
    for (int m = table->degree; m >= 0; m--)
        for (int j = 0; j < n; j++) {
            double term = own[m] * table->modes[order][m * n + j];
            values[j] += term, radii[j] += fabs(term);
        }
    for (int j = 0; j < n; j++) radii[j] *= SAMPLE_ROUNDING;
}

/* Every `stride`th sample of a cell from the `first` on, with w there, or with its tube. */
static void boxes_in(const Bound *bound, int cell, int first, int stride, bool wide, Boxes *at) {
    const Sample *samples = samples_in(bound, cell);
    Points points;
    place_points(bound->mesh, bound->table, cell, &points);
    at->count = 0;
    for (int j = first; j < points.count; j += stride) {
        int i = at->count++;
        at->anchor[i] = points.anchor[j];
        at->offset[i] = around(points.offset[j], 2 * DBL_EPSILON * fabs(points.offset[j]));
        for (int order = 0; order < 3; order++)
            at->u[order][i] = widened(samples[j].w[order], wide ? samples[j].tube[order] : 0);
    }
}

/* The flux at both ends of a cell, and its derivatives by u and u'. */
static bool fluxes_in(const Bound *bound, int cell, bool wide, Interval fluxes[3][2]) {
    int last = bound->table->count - 1;
    if (bound->f->plain_flux) {
        for (int side = 0; side < 2; side++) {
            fluxes[0][side] = samples_in(bound, cell)[side * last].w[1];
            fluxes[1][side] = point(0), fluxes[2][side] = point(1);
        }
        return true;
    }
    Boxes at;
    boxes_in(bound, cell, 0, last, wide, &at);
    return run_intervals(bound->f, FLUX, &at, *fluxes);
}

/* The same for the condition at an end. */
static bool condition_at(const Bound *bound, int end, bool wide, Interval condition[3]) {
    int n = bound->table->count;
    Boxes at;
    boxes_in(bound, end ? bound->mesh->cells - 1 : 0, end ? n - 1 : 0, n, wide, &at);
    return run_intervals(bound->f, LEFT + end, &at, condition);
}

/* `remainder` is by cell; there may be none. False if doubles or the enclosures do not suffice. */
static bool sample_residual(Bound *bound, const double *w, const double *remainder) {
    const Table *table = bound->table;
    int n = table->count;
    double values[n], radii[n];
    Interval inside[n], fluxes[3][2], condition[3], from_left = point(0);
    Boxes at;
    bound->vanishes = largest_entry(bound->mesh->cells * (table->degree + 1), w) == 0;
    for (int cell = 0; cell < bound->mesh->cells; cell++, w += table->degree + 1) {
        Sample *samples = samples_in(bound, cell);
        for (int order = 0; order < 3; order++) {
            sample_with_rounding(table, w, bound->mesh->widths[cell], order, values, radii);
            for (int j = 0; j < n; j++) samples[j].w[order] = around(values[j], radii[j]);
        }
        boxes_in(bound, cell, 0, 1, false, &at);
        if (!run_intervals(bound->f, STRONG, &at, inside)) return false;
        for (int j = 0; j < n; j++) samples[j].residual = inside[j];
        if (!fluxes_in(bound, cell, false, fluxes)) return false;
        bound->nodes[cell].residual = (Interval){from_left.low - fluxes[0][0].high,
                                                 from_left.high - fluxes[0][0].low};
        from_left = fluxes[0][1];
        if (!isfinite(bound->cells[cell].remainder = remainder ? remainder[cell] : 0)) return false;
    }
    for (int end = 0; end < 2; end++) {
        if (!condition_at(bound, end, false, condition)) return false;
        node_at(bound, end)->residual = condition[0];
    }
    return true;
}
