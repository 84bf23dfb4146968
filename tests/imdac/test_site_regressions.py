"""Regressions across sites, against fits of the pooled rows; and what leaves a site."""

import json
import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import imdac
from imdac.fitting import method_for
from imdac.observations.regression import prepare_regression
from imdac.procedures.site_regressions import stand_in_rows
from imdac.results.at_a_site import summarized

FORMULA, LEVELS = "ill ~ age + ward", {"ward": ["b", "a", "c"]}


def rows_of(place, n=120, shift=0.0, slope=0.05):
    rng = np.random.default_rng(place)
    age, ward = 30 + 5 * place + rng.gamma(4, 5, n), rng.choice(list("abc"), n)
    linear = shift + slope * (age - 55) + 0.8 * (ward == "a")
    columns = {
        "age": age,
        "ward": ward,
        "ill": 1 * (rng.random(n) < special.expit(linear)),
        "y": linear + rng.normal(size=n),
    }
    years = rng.lognormal(0, 0.5, n)
    return pandas.DataFrame(columns | {"years": years, "visits": rng.poisson(years * np.exp(linear / 2))})


FRAMES = [rows_of(place) for place in range(4)]


def summaries(frames=FRAMES, model="binomial", formula=FORMULA, **options):
    options = {"levels": LEVELS if "ward" in str(formula) else None, "smallest_cell": 0} | options
    return [imdac.summarize(each, model, formula=formula, name=f"site {i}", **options) for i, each in enumerate(frames)]


def pooled(frames=FRAMES, model="binomial", formula=FORMULA, **options):
    whole = pandas.concat(frames, ignore_index=True)
    return imdac.fit(
        whole.assign(ward=pandas.Categorical(whole.ward, LEVELS["ward"])), model, formula=formula, **options
    )


def assert_alike(fit, other, tolerance):
    ours, theirs = fit.to_frame(), other.to_frame()
    assert ours.index.tolist() == theirs.index.tolist()
    assert ((ours - theirs).abs().max(axis=1) / (theirs.high - theirs.low)).max() < tolerance


@pytest.fixture(scope="module")
def sites():
    return summaries()


@pytest.fixture(scope="module")
def first(sites):
    return imdac.combine(sites)


def test_one_round_is_close_to_the_pooled_fit_and_two_are_closer(first):
    assert first.status == "valid"
    assert_alike(first, whole := pooled(), 0.12)
    assert_alike(imdac.combine(summaries(start=first)), whole, 0.07)


@pytest.mark.parametrize(
    ("model", "formula"),
    [("normal", ["y ~ age + ward", "sigma ~ age"]), ("poisson", "visits ~ age + offset(np.log(years))")],
)
def test_other_families_with_further_formulas_and_offsets_match_the_pooled_fit(model, formula):
    frames = [rows_of(0, 60), rows_of(1, 900), rows_of(2, 250)]
    assert_alike(imdac.combine(summaries(frames, model, formula)), pooled(frames, model, formula), 0.12)


def test_a_formula_with_no_terms_gives_the_share_of_all_the_rows():
    fit, ill = imdac.combine(summaries(formula="ill ~ 1")), pandas.concat(FRAMES).ill
    assert fit.estimate["p"] == pytest.approx(ill.mean(), abs=0.01)


def test_trials_count_as_their_single_rows_do():
    totals = [each.groupby("ward", as_index=False).ill.agg(["sum", "size"]) for each in FRAMES]
    by_trials = imdac.combine(summaries(totals, formula="sum ~ ward", trials="size"))
    assert_alike(by_trials, imdac.combine(summaries(formula="ill ~ ward")), 0.06)


def test_a_site_that_lacks_a_level_a_spread_of_ages_or_any_event_still_contributes():
    frames = [
        *FRAMES[:2],
        FRAMES[2].query("ward != 'b'"),
        FRAMES[3].assign(age=60.0),
        FRAMES[0][:12].assign(ill=0, age=20),
    ]
    assert_alike(imdac.combine(summaries(frames, start=imdac.combine(summaries(frames)))), pooled(frames), 0.08)


