"""Linear models drawn from a seed, for the audit.

A seed fixes the number of rows, the balance, the variances, the noise, the metric and the number of
features. Every term but the tested one has a strong effect.

A design is *plain* if least squares is right for it: effects are straight and variances are equal.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

FEWEST_ROWS = 16
MOST_ROWS = 300
MOST_FEATURES = 400
STRONG = 1.5  # the standard deviation of an untested term's coefficients, where the noise has 1
SMALLEST_CELL = 4


@dataclass
class Model:
    """One question, as a user would ask it and as a statistician would write it out."""

    formula: str | None
    """None stands for one sample, whose covariates are the table."""
    test: str
    table: dict
    term: np.ndarray
    """The tested columns."""
    nuisance: np.ndarray
    """The columns of all other terms, with the intercept."""
    background: np.ndarray
    """The columns that act on the data under the null. They may be curved."""
    sd: np.ndarray | float = 1.0
    """That of each row's noise."""
    options: dict = field(default_factory=dict)
    subjects: np.ndarray | None = None
    """For each row, the set that shares a random effect."""
    is_within: bool = False
    """The term varies within those sets."""
    random_slopes: np.ndarray | None = None
    """A column on which each subject has a slope of its own."""
    is_main_effect: bool = False


@dataclass
class Design:
    model: Model
    metric: str
    is_plain: bool
    null: np.ndarray
    """Data on which the tested term has no effect."""
    planted: np.ndarray
    """The same, with an effect that is found about half of the time."""


def indicators(codes):
    return 1.0 * (codes[:, None] == np.unique(codes))


def contrasts(codes):
    return indicators(codes)[:, 1:]


def products(left, right):
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def residuals_of(values, columns):
    return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]


def _with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def _names(codes):
    return np.array([f"level {code}" for code in codes])


def _log_uniform(rng, low, high):
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def _cells(rng, n, n_cells, smallest=SMALLEST_CELL):
    """Put about n rows into cells, which are equal or differ up to fourfold."""
    shares = np.ones(n_cells) if rng.random() < 0.4 else rng.uniform(1, 4, n_cells)
    sizes = np.maximum(np.rint(n * shares / shares.sum()).astype(int), smallest)
    return rng.permutation(np.repeat(np.arange(n_cells), sizes))


def _confounded_groups(rng, score, n_groups):
    """Draw groups whose chances follow a score. None has fewer than `SMALLEST_CELL` rows."""
    slopes = np.linspace(0, rng.uniform(0.3, 1.2), n_groups)
    offsets = rng.uniform(0, 0.8, n_groups)
    chances = softmax(np.outer(score, slopes) + offsets, axis=1).cumsum(axis=1)
    while True:
        groups = (rng.random((len(score), 1)) > chances).sum(axis=1)
        if np.bincount(groups, minlength=n_groups).min() >= SMALLEST_CELL:
            return groups


