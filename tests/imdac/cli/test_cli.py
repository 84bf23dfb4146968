"""The command line, on files made here and on real ones."""

import html.parser
import io
import json
import re
import sys

import numpy as np
import pytest

QUEENSLAND = ["--column", "PM2.5 (ug/m^3)", "--time", "Date", "--daily", "median"]


@pytest.fixture
def data(tmp_path, g_and_k):
    np.savetxt(tmp_path / "y.csv", g_and_k(200), header="y", comments="")
    return tmp_path / "y.csv"


def test_json_is_alone_on_standard_output(command, data, fit):
    data.write_text(data.read_text() + "NA\n")
    code, output, aside = command("fit", data, "--model", "g-and-k", "--blocks", "4", "--level", "0.9", "--json")
    record = json.loads(output)
    assert (code, record["model"], record["n"], record["level"]) == (0, "g-and-k", 200, 0.9)
    assert record["parameters"]["g"] == {"estimate": fit.estimate["g"], "interval": list(fit.interval("g", 0.9))}
    assert "Dropped 1 missing" in record["warnings"][0]
    assert "column 'y' of y.csv: 200 rows used, 1 dropped" in aside


def test_standard_input(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"1\n2\n3\n")))
    assert re.search(r"rate +0\.50", command("fit", "-", "--model", "exponential")[1])


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (["--column", "z"], "Unknown column 'z'. The columns are: 'y'"),
        (["--model", "none"], "Unknown model"),
        (["--model", "absent.py:model"], "No such file"),
        (["--level", "90"], "between 0 and 1"),
        (["--blocks", "four"], "--blocks must be"),
        (["--plot", "absent/plot.png"], "no folder"),
        (["--plot", "plot.doc"], "plot format"),
        (["--where", "y"], "NAME=VALUE"),
    ],
)
def test_bad_input_exits_with_2(command, data, extra, cause):
    code, _, message = command("fit", data, "--model", "g-and-k", *extra)
    assert code == 2
    assert cause in message


def test_an_input_is_never_overwritten(command, data):
    before = data.read_bytes()
    assert command("summarize", data, "-o", data)[0] == 2
    assert data.read_bytes() == before


def test_models_and_demo(command, tmp_path):
    assert "k in [-0.5, 5]" in command("models")[1]
    code, output, _ = command("demo", "--plot", tmp_path / "demo.png")
    assert code == 0
    assert "n = 249" in output
    assert "intervals, valid" in output
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_summarize_and_combine(command, tmp_path):
    for name, seed in (("north", 1), ("south", 2)):
        np.savetxt(tmp_path / "y.txt", np.random.default_rng(seed).exponential(seed**2, 40))
        assert (
            command("summarize", tmp_path / "y.txt", "--model", "exponential", "-o", tmp_path / f"{name}.json")[0] == 0
        )
    output = command("combine", *tmp_path.glob("*.json"), "--forest", tmp_path / "forest.svg")[1]
    assert "n = 80" in output
    assert "The sites disagree" in output
    assert "north" in (tmp_path / "forest.svg").read_text()


def test_coverage_with_its_plots(command, tmp_path):
    plots = ["--plot", tmp_path / "a.png", "--map", tmp_path / "b.png"]
    record = json.loads(
        command(
            "coverage", "--model", "g-and-k", "--points", 3, "--blocks", "4x50", "--replicates", 50, "--json", *plots
        )[1]
    )
    assert len(record["table"]) == 3 * 2 * 5 * 5
    assert len(list(tmp_path.glob("*.png"))) == 2
    assert "outside the model's range" in command("coverage", "--model", "g-and-k", "--at", "mu=0,sigma=1,g=9,k=0")[2]


def test_a_users_model_from_a_file(command, fixtures, tmp_path):
    np.savetxt(tmp_path / "y.txt", np.random.default_rng(0).gamma(3, size=40))
    model = ["--model", f"{fixtures / 'v1' / 'model.py'}:model", "--checkpoint", fixtures / "v1" / "checkpoint"]
    record = json.loads(command("fit", tmp_path / "y.txt", *model, "--simulations", 200, "--json")[1])
    assert list(record["parameters"]) == ["mu", "sigma", "shape"]
    assert "already holds a checkpoint" in command("train", *model[:2], "-o", fixtures / "v1" / "checkpoint")[2]


def test_names_stay_text_in_the_report_and_plots(command, tmp_path, waiting_times):
    name, path = "PM<sub>2.5</sub> $\\frac$ <script>x</script>", tmp_path / "<img src=x> $a$.csv"
    np.savetxt(path, waiting_times, header=name, comments="")
    assert command("fit", path, "--model", "exponential", "--report", tmp_path / "page.html")[0] == 0
    tags, texts = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed((tmp_path / "page.html").read_text())
    assert not {"sub", "script", "link"} & {tag for tag, _ in tags}
    assert all(dict(attributes)["src"].startswith("data:") for tag, attributes in tags if tag == "img")
    assert name in "".join(texts)
    assert path.name in "".join(texts)


def contains(record, exact):
    return {
        name: bool(np.prod(np.array(record["parameters"][name]["interval"]) - value) < 0)
        for name, value in exact.items()
    }


def test_exchange_rates_against_exact_maximum_likelihood(command, real_data):
    arguments = ["--column", "cd", "--log-returns", "--model", "g-and-k", "--level", 0.99, "--json"]
    record = json.loads(command("fit", real_data / "gk_fx_Ecdat_Garch.csv", *arguments)[1])
    assert record["n"] == 1866
    assert all(contains(record, {"mu": -8.49e-5, "sigma": 1.665e-3, "g": 0.020, "k": 0.344}).values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "days", "exact"),
    [
        ("southbrisbane-aq-2018.csv", 365, {"mu": 6.65, "g": 0.933, "k": 0.159}),
        ("brisbanecbd-aq-2022.csv", 356, {"mu": 5.32, "g": 0.408, "k": 0.140}),
    ],
)
def test_queensland_against_exact_maximum_likelihood(command, real_data, name, days, exact):
    record = json.loads(
        command("fit", real_data / name, *QUEENSLAND, "--model", "spline-g-and-k", "--level", 0.99, "--json")[1]
    )
    assert record["n"] == days
    assert any("Serial dependence" in text for text in record["warnings"])
    assert all(contains(record, exact).values())
