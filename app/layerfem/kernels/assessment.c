/* The bound of estimators/assessment.py, for the case that a barrier exists. */

/* Whether the operator is elliptic, and its coefficients are known between the samples. */
static bool linearise(Bound *bound, const Request *request, bool wide) {
    bool enclosed = request->seen_degree[1] && (wide || bound->f->linear);
    if (enclosed)
        remainders(bound->f, STRONG_PARTIALS, bound->mesh, request->seen_degree[1],
                   bound->table->degree, request->w, 0, wide ? bound->widest : NULL, bound->along,
                   bound->ranges);
    return set_operator(bound, wide, enclosed ? bound->along : NULL, bound->ranges);
}

/* For a nonlinear problem, the last barrier is checked again in a tube that it must stay in. */
static Barrier confirmed(Bound *bound, const Request *request, Barrier barrier,
                         const double *shape) {
    if (bound->f->linear) return barrier;
    for (int round = 0; round < TUBE_ROUNDS && isfinite(barrier.factor); round++) {
        set_tube(bound, bound->widest);
        if (!linearise(bound, request, true)) break;
        barrier = check_barrier(bound, true, shape);
        if (isfinite(barrier.factor) && stays_in_tube(bound)) return barrier;
    }
    return NO_BARRIER;
}

static Barrier best_barrier(Bound *bound, const Request *request, double *shape) {
    int seen = request->seen_degree[0];
    if (seen)
        remainders(bound->f, STRONG, bound->mesh, seen, bound->table->degree, request->w, 0, NULL,
                   bound->along, bound->ranges);
    if (!sample_residual(bound, request->w, seen ? bound->along : NULL)) return NO_BARRIER;
    if (!linearise(bound, request, false)) return NO_BARRIER;
    Barrier constant = confirmed(bound, request, check_barrier(bound, false, NULL), NULL);
    if (constant.height <= request->enough) return constant;
    bound->factors = factor_jacobian(bound->f, bound->mesh, bound->gauss, 1, 0, request->w);
    if (!bound->factors || !(bound->factors->amplification < request->amplification))
        return NO_BARRIER;
    Barrier other = confirmed(bound, request, computed_barrier(bound, request->length, shape), shape);
    return other.height < constant.height ? other : constant;
}

/* The lowest barrier, or an infinite one. Unless it is constant, `shape` is set to its shape.
 * `local` gets the cells' local errors, and then the parts of them that rounding explains. */
Barrier bound_error(const Formulas *f, const Mesh *mesh, const Table *table, const Table *gauss,
                    const Request *request, double *shape, double *local) {
    size_t cells = mesh->cells, count = cells * (table->degree + 1);
    Bound bound = {.f = f, .mesh = mesh, .table = table, .gauss = gauss};
    bound.samples = malloc(cells * table->count * sizeof(Sample));
    bound.cells = malloc(cells * sizeof(Cell));
    bound.nodes = malloc((cells + 1) * sizeof(Node));
    bound.base = malloc((3 * count + 12 * cells) * sizeof(double));
    Barrier best = NO_BARRIER;
    if (bound.samples && bound.cells && bound.nodes && bound.base) {
        bound.step = bound.base + count, bound.integrals = bound.step + count;
        bound.widest = bound.integrals + count, bound.along = bound.widest + 3 * cells;
        bound.ranges = bound.along + 3 * cells;
        best = best_barrier(&bound, request, shape);
    }
    if (isfinite(best.height))
        local_errors(&bound, best.height <= request->enough, local, local + cells);
    free(bound.samples), free(bound.cells), free(bound.nodes), free(bound.base), free(bound.factors);
    return best;
}
