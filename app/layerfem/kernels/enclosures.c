/* Remainders by enclosures on Bernstein ellipses, one cell at a time.
 *
 * expressions/enclosures.py explains each rule, and coefficients/remainders.py the remainder.
 */

#define ROWS 6
#define EACH_ROW for (int r = 0; r < ROWS; r++)

static const double ELLIPSES[ROWS] = {1, 2, 2.9, 4.2, 7, 16}; /* Row 0 is the real cell. */

typedef struct { Interval real; double imag, noise, floor; } Rectangle;
typedef struct { Rectangle row[ROWS]; bool constant; } Enclosure;

/* By row, the remainder for an imaginary part of 1; and whether a division will ask for floors. */
typedef struct { double tails[ROWS]; bool floors; } Rules;

static double least_of(Rectangle a) { return fmax(mignitude(a.real), a.floor); }
static double largest_of(Rectangle a) { return hypot(magnitude(a.real), a.imag); }

static Enclosure constant_of(Interval value) {
    Enclosure e = {.constant = true};
    EACH_ROW e.row[r].real = value;
    return e;
}

/* The interval times any number between the factor and 1. */
static Interval shrunk(Interval x, double factor) {
    double p = x.low * factor, q = x.high * factor;
    return (Interval){fmin(x.low, fmin(p, q)), fmax(x.high, fmax(p, q))};
}

static Interval turned(Interval size, double angle) {
    return shrunk(size, cos(smaller(angle, PI)));
}

static double cosh_floor(Interval x, double y) {
    return hypot(sinh(mignitude(x)), y < 1.57 ? cos(y) : 0);
}

static Enclosure opposite_of(Enclosure a) {
    EACH_ROW a.row[r].real = negated(a.row[r].real);
    return a;
}

static Enclosure add(const Rules *rules, const Enclosure *a, const Enclosure *b) {
    Enclosure e = {.constant = a->constant && b->constant};
    EACH_ROW {
        Rectangle p = a->row[r], q = b->row[r];
        e.row[r] = (Rectangle){sum(p.real, q.real), p.imag + q.imag, p.noise + q.noise, 0};
        if (rules->floors) /* Rouché's theorem, for a term that has no zero. */
            e.row[r].floor = fmax(mignitude(a->row->real) > 0 ? least_of(p) - largest_of(q) : 0,
                                  mignitude(b->row->real) > 0 ? least_of(q) - largest_of(p) : 0);
    }
    return e;
}

static Enclosure multiply(const Rules *rules, const Enclosure *a, const Enclosure *b) {
    if (b->constant && !a->constant) return multiply(rules, b, a);
    Enclosure e = {.constant = b->constant};
    EACH_ROW {
        Rectangle p = a->row[r], q = b->row[r], *own = e.row + r;
        own->real = product(p.real, q.real);
        if (rules->floors) own->floor = least_of(p) * least_of(q);
        if (r == 0 || e.constant) continue;
        own->imag = magnitude(p.real) * q.imag;
        if (!a->constant) {
            own->real = widened(own->real, p.imag * q.imag);
            own->imag += magnitude(q.real) * p.imag;
        }
        if (q.noise != 0) own->noise = (magnitude(a->row->real) + p.noise) * q.noise;
        if (p.noise != 0) own->noise += magnitude(b->row->real) * p.noise;
    }
    return e;
}

/* Complete e = f(a), of which the real parts and floors are set. |f'| is at most the product of two
 * factors, which do not overflow. */
static Enclosure composed(const Rules *rules, const Enclosure *a, Enclosure e,
                          double slope[ROWS][2]) {
    if (a->constant) return constant_of(e.row->real);
    Interval own = e.row->real;
    double span = width_of(a->row->real);
    double spread = fmin(fmin(width_of(own), span * slope[0][0] * slope[0][1]), INFINITY) / 2;
    for (int r = 1; r < ROWS; r++) {
        Rectangle p = a->row[r], *q = e.row + r;
        q->imag = p.imag * slope[r][0] * slope[r][1];
        q->noise = p.noise == 0 ? 0 : p.noise * slope[r][0] * slope[r][1];
        if (!(q->imag * rules->tails[r] + q->noise <= spread && isfinite(span)))
            *q = (Rectangle){own, 0, p.imag + p.noise == 0 ? 0 : spread, 0};
    }
    return e;
}

static Enclosure inverse_of(const Rules *rules, const Enclosure *b) {
    if (b->constant) return constant_of(reciprocal(b->row->real));
    Enclosure e = {0};
    double slope[ROWS][2];
    EACH_ROW {
        Rectangle q = b->row[r];
        Interval x = widened(q.real, q.noise);
        double least = least_of(q), tangent = q.imag / mignitude(x);
        if (q.noise != 0) least = mignitude(b->row->real) > 0 ? larger(least - q.noise, 0) : 0;
        double most = slope[r][0] = slope[r][1] = (1 + 4 * DBL_EPSILON) / least;
        Interval real = shrunk(reciprocal(x), 1 / (1 + tangent * tangent));
        e.row[r].real = (Interval){fmax(real.low, -most), fmin(real.high, most)};
        if (rules->floors) e.row[r].floor = 1 / largest_of(q);
    }
    return composed(rules, b, e, slope);
}

