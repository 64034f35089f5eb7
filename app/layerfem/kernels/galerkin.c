/* The residual of fem/interval/galerkin.py, and its Jacobian. */

/* The condition and the flux at an end, each with its derivatives by u and u'. */
typedef struct { double condition[3], flux[3], share; } End;

/* The slope at an end of the unit cell of each mode but the first. */
static double slope_at(int end, int mode) { return end || mode % 2 ? 1 : -1; }

static bool evaluate_end(const Formulas *f, const Mesh *mesh, int degree, const double *u, int end,
                         End *found) {
    int cell = end ? mesh->cells - 1 : 0;
    const double *own = u + cell * (degree + 1);
    double slope = 0;
    for (int m = degree; m > 1; m--) slope += slope_at(end, m) * own[m];
    Points at;
    at.count = 1, at.anchor[0] = mesh->index[cell + end], at.offset[0] = 0;
    at.u[0][0] = own[end], at.u[2][0] = 0;
    at.u[1][0] = (slope + (own[1] - own[0])) / mesh->widths[cell];
    *found = (End){0};
    if (!run_doubles(f, LEFT + end, &at, found->condition)) return false;
    if (found->condition[2] == 0) return true;
    if (!run_doubles(f, FLUX, &at, found->flux)) return false;
    found->share = found->condition[2] / found->flux[2];
    return true;
}

/* A node's residual stands with the cell on its right; the right end's with the last cell. */
bool weak_residual(const Formulas *f, const Mesh *mesh, const Table *gauss, double homotopy,
                   const double *u, double *result) {
    int n = gauss->count, modes = gauss->degree + 1;
    double terms[2 * n], of_flux[modes], from_left = 0;
    Points at;
    for (int cell = 0; cell < mesh->cells; cell++) {
        double h = mesh->widths[cell], *own = result + cell * modes;
        sample_cell(mesh, gauss, cell, u, 2, &at);
        if (!run_doubles(f, WEAK, &at, terms)) return false;
        combine(n, modes, terms + n, gauss->tests[0], own);
        if (f->plain_flux) { /* The slopes of the modes are orthogonal. */
            derivative_of(gauss->degree, u + cell * modes, h, 1, of_flux);
            for (int m = 2; m < modes; m++) of_flux[m] /= 2 * m - 1;
            of_flux[0] = -of_flux[1];
        } else
            combine(n, modes, terms, gauss->tests[1], of_flux);
        for (int m = 0; m < modes; m++) own[m] = own[m] * (h * homotopy) + of_flux[m];
        own[0] += from_left, from_left = own[1], own[1] = 0;
    }
    double *rows[2] = {result, result + (mesh->cells - 1) * modes + 1};
    *rows[1] = from_left;
    for (int end = 0; end < 2; end++) {
        End e;
        int normal = 2 * end - 1;
        if (!evaluate_end(f, mesh, gauss->degree, u, end, &e)) return false;
        double weak = e.share != 0 ? e.share * (*rows[end] - normal * e.flux[0]) : 0;
        *rows[end] = normal * e.condition[0] + weak;
    }
    return true;
}

/* What DOLFINx assembles the Jacobian from: WEAK_PARTIALS by output, cell and point. */
bool weak_partials(const Formulas *f, const Mesh *mesh, const Table *gauss, const double *u,
                   double *partials) {
    size_t n = gauss->count, cells = mesh->cells;
    double own[4][n];
    Points at;
    for (size_t cell = 0; cell < cells; cell++) {
        sample_cell(mesh, gauss, cell, u, f->linear ? 0 : 2, &at);
        if (!run_doubles(f, WEAK_PARTIALS, &at, *own)) return false;
        for (int k = 0; k < 4; k++) memcpy(partials + (k * cells + cell) * n, own[k], sizeof *own);
    }
    return true;
}

/* The share of an end's weak row, and the derivatives of n (B - share F) by u and u'. */
bool end_partials(const Formulas *f, const Mesh *mesh, int degree, const double *u, int end,
                  double *found) {
    End e;
    if (!evaluate_end(f, mesh, degree, u, end, &e)) return false;
    found[0] = e.share;
    for (int k = 1; k < 3; k++) found[k] = (2 * end - 1) * (e.condition[k] - e.share * e.flux[k]);
    return true;
}

/* By test and trial mode. `added` times dF/du' is the mass of a step in pseudo-time. */
static bool element_matrix(const Formulas *f, const Mesh *mesh, const Table *gauss, int cell,
                           double homotopy, double added, const double *u, double *matrix) {
    int n = gauss->count, modes = gauss->degree + 1;
    double h = mesh->widths[cell], partials[4][n], trials[n * modes], own[modes];
    Points at;
    sample_cell(mesh, gauss, cell, u, f->linear ? 0 : 2, &at);
    if (!run_doubles(f, WEAK_PARTIALS, &at, *partials)) return false;
    memset(matrix, 0, modes * modes * sizeof *matrix);
    for (int order = 0; order < (f->plain_flux ? 1 : 2); order++) { /* Of the test function. */
        for (int j = 0; j < n; j++) {
            double on_slope = order ? partials[0][j] / h : homotopy * partials[2][j];
            double on_value = order ? partials[1][j]
                                    : h * (homotopy * partials[3][j] + added * partials[0][j]);
            for (int m = j * modes; m < (j + 1) * modes; m++)
                trials[m] = on_slope * gauss->tests[1][m] + on_value * gauss->tests[0][m];
        }
        for (int test = 0; test < modes; test++) {
            combine(n, modes, gauss->modes[order] + test * n, trials, own);
            for (int m = 0; m < modes; m++) matrix[test * modes + m] += own[m];
        }
    }
    if (!f->plain_flux) return true;
    for (int m = 0; m < modes; m++) matrix[m * modes + m] += 1 / (h * (m ? 2 * m - 1 : 1));
    matrix[1] -= 1 / h, matrix[modes] -= 1 / h;
    return true;
}

/* Turn the row of an end into that of share * (weak residual - n F) + n B. */
static void set_end_row(const double *e, int end, int degree, double h, double *row) {
    for (int m = 0; m <= degree; m++)
        row[m] = e[0] * row[m] + e[1] * (m == end) + e[2] / h * (m ? slope_at(end, m) : -1);
}

/* To be freed by the caller. There are none if doubles do not suffice for the entries. */
Factors *factor_jacobian(const Formulas *f, const Mesh *mesh, const Table *gauss, double homotopy,
                         double added, const double *u) {
    int degree = gauss->degree, modes = degree + 1;
    double matrix[modes * modes];
    Factors *factors = new_factors(mesh->cells, degree);
    bool fine = factors;
    for (int cell = 0; fine && cell < mesh->cells; cell++) {
        fine = element_matrix(f, mesh, gauss, cell, homotopy, added, u, matrix);
        for (int end = 0; end < 2; end++) {
            double e[3];
            if (!fine || cell != end * (mesh->cells - 1)) continue;
            if (!(fine = end_partials(f, mesh, degree, u, end, e))) continue;
            set_end_row(e, end, degree, mesh->widths[cell], matrix + end * modes);
            factors->shares[end] = e[0];
        }
        if (fine) add_element(factors, cell, matrix);
    }
    if (fine && factor(factors)) return factors;
    free(factors);
    return NULL;
}
