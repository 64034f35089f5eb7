/* A routine at some points: in doubles, watched as in expressions/underflow.py, or in intervals. */

#define OUT_OF_RANGE (FE_UNDERFLOW | FE_OVERFLOW)
#define UNDEFINED (FE_INVALID | FE_DIVBYZERO)
#define EACH(formula) for (int j = 0; j < n; j++) out[j] = formula; break

/* The processor's flags, which are then cleared. */
static int take_flags(void) {
    int flags = fetestexcept(OUT_OF_RANGE | UNDEFINED);
    if (flags) feclearexcept(flags);
    return flags;
}

static const Number *line_of(const Formulas *f, Step step) {
    return f->lines + step.first * (f->anchors + 1);
}

static bool is_lost(const Formulas *f, Step step) {
    if (step.operation == OP_CONSTANT) return f->constants[step.first].lost;
    return step.operation == OP_LINE && line_of(f, step)->lost;
}

static Interval ends_of(Number number) { return (Interval){number.low, number.high}; }

static Interval line_on(const Number *line, ptrdiff_t anchor, Interval offset) {
    bool unit = line->low == 1 && line->high == 1;
    return sum(ends_of(line[1 + anchor]), unit ? offset : product(ends_of(*line), offset));
}

static void step_in_doubles(const Formulas *f, Step step, const Points *at, const double *values,
                            double *restrict out) {
    int n = at->count;
    const double *a = values + (step.operation > OP_UNKNOWN ? step.first * n : 0);
    const double *b = values + (step.operation < OP_POWI ? step.second * n : 0);
    const Number *line = step.operation == OP_LINE ? line_of(f, step) : NULL;
    switch (step.operation) {
    case OP_CONSTANT: EACH(f->constants[step.first].nearest);
    case OP_LINE: EACH(line[1 + at->anchor[j]].nearest + line->nearest * at->offset[j]);
    case OP_UNKNOWN: EACH(at->u[step.first][j]);
    case OP_ADD: EACH(a[j] + b[j]);
    case OP_SUB: EACH(a[j] - b[j]);
    case OP_MUL: EACH(a[j] * b[j]);
    case OP_DIV: EACH(a[j] / b[j]);
    case OP_POW: EACH(pow(a[j], b[j]));
    case OP_POWI: EACH(step.second == 2 ? a[j] * a[j] : pow(a[j], step.second));
    case OP_NEG: EACH(-a[j]);
    case OP_SQRT: EACH(sqrt(a[j]));
    case OP_EXP: EACH(exp(a[j]));
    case OP_LOG: EACH(log(a[j]));
    case OP_SIN: EACH(sin(a[j]));
    case OP_COS: EACH(cos(a[j]));
    case OP_TAN: EACH(tan(a[j]));
    case OP_ATAN: EACH(atan(a[j]));
    case OP_SINH: EACH(sinh(a[j]));
    case OP_COSH: EACH(cosh(a[j]));
    case OP_TANH: EACH(tanh(a[j]));
    case OP_ERF: EACH(erf(a[j]));
    }
}

/* A finite nonzero number in place of one that is out of range. Each step has its own. */
static double shadow_of(double value, int step) {
    double own = 1 + fmod(step * 0.6180339887, 1), size = fabs(value);
    return copysign(size < DBL_MIN ? own * 1e-290 : size > DBL_MAX ? own * 1e290 : size, value);
}

/* Whether what left the range on the way has changed no output by more than rounding. */
static bool agrees_with_shadows(const Formulas *f, const Routine *routine, const Points *at,
                                const double *result) {
    int n = at->count;
    double shadows[routine->count * n];
    for (int s = 0; s < routine->count; s++) {
        double *own = shadows + s * n;
        step_in_doubles(f, routine->steps[s], at, shadows, own);
        if (take_flags() || is_lost(f, routine->steps[s]))
            for (int j = 0; j < n; j++) own[j] = shadow_of(own[j], s);
    }
    for (int k = 0; k < routine->outputs; k++)
        for (int j = 0; j < n; j++) {
            double value = result[k * n + j], gap = value - shadows[routine->output[k] * n + j];
            if (!(isfinite(value) && fabs(gap) <= 4 * DBL_EPSILON * fabs(value) + 1e-250))
                return false;
        }
    return true;
}

bool run_doubles(const Formulas *f, int part, const Points *at, double *result) {
    const Routine *routine = f->routines + part;
    int n = at->count;
    double values[routine->count * n];
    bool lost = false;
    take_flags();
    for (int s = 0; s < routine->count; s++) {
        step_in_doubles(f, routine->steps[s], at, values, values + s * n);
        lost |= is_lost(f, routine->steps[s]);
    }
    for (int k = 0; k < routine->outputs; k++)
        memcpy(result + k * n, values + routine->output[k] * n, n * sizeof *values);
    int flags = take_flags();
    if (flags & UNDEFINED) return false;
    return !(flags || lost) || agrees_with_shadows(f, routine, at, result);
}

static void step_in_intervals(const Formulas *f, const Routine *routine, int s, const Boxes *at,
                              Interval *values) {
    int n = at->count;
    Step step = routine->steps[s];
    Interval *restrict out = values + s * n;
    const Interval *a = values + (step.operation > OP_UNKNOWN ? step.first * n : 0);
    const Interval *b = values + (step.operation < OP_POWI ? step.second * n : 0);
    switch (step.operation) {
    case OP_CONSTANT: EACH(ends_of(f->constants[step.first]));
    case OP_LINE: EACH(line_on(line_of(f, step), at->anchor[j], at->offset[j]));
    case OP_UNKNOWN: EACH(at->u[step.first][j]);
    case OP_ADD: EACH(sum(a[j], b[j]));
    case OP_SUB: EACH(sum(a[j], negated(b[j])));
    case OP_MUL: EACH(product(a[j], b[j]));
    case OP_DIV:
        if (routine->steps[step.second].operation == OP_CONSTANT) {
            Interval factor = reciprocal(*b);
            EACH(product(a[j], factor));
        }
        EACH(product(a[j], reciprocal(b[j])));
    case OP_POW: EACH(power(a[j], b[j]));
    case OP_POWI: EACH(whole_power(a[j], step.second));
    default: EACH(function_of(step.operation, a[j]));
    }
}

/* The result is an enclosure in any case; it is of no use where doubles are spoilt. */
bool run_intervals(const Formulas *f, int part, const Boxes *at, Interval *result) {
    const Routine *routine = f->routines + part;
    int n = at->count;
    Interval values[routine->count * n];
    bool lost = false;
    take_flags();
    for (int s = 0; s < routine->count; s++) {
        step_in_intervals(f, routine, s, at, values);
        lost |= is_lost(f, routine->steps[s]);
    }
    for (int k = 0; k < routine->outputs; k++)
        memcpy(result + k * n, values + routine->output[k] * n, n * sizeof *values);
    if (!take_flags() && !lost) return true;
    Points middles = {.count = n};
    double in_doubles[routine->outputs * n];
    for (int j = 0; j < n; j++) {
        middles.anchor[j] = at->anchor[j];
        middles.offset[j] = middle_of(at->offset[j]);
        for (int order = 0; order < 3; order++) middles.u[order][j] = middle_of(at->u[order][j]);
    }
    return run_doubles(f, part, &middles, in_doubles);
}