/* In polar form: z^p has the size |z|^p, the angle p arg z, and the slope p z^(p - 1). */
static Enclosure raised(const Rules *rules, const Enclosure *a, Interval p, bool whole) {
    Enclosure e = {0};
    double slope[ROWS][2], order = magnitude(p);
    EACH_ROW {
        Interval x = widened(a->row[r].real, a->row[r].noise);
        double y = a->row[r].imag;
        if (whole && order == 2) {
            e.row[r].real = whole_power(x, 2);
            e.row[r].real.low -= y * y;
            slope[r][0] = 2 * magnitude(x), slope[r][1] = 1;
        } else {
            Interval far = {x.low < 0 ? -hypot(x.low, y) : x.low,
                            x.high >= 0 ? hypot(x.high, y) : x.high};
            Interval size = power(far, p);
            e.row[r].real = turned(size, order * atan2(y, mignitude(x)));
            e.row[r].floor = whole ? 0 : size.low;
            slope[r][0] = order * magnitude(size);
            slope[r][1] = 1 / (whole ? magnitude(far) : larger(x.low, 0));
        }
        if (whole && rules->floors) e.row[r].floor = pow(least_of(a->row[r]), order);
    }
    return composed(rules, a, e, slope);
}

/* A bound of |f'| on the rectangle, infinite unless f is analytic there. */
static double steepness(int operation, Interval x, double y) {
    switch (operation) {
    case OP_EXP: return exp(x.high) + UNDERFLOWED;
    case OP_LOG: return 1 / larger(x.low, 0);
    case OP_SIN: return cosh(y);
    case OP_COS: return hypot(smaller(magnitude(x), 1), sinh(y));
    case OP_TAN: return pow(mignitude(function_of(OP_COS, x)), -2);
    case OP_ATAN: return 1 / hypot(mignitude(x), larger(1 - y, 0)) / hypot(mignitude(x), 1);
    case OP_SINH: return cosh(magnitude(x));
    case OP_COSH: return hypot(sinh(magnitude(x)), smaller(y, 1));
    case OP_TANH: return pow(cosh_floor(x, y), -2);
    case OP_ERF: return 1.13 * exp(y * y - mignitude(x) * mignitude(x));
    default: return INFINITY;
    }
}

static double floor_of(int operation, Rectangle a, Interval x, Interval size) {
    if (operation == OP_EXP) return size.low;
    if (operation == OP_COSH) return cosh_floor(x, a.imag);
    bool like_argument = operation != OP_LOG && operation != OP_COS && largest_of(a) <= 1;
    return larger(like_argument ? 0.75 * least_of(a) : 0,
                  operation == OP_SINH ? mignitude(size) : 0);
}

static Enclosure applied(const Rules *rules, int operation, const Enclosure *a) {
    if (a->constant) return constant_of(function_of(operation, a->row->real));
    Enclosure e = {0};
    double slope[ROWS][2];
    EACH_ROW {
        Interval x = widened(a->row[r].real, a->row[r].noise), size = function_of(operation, x);
        double y = a->row[r].imag;
        slope[r][0] = steepness(operation, x, y), slope[r][1] = 1;
        if (operation == OP_EXP || operation == OP_SINH || operation == OP_COSH)
            e.row[r].real = turned(size, y);
        else if (operation == OP_SIN || operation == OP_COS)
            e.row[r].real = product(size, (Interval){1, cosh(y)});
        else
            e.row[r].real = widened(size, y > 0 ? y * slope[r][0] : 0);
        if (rules->floors) e.row[r].floor = floor_of(operation, a->row[r], x, size);
    }
    return composed(rules, a, e, slope);
}

static Enclosure any_power(const Rules *rules, const Enclosure *a, const Enclosure *b) {
    Interval p = b->row->real;
    if (!b->constant) {
        Enclosure logarithm = applied(rules, OP_LOG, a), exponent = multiply(rules, b, &logarithm);
        return applied(rules, OP_EXP, &exponent);
    }
    if (!is_whole(p)) return raised(rules, a, p, false);
    Enclosure whole = p.low ? raised(rules, a, absolute(p), true) : constant_of(point(1));
    return p.low >= 0 ? whole : inverse_of(rules, &whole);
}

static Enclosure operated(const Rules *rules, Step step, const Enclosure *values) {
    const Enclosure *a = values + step.first;
    const Enclosure *b = values + (step.operation < OP_POWI ? step.second : 0);
    Enclosure other;
    switch (step.operation) {
    case OP_NEG: return opposite_of(*a);
    case OP_ADD: return add(rules, a, b);
    case OP_SUB: return other = opposite_of(*b), add(rules, a, &other);
    case OP_MUL: return multiply(rules, a, b);
    case OP_DIV: return other = inverse_of(rules, b), multiply(rules, a, &other);
    case OP_POW: return any_power(rules, a, b);
    case OP_POWI: return raised(rules, a, point(step.second), true);
    case OP_SQRT: return raised(rules, a, point(0.5), false);
    default: return applied(rules, step.operation, a); /* Nothing is known of one without a rule. */
    }
}