def _numbers(rng, n):
    """Return one to three covariates, as a table and as columns."""
    columns = rng.normal(size=(n, rng.integers(1, 2 + min(2, n // 30))))
    return {f"x{at}": column for at, column in enumerate(columns.T)}, columns


def _acting(rng, columns, is_plain):
    """Return how some covariates act on the data, and the noise's sd that they give."""
    if is_plain:
        return columns, 1.0
    way = rng.choice(["variance", "kink", "hump"] if len(columns) >= 40 else ["variance"])
    if way == "variance":
        return columns, np.exp(0.3 * columns[:, 0])
    if way == "kink":
        return 1.5 * np.maximum(columns, 0), 1.0
    return 0.5 * (columns + columns**2), 1.0


def _sd_by_level(rng, codes, is_plain):
    """Unless the design is plain, one level's sd is twice another's."""
    if is_plain:
        return 1.0
    return rng.permutation(np.geomspace(0.7, 1.4, codes.max() + 1))[codes]


def covariates(rng, n, is_plain):
    table, numbers = _numbers(rng, n)
    n_groups = rng.integers(2, 3 + min(2, n // 24))
    groups = _confounded_groups(rng, numbers.mean(axis=1), n_groups)
    background, sd = _acting(rng, numbers, is_plain)
    formula = " + ".join(["group", *table])
    table["group"] = _names(groups)
    columns = contrasts(groups), _with_intercept(numbers), background
    return Model(formula, "group", table, *columns, sd, is_main_effect=True)


def sites(rng, n, is_plain):
    site = _cells(rng, n, rng.integers(2, 3 + min(6, n // 16)))
    age = rng.normal(size=len(site))
    groups = _confounded_groups(rng, age / 2 + rng.normal(size=site.max() + 1)[site], 2)
    table = {"group": _names(groups), "age": age, "site": _names(site)}
    nuisance = np.column_stack([age, indicators(site)])
    model = Model("group + age + site", "group", table, contrasts(groups), nuisance, nuisance)
    model.sd = _sd_by_level(rng, site, is_plain)
    model.is_main_effect = True
    if rng.random() < 0.5:
        model.formula = "group + age"
        model.options = {"strata": site}
    return model


def pairs(rng, n, is_plain):
    pair = np.arange(n // 2 * 2) // 2
    age = rng.normal(size=len(pair))
    is_first = rng.random(n // 2) < 1 / (1 + np.exp(0.7 * (age[1::2] - age[::2])))
    groups = np.column_stack([is_first, ~is_first]).ravel() * 1
    background, sd = _acting(rng, age[:, None], is_plain)
    return Model(
        "group + age",
        "group",
        {"group": _names(groups), "age": age},
        contrasts(groups),
        np.column_stack([age, indicators(pair)]),
        np.column_stack([background, indicators(pair)]),
        sd,
        {"strata": pair},
        is_main_effect=True,
    )


def outcome(rng, n, is_plain):
    table, numbers = _numbers(rng, n)
    background, sd = _acting(rng, numbers, is_plain)
    dose = rng.normal(size=n) * sd + 0.7 * background.mean(axis=1)
    formula = " + ".join(["dose", *table])
    table["dose"] = dose
    columns = dose[:, None], _with_intercept(numbers), background
    return Model(formula, "dose", table, *columns, sd, is_main_effect=True)


def rare_species(rng, n, is_plain):
    """A skewed number beside counts that are mostly 0. See `_counts`."""
    moisture = rng.normal(size=n)
    metal = np.exp(0.4 * moisture + 0.9 * rng.normal(size=n))
    table = {"metal": metal, "moisture": moisture}
    columns = metal[:, None], _with_intercept(moisture), moisture[:, None]
    return Model("moisture + metal", "metal", table, *columns, is_main_effect=True)


def _two_factors(rng, n):
    n_first, n_second = rng.integers(2, 3 + (n >= 30), size=2)
    return np.divmod(_cells(rng, n, n_first * n_second), n_second)


def main_effects(rng, n, is_plain):
    a, b = _two_factors(rng, n)
    table = {"a": _names(a), "b": _names(b)}
    columns = contrasts(a), indicators(b), indicators(b)
    return Model("a + b", "a", table, *columns, _sd_by_level(rng, b, is_plain), is_main_effect=True)


def two_way(rng, n, is_plain):
    a, b = _two_factors(rng, n)
    nuisance = _with_intercept(contrasts(a), contrasts(b))
    term = products(contrasts(a), contrasts(b))
    sd = _sd_by_level(rng, a, is_plain) * _sd_by_level(rng, b, is_plain or rng.random() < 0.5)
    return Model("a * b", "a:b", {"a": _names(a), "b": _names(b)}, term, nuisance, nuisance, sd)


def three_way(rng, n, is_plain):
    a, b, c = np.unravel_index(_cells(rng, n, 8), (2, 2, 2))
    table = {"a": _names(a), "b": _names(b), "c": _names(c)}
    nuisance = _with_intercept(a, b, c, a * b, a * c, b * c)
    term = 1.0 * (a * b * c)[:, None]
    sd = _sd_by_level(rng, a, is_plain)
    return Model("a * b * c", "a:b:c", table, term, nuisance, nuisance, sd)


def square(rng, n, is_plain):
    age = rng.uniform(20, 80, n) if rng.random() < 0.5 else rng.normal(50, 12, n)
    scaled = (age - age.mean()) / age.std()
    sd = 1.0 if is_plain else np.exp(0.3 * scaled)
    nuisance = _with_intercept(scaled)
    term = age[:, None] ** 2
    return Model("age + I(age**2)", "I(age ** 2)", {"age": age}, term, nuisance, nuisance, sd)


def group_by_number(rng, n, is_plain):
    groups = _cells(rng, n, rng.integers(2, 3 + (n >= 36)), smallest=6)
    age = rng.normal(size=len(groups)) + rng.uniform(0, 0.8) * groups
    table = {"group": _names(groups), "age": age}
    nuisance = _with_intercept(contrasts(groups), age)
    term = contrasts(groups) * age[:, None]
    sd = _sd_by_level(rng, groups, is_plain)
    if not is_plain and rng.random() < 0.4:
        sd = np.exp(0.3 * age)
    return Model("group * age", "group:age", table, term, nuisance, nuisance, sd)


def between_subjects(rng, n, is_plain):
    n_subjects = max(12, n // 4)
    subject = np.repeat(np.arange(n_subjects), rng.integers(2, 6))
    age = rng.normal(size=n_subjects)
    groups = _confounded_groups(rng, age, 2)[subject]
    age = age[subject]
    table = {"group": _names(groups), "age": age}
    sd = 1.0 if is_plain else np.exp(0.3 * age)
    columns = contrasts(groups), _with_intercept(age), age[:, None]
    options = {"subjects": subject}
    return Model("group + age", "group", table, *columns, sd, options, subject, is_main_effect=True)


def _visits(rng, n):
    """Return each row's group, subject and time. A visit has one row, or several."""
    n_times = rng.integers(2, 5)
    n_repeats = rng.choice([1, 1, 3])
    group_of_subject = _cells(rng, max(12, n // (n_times * n_repeats)), 2, smallest=6)
    subject, time, _ = np.indices((len(group_of_subject), n_times, n_repeats)).reshape(3, -1)
    return group_of_subject[subject], subject, time


def _time_columns(rng, time):
    """Time is a number or a category. Return the table's column, and the model's."""
    if rng.random() < 0.5:
        return 1.5 * time, 1.5 * time[:, None]
    return _names(time), contrasts(time)


def within_subjects(rng, n, is_plain):
    _, subject, time = _visits(rng, n)
    column, term = _time_columns(rng, time)
    dose = rng.normal(size=(subject.max() + 1, time.max() + 1))[subject, time] + 0.3 * time
    nuisance = np.column_stack([dose, indicators(subject)])
    table = {"time": column, "dose": dose}
    model = Model("time + dose", "time", table, term, nuisance, dose[:, None])
    model.options = {"subjects": subject}
    model.subjects = subject
    model.is_within = True
    model.random_slopes = None if is_plain else time
    return model


def group_by_time(rng, n, is_plain):
    groups, subject, time = _visits(rng, n)
    column, of_time = _time_columns(rng, time)
    table = {"group": _names(groups), "time": column}
    term = products(contrasts(groups), of_time)
    nuisance = np.column_stack([of_time, indicators(subject)])
    background = np.column_stack([of_time, groups])
    model = Model("group * time", "group:time", table, term, nuisance, background)
    model.sd = _sd_by_level(rng, groups, is_plain)
    model.options = {rng.choice(["subjects", "strata"]): subject}
    model.subjects = subject
    model.is_within = True
    model.random_slopes = None if is_plain or rng.random() < 0.5 else time
    return model


def nesting(rng, n, is_plain):
    n_mice = rng.integers(2, 6)
    arm_of_cage = _cells(rng, max(10, n // n_mice), 2, smallest=5)
    cage = np.repeat(np.arange(len(arm_of_cage)), n_mice)
    arm = arm_of_cage[cage]
    table = {"arm": _names(arm), "cage": _names(cage)}
    intercept = np.ones((len(cage), 1))
    sd = _sd_by_level(rng, cage, is_plain)
    columns = contrasts(arm), intercept, intercept
    return Model("arm/cage", "arm", table, *columns, sd, {}, cage, is_main_effect=True)


def one_sample(rng, n, is_plain):
    table, numbers = _numbers(rng, n)
    centred = numbers - numbers.mean(axis=0)
    sd = 1.0 if is_plain else np.exp(0.3 * centred[:, 0])
    return Model(None, "the mean", table, np.ones((n, 1)), centred, centred, sd)


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        *(covariates, sites, pairs, outcome, rare_species, main_effects),
        *(two_way, three_way, square, group_by_number),
        *(between_subjects, within_subjects, group_by_time, nesting, one_sample),
    )
}


def _noise(rng, model, d):
    """Return noise that is normal, heavy-tailed or skewed, and may be correlated."""
    shape = len(model.term), d
    shapes = ["normal", "normal", "heavy tails", "skewed"]
    drawn = rng.choice(shapes if model.formula else shapes[:-1])  # one sample must be symmetric
    if drawn == "normal":
        noise = rng.normal(size=shape)
    elif drawn == "heavy tails":
        noise = rng.standard_t(5, shape) * 0.6**0.5
    else:
        noise = (rng.gamma(4, size=shape) - 4) / 2
    if rng.random() < 0.4:
        noise = 0.9 * noise + 0.44 * rng.normal(size=(len(noise), 1))
    if model.subjects is not None:
        noise += rng.normal(size=(model.subjects.max() + 1, d))[model.subjects]
    if model.random_slopes is not None:
        slopes = rng.normal(0, 0.7, (model.subjects.max() + 1, d))
        noise += slopes[model.subjects] * model.random_slopes[:, None]
    return noise * np.reshape(model.sd, (-1, 1))


def _effect(rng, model, noise):
    """Return an effect of the tested term, on one feature or on all."""
    df = model.term.shape[1]
    d = noise.shape[1]
    column = model.term @ rng.normal(size=df)
    regressor = residuals_of(column, model.nuisance)
    direction = regressor / np.linalg.norm(regressor)

    # The noise along the regressor: rows of one subject add up before they are squared.
    subjects = np.arange(len(noise)) if model.subjects is None else model.subjects
    of_subjects = (indicators(subjects).T * direction) @ noise
    error = np.sqrt(np.square(of_subjects).sum(axis=0).mean())

    coefficients = np.zeros(d)
    if rng.random() < 0.5:
        coefficients[0] = np.sqrt(2 * np.log(d) + df) + 1.2
    else:
        coefficients = rng.choice([-1, 1], d) * np.sqrt((3 * np.sqrt(2 * d * df) + 3) / d)
    if model.formula is not None:
        column = column - column.mean()
    return np.outer(column, coefficients) * error / np.linalg.norm(regressor)


def _counts(rng, logs, is_rare):
    """Draw counts around some logarithms. Each row has a count, as Bray-Curtis needs."""
    abundance = rng.normal(-1.5 if is_rare else 2, 1, logs.shape[1])
    counts = rng.poisson(np.exp((abundance + logs / 2).clip(max=8)))
    counts[:, -1] += 1
    return counts


def draw(kind, seed, most_rows=MOST_ROWS):
    """Return design number ``seed`` of a kind."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    is_plain = rng.random() < 0.5
    model = KINDS[kind](rng, _log_uniform(rng, FEWEST_ROWS, most_rows), is_plain)
    d = _log_uniform(rng, 3, MOST_FEATURES)
    noise = _noise(rng, model, d)
    null = noise + model.background @ rng.normal(0, STRONG, (model.background.shape[1], d))
    planted = null + _effect(rng, model, noise)

    metric = str(rng.choice(["euclidean", "euclidean", "cityblock", "braycurtis"]))
    if kind == "rare species" or (metric == "braycurtis" and model.is_main_effect):
        is_rare = kind == "rare species"
        null, planted = (_counts(rng, logs, is_rare) for logs in (null, 2 * planted - null))
        return Design(model, "braycurtis", False, null, planted)
    return Design(model, metric.replace("braycurtis", "euclidean"), is_plain, null, planted)