@given(st.integers(3, 400), st.integers(0, 99))
def test_stand_in_rows_have_exactly_the_sites_means_and_covariances(n, seed):
    x = np.random.default_rng(seed).lognormal(size=(n + 2, 3)) * [1, 1e6, 0] + [0, 0, 7]
    frame = {"y": np.arange(n + 2) % 2, "a": x[:, 0], "b": x[:, 1], "c": x[:, 2]}
    method = method_for("binomial", {"formula": "y ~ a + b + c"})
    model, observed = prepare_regression(frame, method.family_at_sites(), method.formula, 0, None, method.recording, {})
    rows = stand_in_rows(0, summarized("", observed, model, None))
    assert len(rows) <= 200
    assert rows.mean(axis=0) == pytest.approx(x.mean(axis=0))
    assert np.cov(rows.T, ddof=0) == pytest.approx(np.cov(x.T, ddof=0), rel=1e-6, abs=1e-6)


@pytest.mark.slow
def test_many_small_sites_with_rare_events_ask_for_another_round():
    frames = [rows_of(place % 4, 3000, shift=-4)[place * 100 :][:100] for place in range(30)]
    fit = imdac.combine(summaries(frames, formula=FORMULA), simulations=40)
    assert fit.status == "not guaranteed"
    assert "--start" in fit.checks["enough rounds"].warning
    second = imdac.combine(summaries(frames, formula=FORMULA, start=fit), simulations=40)
    assert not second.checks["enough rounds"].warning


@pytest.mark.parametrize(("change", "name"), [({"shift": 2}, "p_Intercept"), ({"slope": -0.1}, "p_age")])
def test_the_test_of_agreement_names_the_coefficient_that_differs(change, name):
    fit = imdac.combine(summaries([*FRAMES[:1], rows_of(1, 300, **change), *FRAMES[2:]]), simulations=40)
    assert f"vary=['{name}']" in fit.checks["sites agree"].warning


@pytest.mark.slow
def test_an_intercept_that_varies_is_close_to_the_pooled_mixed_model():
    frames = [rows_of(place, 150, shift).assign(site=place) for place, shift in enumerate([-1, 0.5, 1.2, 0, -0.4])]
    fit = imdac.combine(summaries(frames), vary="p_Intercept", simulations=40)
    unnamed = [imdac.summarize(each, "binomial", formula=FORMULA, levels=LEVELS, start=fit) for each in frames]
    second = imdac.combine(unnamed, vary="p_Intercept")
    assert_alike(second, pooled(frames, formula=FORMULA + " + (1 | site)"), 0.15)
    assert fit.groups().p_Intercept.idxmax() == "site 2"


def test_the_result_answers_as_a_regression_does_and_is_saved_whole(first, tmp_path):
    found, at = first.estimate, {"age": 50, "ward": "a"}
    chance = special.expit(found["p_Intercept"] + 50 * found["p_age"] + found["p_ward[T.a]"])
    assert first.mean(at=at).estimate == pytest.approx(chance)
    assert first.terms().coefficients.tolist() == [1, 2]
    first.report(tmp_path / "report.html")
    first.save(tmp_path / "fit.json")
    for again in (imdac.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(first))):
        assert str(again) == str(first)
        assert again.mean(at={"age": 70, "ward": "c"}).interval() == first.mean(at={"age": 70, "ward": "c"}).interval()


def test_a_file_does_not_grow_with_the_rows_and_names_no_value(tmp_path):
    frames = [rows_of(0, 100), rows_of(0, 5000)]
    frames[0].loc[7, ["age", "y"]] = 4321.0, 9876.0
    with pytest.warns(imdac.FitWarning, match="4321"):
        found = summaries(frames, "normal", "y ~ age")
    texts = [(each.save(tmp_path / "site.json"), (tmp_path / "site.json").read_text())[1] for each in found]
    assert len(texts[1]) < 1.1 * len(texts[0])
    assert found[0].failed
    assert not any(digit in " ".join(found[0].warnings) for digit in "0123456789")
    assert imdac.combine(found, simulations=40).status == "not guaranteed"


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (slice(11), {}, "3 rows for each coefficient"),
        (slice(None), {"formula": "ill ~ rare"}, "Only 2 rows have rare = 1"),
        (slice(None), {"formula": "rare ~ age"}, "Only 2 rows have an outcome above 0"),
        (slice(None), {"smallest_cell": 25}, "ward = . and an outcome"),
        (slice(None), {"formula": "ill ~ center(age)"}, r"own data.*I\(x - 50\)"),
        (slice(None), {"formula": "ill ~ I(age > age.median())"}, "own data"),
        (slice(None), {"formula": "ill ~ bs(age, df=4)"}, "lower_bound"),
        (slice(None), {"formula": "ill ~ age + (1 | ward)"}, "vary="),
        (slice(None), {"model": "normal", "formula": "y ~ age", "ar": 1}, "ar= is not for sites"),
        (slice(None), {"model": "weibull", "formula": "years ~ age", "event": "ill"}, "Censoring is not for sites"),
        (slice(None), {"levels": {"ward": ["a", "b"]}}, "which levels= does not list"),
        (slice(None), {"levels": {"ward": "abc"}}, "needs a list"),
        (slice(None), {"start": 3}, "start= takes"),
    ],
)
def test_a_site_refuses_by_name(rows, options, cause):
    frame = FRAMES[0].assign(rare=1 * (np.arange(120) < 2))[rows]
    with pytest.raises(imdac.InputError, match=cause):
        imdac.summarize(frame, **{"model": "binomial", "formula": FORMULA} | options)


