/* Intervals by the rules of expressions/intervals.py: ends are rounded outward, the C library is
 * trusted to four units in the last place, and a nan at either end means that nothing is known. */

#define UNDERFLOWED 1e-307
#define OVERFLOWED 1e307
#define PI 3.141592653589793

/* Unlike fmin and fmax, these keep a nan. */
static inline double smaller(double a, double b) { return a < b || a != a ? a : b; }
static inline double larger(double a, double b) { return a > b || a != a ? a : b; }

static inline double magnitude(Interval a) { return larger(-a.low, a.high); }
static inline double mignitude(Interval a) { return larger(larger(a.low, -a.high), 0); }
static inline double width_of(Interval a) { return a.high - a.low; }
static inline double middle_of(Interval a) { return 0.5 * (a.low + a.high); }
static inline Interval point(double x) { return (Interval){x, x}; }
static inline Interval around(double x, double r) { return (Interval){x - r, x + r}; }
static inline Interval widened(Interval a, double r) { return (Interval){a.low - r, a.high + r}; }
static inline Interval negated(Interval a) { return (Interval){-a.high, -a.low}; }
static inline Interval absolute(Interval a) { return (Interval){mignitude(a), magnitude(a)}; }

static inline Interval outward(double low, double high, double ulps) {
    double step = ulps * DBL_EPSILON;
    return (Interval){low * (1 - copysign(step, low)), high * (1 + copysign(step, high))};
}

static inline Interval past_overflow(Interval a) {
    return (Interval){a.low > OVERFLOWED ? OVERFLOWED : a.low,
                      a.high < -OVERFLOWED ? -OVERFLOWED : a.high};
}

/* An enclosure, from ends that may be out of range and from what is known of the sign. */
static Interval past_range(Interval a, bool nonnegative, bool nonpositive) {
    if (fabs(a.low) < UNDERFLOWED) a.low = nonnegative ? 0 : -UNDERFLOWED;
    if (fabs(a.high) < UNDERFLOWED) a.high = nonpositive ? 0 : UNDERFLOWED;
    return past_overflow(a);
}

/* The same, for a function that has the sign of its argument. */
static Interval signed_like(Interval a, Interval argument) {
    return past_range(a, argument.low >= 0, argument.high <= 0);
}

static Interval positive(Interval a) {
    return (Interval){a.low <= UNDERFLOWED ? 0 : smaller(a.low, OVERFLOWED),
                      larger(a.high, UNDERFLOWED)};
}

static inline Interval sum(Interval a, Interval b) {
    return past_overflow(outward(a.low + b.low, a.high + b.high, 1));
}

static Interval product_past_range(Interval a, Interval b) {
    double p = a.low * b.low, q = a.low * b.high, r = a.high * b.low, s = a.high * b.high;
    Interval ends = outward(smaller(smaller(p, q), smaller(r, s)),
                            larger(larger(p, q), larger(r, s)), 1);
    bool a_up = a.low >= 0, a_down = a.high <= 0, b_up = b.low >= 0, b_down = b.high <= 0;
    bool zero = (a_up && a_down) || (b_up && b_down);
    return past_range(ends, zero || (a_up && b_up) || (a_down && b_down),
                      zero || (a_up && b_down) || (a_down && b_up));
}

static inline Interval product(Interval a, Interval b) {
    double p = a.low * b.low, q = a.low * b.high, r = a.high * b.low, s = a.high * b.high;
    double low = p < q ? p : q, high = p > q ? p : q, least = r < s ? r : s, most = r > s ? r : s;
    low = low < least ? low : least;
    high = high > most ? high : most;
    bool in_range = fabs(low) >= UNDERFLOWED && fabs(high) >= UNDERFLOWED
                    && fabs(p) + fabs(q) + fabs(r) + fabs(s) <= OVERFLOWED;
    return in_range ? outward(low, high, 1) : product_past_range(a, b);
}

static Interval reciprocal(Interval a) {
    if (a.low <= 0 && a.high >= 0) return (Interval){-INFINITY, INFINITY};
    return signed_like(outward(1 / a.high, 1 / a.low, 1), a);
}

static Interval whole_power(Interval a, double exponent) {
    if (fmod(exponent, 2) == 0) a = absolute(a);
    if (exponent == 2) return signed_like(outward(a.low * a.low, a.high * a.high, 1), a);
    return signed_like(outward(pow(a.low, exponent), pow(a.high, exponent), 4), a);
}

static Interval nonnegative_part(Interval a) {
    return (Interval){a.high >= 0 ? larger(a.low, 0) : NAN, a.high};
}

static bool is_whole(Interval a) { return a.low == a.high && fmod(a.low, 1) == 0; }

static Interval power(Interval a, Interval b) {
    if (is_whole(b)) {
        Interval whole = b.low ? whole_power(a, fabs(b.low)) : point(1);
        return b.low >= 0 ? whole : reciprocal(whole);
    }
    a = nonnegative_part(a);
    double p = pow(a.low, b.low), q = pow(a.low, b.high);
    double r = pow(a.high, b.low), s = pow(a.high, b.high);
    return positive(outward(smaller(smaller(p, q), smaller(r, s)),
                            larger(larger(p, q), larger(r, s)), 4));
}

static Interval rising(double (*function)(double), Interval a) {
    return outward(function(a.low), function(a.high), 4);
}

/* The range of a sine wave that has its maxima at `crest` + 2 k pi. The count of periods is
 * widened by its own rounding. */
static Interval wave(double (*function)(double), double crest, Interval a) {
    double p = function(a.low), q = function(a.high);
    Interval range = outward(smaller(p, q), larger(p, q), 4);
    if (a.low == a.high) return range;
    Interval turns = outward((a.low - crest) / (2 * PI), (a.high - crest) / (2 * PI), 4);
    if (ceil(turns.low - 0.5) <= turns.high - 0.5) range.low = -1;
    if (ceil(turns.low) <= turns.high) range.high = 1;
    return range;
}

static Interval sine(Interval a) {
    return past_range(wave(sin, PI / 2, a), a.low >= 0 && a.high < 3, a.high <= 0 && a.low > -3);
}

static Interval function_of(int operation, Interval a) {
    switch (operation) {
    case OP_NEG: return negated(a);
    case OP_SQRT: return a = nonnegative_part(a), outward(sqrt(a.low), sqrt(a.high), 1);
    case OP_EXP: return positive(rising(exp, a));
    case OP_LOG: return rising(log, nonnegative_part(a));
    case OP_SIN: return sine(a);
    case OP_COS: return wave(cos, 0, a);
    case OP_TAN: return product(sine(a), reciprocal(wave(cos, 0, a)));
    case OP_ATAN: return signed_like(rising(atan, a), a);
    case OP_SINH: return signed_like(rising(sinh, a), a);
    case OP_COSH: return past_overflow(rising(cosh, absolute(a)));
    case OP_TANH: return signed_like(rising(tanh, a), a);
    case OP_ERF: return signed_like(rising(erf, a), a);
    default: return point(NAN);
    }
}
