import numpy as np
import pytest
import scipy.stats

from gridstep import InputError
from gridstep.sweep.plan import as_quantity, read_plan


def cases(*variations, samples=None, seed=0):
    plan = read_plan(variations, samples, seed, ["fixed.x"])
    return [list(plan.case(number).values()) for number in range(plan.case_count)]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5", [1, 2.5]),
        ("0, 2 mH,3µH", [0, "2 mH", "3µH"]),
        ("true,false", [True, False]),
        ("1.csv,2.csv", ["1.csv", "2.csv"]),
        ('"a,b", "c"', ["a,b", "c"]),
        ("[1,2],[3,4]", [[1, 2], [3, 4]]),
        ("linspace(0, 0.3, 4)", [0, 0.1, 0.2, 0.3]),
        ("linspace(1 mH, 0.002, 2)", ["0.001 H", "0.002 H"]),
        ("linspace(1%, 2%, 3)", ["1 %", "1.5 %", "2 %"]),
        ("geomspace(1 kΩ, 10 ohm, 3)", ["1000 ohm", "100 ohm", "10 ohm"]),
    ],
)
def test_listed_values(text, values):
    assert cases(f"a.x={text}") == [[value] for value in values]


def test_a_grid_has_every_combination():
    assert cases("a.x=1,2", "a.y=3,4,5") == [[x, y] for x in (1, 2) for y in (3, 4, 5)]


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("uniform(1 kV, 3 kV)", scipy.stats.uniform(1e3, 2e3)),
        ("loguniform(1, 100)", scipy.stats.loguniform(1, 100)),
        ("normal(5 mH, 1 mH)", scipy.stats.norm(5e-3, 1e-3)),
        ("normal(5 mH, 10 %)", scipy.stats.norm(5e-3, 5e-4)),
        ("normal(-50 %, 10 %)", scipy.stats.norm(-0.5, 0.1)),
    ],
)
def test_draws_follow_their_law_and_not_each_other(text, law):
    x, y = np.array([[as_quantity(v)[0] for v in case] for case in cases(f"a.x={text}", f"a.y={text}", samples=2000)]).T
    assert scipy.stats.kstest(x, law.cdf).pvalue > 0.01
    assert abs(np.corrcoef(x, y)[0, 1]) < 0.08


@pytest.mark.parametrize("text", ["integers(1, 3)", "choice(1, 2, 3)"])
def test_discrete_draws_are_even(text):
    values, counts = np.unique(cases(f"a.x={text}", samples=900), return_counts=True)
    assert list(values) == [1, 2, 3] and scipy.stats.chisquare(counts).pvalue > 0.01


def test_a_draw_depends_only_on_seed_field_and_sample():
    alone = cases("a.x=uniform(0,1)", samples=3)
    mixed = cases("a.y=normal(0,1)", "a.x=uniform(0,1)", "a.z=1,2", samples=5)
    assert [[x] for _, x, _ in mixed[:6:2]] == [[x] for _, x, _ in mixed[1:6:2]] == alone
    assert cases("a.x=uniform(0,1)", samples=3, seed=1) != alone


@pytest.mark.parametrize(
    ("variations", "says"),
    [
        (["a.x"], "NAME.FIELD=VALUES"),
        (["a.x=1,5 mH"], "decimal point"),
        (["a.x=1,,2"], "not a list"),
        (["a.x=1", "a.x=2"], "twice"),
        (["fixed.x=1"], "twice"),
        (["a.x=unifrom(0,1)"], "Did you mean 'uniform'?"),
        (["a.x=uniform(0,1)"], "--samples"),
        (["a.x=uniform(1,0)"], "swap"),
        (["a.x=uniform(1 V,2 A)"], "does not fit"),
        (["a.x=normal(1,0)"], "DEVIATION"),
        (["a.x=geomspace(0,1,3)"], "above 0"),
        (["a.x=linspace(0,1)"], "FIRST, LAST, COUNT"),
        (["a.x=linspace(0,1,1e99)"], "COUNT"),
        (["a.x=linspace(0,1,1000)", "a.y=linspace(0,1,1000)"], "limit is 100,000"),
        ([], "--vary"),
    ],
)
def test_mistakes(variations, says):
    with pytest.raises(InputError) as error:
        cases(*variations)
    assert says in str(error.value)
