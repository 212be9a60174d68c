import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

from bids_mrfseg.errors import UsageError
from bids_mrfseg.group.stats.design import build_design
from bids_mrfseg.group.stats.formula import parse_formula
from bids_mrfseg.group.stats.regions import fit_family


def people(count=40):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "group": np.resize(["control", "mci", "ad"], count),
            "age": random.uniform(20, 80, count).round(1),
            "sex": random.choice(["F", "M"], count),
            "site": random.integers(1, 4, count),
            "icv": random.normal(1500, 100, count),
        }
    )


def design_of(text, test, table):
    formula = parse_formula(text)
    formula.check(table.columns)
    return build_design(formula, formula.term(test), table.astype(str).to_dict("records"))


@pytest.mark.parametrize(
    ("ours", "test", "theirs", "names"),
    [
        ("sex + age + icv", "sex", "sex + age + icv", ["sex[T.M]"]),
        ("~ age*sex + C(site)", "sex:age", "age*sex + C(site)", ["age:sex[T.M]"]),
        ("`age` + age:age + sex", "age", "age + I(age**2) + sex", ["age"]),
        ("icv + group", "group", "icv + group", ["group[T.control]", "group[T.mci]"]),
    ],
)
def test_estimates_intervals_p_and_q_are_those_of_statsmodels(ours, test, theirs, names):
    table, random = people(), np.random.default_rng(1)
    volumes = {f"v{n}": random.normal(5 + 0.01 * n * table.age, 0.5) for n in range(6)}
    effects = fit_family("all", volumes, design_of(ours, test, table))
    fits = [smf.ols(f"y ~ {theirs}", table.assign(y=y)).fit() for y in volumes.values()]
    expected = np.array(
        [(f.params[n], *f.conf_int().loc[n], f.pvalues[n]) for n in names for f in fits]
    )
    found = [(e.estimate, e.ci_low, e.ci_high, e.p) for e in effects]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    qs = multipletests(expected[:, 3], method="fdr_bh")[1]
    np.testing.assert_allclose([effect.q for effect in effects], qs, rtol=1e-6)


def test_shuffled_labels_give_false_positives_at_the_stated_rate():
    table, random = people(), np.random.default_rng(2)
    shared = random.normal(0, 0.3, len(table)) - 0.02 * table.age
    volumes = {f"v{n}": random.normal(8 + shared, 0.5) for n in range(20)}
    ps, any_q = [], []
    for _ in range(400):
        design = design_of("sex + age", "sex", table.assign(sex=random.permutation(table.sex)))
        effects = fit_family("all", volumes, design)
        ps += [effect.p for effect in effects]
        any_q.append(min(effect.q for effect in effects) <= 0.05)
    assert np.mean(np.array(ps) <= 0.05) == pytest.approx(0.05, abs=0.015)
    assert np.mean(any_q) < 0.075


def test_a_volume_that_is_lacking_or_fixed_is_not_tested():
    table = people()
    volumes = {"fixed": 0 * table.age, "given": 2 * table.age, "gap": table.icv.shift()}
    assert fit_family("all", volumes, design_of("age", "age", table)) == []


@pytest.mark.parametrize(
    ("change", "formula", "words"),
    [
        ({}, "sex + Age", "no column named Age. Did you mean age"),
        ({"site": 2}, "sex + site", "site is constant"),
        ({"site": lambda t: 12 * t.age}, "sex + icv + age + site", "site is collinear with age:"),
        ({"site": lambda t: t.sex + "x"}, "sex + site", r"collinear with sex\[M\]"),
        ({"age": lambda t: ["89+", *t.age[1:]]}, "sex + age", r"partly text \(89\+\)"),
        ({"sex": lambda t: ["m", *t.sex[1:]]}, "sex", "Spell them alike"),
        ({"sex": lambda t: ["X", *t.sex[1:]]}, "sex", "sex is X in only 1"),
        ({}, "sex + C(icv)", "Too few scans"),
        ({}, "sex + sex:age", "without age"),
        ({}, "age", "not one term of the formula"),
    ],
)
def test_the_usual_mistakes_are_refused(change, formula, words):
    with pytest.raises(UsageError, match=words):
        design_of(formula, "sex", people().assign(**change))


@pytest.mark.parametrize(
    "text", ["", "age +", "y ~ age", "np.log(age)", "age - 1", "{open('made', 'w')}", "I(age**2)"]
)
def test_a_formula_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match="only names columns"):
        parse_formula(text)
    assert not list(tmp_path.iterdir())