/* A term a x + b on a cell, measured from the end that is nearer to its anchor. */
static Enclosure line_in(const Number *line, const Mesh *mesh, int cell) {
    int from_right = fabs(mesh->offsets[cell + 1]) < fabs(mesh->offsets[cell]);
    double start = mesh->offsets[cell + from_right], h = mesh->widths[cell];
    Interval side = {from_right ? start - h : start, from_right ? start : start + h};
    Interval values = line_on(line, mesh->index[cell + from_right], side);
    Enclosure e = {0};
    EACH_ROW {
        double rho = ELLIPSES[r];
        e.row[r].real = widened(values, width_of(values) * ((rho + 1 / rho) / 4 - 0.5));
        e.row[r].imag = width_of(values) * ((rho - 1 / rho) / 4);
    }
    return e;
}

/* A derivative of a cell's polynomial, from its Legendre series. On the ellipse,
 * |Re P_k| <= cosh(k log rho) and |Im P_k| <= sinh(k log rho). */
static Enclosure polynomial_in(int degree, const double *u, double h, int order) {
    double series[MAX_DEGREE + 2] = {0};
    for (int k = degree - 1; k >= 0; k--) {
        double slope = k ? u[k + 1] : u[1] - u[0];
        if (order == 0) {
            series[k + 1] += slope / (4 * k + 2);
            series[k ? k - 1 : 0] += (k ? -slope : slope) / (4 * k + 2);
        } else if (order == 1)
            series[k] = slope / h;
        else
            for (int j = k - 1; j >= 0; j -= 2) series[j] += slope / h * (4 * j + 2) / h;
    }
    if (order == 0) series[0] += u[0];
    Enclosure e = {0};
    EACH_ROW {
        double radius = 8 * DBL_EPSILON * fabs(series[0]), up = 1, down = 1, over = 1 / ELLIPSES[r];
        for (int k = 1; k <= degree; k++) {
            up *= ELLIPSES[r], down *= over;
            radius += fabs(series[k]) * ((up + down) / 2 + 8 * DBL_EPSILON);
            e.row[r].imag += fabs(series[k]) * ((up - down) / 2);
        }
        e.row[r].real = around(series[0], radius);
    }
    return e;
}

static Enclosure with_play(const Rules *rules, Enclosure a, double radius) {
    Enclosure play = {0};
    EACH_ROW play.row[r] = (Rectangle){{-radius, radius}, 0, r ? fmin(radius, INFINITY) : 0, 0};
    return add(rules, &a, &play);
}

/* By output and cell: the distance `along` from polynomials of `seen_degree`, and in `ranges`, by
 * output, end and cell, the range. Without u, the unknown and its derivatives are `constant`.
 * `tube` is by order and cell. */
void remainders(const Formulas *f, int part, const Mesh *mesh, int seen_degree, int degree,
                const double *u, double constant, const double *tube, double *along,
                double *ranges) {
    const Routine *routine = f->routines + part;
    int cells = mesh->cells;
    Rules rules = {0};
    for (int r = 1; r < ROWS; r++)
        rules.tails[r] = 3 * pow(ELLIPSES[r], -seen_degree) / (ELLIPSES[r] - 1) + 1e-300;
    Enclosure values[routine->count];
    for (int s = 0; s < routine->count; s++) {
        Step step = routine->steps[s];
        if (step.operation == OP_CONSTANT) values[s] = constant_of(ends_of(f->constants[step.first]));
        if (step.operation == OP_DIV)
            rules.floors |= routine->steps[step.second].operation != OP_CONSTANT;
        rules.floors |= step.operation == OP_POW;
    }
    for (int cell = 0; cell < cells; cell++) {
        for (int s = 0; s < routine->count; s++) {
            Step step = routine->steps[s];
            if (step.operation == OP_LINE)
                values[s] = line_in(line_of(f, step), mesh, cell);
            else if (step.operation == OP_UNKNOWN) {
                values[s] = u ? polynomial_in(degree, u + cell * (degree + 1), mesh->widths[cell],
                                              step.first)
                              : constant_of(point(constant));
                if (tube) values[s] = with_play(&rules, values[s], tube[step.first * cells + cell]);
            } else if (step.operation != OP_CONSTANT)
                values[s] = operated(&rules, step, values);
        }
        for (int k = 0; k < routine->outputs; k++) {
            const Rectangle *row = values[routine->output[k]].row;
            double best = fmin(width_of(row->real) / 2, INFINITY);
            for (int r = 1; r < ROWS; r++)
                best = fmin(best, row[r].imag * rules.tails[r] + row[r].noise);
            along[k * cells + cell] = best;
            ranges[2 * k * cells + cell] = row->real.low;
            ranges[(2 * k + 1) * cells + cell] = row->real.high;
        }
    }
}