def test_a_spline_with_its_knots_given_is_the_same_at_every_site():
    formula = "y ~ bs(age, knots=[55], degree=2, lower_bound=20, upper_bound=130)"
    assert_alike(imdac.combine(summaries(FRAMES, "normal", formula)), pooled(FRAMES, "normal", formula), 0.15)


def test_combine_names_any_difference_between_two_files(sites, first):
    for options, cause in [
        ({"start": first}, "round: 2 against 1"),
        ({"levels": {"ward": list("abc")}}, "levels of ward"),
        ({"formula": "ill ~ age + ward + years"}, "columns for p"),
        ({"formula": "I(1 - ill) ~ age + ward"}, "success"),
        ({"model": "poisson"}, "model: poisson against binomial"),
    ]:
        with pytest.raises(imdac.InputError, match=f"differ in their {cause}"):
            imdac.combine([sites[1], *summaries(FRAMES[:1], **options)])


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: record.update(n=10**15, sizes=[10**15]),
        lambda record: record["regression"].update(means=[0.0] * 10**5),
        lambda record: record["regression"].update(covariance=(-np.eye(3)).tolist()),
        lambda record: record["regression"].update(round=0),
        lambda record: record["regression"].pop("score"),
    ],
)
def test_a_damaged_file_is_refused(sites, tmp_path, damage):
    sites[0].save(path := tmp_path / "site.json")
    damage(record := json.loads(path.read_text()))
    path.write_text(json.dumps(record))
    with pytest.raises(imdac.InputError, match="damaged"):
        imdac.combine([path, sites[1]])


def test_a_formula_in_a_file_is_never_run(sites, tmp_path):
    paths, code = [tmp_path / f"{place}.json" for place in range(2)], f"I(open({str(tmp_path / 'ran')!r}, 'w'))"
    for site, path in zip(sites, paths):
        site.save(path)
        path.write_text(path.read_text().replace("age", code.replace("\\", "/")))
    imdac.combine(paths, simulations=40).report(tmp_path / "report.html", level=0.9)
    assert not (tmp_path / "ran").exists()


def test_the_command_makes_two_rounds(command, tmp_path):
    def one_round(*more):
        for place, frame in enumerate(FRAMES):
            frame.to_csv(table := tmp_path / f"{place}.csv", index=False)
            model = "--model", "binomial", "--formula", FORMULA, "--levels", "ward=b,a,c"
            code, out, _ = command("summarize", table, *model, "-o", tmp_path / "sites" / f"{place}.json", *more)
            assert (code, "It holds no row" in out) == (0, True)
        return command("combine", *(tmp_path / "sites").iterdir(), "--save", tmp_path / "fit.json", "--exponentiate")[1]

    assert "after round 1" in one_round()
    assert "after round 2" in one_round("--start", tmp_path / "fit.json")


def test_a_folder_of_partitions_gives_the_pooled_fit(tmp_path):
    frames = [rows_of(0, 900).query("ward != 'a'"), rows_of(1, 700), rows_of(2, 3)]
    frames[1].loc[5, "age"] = np.nan
    for place, frame in enumerate(frames):
        frame.to_csv(tmp_path / f"part.{place}.csv", index=False)
    fit = imdac.fit(tmp_path, "binomial", formula=FORMULA)
    assert_alike(fit, imdac.fit(imdac.read_frame(tmp_path), "binomial", formula=FORMULA), 0.05)
    assert fit.n == sum(map(len, frames)) - 1
    assert fit.warnings[0].startswith("Dropped 1 of")


@pytest.mark.slow
def test_coverage_on_the_stand_in_rows_is_at_its_level(first):
    table = imdac.coverage(first, first.estimate, levels=[0.9], replicates=800).table.query("method == 'valid'")
    assert table.coverage.between(0.9 - 3.5 * np.sqrt(0.09 / 800), 0.9 + 3.5 * np.sqrt(0.09 / 800)).all()
