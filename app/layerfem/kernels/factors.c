/* Gaussian elimination with partial pivoting, one cell at a time.
 *
 * Condensing the inner modes first would not do: where convection dominates, their block is nearly
 * skew-symmetric, and singular at even degrees.
 *
 * A cell's *front* has the rows of its left node, its inner modes and its right node. Its columns
 * are the same unknowns, and then the rest of the next cell's, which the right node's row reaches.
 * Each row ends with the scale of its equation, and the number of the row that it was swapped with.
 */

static inline int row_length(int degree) { return 2 * degree + 3; }
static inline int scale_column(int degree) { return 2 * degree + 1; }
static inline int pivot_column(int degree) { return 2 * degree + 2; }
static inline int place_of(int degree, int mode) { return mode == 1 ? degree : mode - (mode > 0); }

static inline double *row_in(const Factors *factors, ptrdiff_t cell, int row) {
    int p = factors->degree;
    return factors->fronts + (cell * (p + 1) + row) * row_length(p);
}

static Factors *new_factors(int cells, int degree) {
    size_t entries = (size_t)cells * (degree + 1) * row_length(degree);
    Factors *factors = calloc(1, sizeof(Factors) + entries * sizeof(double));
    if (factors) *factors = (Factors){cells, degree, .fronts = (double *)(factors + 1)};
    return factors;
}

/* A node's row stands in the front on its left, until the elimination hands it on. */
static void add_element(Factors *factors, int cell, const double *matrix) {
    int p = factors->degree;
    for (int test = 0; test <= p; test++) {
        double *row = test == 0 && cell > 0 ? row_in(factors, cell - 1, p) + p
                                            : row_in(factors, cell, place_of(p, test));
        for (int m = 0; m <= p; m++) row[place_of(p, m)] += matrix[test * (p + 1) + m];
    }
}

/* The first `degree` columns of a front. Multipliers take the place of what they remove. */
VECTORISED
static void eliminate(int p, double *front) {
    int length = row_length(p), reach = p; /* The last column that a pivot's row has filled. */
    for (int k = 0; k < p; k++) {
        int best = k;
        for (int i = k + 1; i <= p; i++)
            if (fabs(front[i * length + k]) > fabs(front[best * length + k])) best = i;
        if (best == p) reach = 2 * p;
        double *pivot = front + k * length, *other = front + best * length;
        pivot[pivot_column(p)] = best;
        for (int m = k; best != k && m <= reach; m++) {
            double kept = pivot[m];
            pivot[m] = other[m], other[m] = kept;
        }
        pivot[k] = 1 / pivot[k];
        for (int i = k + 1; i <= p; i++) {
            double *restrict row = front + i * length, multiplier = row[k] *= pivot[k];
            for (int m = k + 1; m <= reach; m++) row[m] -= multiplier * pivot[m];
        }
    }
}

/* In place, for a scaled load in the order of the fronts. */
static void substitute(const Factors *factors, double *x) {
    int p = factors->degree, cells = factors->cells, length = row_length(p);
    for (int cell = 0; cell < cells; cell++) {
        const double *front = row_in(factors, cell, 0);
        double *own = x + cell * p;
        for (int k = 0; k < p; k++) {
            int other = front[k * length + pivot_column(p)];
            double value = own[other];
            own[other] = own[k], own[k] = value;
            for (int i = k + 1; i <= p; i++) own[i] -= front[i * length + k] * value;
        }
    }
    x[cells * p] /= row_in(factors, cells - 1, p)[p];
    for (int cell = cells - 1; cell >= 0; cell--) {
        const double *front = row_in(factors, cell, 0);
        double *own = x + cell * p;
        for (int m = cell < cells - 1 ? 2 * p : p; m >= 0; m--) {
            if (m < p) own[m] *= front[m * length + m];
            double value = own[m];
            for (int i = 0; i < (m < p ? m : p); i++) own[i] -= front[i * length + m] * value;
        }
    }
}

/* As in fem/factors.py, rows are scaled to unit size, and a trial solve shows the amplification. */
static bool factor(Factors *factors) {
    int p = factors->degree, count = factors->cells * p + 1;
    for (int cell = 0; cell < factors->cells; cell++) {
        for (int i = cell > 0; i <= p; i++) {
            double *row = row_in(factors, cell, i);
            int filled = i < p ? p + 1 : 2 * p + 1;
            double scale = row[scale_column(p)] = 1 / largest_entry(filled, row);
            for (int m = 0; m < filled; m++) row[m] *= scale;
        }
        if (cell > 0)
            memcpy(row_in(factors, cell, 0), row_in(factors, cell - 1, p) + p,
                   (p + 1) * sizeof(double));
        eliminate(p, row_in(factors, cell, 0));
    }
    double *trial = malloc(count * sizeof *trial);
    if (!trial) return false;
    for (int i = 0; i < count; i++) trial[i] = (i * 37 % 64 - 24) / 40.0;
    substitute(factors, trial);
    factors->amplification = largest_entry(count, trial);
    free(trial);
    return isfinite(factors->amplification);
}

/* Both arrays are by cell and mode, and distinct. A node's residual may stand with either cell. */
void solve_factored(const Factors *factors, const double *residual, double *u) {
    int p = factors->degree, cells = factors->cells;
    u[0] = residual[0] * row_in(factors, 0, 0)[scale_column(p)];
    for (int cell = 0; cell < cells; cell++, residual += p + 1)
        for (int m = 1; m <= p; m++) {
            double load = residual[m] + (m == 1 && cell < cells - 1 ? residual[p + 1] : 0);
            int row = place_of(p, m);
            u[cell * p + row] = load * row_in(factors, cell, row)[scale_column(p)];
        }
    substitute(factors, u);
    for (int cell = cells - 1; cell >= 0; cell--) { /* From the right, as the cells spread out. */
        double own[MAX_DEGREE + 1];
        memcpy(own, u + cell * p, (p + 1) * sizeof *u);
        for (int m = 0; m <= p; m++) u[cell * (p + 1) + m] = own[place_of(p, m)];
    }
}
